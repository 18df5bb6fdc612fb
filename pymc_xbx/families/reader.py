"""Reading a Bambi model: its variables, terms and columns."""

from typing import Any

import formulae
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx import _compat

ROWS = "__obs__"
# The sampled exceedances have a dimension of their own: Bambi drops ROWS whenever it predicts.
LATENT, LATENT_ROWS = "u", "u_dim"


def label(part: Any) -> str:
    """The name of a term or a parameter in a fit."""
    return part.alias or part.name


def has_formula(component: Any) -> bool:
    return hasattr(component, "terms")


def formulas(model: Any) -> list:
    """The model's parameters that have a formula."""
    return list(filter(has_formula, _compat.components(model).values()))


def fixed_value(component: Any) -> float | None:
    """The number that a parameter is fixed at, if it is."""
    prior = getattr(component, "prior", None)
    return float(prior) if isinstance(prior, int | float) else None


def coefficient_terms(component: Any) -> list:
    """The intercept, if there is one, and the other common terms."""
    intercept = [component.intercept_term] if component.intercept_term else []
    return [*intercept, *component.common_terms.values()]


def estimated_terms(component: Any) -> list:
    return [term for name, term in component.terms.items() if name not in component.offset_terms]


def columns(term: Any) -> NDArray:
    """A common term's part of the design matrix."""
    return np.asarray(term.data, dtype=float).reshape(len(term.data), -1)


def offset(component: Any) -> NDArray:
    return sum((columns(term)[:, 0] for term in component.offset_terms.values()), np.zeros(1))


def uncentred_intercepts(model: Any, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """The intercepts of the formulas as written, if the posterior's are for centred predictors.

    Bambi converts them after MCMC, but not in draws that come straight from PyMC, as those of a
    variational fit do. Predictions from such draws would be shifted.
    """
    is_raw = "inference_library" in posterior.attrs and "modeling_interface" not in posterior.attrs
    found = {}
    for component in formulas(model):
        if is_raw and model.center_predictors and component.intercept_term:
            intercept = posterior[label(component.intercept_term)]
            for term in component.common_terms.values():
                draws = posterior[label(term)].transpose("chain", "draw", ...).to_numpy()
                shift = draws.reshape(*draws.shape[:2], -1) @ columns(term).mean(axis=0)
                intercept = intercept - xr.DataArray(shift, dims=("chain", "draw"))
            found[label(component.intercept_term)] = intercept
    return found


def uncentred(model: Any, posterior: xr.Dataset) -> xr.Dataset:
    """A copy of the posterior in Bambi's form, and marked so that it is converted only once."""
    intercepts = uncentred_intercepts(model, posterior)
    return posterior.assign(intercepts).assign_attrs(modeling_interface="bambi")


def response_names(model: Any) -> set[str]:
    """The names that the left side of the formula reads."""
    response = formulae.model_description(model.formula.main).response
    return set(response.var_names) if response is not None else set()


def response_label(model: Any) -> str:
    """The response's name for an axis, without any ``weighted()`` around it."""
    term = _compat.response_term(model)
    return term.name.removeprefix("weighted(").split(",")[0] if term.is_weighted else term.name


def predictor_names(model: Any) -> list[str]:
    """The columns that the right sides of the formulas read, in the order of the data."""
    names: set[str] = set()
    for formula in model.formula.get_all_formulas():
        for term in formulae.model_description(formula).terms:
            names |= set(term.var_names)
    return [name for name in model.data.columns if name in names]


def bare_names(model: Any) -> list[str]:
    """The predictors that enter as they stand: not through a call, nor to the right of a ``|``."""
    names = {
        part.name
        for formula in model.formula.get_all_formulas()
        for term in formulae.model_description(formula).terms
        for part in getattr(getattr(term, "expr", term), "components", ())
    }
    return [name for name in predictor_names(model) if name in names]


def group_terms(model: Any) -> list:
    """The group-specific terms of all formulas."""
    return [term for c in formulas(model) for term in c.group_specific_terms.values()]


def grouping_names(model: Any) -> set[str]:
    """The columns to the right of a ``|``."""
    return {name for term in group_terms(model) for name in term.term.factor.var_names}


def parameters(model: Any, posterior: Any) -> dict[str, Any]:
    """The family's parameters, from a posterior to which Bambi has added each row's values."""
    found = {}
    for name in model.family.likelihood.params:
        component = _compat.components(model)[name]
        fixed = fixed_value(component)
        found[name] = posterior[label(component)] if fixed is None else fixed
    return found
