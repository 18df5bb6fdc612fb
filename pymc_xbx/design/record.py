"""Recording in a fit which model it came from, and refusing a fit of another model."""

import json
from typing import Any

import numpy as np
import xarray as xr

from pymc_xbx import _compat
from pymc_xbx.design import response
from pymc_xbx.families import reader as design

ATTRIBUTE = "pymc_xbx_model"
FORMAT = 1


def _checksum(x: Any) -> list[float]:
    """Two sums that depend on every value and its place, yet survive another machine's rounding."""
    wave = np.cos(np.arange(x.shape[0]))
    across = 2 + np.sin(np.arange(x.shape[1]))
    return [float(wave @ (x @ across)), float(np.abs(wave) @ (abs(x) @ across))]


def describe(model: Any) -> dict[str, Any]:
    """What gives a posterior its meaning. Priors and the way of integrating do not."""
    links, fixed, terms = {}, {}, {}
    for name, component in _compat.components(model).items():
        if design.has_formula(component):
            links[name] = model.family.link[name].name
            for term in [*design.coefficient_terms(component), *component.offset_terms.values()]:
                terms[term.name] = _checksum(design.columns(term))
            for term in component.group_specific_terms.values():
                terms[term.name] = _checksum(term.data)
        elif (value := design.fixed_value(component)) is not None:
            fixed[name] = value
    return {
        "format": FORMAT,
        "family": model.family.name,
        "bounds": list(getattr(model.family, "bounds", [])),
        "links": links,
        "fixed": fixed,
        "terms": terms,
        "response": _checksum(response.observed(model)[0][:, None]),
    }


def stamp(model: Any, idata: Any) -> None:
    if _compat.group(idata, "posterior") is not None:
        idata["posterior"].attrs[ATTRIBUTE] = json.dumps(describe(model))


def _differ(first: list[float], second: list[float]) -> bool:
    return not np.allclose(first, second, rtol=0, atol=1e-9 * first[1])


def _compare_stamp(model: Any, text: str) -> str | None:
    fit, own = json.loads(text), describe(model)
    if fit["format"] > FORMAT:
        raise ValueError("This fit was saved by a newer pymc-xbx. Upgrade the package to use it.")
    for key in ("family", "bounds", "links", "fixed"):
        if fit[key] != own[key]:
            return f"it has {key} {fit[key]}, and the model has {own[key]}"
    if set(fit["terms"]) != set(own["terms"]):
        return f"it has the terms {list(fit['terms'])}, and the model has {list(own['terms'])}"
    if _differ(fit["response"], own["response"]):
        return "it was fitted to other values of the response"
    for name, checksum in own["terms"].items():
        if _differ(fit["terms"][name], checksum):
            return f"it was fitted to other values of '{name}'"
    return None


def _compare_variables(model: Any, posterior: xr.Dataset, strict: bool) -> str | None:
    needed, optional = {}, [design.LATENT]
    for component in _compat.components(model).values():
        if design.has_formula(component):
            optional += [design.label(component), *map(design.label, component.hsgp_terms.values())]
            for term in [
                *design.coefficient_terms(component),
                *component.group_specific_terms.values(),
            ]:
                needed[design.label(term)] = int(np.prod(term.shape[1:]))
        elif design.fixed_value(component) is None:
            needed[design.label(component)] = 1
    for name, size in needed.items():
        if name not in posterior:
            return f"it has no variable '{name}'"
        found = posterior[name].size // (posterior.sizes["chain"] * posterior.sizes["draw"])
        if found != size:
            return f"its '{name}' has {found} element(s) for each draw, and the model's has {size}"
    known = [*needed, *optional]
    for extra in map(str, posterior.data_vars if strict else ()):
        if not any(extra == name or extra.startswith(f"{name}_") for name in known):
            return f"it has a variable '{extra}' that the model lacks"
    return None


def _compare_response(model: Any, idata: Any) -> str | None:
    seen, name = _compat.group(idata, "observed_data"), design.label(_compat.response_term(model))
    if seen is None or name not in seen:
        return None
    y = response.observed(model)[0]
    same = seen[name].shape == y.shape and np.allclose(seen[name], y)
    return None if same else "it was fitted to other values of the response"


def checked_posterior(model: Any, idata: Any) -> xr.Dataset:
    """The posterior of a fit, provided that the fit is this model's."""
    posterior = _compat.group(idata, "posterior")
    if posterior is None:
        raise TypeError(
            f"Expected a fit with a posterior, as model.fit() returns, "
            f"but got {type(idata).__name__}."
        )
    if ATTRIBUTE in posterior.attrs:
        cause = _compare_stamp(model, posterior.attrs[ATTRIBUTE])
        cause = cause or _compare_variables(model, posterior, strict=False)
    else:  # as from pm.sample, a variational fit, or one of Bambi's own families
        cause = _compare_variables(model, posterior, strict=True) or _compare_response(model, idata)
    if cause:
        raise ValueError(
            f"This fit does not belong to this model: {cause}. Pass the model that the fit came "
            "from, built on the same data. New rows go in through data=."
        )
    return posterior
