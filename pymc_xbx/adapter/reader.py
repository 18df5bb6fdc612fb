"""Reading a Bambi model as a `Spec`: its formulas once, and its aliases and priors as they are."""

from collections.abc import Collection
from dataclasses import fields, replace
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd

from pymc_xbx.adapter import objects, other_families
from pymc_xbx.adapter.family import BoundedFamily
from pymc_xbx.adapter.objects import Model, Parameter, Term
from pymc_xbx.design.model import Design, Spec
from pymc_xbx.design.parameters import Constant, Regression
from pymc_xbx.design.population import GroupPrior
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.inputs import new_data


def _is_noncentred(model: Model, prior: bmb.Prior) -> bool:
    asked = getattr(prior, "noncentered", None)
    return model.noncentered is not False if asked is None else asked


def _with_prior(
    model: Model, ours: GroupSpecific, term: Term, weighed: Collection[str]
) -> GroupSpecific:
    """``weighed`` names the variables that potentials act on."""
    prior, label = term.prior, ours.label
    if not isinstance(prior, bmb.Prior):  # while the model is being made
        return ours
    variables = {
        key: f"{label}_{term.hyperprior_alias.get(key, key)}" for key in objects.hyperpriors(prior)
    }
    fixed = {key: np.asarray(x) for key, x in prior.args.items() if key not in variables}
    numbers = {key: x.astype(float).tolist() for key, x in fixed.items() if x.dtype.kind in "biuf"}
    is_custom = prior.dist is not None or len(numbers) < len(fixed)
    stated, obstacle = GroupPrior(prior.name, numbers, variables, is_custom=is_custom), None
    is_bambis = not isinstance(model.family, BoundedFamily)
    if is_custom:
        obstacle = "their prior is a function of the user's"
    elif any(
        name in weighed for name in (label, f"{label}_offset", *model.family.likelihood.params)
    ):
        obstacle = "a potential acts on them"
    elif is_bambis and stated.has_mean and "sigma" in variables and _is_noncentred(model, prior):
        obstacle = "Bambi drops their prior's mean unless noncentered=False"
    return replace(ours, prior=replace(stated, obstacle=obstacle))


def _as_it_stands(
    model: Model, ours: Constant | Regression, theirs: Parameter, weighed: Collection[str]
) -> Constant | Regression:
    """A parameter with the aliases and the priors that Bambi's objects have now."""
    if isinstance(ours, Constant):
        return replace(ours, label=objects.label(theirs), fixed=objects.fixed_value(theirs))
    terms = {term.name: term for term in theirs.terms.values()}

    def aliased(term: Any) -> Any:
        return term.aliased(alias) if term and (alias := terms[term.name].alias) else term

    return replace(
        ours,
        label=objects.label(theirs),
        intercept=aliased(ours.intercept),
        slopes=tuple(map(aliased, ours.slopes)),
        smooths=tuple(map(aliased, ours.smooths)),
        groups=tuple(_with_prior(model, aliased(x), terms[x.name], weighed) for x in ours.groups),
    )


def read(model: Model, any_family: bool = False) -> Spec:
    """The model as plain data. Unless ``any_family``, its family must have a law here."""
    if not objects.is_model(model):
        raise TypeError(f"Expected a Bambi model first, but got {type(model).__name__}.")
    spec = model.spec if hasattr(model, "spec") else other_families.read(model, any_family)[0]
    if not isinstance(spec, Design):  # it was loaded, and nothing in it can change
        return spec
    weighed = {name for names, _ in model.potentials or () for name in np.ravel(names)}
    graph = getattr(model.backend, "graph", None) if model.built else None
    is_changed = graph is not None and not graph.is_as_built
    if graph is not None and is_changed:
        weighed |= graph.weighed_by_hand
    theirs = objects.parameters(model)
    return replace(
        spec,
        response=replace(spec.response, label=objects.label(objects.response_term(model))),
        parameters={
            name: _as_it_stands(model, ours, theirs[name], weighed)
            for name, ours in spec.parameters.items()
        },
        has_potentials=bool(model.potentials) or is_changed,
        graph_variables=tuple(model.backend.model.named_vars) if model.built else (),
    )


def variables_of(model: Model) -> dict[str, Any]:
    """What the formulas took from the user's program, as it was then."""
    return model.variables if hasattr(model, "spec") else other_families.read(model, True)[1]


def design_of(model: Model, any_family: bool = False) -> Design:
    """The model with its training rows, for work that fits it."""
    return read(model, any_family).trained("Make it again by bmb.Model(formula, data=...).")


def read_with_rows(model: Model, data: pd.DataFrame | None, any_family: bool = False) -> Design:
    """The model with its training rows, which are ``data`` if that is given.

    A fit then belongs to the result only if they are the rows that it was fitted to.
    """
    spec = read(model, any_family)
    if data is None:
        return spec.trained("Pass them as data=.")
    frame = new_data.new_frame(spec, data)
    known = {field.name: getattr(spec, field.name) for field in fields(Spec)}
    values, observed = new_data.rows_of(spec, frame).values, new_data.observed(spec, data)
    return Design(**known, data=frame, values=values, observed=observed).with_checksums()
