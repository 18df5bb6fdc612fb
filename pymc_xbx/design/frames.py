"""Checking the columns that a model reads, and putting them into a form that Bambi can take."""

import warnings
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_xbx.families import reader as design

_CONVERT = (
    'Convert it with pd.to_numeric(data["{}"].astype(str).str.rstrip("% ").str.replace(",", ".")), '
    'or read the file with decimal="," or na_values=...'
)


def _plain(column: pd.Series) -> pd.Series:
    """A nullable, Arrow, decimal or float32 column as the NumPy column that it stands for."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if types.is_integer_dtype(column) and not column.hasnans:
        return column.astype("int64")  # a square must not overflow a narrow type
    if types.is_bool_dtype(column) and not column.hasnans:
        return column.astype(bool)
    if types.is_numeric_dtype(column):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index)
    if types.is_extension_array_dtype(column):
        return column.astype(object).astype("category")
    return column


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | Decimal | np.number | np.bool_)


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
        f"{_CONVERT.format(name)} Percentages also need bounds=(0, 100)."
    )


def _warn_of_numbers_as_levels(name: str, column: pd.Series) -> None:
    """One stray "n/a" makes a numeric column text, and each of its values a level."""
    if types.is_numeric_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return
    labels = pd.Series(column.dropna().unique()).astype(str)
    numbers = pd.to_numeric(labels.str.rstrip("% ").str.replace(",", "."), errors="coerce")
    if len(labels) >= 10 and numbers.notna().mean() >= 0.8:
        warnings.warn(
            f"'{name}' looks like numbers but is not numeric, so it is fitted as a factor with "
            f"{len(labels)} levels, such as {labels[0]!r}. If that is meant, write C({name}).\n"
            f"{_CONVERT.format(name)}",
            UserWarning,
            stacklevel=6,  # the call of bmb.Model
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


def training_frame(model: Any, given: pd.DataFrame, categorical: Any) -> pd.DataFrame:
    """The rows and columns to fit, given the arguments of `bmb.Model`.

    Bambi drops incomplete rows for each formula apart, which would set the parameters of one row
    against the response of another. Here they are dropped once, for all formulas.
    """
    data = model.data.copy(deep=False)
    names = _used(model, data)
    declared = (
        [categorical]
        if isinstance(categorical, str)
        else list(() if categorical is None else categorical)
    )
    undeclared = [name for name in design.bare_names(model) if name not in declared]
    for name in undeclared:
        if types.is_numeric_dtype(given[name]):  # Bambi makes a factor of Arrow's decimals
            data[name] = given[name].array
    if model.dropna:
        data = data.dropna(subset=names)
    if data.empty:
        cause = "every row has a missing value" if len(model.data) else "the data frame is empty"
        raise ValueError(
            f"There are no rows to fit to {names}: {cause}. "
            "Check how the data were read and filtered."
        )
    plain = _converted(model, data, names)
    _check_complete(plain, names, "Pass dropna=True to leave those rows out.")
    for name in undeclared:
        _warn_of_numbers_as_levels(name, given[name])
    return plain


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
    groups = design.grouping_names(model)  # a new group may have any label
    for name in predictors:
        if types.is_numeric_dtype(model.data[name]) and name not in groups:
            data = data.assign(**{name: _numeric(name, data[name])})
    data = _converted(model, data, _used(model, data))
    check_terms(model, data)
    return data


def check_terms(model: Any, data: pd.DataFrame | None = None) -> None:
    """Refuse a transformation such as ``log(x)`` that fails in the model's rows, or in new ones."""
    for component in design.formulas(model):
        terms = [t.term for t in (component.common_terms | component.offset_terms).values()]
        for term in terms + [t.term.expr for t in component.group_specific_terms.values()]:
            if data is not None and "(" not in term.name:  # plain columns are checked already
                continue
            with np.errstate(all="ignore"):
                values = term.data if data is None else term.eval_new_data(data)
            if not np.isfinite(np.asarray(values, dtype=float)).all():
                raise ValueError(
                    f"The term '{term.name}' is infinite or undefined (inf or NaN) in some "
                    "rows. Change the transformation, or drop those rows."
                )
