"""The columns and calls that terms are made of, and their values in new rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from pymc_xbx.design.population import key_of


class NotRowWiseError(ValueError):
    """An expression has no value of its own for a new row."""


@dataclass(frozen=True, eq=False)
class Expression:
    """A column or a call in a formula, such as ``x``, ``C(g)`` or ``bs(x, df=4)``.

    Its values are a matrix of numbers or, if it has levels, a vector of their codes.
    """

    name: str
    columns: tuple[str, ...]
    fitted: NDArray
    levels: tuple | None = None
    is_grouping: bool = False
    function: Callable[[pd.DataFrame], NDArray] | None = None  # None for a plain column

    def raw(self, frame: pd.DataFrame, fitted: pd.DataFrame) -> NDArray | pd.Series:
        return frame[self.name] if self.function is None else self._beside(frame, fitted)

    def at(self, frame: pd.DataFrame, fitted: pd.DataFrame) -> NDArray:
        """The values in new rows, which may be infinite or undefined."""
        raw = self.raw(frame, fitted)
        if self.levels is None:
            return np.asarray(raw, dtype=float).reshape(len(frame), -1)
        codes = codes_of(raw, self.levels)
        if not self.is_grouping and (codes < 0).any():
            raise ValueError(
                f"'{self.name}' has no level {np.asarray(raw, object)[codes < 0][0]!r}. "
                f"Its levels are {list(self.levels)}."
            )
        return codes

    def _beside(self, frame: pd.DataFrame, fitted: pd.DataFrame) -> NDArray:
        """Evaluate the new rows before the fitted ones, and again after them.

        A call may look at other rows, as a z-score or a lag does. Its new values belong to the
        fitted model only if the fitted rows keep theirs, and the order makes no difference.
        """
        assert self.function is not None
        size, total = len(frame), len(frame) + len(fitted)
        joined = pd.DataFrame(
            {name: _joined(frame[name], fitted[name]) for name in self.columns}, range(total)
        )
        turned = joined.take(np.roll(np.arange(total), -size)).reset_index(drop=True)
        try:
            with np.errstate(all="ignore"):
                first, second = self.function(joined), self.function(turned)
        except Exception as error:
            raise NotRowWiseError(
                f"'{self.name}' cannot be evaluated for new rows: {error!r}. If it uses values "
                "from outside the data frame, put them, or its result, in a column."
            ) from error
        single = any(fitted[name].dtype == np.float32 for name in self.columns)
        tolerance = (1e-5 if single else 1e-10) * np.abs(self.fitted).max()

        def same(a: NDArray, b: NDArray) -> bool:
            if self.levels is not None:
                return np.array_equal(codes_of(a, self.levels), codes_of(b, self.levels))
            a, b = (np.asarray(x, dtype=float).reshape(len(x), -1) for x in (a, b))
            return a.shape == b.shape and np.allclose(a, b, 1e-10, tolerance, equal_nan=True)

        known = self.fitted if self.levels is None else _objects(self.levels)[self.fitted]
        if not (
            len(first) == len(second) == total
            and same(first[size:], known)
            and same(second[:-size], known)
            and same(first[:size], second[-size:])
        ):
            raise NotRowWiseError(
                f"'{self.name}' depends on more than a row's own columns: on the other rows, "
                "their order, or something outside the data frame. So new rows have no value that "
                "matches the fit. Use center() or scale(), which remember the fitted rows, or "
                "compute it as a column of the data."
            )
        return first[:size]


def _objects(values: tuple) -> NDArray:
    return np.fromiter(values, dtype=object, count=len(values))


def _new_code(value: object) -> int:
    """As in Python, 1.0 is the label 1, and "1" is another."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return -1 - key_of(repr(value))


def codes_of(values: NDArray | pd.Series, levels: tuple) -> NDArray:
    """Each value's place among the levels. A new one has a negative code of its own."""
    index, distinct = pd.factorize(pd.Series(values), use_na_sentinel=False)
    places = {level: k for k, level in enumerate(pd.Series(list(levels)))}
    codes = [places[value] if value in places else _new_code(value) for value in distinct]
    return np.array(codes, dtype=np.int64)[index]


def _joined(new: pd.Series, fitted: pd.Series) -> pd.Series:
    """Both columns in one, of the fitted column's type as far as the new values allow."""
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        new, known = new.astype(object), set(fitted.cat.categories)
        if unseen := [value for value in new.unique() if value not in known]:
            fitted = fitted.cat.add_categories(unseen)
        codes = codes_of(new, tuple(fitted.cat.categories))
        new = pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype))
    elif types.is_bool_dtype(fitted) and new.isin([0, 1]).all():
        new = new.astype(bool)
    elif types.is_bool_dtype(fitted) or types.is_bool_dtype(new):
        new, fitted = new.astype(float), fitted.astype(float)
    return pd.concat([new, fitted], ignore_index=True)
