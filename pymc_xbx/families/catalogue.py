"""The families by name."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

from pymc_xbx.design.family import Family
from pymc_xbx.design.groupings import Correlated
from pymc_xbx.families.definition import Definition
from pymc_xbx.families.extended import XBDefinition, XBXDefinition
from pymc_xbx.families.familiar import BETA, GAUSSIAN
from pymc_xbx.families.inflated import InflatedDefinition
from pymc_xbx.families.mixture import MixtureDefinition
from pymc_xbx.families.rivals import HurdleBetaDefinition, OrderedBetaDefinition, TobitDefinition
from pymc_xbx.stats.inflated import sides_of

DEFINITIONS: dict[str, type[Definition]] = {
    kind.NAME: kind
    for kind in (
        XBXDefinition,
        XBDefinition,
        TobitDefinition,
        HurdleBetaDefinition,
        OrderedBetaDefinition,
    )
}
# The others' masses have parameters of their own already.
_INFLATABLE = (XBXDefinition.NAME, XBDefinition.NAME, TobitDefinition.NAME)


def option_names(name: str) -> list[str]:
    kind = MixtureDefinition if name == MixtureDefinition.NAME else DEFINITIONS[name]
    return [*inspect.signature(kind).parameters, *["inflated"] * (kind.NAME in _INFLATABLE)]


def define(name: str, options: Mapping[str, Any]) -> Definition:
    others = dict(options)
    count, inflated = others.pop("components", 1), others.pop("inflated", None)
    if isinstance(count, bool) or not isinstance(count, Integral) or count not in (1, 2, 3):
        raise ValueError(f"components must be 1, 2 or 3, not {count!r}.")
    inner = DEFINITIONS[name](**others) if count == 1 else MixtureDefinition(int(count), **others)
    return InflatedDefinition(inner, inflated) if sides_of(inflated) else inner


def definition_of(name: str, **options: Any) -> Definition:
    """From the fields of a `Family`, in which an option that it does not have is None."""
    return define(name, {key: value for key, value in options.items() if value is not None})


def family_of(
    name: str, correlated: Correlated, weights: str | None = None, **options: Any
) -> Family:
    """The same for one of this package's families, or for Bambi's beta or normal one."""
    if name in (BETA.name, GAUSSIAN.name):
        return BETA if name == BETA.name else GAUSSIAN
    return replace(
        definition_of(name, **options).for_design(), correlated=correlated, weights=weights
    )
