"""The four places where a family has to see the whole Bambi model.

Bambi gives a family no hook at construction, which default priors and early errors need. So four
methods of ``bmb.Model`` are wrapped. For any other family a wrapper only calls the original.
"""

import contextlib
import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any

import bambi as bmb

from pymc_xbx import _compat
from pymc_xbx.design import frames, response
from pymc_xbx.design import record as identity
from pymc_xbx.families import priors, refusals
from pymc_xbx.families import reader as design
from pymc_xbx.families.base import BoundedFamily


def _constructor_arguments(model: Any) -> dict[str, Any]:
    """What the running ``bmb.Model(...)`` was called with.

    Bambi makes factors of the columns that were declared so and of all that hold objects, and only
    its arguments tell the two apart. A wrapper around the constructor would see them, but would
    hide the user's namespace from the formula.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_locals.get("self") is model and {"data", "categorical"} <= set(frame.f_locals):
            return dict(frame.f_locals)
    return {"data": model.data, "categorical": None}


def _set_family(original: Callable, model: Any, family: Any, link: Any) -> None:
    # This runs before the design matrices are made. Bambi would set the link on the user's object.
    if isinstance(family, BoundedFamily) and link is not None:
        family = copy.copy(family)
    original(model, family, link)
    if isinstance(model.family, BoundedFamily):
        given = _constructor_arguments(model)
        model.data = frames.training_frame(model, given["data"], given["categorical"])


def _build_priors(original: Callable, model: Any) -> None:
    if not isinstance(model.family, BoundedFamily):
        return original(model)
    if not model._added_priors:  # at construction, and not after set_priors
        refusals.check_model(model)
        if model.auto_scale:
            priors.set_defaults(model)
    original(model)
    return refusals.check_fixed(model)


def _fit(original: Callable, model: Any, *args: Any, **kwargs: Any) -> Any:
    if not isinstance(model.family, BoundedFamily):
        return original(model, *args, **kwargs)
    refusals.check_labels(model)
    given = inspect.signature(original).bind(model, *args, **kwargs).arguments | kwargs
    methods = {str(given.get(name)).lower() for name in ("inference_method", "method")}
    settings = [*given, *(given.get("nuts") or ()), *(given.get("nuts_sampler_kwargs") or ())]
    is_chosen = any(name == "step" or name.startswith("target_accept") for name in settings)
    is_nuts = not methods & {"vi", "laplace"}
    if is_nuts and not is_chosen and (target := model.family.target_accept(model)):
        kwargs["target_accept"] = target
    with _compat.working_laplace() if "laplace" in methods else contextlib.nullcontext():
        result = original(model, *args, **kwargs)
    identity.stamp(model, result)
    return result


def _compute_likelihood_params(
    original: Callable, model: Any, idata: Any, data: Any = None, *args: Any, **kwargs: Any
) -> Any:
    # Both predict and compute_log_likelihood start here.
    if not isinstance(model.family, BoundedFamily):
        return original(model, idata, data, *args, **kwargs)
    posterior = identity.checked_posterior(model, idata)
    if data is not None:
        data = frames.new_frame(model, data)
        response.check_new_response(model, data)
    intercepts = design.uncentred_intercepts(model, posterior)
    stored = {name: posterior[name] for name in intercepts}
    try:
        for name, values in intercepts.items():
            idata["posterior"][name] = values
        return original(model, idata, data, *args, **kwargs)
    finally:
        for name, values in stored.items():
            idata["posterior"][name] = values


def _wrap(name: str, wrapper: Callable) -> None:
    original = getattr(bmb.Model, name)
    if hasattr(original, "pymc_xbx_original"):  # after a reload
        original = original.pymc_xbx_original

    @functools.wraps(original)
    def method(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    method.__dict__["pymc_xbx_original"] = original
    setattr(bmb.Model, name, method)


def install() -> None:
    _wrap("_set_family", _set_family)
    _wrap("_build_priors", _build_priors)
    _wrap("fit", _fit)
    _wrap("_compute_likelihood_params", _compute_likelihood_params)
