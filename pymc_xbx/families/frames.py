"""Checking the columns that a model reads, and putting them into a form that Bambi can take."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_xbx.families import design


def _plain(column: pd.Series) -> pd.Series:
    """A nullable, Arrow or single-precision column as the NumPy column that it stands for."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if types.is_float_dtype(column) or (types.is_numeric_dtype(column) and column.hasnans):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index)
    if types.is_integer_dtype(column):  # a square must not overflow a narrow type
        return column.astype("int64")
    if types.is_bool_dtype(column) and not column.hasnans:
        return column.astype(bool)
    if types.is_extension_array_dtype(column):
        return column.astype(object).astype("category")
    return column


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number)


def _numeric(name: str, column: pd.Series) -> pd.Series:
    if types.is_numeric_dtype(column) or types.is_bool_dtype(column):
        return column
    values = column.dropna().astype(object)
    text = values[[not _is_number(value) for value in values]]
    if text.empty:
        return column.astype(object).where(column.notna(), np.nan).astype(float)
    unreadable = text[pd.to_numeric(text.astype(str), errors="coerce").isna()]
    example = (text if unreadable.empty else unreadable).iloc[0]
    raise TypeError(
        f"'{name}' must be numeric, but it holds values such as {example!r}.\n"
        f'Convert it with pd.to_numeric(data["{name}"].astype(str).str.rstrip("% ")'
        '.str.replace(",", ".")), or read the file with decimal="," or na_values=... '
        "Percentages also need bounds=(0, 100)."
    )


def _check_finite(data: pd.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        if types.is_float_dtype(data[name]) and (count := np.isinf(data[name]).sum()):
            raise ValueError(
                f"'{name}' has {count} infinite value(s) (inf or -inf). Correct them, or replace "
                "them with NaN and pass dropna=True."
            )


def _check_complete(data: pd.DataFrame, names: Iterable[str], way_out: str) -> None:
    for name in names:
        if count := data[name].isna().sum():
            raise ValueError(f"'{name}' is missing in {count} of {len(data)} rows. {way_out}")


def _converted(model: Any, data: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A copy of the frame in which the named columns are plain, and the response numeric."""
    data = data.copy(deep=False)
    responses = design.response_names(model)
    for name in names:
        if isinstance(data[name], pd.DataFrame):
            raise ValueError(f"The data have several columns named '{name}'. Keep one of them.")
        if name in responses and is_plain_response(model, name):
            data[name] = _numeric(name, data[name])
        data[name] = _plain(data[name])
    _check_finite(data, names)
    return data


def is_plain_response(model: Any, name: str) -> bool:
    """Whether the column is the response as it stands, and not the input of some function."""
    left = model.formula.main.split("~")[0].strip()
    return left.strip("`") == name or (left.startswith("weighted(") and left.count("(") == 1)


def _used(model: Any, data: pd.DataFrame) -> list[str]:
    responses = [name for name in design.response_names(model) if name in data.columns]
    return list(dict.fromkeys([*sorted(responses), *design.predictor_names(model)]))


def training_frame(model: Any) -> pd.DataFrame:
    """The rows and columns to fit.

    Bambi drops incomplete rows for each formula apart, which would set the parameters of one row
    against the response of another. Here they are dropped once, for all formulas.
    """
    data = model.data
    names = _used(model, data)
    if model.dropna:
        data = data.dropna(subset=names)
    if data.empty:
        cause = "every row has a missing value" if len(model.data) else "the data frame is empty"
        raise ValueError(
            f"There are no rows to fit to {names}: {cause}. "
            "Check how the data were read and filtered."
        )
    data = _converted(model, data, names)
    _check_complete(data, names, "Pass dropna=True to leave those rows out.")
    return data


def new_frame(model: Any, data: Any) -> pd.DataFrame:
    """New data, checked like the old. The response may be absent or missing."""
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a pandas DataFrame, not {type(data).__name__}.")
    if len(data) == 0:
        raise ValueError("The new data have no rows. Pass at least one, or data=None.")
    predictors = design.predictor_names(model)
    if absent := [name for name in predictors if name not in data.columns]:
        raise ValueError(
            f"The new data lack the column(s) {absent}, which the model uses. Add them."
        )
    _check_complete(data, predictors, "Drop or fill those rows of the new data.")
    for name in predictors:
        if types.is_float_dtype(model.data[name]):
            data = data.assign(**{name: _numeric(name, data[name])})
    return _converted(model, data, _used(model, data))
