"""The places where a family has to see the whole Bambi model.

Bambi gives a family no hook at construction, which default priors and early errors need, and its
own predictions have faults. So some methods of ``bmb.Model`` are replaced, for this package's
families alone: any other model gets the original method itself.
"""

import copy
import functools
import inspect
import weakref
from collections.abc import Callable
from types import MethodType
from typing import Any

import bambi as bmb
import numpy as np

from pymc_xbx import _compat
from pymc_xbx.adapter import (
    aliases,
    backend,
    calls,
    compact,
    fit_options,
    given_priors,
    graph_methods,
    namespace,
    predict,
    priors,
    refusals,
    repairs,
)
from pymc_xbx.adapter.family import BoundedFamily
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.design.response import Response
from pymc_xbx.inputs import boxes, coarseness, correlations, responses, training

# What each model under construction was called with.
_ARGUMENTS: weakref.WeakKeyDictionary[Model, dict[str, Any]] = weakref.WeakKeyDictionary()
_CONSTRUCTOR = inspect.signature(bmb.Model.__init__)


def _new(cls: type, *args: Any, **kwargs: Any) -> Model:
    """Note the arguments, since Bambi keeps neither the priors nor which factors were declared.

    A wrapper around ``__init__`` would see them too, but would hide the user's variables from the
    formula. A subclass with a constructor of its own may mean other things by them.
    """
    model: Model = object.__new__(cls)
    if cls.__init__ is bmb.Model.__init__:  # type: ignore[misc]
        _ARGUMENTS[model] = (
            dict(zip(list(_CONSTRUCTOR.parameters)[1:], args, strict=False)) | kwargs
        )
    return model


def _warn(notices: list[str] | list[str | None], stacklevel: int) -> None:
    for notice in filter(None, notices):
        _compat.warn(notice, stacklevel + 1)


def _set_family(original: Callable, model: Model, family: Any, link: Any) -> None:
    # This runs before the design matrices are made. Bambi would set the link on the user's object.
    if isinstance(family, BoundedFamily) and link is not None:
        family = copy.copy(family)
    original(model, family, link)
    if not isinstance(model.family, BoundedFamily):
        _ARGUMENTS.pop(model, None)
        return
    given = _ARGUMENTS.get(model, {})
    given_priors.check_shapes(model, given.get("priors") or {})
    declared = [] if given.get("categorical") is None else np.ravel(given["categorical"]).tolist()
    refusals.check_double_bars(model)
    roles, recording = calls.roles(model), model.family.recording
    refusals.check_recording(recording, roles.is_censored, roles.is_weighted)  # before text fails
    model.data, notices = training.training_frame(
        model.data,
        given.get("data"),
        roles,
        declared,
        model.dropna,
        bool(recording and recording.has_codes),
    )
    model.data.attrs = model.data.attrs | {compact.MARK: True}
    _warn(notices, 3)


def _check_prior_names(original: Callable, model: Model, given: dict[str, Any]) -> None:
    """`given_priors.assign` does this, and knows more names than Bambi does."""
    _ARGUMENTS.setdefault(model, {"priors": given})  # those of a subclass are seen only here


def _set_priors(original: Callable, model: Model, priors: Any = None, **others: Any) -> None:
    original(model, **others)
    _warn(given_priors.assign(model, priors or {}), 5)


def _response_notice(family: BoundedFamily, response: Response) -> str | None:
    y = response.observed.y[response.observed.counted & ~response.observed.is_censored]
    if family.recording is not None or family.exact or np.isnan(y).all():
        return None
    squeezed = responses.squeeze_notice(response.name, y, family.bounds)
    call = responses.family_call(family.name, family.components, family.inflated)
    return squeezed or coarseness.notice(response.title, y, family.bounds, call)


def _build_priors(original: Callable, model: Model) -> None:
    if not model._added_priors:  # at construction, and not after set_priors
        given = _ARGUMENTS.pop(model, {})
        model.data.attrs.pop(compact.MARK, None)
        refusals.check_unreadable(model)
        repairs.repair(model)
        _warn(given_priors.assign(model, given.get("priors") or {}), 3)
        design = read(model)
        refusals.check_model(model.family.definition, design)
        _warn([_response_notice(model.family, design.response), *boxes.notices(design)], 3)
        _warn(list(correlations.notices(design)), 3)
        if model.auto_scale:
            priors.set_defaults(model, design)
    original(model)
    refusals.check_priors(model)
    refusals.check_fixed(design := read(model))
    refusals.check_correlated(design)


def _describe(original: Callable, model: Model) -> str:
    """Bambi's text, with the response's scale and the priors that it does not know of."""
    lines = [
        f"\n{'':12}{label} ~ LKJCorr(eta: {eta:g})"
        for label, eta in priors.concentrations(model).items()
    ]
    family = model.family.definition.for_design()
    facts = {"Family": family.title} | family.scale
    stated = "\n".join(f"{name:>14}: {text}" for name, text in facts.items())
    text = original(model).replace(f"{'Family':>14}: {model.family.name}", stated, 1)
    head, mark, rest = text.partition("\n------")
    return (
        head
        + (f"\n{'':4}\n{'':8}Correlations of group-level effects" + "".join(lines) if lines else "")
        + mark
        + rest
    )


class _Switch:
    """A method that is ours for our families. It adds no frame, so warnings name the right line."""

    def __init__(self, original: Callable, ours: Callable, applies: Callable[[Any], bool]) -> None:
        self.original, self.ours, self.applies = original, ours, applies

    def __get__(self, instance: Any, owner: type | None = None) -> Callable:
        if instance is not None:
            return MethodType(self.ours if self.applies(instance) else self.original, instance)

        @functools.wraps(self.original)
        def unbound(instance: Any, *args: Any, **kwargs: Any) -> Any:
            return self.__get__(instance)(*args, **kwargs)

        return unbound


def _is_ours(model: Model) -> bool:
    return isinstance(getattr(model, "family", None), BoundedFamily)


def _replace(
    owner: type, name: str, ours: Callable, applies: Callable = _is_ours, wraps: bool = True
) -> None:
    """If ``wraps``, our function takes the original as its first argument."""
    original = vars(owner).get(name)
    original = getattr(original, "original", original)  # after a reload
    if original is not None:  # older versions lack some
        method = functools.partial(ours, *[original] * wraps)
        setattr(owner, name, _Switch(original, functools.update_wrapper(method, original), applies))


def install() -> None:
    repairs.mend_parser()
    compact.install()
    namespace.install()
    fit_options.mark_defaults()
    _new.__dict__["__signature__"] = _CONSTRUCTOR
    bmb.Model.__new__ = staticmethod(_new)
    _replace(bmb.Model, "_set_family", _set_family, lambda model: True)
    _replace(bmb.Model, "_check_prior_names", _check_prior_names)
    _replace(bmb.Model, "_set_priors", _set_priors)
    _replace(bmb.Model, "_build_priors", _build_priors)
    _replace(bmb.Model, "__str__", _describe)
    _replace(bmb.Model, "set_alias", aliases.set_alias)
    _replace(bmb.Model, "build", backend.build, wraps=False)
    _replace(bmb.Model, "predict", predict.predict, wraps=False)
    _replace(bmb.Model, "compute_log_likelihood", predict.compute_log_likelihood, wraps=False)
    _replace(bmb.Model, "compute_log_prior", graph_methods.compute_log_prior)
    _replace(bmb.Model, "prior_predictive", graph_methods.prior_predictive)
    _replace(bmb.Model, "_re_center_intercept", graph_methods.for_arviz, wraps=False)
