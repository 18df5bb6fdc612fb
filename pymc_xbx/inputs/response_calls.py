"""The parts of a ``weighted()`` or ``censored()`` response, and the columns that they read."""

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from pymc_xbx.formula import calls
from pymc_xbx.formula.expressions import blamed_on
from pymc_xbx.formula.syntax import Variable, callee_of
from pymc_xbx.inputs import frames

_NOT_NESTED = (
    "censored() and weighted() each take one numeric column, or the other of the two, as in "
    "weighted(censored(y, status), w)."
)


def parts_of(response: Variable) -> dict[str, ast.expr]:
    """The trees of its "value", and of any "weights", "status" and "upper" end, however nested."""
    tree, parts = response.tree, dict[str, ast.expr]()
    while isinstance(tree, ast.Call) and callee_of(tree) in ("weighted", "censored"):
        if callee_of(tree) == "weighted":
            with blamed_on(response.name):
                given = calls.bound(lambda x, weights: None, tree)
            tree = given.pop("x")
        elif len(tree.args) in (2, 3) and not tree.keywords:
            given = dict(zip(("status", "upper"), tree.args[:0:-1], strict=False))
            tree = tree.args[0]
        else:
            raise ValueError("censored() takes (y, status), or (from, to, status).")
        if parts.keys() & given.keys() or {"weighted", "censored"} & {
            *map(callee_of, given.values())
        }:
            raise ValueError(f"'{response.name}' cannot be read. {_NOT_NESTED}")
        parts |= given
    if (callee := callee_of(tree)) in ("truncated", "constrained"):
        raise ValueError(
            f"This family does not take a {callee}() response. Values on its bounds need no "
            "marking: use the plain column, and give the ends as bounds."
        )
    return {"value": tree} | parts


@dataclass(frozen=True)
class UpperEnd:
    """The columns that serve only as the second of ``censored(from, to, status)``."""

    columns: tuple[str, ...]
    lower: tuple[str, ...]  # those of the first
    status: str | None  # unless that is not a plain column

    @classmethod
    def of(
        cls, columns: Mapping[str, Sequence[str]], status: str | None, predictors: Collection[str]
    ) -> "UpperEnd | None":
        """Given the columns that each part of the response reads."""
        others = {name for role, names in columns.items() if role != "upper" for name in names}
        own = tuple(x for x in columns.get("upper", ()) if x not in others and x not in predictors)
        return cls(own, tuple(columns["value"]), status) if own else None


def _check_left_limits(data: pd.DataFrame, end: UpperEnd) -> None:
    """Some programs put such a limit second, and dropping those rows would bias the fit."""
    is_second = data[list(end.lower)].isna().any(axis=1) & data[list(end.columns)].notna().all(
        axis=1
    )
    if count := (is_second & data[end.status].isin(["left"])).sum():
        raise ValueError(
            f'{count} rows of status "left" have {list(end.columns)} but lack {list(end.lower)}. '
            'In censored(from, to, status), only "interval" reads the second. Put the limit of '
            "those rows into the first."
        )


def with_plain_end(data: pd.DataFrame, end: UpperEnd | None) -> tuple[pd.DataFrame, NDArray]:
    """The frame with the upper end as numbers, and which rows need that end but lack it."""
    if end is None:
        return data, np.zeros(len(data), bool)
    data, is_used = data.copy(deep=False), np.zeros(len(data), bool)
    if end.status is not None:
        _check_left_limits(data, end)
        is_used = data[end.status].isin(["interval"]).to_numpy(bool)
    for name in end.columns:
        column = data[name]
        if end.status is not None and not types.is_numeric_dtype(column):
            column = column.astype(object).where(is_used)
        data[name] = frames.plain(frames.numbers(name, column))
    return data, is_used & data[list(end.columns)].isna().any(axis=1).to_numpy()
