"""Where the chains start: from the design's rough estimates to the modes of the posterior."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from pymc import pytensorf
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_xbx.design import starts as rough
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Design
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.distributions.transforms import Standardised
from pymc_xbx.graph import correlations
from pymc_xbx.graph.model import Graph
from pymc_xbx.graph.variables import offset_name
from pymc_xbx.sampling.modes import Density, Mode, Search, Starts, feasible, height
from pymc_xbx.sampling.vector import Vector

Values = dict[str, NDArray]  # of some variables, on their own scales

_MOST_SEARCHED = 200  # elements of a variable that a custom prior or a Gaussian process adds
_JITTER_COST = 3.0  # in the log-likelihood of each row


def as_draws(design: Design, values: Values) -> Draws:
    """The graph's variables at one point, as the design reads them."""
    smooths = [term.variable for r in design.regressions for term in r.smooths]
    arrays = {
        name: np.reshape(
            values[name].T if name in smooths else values[name], (1, *(len(x.labels) for x in axes))
        )
        for name, axes in design.variables.items()
    }
    return Draws(np.arange(1), np.arange(1), arrays)


def _no_start(vector: Vector, z: NDArray) -> ValueError:
    model = vector.model
    terms = [*model.basic_RVs, *model.potentials]
    logps = [x.sum() for x in model.logp(terms, sum=False)]
    # Without its rewrites, PyMC would raise an error for a parameter out of range.
    function = pytensorf.compile(
        model.value_vars, logps, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    with np.errstate(all="ignore"):
        values = function(*vector.point(z).values())

    def describe(term: TensorVariable) -> str:
        if not any(term is x for x in model.potentials):
            return f"'{term.name}'"
        named = [x for x in model.named_vars.values() if x is not term]
        taken = [x.name for x in ancestors([term], blockers=named) if any(x is y for y in named)]
        return f"the potential '{term.name}' on {taken}"

    culprits = [describe(term) for term, x in zip(terms, values, strict=True) if not np.isfinite(x)]
    what = f"the log-density of {' and '.join(culprits)}" if culprits else "the gradient"
    return ValueError(
        f"No chain can start: {what} is not finite at the first estimates, nor at any point tried "
        "around them. Check the priors and potentials, or pass a point that they allow, as in "
        "model.fit(initvals={...})."
    )


class _Starter:
    def __init__(self, graph: Graph, vector: Vector, density: Density) -> None:
        self.graph, self.vector, self.density = graph, vector, density
        self.design = correlations.as_sampled(graph.design, graph.priors)
        self.free = {name: x.columns(self.design.rows) for name, x in graph.coefficients.items()}
        self.is_mixture = graph.family.components > 1
        self.units = {
            term.label: graph.family.all_scales()[r.name].unit
            for r in self.design.regressions
            for term in r.estimated
        }
        transforms = {name: vector.transform(name) for name in vector.places}
        self.is_linear = np.zeros(vector.size, bool)
        for name, transform in transforms.items():
            self.is_linear[vector.places[name]] = transform is None or isinstance(
                transform, Standardised
            )

    def places(self, names: Collection[str]) -> NDArray:
        """Of the free variables among these."""
        each = [x.ravel() for name, x in self.vector.places.items() if name in names]
        return np.concatenate([np.empty(0, int), *each])

    def moved(self, z: NDArray, *choices: Values) -> NDArray:
        """Each element at the first of these values that its prior allows, or else where it is."""
        result = self.vector.moved(z, choices[0])
        for values in choices[1:]:
            if np.isnan(result).any():
                result = np.where(np.isnan(result), self.vector.moved(z, values), result)
        return np.where(np.isnan(result), z, result)

    def values(self, z: NDArray) -> Values:
        """The variables, with the groups' intercepts where they are sampled."""
        values = self.vector.variables(z)
        for label, (intercept, means) in self.graph.priors.centres.items():
            values[intercept] = values[intercept] + values[label].reshape(-1, len(means)) @ means
        return values

    def scale_name(self, term: GroupSpecific) -> str:
        return self.graph.priors.plain[term.label].hyperprior_name(term.label, "sigma")

    def ordinary_effects(self, term: GroupSpecific) -> NDArray:
        """By column, an effect that would change the linear predictor by one unit."""
        size = np.sqrt(np.mean(term.matrix(self.design.rows) ** 2, axis=0))
        return self.units[term.label] / np.where(size > 0, size, 1)

    def candidates(self) -> tuple[list[NDArray], list[str]]:
        """The points to search from, and the variables that the design has estimates for."""
        design, vector = self.design, self.vector
        estimates = rough.free_values(design, self.free)
        # Positive values that have next to no effect, for priors that rule out the estimates.
        small = {
            name: 0.01 / (np.abs(x).max(axis=0) + 1e-100)
            for columns, _ in self.free.values()
            for name, x in columns.items()
        }
        held: Values = {}
        for term in design.groups:
            held[self.scale_name(term)] = self.ordinary_effects(term) / 2
            held[offset_name(term.label)] = np.zeros(1)
        held |= {offset_name(grouping.label): np.full(1, 0.5) for grouping in design.correlations}
        given = {rv.name for rv, x in vector.model.rvs_to_initial_values.items() if x is not None}
        is_covered = not given and set(vector.places) <= {*estimates[0], *held}
        z = np.zeros(vector.size) if is_covered else vector.default
        choices = [[x | held, small, {k: -x for k, x in small.items()}] for x in estimates]
        points = [
            self.moved(z, *({k: x for k, x in values.items() if k not in given} for values in each))
            for each in choices
        ]
        allowed = [x for x in points if np.isfinite(height(self.density, x))]
        if not allowed and np.isfinite(height(self.density, vector.default)):
            allowed = [vector.default]
        if not allowed:
            if (nearby := feasible(self.density, points[0])) is None:
                raise _no_start(vector, points[0])
            allowed = [nearby]
        return allowed, list(estimates[0])

    def other_locations(self, known: list[str]) -> list[str]:
        """Variables of custom priors and Gaussian processes that have a mode, given their scales.

        One that another's prior depends on has none: the two close in on the tip of a funnel.
        """
        model, places = self.vector.model, self.vector.places
        parents = {
            x.name for rv in model.free_RVs for x in ancestors(rv.owner.inputs) if x.name in places
        }
        effects = [name for t in self.design.groups for name in (t.label, offset_name(t.label))]
        return [
            name
            for name, x in places.items()
            if name not in {*known, *parents, *effects}
            and x.size <= _MOST_SEARCHED
            and self.is_linear[x].all()
        ]

    def with_best_effects(self, z: NDArray) -> NDArray:
        """Sites come before their people, who would otherwise leave them no spread."""
        values, changed = self.values(z), {}
        for term in sorted(self.design.groups, key=lambda term: term.factor.size):
            point = as_draws(self.design, values)
            mean = values.get(term.prior.variables.get("mu", ""), term.prior.fixed.get("mu", 0.0))
            centres = np.broadcast_to(mean, values[term.label].shape).reshape(term.factor.size, -1)
            effects, scales = rough.best_effects(
                self.design, point, term, centres, self.ordinary_effects(term)
            )
            values[term.label] = changed[term.label] = centres + effects
            changed |= {offset_name(term.label): effects / scales, self.scale_name(term): scales}
        moved = self.moved(z, changed)
        return moved if np.isfinite(height(self.density, moved)) else z

    def jitters(self, mode: Mode, searched: NDArray) -> list[NDArray]:
        """For group effects, for what they make less certain, and for all else that was held."""
        design, z, width = self.design, mode.place, 0.05 if self.is_mixture else 1.0
        effects, common, others = np.zeros((3, len(z)))
        others[:] = np.where(self.is_linear, 0.1, 0.5)
        others[searched] = 0
        if not design.groups:
            return [others] if others.any() else []
        values, wider = self.values(z), {}
        for r in design.regressions:
            variance = 0.0  # of the mean of the group effects, on the scale of the linear predictor
            for term in r.groups:
                by_group = values[term.label].reshape(term.factor.size, -1)
                sd = np.maximum(by_group.std(axis=0), 0.05 * self.ordinary_effects(term))
                variance += (
                    np.sum((sd / self.ordinary_effects(term)) ** 2)
                    * self.units[term.label] ** 2
                    / term.factor.size
                )
                if (name := offset_name(term.label)) in self.vector.places:
                    effects[self.vector.places[name]] = 2.0
                elif term.label in self.vector.places:
                    effects[self.vector.places[term.label]] = 2 * sd if len(sd) > 1 else 2 * sd[0]
                common[self.places([self.scale_name(term)])] = min(1, 4 / np.sqrt(term.factor.size))
            for name, x in self.free[r.name][0].items():
                size = np.sqrt(np.mean(x**2, axis=0))
                wider[name] = np.ravel(values[name]) + 3 * np.sqrt(variance) / np.where(
                    size > 0, size, np.inf
                )
        common += np.abs(self.moved(z, wider) - z)
        others[effects > 0] = 0
        return [width * x for x in (common, effects, others) if x.any()]


def find_starts(graph: Graph, vector: Vector, density: Density) -> Starts:
    """The search takes turns between the common parameters and the group effects."""
    starter, design = _Starter(graph, vector, density), graph.design
    candidates, names = starter.candidates()
    names += starter.other_locations(names)
    search = Search(density, starter.places(names), starter.is_linear)
    with np.errstate(all="ignore"):
        modes = search.modes(candidates)
        if design.groups:
            common = search.places
            scales = [starter.scale_name(term) for term in design.groups]
            search = replace(search, places=starter.places([*names, *scales]))
            for turn in range(3 if starter.is_mixture else 2):
                points = [starter.with_best_effects(modes[0].place)]
                # With the groups' effects taken out, another split into components may be best.
                for candidate in candidates if starter.is_mixture and not turn else ():
                    points.append(points[0].copy())
                    points[-1][common] = candidate[common]
                modes = search.modes([z for z in points if np.isfinite(height(density, z))])
        jitters = starter.jitters(modes[0], search.places)
    weights = design.observed.weights
    rows = design.rows.size if weights is None else weights.sum()
    return Starts(search, modes, jitters, _JITTER_COST * rows + vector.size)
