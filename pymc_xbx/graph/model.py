"""The PyMC model of a design."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_xbx.design.groupings import Grouping, correlations_of
from pymc_xbx.design.model import Design
from pymc_xbx.design.parameters import Constant
from pymc_xbx.design.priors import Priors
from pymc_xbx.design.rows import ROWS
from pymc_xbx.design.starts import row_information
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.families.definition import Definition
from pymc_xbx.graph import correlations, predictors, responses, variables
from pymc_xbx.graph.coefficients import Coefficients
from pymc_xbx.graph.predictors import INVERSE_LINKS, InverseLink
from pymc_xbx.graph.variables import Noncentred, offset_name
from pymc_xbx.sampling.target import EffectNames


def _density_parts(model: pm.Model) -> list[object]:
    """All that a model's log-density is made of."""
    pairs = (*model.rvs_to_values.items(), *model.rvs_to_transforms.items())
    return [
        *model.basic_RVs,
        *model.potentials,
        model.check_bounds,
        *(x for pair in pairs for x in pair),
    ]


@dataclass(frozen=True)
class Graph:
    """A PyMC model, with what it was built from."""

    model: pm.Model
    design: Design
    family: Definition
    priors: Priors
    custom_links: Mapping[str, InverseLink]  # by parameter
    built: list[object]

    @property
    def is_as_built(self) -> bool:
        """A user may add to the model, or put another in its place."""
        now = _density_parts(self.model)
        return len(now) == len(self.built) and all(
            a is b for a, b in zip(now, self.built, strict=True)
        )

    @property
    def weighed_by_hand(self) -> set[str]:
        """The names of the variables that the user's additions to the density depend on."""
        parts = (*self.model.basic_RVs, *self.model.potentials)
        added = [x for x in parts if not any(x is built for built in self.built)]
        return {x.name for x in ancestors(added) if x.name in self.model.named_vars}

    @property
    def kept(self) -> list[str]:
        """The variables of a fit. As in Bambi, a parameter by row is one only by an alias."""
        by_row = [r.name for r in self.design.regressions]
        free = [x.name for x in self.model.free_RVs]
        return free + [x.name for x in self.model.deterministics if x.name not in by_row]

    @property
    def coefficients(self) -> dict[str, Coefficients]:
        """By parameter."""
        return {r.name: Coefficients.of(r, self.priors) for r in self.design.regressions}

    @property
    def noncentred(self) -> list[Noncentred]:
        """Of the independent effects."""
        labels = [x.label for x in self.design.groups if not self.design.correlation_of(x)]
        return [
            x for label in labels for x in variables.noncentred(self.priors.plain[label], label)
        ]

    @property
    def effects(self) -> list[EffectNames]:
        """Of each factor, the noncentred effects whose standard deviations are free variables."""
        free, found = {x.name for x in self.model.free_RVs}, []

        def scale(term: GroupSpecific) -> str:
            return self.priors.plain[term.label].hyperprior_name(term.label, "sigma")

        def is_free(term: GroupSpecific) -> bool:
            offset = offset_name(term.label)
            has_both = free.issuperset([offset, scale(term)])
            return has_both and self.model[scale(term)].ndim == self.model[offset].ndim - 1

        for grouping in self.design.groupings:
            joined = correlations_of(grouping, self.design.family.correlated)
            unfit = {
                label for x in joined if not all(map(is_free, x.terms)) for label in x.term_labels
            }
            terms = tuple(x for x in grouping.terms if is_free(x) and x.label not in unfit)
            partials = {
                offset_name(x.label): Grouping(terms).places(x.term_labels)
                for x in joined
                if unfit.isdisjoint(x.term_labels)
            }
            if terms:
                offsets = [offset_name(term.label) for term in terms]
                found.append(EffectNames(offsets, list(map(scale, terms)), partials))
        return found


def _add_potentials(model: pm.Model, priors: Priors) -> None:
    for k, (names, constraint) in enumerate(priors.potentials):
        if unknown := [name for name in names if name not in model.named_vars]:
            raise KeyError(
                f"A potential takes {unknown}, but the model has {list(model.named_vars)}."
            )
        pm.Potential(f"pot_{k}", constraint(*(model[name] for name in names)))


def build(
    design: Design, family: Definition, priors: Priors, custom_links: Mapping[str, InverseLink]
) -> Graph:
    rows, values = design.rows, {}
    with pm.Model(coords={ROWS: np.arange(rows.size)}, model=None) as model:
        for name, c in design.parameters.items():
            if isinstance(c, Constant):
                is_free = c.fixed is None
                values[name] = (
                    variables.variable(priors.plain[c.label], c.label) if is_free else c.fixed
                )
        correlated: dict[str, pt.TensorVariable] = {}
        for grouping in design.correlations:
            correlated |= correlations.effects(grouping, priors)
        for r in design.regressions:
            unit = family.all_scales()[r.name].unit
            information = design.observed.frequencies * row_information(design, r)
            eta = predictors.linear_predictor(r, priors, rows, unit, correlated, information)
            value = (custom_links.get(r.name) or INVERSE_LINKS[r.link])(pt.atleast_1d(eta))
            by_row = value if eta.ndim else pt.broadcast_to(value, (rows.size,))
            values[r.name] = pm.Deterministic(r.label, by_row, dims=ROWS)
        responses.add_response(family, design, {name: values[name] for name in design.parameters})
        _add_potentials(model, priors)
    return Graph(model, design, family, priors, custom_links, _density_parts(model))
