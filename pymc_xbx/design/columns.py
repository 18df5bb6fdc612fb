"""What a model remembers of each column that its predictors read."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pandas.api import types

from pymc_xbx.formula.expressions import Expression

FEW_NUMBERS = 5  # a grid takes all the values of a number that has no more
_FEW_LABELS = 100


@dataclass(frozen=True)
class Column:
    """Enough to check new values, and to lay out a grid. It does not grow with the rows."""

    kind: str  # "number", "logical", "time" or "label"
    is_categorical: bool  # whether the model takes it as levels, apart from naming groups
    count: int  # of its distinct values
    # Those values in their order, if they are few or are a factor's levels, and the commonest.
    values: tuple | None = None
    commonest: object = None
    categories: tuple | None = None  # of a Categorical, whose order a call may depend on
    is_ordered: bool = False
    # The rest is of numbers alone.
    mean: float = 0.0
    sd: float = 0.0
    ends: tuple[float, float] = (0.0, 0.0)
    quartiles: tuple = ()
    group_quartiles: tuple = ()  # the nearest values that occur, if they name groups

    @property
    def is_number(self) -> bool:
        return self.kind == "number"

    def like_fitted(self, new: pd.Series) -> pd.Series:
        """New values in the type that the fitted ones had, as far as they allow."""
        if self.categories is not None:
            new, known = new.astype(object), set(self.categories)
            unseen = [value for value in new.unique() if value not in known]
            return new.astype(pd.CategoricalDtype([*self.categories, *unseen], self.is_ordered))
        if self.kind == "logical" and new.isin([0, 1]).all():
            return new.astype(bool)
        if self.is_number and types.is_bool_dtype(new):
            return new.astype(np.int64)
        return new.astype(object) if isinstance(new.dtype, pd.CategoricalDtype) else new


def distinct_values(column: pd.Series) -> list:
    return column.drop_duplicates().sort_values().tolist()


def commonest_value(column: pd.Series, frequencies: NDArray) -> object:
    codes, values = pd.factorize(column, sort=True)
    return values.tolist()[np.argmax(np.bincount(codes, frequencies))]


def quantiles(
    x: ArrayLike, frequencies: NDArray, shares: ArrayLike, method: str = "linear"
) -> NDArray:
    """NumPy's "linear" or "nearest" ones, as if each value were repeated so often."""
    values = np.asarray(x)[frequencies > 0]
    order = np.argsort(values)
    ends = np.cumsum(frequencies[frequencies > 0][order])
    places = np.asarray(shares) * (ends[-1] - 1)

    def value_at(place: NDArray) -> NDArray:
        return values[order[np.searchsorted(ends, place, side="right").clip(max=len(ends) - 1)]]

    if method == "nearest":
        return value_at(places.round())
    below, above = value_at(np.floor(places)), value_at(np.ceil(places))
    return below + (places % 1) * (above - below)


def _kind(column: pd.Series) -> str:
    if types.is_bool_dtype(column) and not isinstance(column.dtype, pd.CategoricalDtype):
        return "logical"
    if types.is_numeric_dtype(column):
        return "number"
    return (
        "time" if column.dtype.kind in "mM" or column.dtype.name.startswith("period") else "label"
    )


def summary_of(column: pd.Series, readers: Iterable[Expression], frequencies: NDArray) -> Column:
    """Given the expressions that read it, and how many rows each of its rows stands for."""
    readers, kind, count = list(readers), _kind(column), int(column.nunique())
    factors = [e for e in readers if e.levels is not None]
    is_categorical = kind != "number" or any(not e.is_grouping for e in factors)
    are_few = count <= FEW_NUMBERS or (
        (is_categorical or bool(factors)) and count <= min(_FEW_LABELS, len(column) / 2)
    )
    found: dict = {}
    if are_few or any(e.is_column for e in factors):
        found = {
            "values": tuple(distinct_values(column)),
            "commonest": commonest_value(column, frequencies),
        }
        if isinstance(column.dtype, pd.CategoricalDtype):
            is_in_call = not all(e.is_column for e in readers)
            found["categories"] = tuple(column.cat.categories) if is_in_call else found["values"]
            found["is_ordered"] = bool(column.cat.ordered)
    if kind == "number":
        shares = [0.25, 0.5, 0.75]
        x = column.to_numpy(float)
        with np.errstate(all="ignore"):
            mean = np.average(x, weights=frequencies)
            variance = frequencies @ (x - mean) ** 2 / (frequencies.sum() - 1)
        found |= {"mean": float(mean), "sd": float(np.sqrt(variance))}
        found["ends"] = float(x[frequencies > 0].min()), float(x[frequencies > 0].max())
        found["quartiles"] = tuple(quantiles(x, frequencies, shares).tolist())
        if any(e.is_grouping for e in readers):
            nearest = quantiles(column, frequencies, shares, "nearest")
            found["group_quartiles"] = tuple(nearest.tolist())
    return Column(kind, is_categorical, count, **found)
