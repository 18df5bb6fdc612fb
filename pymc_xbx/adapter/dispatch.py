"""Having ``bmb.Model(...)`` make a `BoundedModel` for this package's families, and only for them.

Bambi has no hook for that, so its constructor is patched, and its first look at a formula.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import bambi as bmb
from formulae.environment import Environment

from pymc_xbx.adapter.family import BoundedFamily
from pymc_xbx.adapter.model import BoundedModel
from pymc_xbx.adapter.objects import Model
from pymc_xbx.families.catalogue import DEFINITIONS
from pymc_xbx.formula import parser

_BAMBIS_CONSTRUCTOR = inspect.unwrap(bmb.Model.__init__)
_BAMBIS_CHECK = inspect.unwrap(bmb.Formula.check_additional)
_SIGNATURE = inspect.signature(_BAMBIS_CONSTRUCTOR)


def _has_our_family(*args: Any, **kwargs: Any) -> bool:
    family = args[2] if len(args) > 2 else kwargs.get("family")
    return isinstance(family, BoundedFamily) or (isinstance(family, str) and family in DEFINITIONS)


def _new(cls: type, *args: Any, **kwargs: Any) -> Model:
    is_ours = cls is bmb.Model and _has_our_family(*args, **kwargs)
    return object.__new__(BoundedModel if is_ours else cls)


@functools.cache
def _bounded(subclass: type) -> type:
    """A subclass of the user's, with `BoundedModel` between it and Bambi's class."""
    return type(subclass.__name__, (subclass, BoundedModel), {})


@functools.wraps(_BAMBIS_CONSTRUCTOR)
def _construct(model: Model, *args: Any, **kwargs: Any) -> None:
    caller = Environment.capture(1)
    if not _has_our_family(*args, **kwargs):
        # Bambi looks for a formula's variables in the frame that calls it, so it gets the caller's.
        local_names, global_names = caller._namespaces
        construct = functools.partial(_BAMBIS_CONSTRUCTOR, model, *args, **kwargs)
        eval("__construct__()", global_names, {**local_names, "__construct__": construct})
        return
    if not isinstance(model, BoundedModel):
        model.__class__ = BoundedModel if type(model) is bmb.Model else _bounded(model.__class__)
    arguments = _SIGNATURE.bind(model, *args, **kwargs)
    arguments.apply_defaults()
    model.set_up(arguments.arguments, caller.namespace)


class _Constructor:
    """Bambi's own for a plain model of its families, and `_construct` for one of any subclass."""

    def __get__(self, model: Model | None, owner: type | None = None) -> Callable:
        constructor = _BAMBIS_CONSTRUCTOR if type(model) is bmb.Model else _construct
        return constructor.__get__(model, owner)


@functools.wraps(_BAMBIS_CHECK)
def _check_additional(formula: bmb.Formula, additional: str) -> None:
    """A formula is made before its family is known, so formulae may not refuse it yet."""
    try:
        _BAMBIS_CHECK(formula, additional)
    except Exception as refusal:
        try:
            formula.additionals_lhs.append(parser.parameter_of(additional))
        except ValueError as error:
            raise (refusal if isinstance(refusal, ValueError) else error) from None


def install() -> None:
    vars(_new)["__signature__"] = _SIGNATURE
    bmb.Model.__new__ = staticmethod(_new)
    bmb.Model.__init__ = _Constructor()
    bmb.Formula.check_additional = _check_additional
