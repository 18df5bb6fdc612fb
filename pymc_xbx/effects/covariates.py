"""The rows at which effects are evaluated."""

import math
from collections.abc import Iterable, Sized
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_xbx.design.columns import FEW_NUMBERS, commonest_value, distinct_values
from pymc_xbx.design.model import Spec
from pymc_xbx.design.rows import Groups
from pymc_xbx.inputs import labels, new_data
from pymc_xbx.limits import GRID

Conditional: TypeAlias = str | list[str] | dict[str, Any] | None
AverageBy: TypeAlias = str | list[str] | bool | None


def is_categorical(spec: Spec, name: str) -> bool:
    """Whether the model takes the column as levels, as in ``C(x)``, or in ``(1|x)`` and no more."""
    return spec.columns[name].is_categorical or name in spec.label_columns


def _fitted_column(spec: Spec, name: str) -> pd.Series:
    """For one with too many values for a model to keep them."""
    return spec.trained(f"Give '{name}' values in conditional, or pass rows as data=.").data[name]


def levels(spec: Spec, name: str) -> list:
    values = spec.columns[name].values
    return distinct_values(_fitted_column(spec, name)) if values is None else list(values)


def check_covariate(spec: Spec, name: str) -> str:
    if name not in (known := spec.predictors()):
        raise ValueError(f"{name!r} is not a predictor of the model. Its predictors are {known}.")
    return name


def as_names(names: str | Iterable[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(() if names is None else names)


def averaging_names(average_by: AverageBy) -> list[str] | None:
    """The columns within whose values averages are taken, or None if there is no average."""
    if average_by is None or average_by is False:
        return None
    if average_by is True or (isinstance(average_by, str) and average_by == "all"):
        return []
    return as_names(average_by)


def as_values(values: Any) -> list:
    if not types.is_list_like(values):
        return [values]
    check_size(len(values) if isinstance(values, Sized) else 0, "A list of values")
    return list(values)


def _default_values(spec: Spec, name: str, first: bool, with_groups: Groups) -> list:
    column = spec.columns[name]
    is_label = name in spec.naming_columns(with_groups)  # others are new groups
    if is_categorical(spec, name) or column.count <= FEW_NUMBERS or (first and is_label):
        return levels(spec, name)
    if first:
        return list(np.linspace(*column.ends, 50))
    return list(np.unique(column.group_quartiles if is_label else column.quartiles))


def commonest(spec: Spec, name: str) -> object:
    if (column := spec.columns[name]).values is not None:
        return column.commonest
    return commonest_value(_fitted_column(spec, name), spec.trained().observed.frequencies)


def _typical(spec: Spec, name: str) -> object:
    return commonest(spec, name) if is_categorical(spec, name) else spec.columns[name].mean


def column_of(spec: Spec, name: str, values: list) -> pd.Series:
    """Values that were asked for, checked, and in the type that the model knows."""
    if not values:
        raise ValueError(f"No values were given for '{name}'. Give at least one.")
    column, fitted = pd.Series(values, name=name), spec.columns[name]
    if is_categorical(spec, name) and fitted.values is not None:
        known = list(fitted.values)
        labels.check_new_labels(name, column, known)
        places = pd.Index(known).get_indexer(fitted.like_fitted(column))
        if places.min() >= 0:
            return fitted.like_fitted(pd.Series(known, name=name)[places].reset_index(drop=True))
        if name not in spec.grouping_columns:
            unknown = column[places < 0].iloc[0]
            raise ValueError(f"'{name}' has no level {unknown!r}. Its levels are {known}.")
    return new_data.checked_columns(spec, column.to_frame(), [name])[name]


def _named_values(spec: Spec, conditional: Conditional, with_groups: Groups) -> dict[str, list]:
    given = conditional if isinstance(conditional, dict) else dict.fromkeys(as_names(conditional))
    return {
        check_covariate(spec, name): (
            _default_values(spec, name, k == 0, with_groups)
            if values is None
            else as_values(values)
        )
        for k, (name, values) in enumerate(given.items())
    }


def check_size(rows: int, argument: str = "conditional") -> None:
    GRID.check(argument, rows, "Give fewer values, or pass fewer rows as data=.")


def _combinations(spec: Spec, values: dict[str, list]) -> pd.DataFrame:
    columns = {name: column_of(spec, name, each) for name, each in values.items()}
    shape = [len(x) for x in columns.values()]
    check_size(size := math.prod(shape))
    strides = size // np.cumprod(shape, dtype=int)
    places = (
        np.arange(size) // stride % count for stride, count in zip(strides, shape, strict=True)
    )
    return pd.DataFrame(
        {name: x.array[own] for (name, x), own in zip(columns.items(), places, strict=True)},
        range(size),
    )


def grid(spec: Spec, conditional: Conditional, with_groups: Groups) -> pd.DataFrame:
    """All combinations of the values, with other covariates at their mean or commonest level."""
    values = _named_values(spec, conditional, with_groups)
    unnamed = [name for name in spec.predictors(with_groups) if name not in values]
    values |= {name: [_typical(spec, name)] for name in unnamed}
    return _combinations(spec, values)


def fitted_labels(spec: Spec, names: list[str]) -> pd.DataFrame:
    """The combinations of these columns' labels that the fitted rows have."""
    if len(names) == 1:
        return _combinations(spec, {names[0]: levels(spec, names[0])})
    return spec.trained().data[names].drop_duplicates()


def under_each_setting(
    spec: Spec, conditional: Conditional, data: pd.DataFrame, with_groups: Groups
) -> pd.DataFrame:
    """The checked rows under the first combination of the values, then the second, and so on."""
    settings = _combinations(spec, _named_values(spec, conditional, with_groups))
    check_size(len(settings) * len(data))
    first = {name: x.array[np.zeros(len(data), int)] for name, x in settings.items()}
    frame = new_data.new_frame(spec, data.assign(**first), with_groups)
    frame = frame.take(np.tile(np.arange(len(data)), len(settings)))
    return frame.assign(**{name: x.array.repeat(len(data)) for name, x in settings.items()})
