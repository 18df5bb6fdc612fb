"""A `Spec` or an estimate as plain data for JSON, and back.

Anything that JSON has no type for is an object with one key, which names its type. The names of
the classes here and of their fields are part of the file format.
"""

import dataclasses
import datetime
import decimal
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_xbx.design import terms
from pymc_xbx.design.areas import Areas
from pymc_xbx.design.columns import Column
from pymc_xbx.design.factors import Factor
from pymc_xbx.design.family import Family
from pymc_xbx.design.model import Design, Spec
from pymc_xbx.design.parameters import INVERSE_LINKS, Constant, Regression
from pymc_xbx.design.population import GroupPrior
from pymc_xbx.design.response import Response
from pymc_xbx.design.series import Series
from pymc_xbx.families import catalogue
from pymc_xbx.formula import calls
from pymc_xbx.formula.coding import Coding
from pymc_xbx.formula.expressions import Expression
from pymc_xbx.stats.recording import Classes, Steps
from pymc_xbx.storage import functions

_CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(Spec, Response, Column, Constant, Regression, GroupPrior, Steps, Classes),
        *(terms.Common, terms.GroupSpecific, terms.Smooth, terms.Product, Factor, terms.Box),
        *(terms.Spline, Series, Areas),
        *(Coding, calls.Read, calls.Literal, calls.Call),
    )
}
_CODE = ("inverse_link", "functions")  # the fields that hold it, and so are left out
_OF_FAMILY = (
    "name",
    "bounds",
    "recording",
    "quadrature",
    "components",
    "inflated",
    "correlated",
    "weights",
)
_TYPES = {kind.__name__: kind for kind in (bool, int, float, str)}


class _Form(NamedTuple):
    """How the values of a type are taken apart, and put together from those parts."""

    kind: Any
    parts: Callable[[Any], list]
    whole: Callable


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _array(kind: str, shape: tuple, values: list) -> np.ndarray:
    dtype = {"b": bool, "i": np.int64, "u": np.uint64, "f": float}.get(kind, object)
    return np.array(values, dtype).reshape(shape)


# A subclass comes before its parent.
_FORMS = {
    "axis": _Form(terms.Axis, list, terms.Axis),
    "tuple": _Form(tuple | range, list, lambda *parts: parts),
    "set": _Form(set | frozenset, list, lambda *parts: frozenset(parts)),
    "dict": _Form(dict, lambda x: list(map(list, x.items())), lambda *pairs: dict(pairs)),
    "array": _Form(np.ndarray, lambda x: [x.dtype.kind, x.shape, list(x.flat)], _array),
    "series": _Form(pd.Series, lambda x: [x.tolist(), x.index.tolist()], pd.Series),
    "timestamp": _Form(
        datetime.datetime, lambda x: [x.isoformat(), x.tzinfo and str(x.tzinfo)], _timestamp
    ),
    "date": _Form(datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "time": _Form(datetime.time, lambda x: [x.isoformat()], datetime.time.fromisoformat),
    "duration": _Form(datetime.timedelta, lambda x: [pd.Timedelta(x).isoformat()], pd.Timedelta),
    "period": _Form(pd.Period, lambda x: [str(x), x.freqstr], pd.Period),
    "interval": _Form(pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "decimal": _Form(decimal.Decimal, lambda x: [str(x)], decimal.Decimal),
    "bytes": _Form(bytes, lambda x: [x.hex()], bytes.fromhex),
    "slice": _Form(slice, lambda x: [x.start, x.stop, x.step], slice),
}


class Encoder:
    """Terms share their expressions, so each is written once, and then known by its place."""

    def __init__(self) -> None:
        self.expressions: list[dict] = []
        self._places: dict[Expression, int] = {}

    def _fields(self, value: Any, kind: type) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(kind) if field.name not in _CODE)
        return {name: self.encode(getattr(value, name)) for name in names}

    def _expression(self, expression: Expression) -> int:
        if expression not in self._places:
            if expression.tree is not None:
                functions.users_functions(expression.name, expression.tree)
            try:
                self.expressions.append(self._fields(expression, Expression))
            except TypeError as error:
                raise TypeError(f"The term '{expression.name}' cannot be saved. {error}") from None
            self._places[expression] = len(self._places)
        return self._places[expression]

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.array([value])[0]
        elif isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(element) for element in value]
        if isinstance(value, Expression):
            return {"Expression": self._expression(value)}
        if isinstance(value, Family):
            return {"Family": {name: self.encode(getattr(value, name)) for name in _OF_FAMILY}}
        if (kind := Spec if isinstance(value, Design) else type(value)) in _CLASSES.values():
            return {kind.__name__: self._fields(value, kind)}
        for name, form in _FORMS.items():
            if isinstance(value, form.kind):
                return {name: self.encode(form.parts(value))}
        if any(value is kind for kind in _TYPES.values()):
            return {"type": value.__name__}
        raise TypeError(
            f"It holds a value of the type {type(value).__name__}, which a file has no place for. "
            "Compute the term as a column of numbers or text, or in a function of your own."
        )


class Decoder:
    """It makes objects of the classes above and of no others, and calls no function of a term."""

    def __init__(self, expressions: list[dict], namespace: Mapping[str, Any]) -> None:
        self._namespace = namespace
        self._expressions = [self._expression(self._fields(fields)) for fields in expressions]

    def _fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(x) for name, x in fields.items() if name not in _CODE}

    def _expression(self, fields: dict[str, Any]) -> Expression:
        tree = fields["tree"]
        names = [] if tree is None else functions.users_functions(fields["name"], tree)
        own = {name: functions.given_function(name, self._namespace) for name in names}
        return Expression(**fields, functions=own)

    def _inverse_link(self, name: str) -> Callable:
        """A link of the user's may be given whole, or as its inverse."""
        if name in INVERSE_LINKS:
            return INVERSE_LINKS[name]
        link = self._namespace.get(name)
        return functions.given_function(name, {name: getattr(link, "linkinv", link)})

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(element) for element in value]
        if not isinstance(value, dict):
            return value
        ((name, content),) = value.items()
        if name == "Expression":
            return self._expressions[content]
        if name == "type":
            return _TYPES[content]
        if name in _FORMS:
            return _FORMS[name].whole(*self.decode(content))
        fields = self._fields(content)
        if name == "Family":
            return catalogue.family_of(**fields)
        if name == "Regression":
            fields["inverse_link"] = self._inverse_link(fields["link"])
        return _CLASSES[name](**fields)
