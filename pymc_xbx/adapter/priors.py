"""The priors of a Bambi model: giving it the defaults, and reading them all as plain data."""

from dataclasses import replace
from typing import Any

import bambi as bmb
import numpy as np
from bambi.backend.utils import get_distribution_from_prior

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.family import bambi_prior
from pymc_xbx.adapter.objects import Model, Term
from pymc_xbx.adapter.reader import design_of, read
from pymc_xbx.design.model import Design
from pymc_xbx.design.priors import Centre, JointPrior, Prior, Priors, SmoothPrior
from pymc_xbx.design.terms import Spline
from pymc_xbx.families import default_priors
from pymc_xbx.families.default_priors import CONCENTRATION


def set_defaults(model: Model, design: Design) -> None:
    """Give a default prior to every term and parameter that has none."""
    scales, parameters = model.family.definition.all_scales(), objects.parameters(model)
    rows, shares = design.rows, design.observed.frequencies / design.observed.frequencies.sum()
    for regression in design.regressions:
        unset = [x for x in objects.estimated_terms(parameters[regression.name]) if not x.prior]
        if not unset:
            continue
        own = scales[regression.name]
        common, joint = default_priors.coefficient_priors(regression, rows, shares, own)
        groups = {
            x.name: default_priors.group_prior(x, rows, shares, own) for x in regression.groups
        }
        defaults: dict[str, Any] = {name: bambi_prior(x) for name, x in (common | groups).items()}
        for smooth in regression.smooths:
            parts = default_priors.smooth_priors(smooth, own)
            defaults[smooth.name] = {key: bambi_prior(x) for key, x in parts.items()}
        for term in unset:
            term.prior = defaults[term.name]
        model.joint_defaults = model.joint_defaults | {regression.name: (joint, common | groups)}
    for name, parameter in parameters.items():
        is_unset = not objects.has_formula(parameter) and parameter.prior is None
        if is_unset and model.family.default_priors[name] == bambi_prior(scales[name].constant()):
            parameter.prior = bambi_prior(scales[name].constant(design.count_at_masses < 10))


def _plain(prior: bmb.Prior, group: Term | None = None, noncentred: bool = False) -> Prior:
    """Bambi's own noncentred form would drop the mean, and it has hyperpriors for groups alone."""
    nested = {key: _plain(x, group, noncentred) for key, x in objects.hyperpriors(prior).items()}
    asked = getattr(prior, "noncentered", None)
    is_normal = prior.name == "Normal" and prior.dist is None and set(prior.args) <= {"mu", "sigma"}
    has_form = group is not None and is_normal and "sigma" in nested
    return Prior(
        prior.name,
        prior.args | nested,
        get_distribution_from_prior(prior),
        is_noncentred=has_form and bool(noncentred if asked is None else asked),
        aliases={} if group is None else dict(group.hyperprior_alias),
    )


def _smooth(term: Term) -> SmoothPrior:
    keys = ["sigma"] if isinstance(term.term, Spline) else ["sigma", "ell"]
    if not isinstance(term.prior, dict) or set(term.prior) != set(keys):
        raise ValueError(f"The priors of '{term.name}' lack or exceed {keys}. Give just those.")
    given = [term.prior[key] for key in keys]
    return SmoothPrior(*(_plain(x) if isinstance(x, bmb.Prior) else x for x in given))


def _checked(owner: Term) -> bmb.Prior:
    if not isinstance(owner.prior, bmb.Prior):
        raise TypeError(
            f"The prior of '{owner.name}' must be a bmb.Prior, not {owner.prior!r}. To fix a "
            "coefficient, put its column into an offset."
        )
    return owner.prior


def concentrations_of(model: Model) -> dict[str, float]:
    """The ``eta`` of each correlation matrix's prior, by its label."""
    labels = (grouping.label for grouping in read(model).correlations)
    return {label: model.concentrations.get(label, CONCENTRATION) for label in labels}


def is_same(first: object, second: object) -> bool:
    """Of two priors, or of their arguments. Bambi's own comparison fails on arrays."""
    if isinstance(first, bmb.Prior) and isinstance(second, bmb.Prior):
        fields = ("name", "dist", "noncentered")
        alike = all(getattr(first, x, None) == getattr(second, x, None) for x in fields)
        return alike and is_same(first.args, second.args)
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(is_same(first[k], second[k]) for k in first)
    return bool(np.array_equal(np.asarray(first, dtype=object), np.asarray(second, dtype=object)))


def _with_defaults(model: Model) -> list[str]:
    """The names of the terms that still have their default priors."""
    return [
        term.name
        for name, (_, defaults) in model.joint_defaults.items()
        for term in objects.estimated_terms(objects.parameters(model)[name])
        if term.name in defaults and is_same(term.prior, bambi_prior(defaults[term.name]))
    ]


def joint_priors(model: Model) -> dict[str, JointPrior]:
    """By parameter, that of the terms which have their defaults and are not independent."""
    kept = _with_defaults(model)
    joints = {name: joint.among(kept) for name, (joint, _) in model.joint_defaults.items()}
    return {name: joint for name, joint in joints.items() if joint}


def _centres(model: Model, design: Design) -> dict[str, Centre]:
    """The default priors of correlated effects apply at the predictors' means."""
    centres, with_defaults, weights = {}, _with_defaults(model), design.observed.frequencies
    for regression in (r for r in design.regressions if r.is_centred):
        for intercept in (term for term in regression.groups if not term.product.parts):
            joined = design.correlation_of(intercept)
            if (
                not joined
                or intercept.name not in with_defaults
                or joined.label in model.concentrations
            ):
                continue
            for term in regression.groups:
                if term.product.parts and term.label in joined.term_labels:
                    means = np.average(term.matrix(design.rows), axis=0, weights=weights)
                    centres[term.label] = Centre(intercept.label, means)
    return centres


def read_priors(model: Model) -> Priors:
    plain, smooths, joints = {}, {}, joint_priors(model)
    for name, parameter in objects.parameters(model).items():
        if not objects.has_formula(parameter):
            if objects.fixed_value(parameter) is None:
                plain[objects.label(parameter)] = _plain(parameter.prior)
            continue
        asked = model.noncentered
        noncentred = asked.get(name, True) if isinstance(asked, dict) else asked
        groups, processes = parameter.group_specific_terms.values(), parameter.hsgp_terms.values()
        for term in objects.estimated_terms(parameter):
            if term in processes:
                smooths[objects.label(term)] = _smooth(term)
            elif name in joints and term.name in joints[name].widths:
                offsets = default_priors.offset_prior(model.family.definition.all_scales()[name])
                plain[objects.label(term)] = _plain(bambi_prior(offsets))
            else:
                plain[objects.label(term)] = _plain(
                    _checked(term), term if term in groups else None, noncentred
                )
    centres = _centres(model, design_of(model))
    for label in {centre.intercept for centre in centres.values()}:
        alias = f"centered_{plain[label].aliases.get('sigma', 'sigma')}"
        plain[label] = replace(plain[label], aliases={"sigma": alias})
    potentials = tuple(
        (tuple(names) if isinstance(names, list | tuple) else (names,), constraint)
        for names, constraint in model.potentials or ()
    )
    return Priors(plain, smooths, potentials, concentrations_of(model), joints, centres)
