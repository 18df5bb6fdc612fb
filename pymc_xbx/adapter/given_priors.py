"""Putting the user's priors where they belong. Bambi passes over some ways of naming them."""

import copy
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import bambi as bmb
import numpy as np

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.objects import Formula, Model, Term
from pymc_xbx.adapter.reader import read

Given: TypeAlias = bmb.Prior | float | dict | None
_WILDCARDS = ("common", "group_specific")


def check_shapes(model: Model, priors: Mapping[str, Given]) -> None:
    """A parameter with a formula takes a dict of priors, and any other a single one."""
    with_formula = [model.family.likelihood.parent, *model.formula.additionals_lhs]
    for name in model.family.likelihood.params:
        prior = priors.get(name)
        if name in with_formula and name in priors and not isinstance(prior, dict):
            raise TypeError(
                f"'{name}' has a formula, so its priors are those of its terms, on the scale of "
                f'its link. Pass a dict of them: priors={{"{name}": {{"Intercept": ...}}}}.'
            )
        if name not in with_formula and isinstance(prior, dict):
            raise ValueError(
                f"'{name}' has no formula, and so no terms to take the priors {list(prior)}. "
                f'Pass a single prior for it, or add a formula such as "{name} ~ 1".'
            )


def _terms(formula: Formula, key: str) -> list[Term]:
    """The terms of one formula that a key means. Offsets have no prior."""
    estimated = objects.estimated_terms(formula)
    if key == "common":
        return [*filter(None, [formula.intercept_term]), *formula.common_terms.values()]
    if key == "group_specific":
        terms = formula.group_specific_terms.values()
        return [term for term in terms if getattr(term.term, "dependence", None) is None]
    return [term for term in estimated if term is formula.terms.get(key)] or [
        term for term in estimated if key in (term.name, term.alias)
    ]


def _resolve(model: Model, priors: Mapping[str, Given]) -> Iterator[tuple[str, list, Given]]:
    """Each entry, with what it is a prior of. Later ones are the more specific."""
    parameters, formulas = objects.parameters(model), objects.formulas(model)
    nested = {c.name: inner for c in formulas if isinstance(inner := priors.get(c.name, {}), dict)}
    flat = {key: prior for key, prior in priors.items() if key not in nested}
    parent = parameters[model.family.likelihood.parent]
    for wild in (True, False):
        for key, prior in flat.items():
            if (key in _WILDCARDS) == wild:
                constants = [c for c in parameters.values() if key in (c.name, c.alias)]
                owners = _terms(parent, key) or [c for c in constants if c not in formulas]
                others = (t for c in formulas for t in objects.estimated_terms(c))
                yield key, owners or [t for t in others if key in (t.name, t.alias)], prior
        for name, inner in nested.items():
            for key, prior in inner.items():
                if (key in _WILDCARDS) == wild:
                    yield f"{name}.{key}", _terms(parameters[name], key), prior


def _concentration(label: str, prior: Given) -> float:
    if isinstance(prior, bmb.Prior) and prior.name == "LKJCorr" and set(prior.args) <= {"eta", "n"}:
        eta = np.asarray(prior.args.get("eta"))
        if eta.shape == () and eta.dtype.kind in "iuf" and 0 < eta < np.inf:
            return float(eta)
    raise ValueError(
        f"The prior of '{label}' must be bmb.Prior(\"LKJCorr\", eta=...) with a positive number, "
        f"not {prior!r}."
    )


def check_names(model: Model, priors: Mapping[str, Given]) -> None:
    check_shapes(model, priors)
    unknown, matrices = [], [grouping.label for grouping in read(model).correlations]
    for key, owners, prior in _resolve(model, priors):
        if not owners and key not in matrices and key.rpartition(".")[2] not in _WILDCARDS:
            unknown.append(key)
        elif isinstance(prior, dict):  # of a Gaussian process
            unknown += [f"{key}.{name}" for name in prior if name not in ("sigma", "ell")]
    if not unknown:
        return
    known = [term.name for c in objects.formulas(model) for term in objects.estimated_terms(c)]
    known += [c.name for c in objects.parameters(model).values() if not objects.has_formula(c)]
    raise ValueError(
        f"priors names {sorted(unknown)}, which the model does not have. It has "
        f"{known + matrices}. Correct the name, or leave that prior out."
    )


def assign(model: Model, priors: Mapping[str, Given]) -> None:
    check_names(model, priors)
    matrices = [grouping.label for grouping in read(model).correlations]
    for key, owners, prior in _resolve(model, priors):
        if prior is None:
            continue
        if key in matrices:
            model.concentrations[key] = _concentration(key, prior)
        for owner in owners:
            owner.prior = copy.deepcopy(prior)
