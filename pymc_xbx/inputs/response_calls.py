"""What ``censored()`` and ``weighted()`` compute for this package's families.

Bambi's own check an end that a row does not use, and lose a column if one holds the other. These
give the same tables, and for both together the columns value, upper end, status and weight.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pandas.api import types

from pymc_xbx.design.response import UpperEnd
from pymc_xbx.inputs import frames

STATUSES = {"left": -1, "none": 0, "right": 1, "interval": 2}
BOTH = 4  # columns
NOT_NESTED = (
    "censored() and weighted() each take one numeric column, or the other of the two, as in "
    "weighted(censored(y, status), w)."
)


def _codes(status: ArrayLike) -> NDArray:
    given = pd.Series(np.asarray(status, dtype=object))
    if len(unknown := given[~given.isin(STATUSES)].unique()):
        raise ValueError(
            f"The status in censored() must be one of {list(STATUSES)}, but it is also "
            f"{list(unknown[:5])}. Recode it with the column's map method."
        )
    return given.map(STATUSES).to_numpy(float)


def _table(x: ArrayLike, widths: tuple[int, ...]) -> NDArray:
    table = np.column_stack([np.asarray(x)])
    if table.shape[1] not in widths:
        raise ValueError(NOT_NESTED)
    return table


def censored(*arguments: ArrayLike) -> NDArray:
    if len(arguments) not in (2, 3):
        raise ValueError("censored() takes (y, status), or (from, to, status).")
    inner, status = _table(arguments[0], (1, 2)), _codes(arguments[-1])
    y, weights = inner[:, 0], inner[:, 1:]
    if len(arguments) == 2 and not weights.size:
        return np.column_stack([y, status])
    upper = np.nan if len(arguments) == 2 else _table(arguments[1], (1,))[:, 0]
    return np.column_stack([y, np.where(status == STATUSES["interval"], upper, y), status, weights])


def weighted(x: ArrayLike, weights: ArrayLike) -> NDArray:
    inner, weights = _table(x, (1, 2, 3)), _table(weights, (1,))
    if (negative := weights[weights < 0]).size:
        raise ValueError(
            f"Weights must be positive or zero, but {negative.size} are not, such as "
            f"{negative[0]:g}. Correct them, or drop those rows."
        )
    if inner.shape[1] == 2:
        y, status = inner.T
        inner = np.column_stack([y, np.where(status == STATUSES["interval"], np.nan, y), status])
    return np.column_stack([inner, weights])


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
