"""The families by name."""

import inspect
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from pymc_xbx.families.definition import Definition
from pymc_xbx.families.extended import XBDefinition, XBXDefinition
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
