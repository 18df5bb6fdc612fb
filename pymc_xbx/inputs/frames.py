"""Checking the columns that a model reads and the arguments that go with its rows."""

from collections.abc import Collection, Iterable
from decimal import Decimal

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_xbx.inputs import labels


def plain(column: pd.Series) -> pd.Series:
    """A nullable, Arrow, decimal or float32 column as the NumPy column that it stands for."""
    if isinstance(column.dtype, pd.CategoricalDtype) or labels.is_time(column):
        return column.copy()
    if types.is_integer_dtype(column) and not column.hasnans:
        return column.astype("uint64" if column.max() >= 2**63 else "int64")
    if types.is_bool_dtype(column) and not column.hasnans:
        return column.astype(bool)
    if types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return pd.Series(values, index=column.index)
    if types.is_extension_array_dtype(column):
        return column.astype(object).astype("category")
    return column.copy()


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | Decimal | np.number | np.bool_)


def numbers(name: str, column: pd.Series, advice: str = "") -> pd.Series:
    if types.is_numeric_dtype(column) or types.is_bool_dtype(column):
        return column
    values = column.dropna().astype(object)
    text = values[[not _is_number(value) for value in values]]
    if text.empty:
        return column.astype(object).where(column.notna(), np.nan).astype(float)
    unreadable = text[pd.to_numeric(text.astype(str), errors="coerce").isna()]
    example = (text if unreadable.empty else unreadable).iloc[0]
    raise TypeError(
        f"'{name}' must be numeric, but it holds values such as {example!r}. "
        f"{labels.READ_AS_NUMBERS}{advice}"
    )


def check_single(data: pd.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        if isinstance(data[name], pd.DataFrame):
            raise ValueError(f"The data have several columns named '{name}'. Keep one of them.")


def check_complete(data: pd.DataFrame, names: Iterable[str], way_out: str) -> None:
    for name in names:
        if count := data[name].isna().sum():
            raise ValueError(f"'{name}' is missing in {count} of {len(data)} rows. {way_out}")


def converted(
    data: pd.DataFrame, names: Iterable[str], responses: Collection[str], numeric: Collection[str]
) -> pd.DataFrame:
    """A copy in which the named columns are plain and finite, and some of them must be numbers."""
    data = data.copy(deep=False)
    for name in names:
        column = data[name]
        if name in responses or name in numeric:
            advice = " Percentages also need bounds=(0, 100)." if name in responses else ""
            column = numbers(name, column, advice)
        data[name] = column = plain(column)
        if types.is_float_dtype(column) and (count := np.isinf(column).sum()):
            raise ValueError(
                f"'{name}' has {count} infinite value(s) (inf or -inf). Correct them, or replace "
                "them with NaN and pass dropna=True."
            )
    return data


def aligned(values: pd.Series, index: pd.Index, argument: str, owner: str) -> pd.Series:
    """The values in the order of the index, which must have the same labels."""
    if values.index.equals(index):
        return values
    is_reordered = len(values) == len(index) and index.is_unique and values.index.is_unique
    if not (is_reordered and index.isin(values.index).all()):
        raise ValueError(
            f"{argument} has the labels {_some(values.index)}, but {owner} have {_some(index)}. "
            "Give it the same labels, or pass an array in their order, as .to_numpy() makes."
        )
    return values.reindex(index)


def _some(index: pd.Index) -> str:
    return f"{index[:5].tolist()}{' and more' * (len(index) > 5)}"
