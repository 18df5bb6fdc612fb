"""The rows at which effects are evaluated."""

import itertools
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_xbx.design.model import Design
from pymc_xbx.design.rows import AVERAGE, Groups
from pymc_xbx.design.terms import Smooth
from pymc_xbx.inputs import labels, new_data

Conditional: TypeAlias = str | list[str] | dict[str, Any] | None
AverageBy: TypeAlias = str | list[str] | bool | None


def is_categorical(design: Design, name: str) -> bool:
    """Whether the model takes the column as levels, as in ``C(x)``, or in ``(1|x)`` and no more."""
    column = design.data[name]
    return (
        types.is_bool_dtype(column)
        or not types.is_numeric_dtype(column)
        or name in design.label_columns
        or any(e.levels is not None and name in e.columns for e in design.expressions(AVERAGE))
        or any(isinstance(term, Smooth) and name in term.by for term in design.terms())
    )


def levels(design: Design, name: str) -> list:
    return design.data[name].dropna().drop_duplicates().sort_values().tolist()


def check_covariate(design: Design, name: str) -> str:
    if name not in (known := design.predictors()):
        raise ValueError(f"{name!r} is not a predictor of the model. Its predictors are {known}.")
    return name


def as_names(names: str | Iterable[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(() if names is None else names)


def as_values(values: Any) -> list:
    return list(values) if types.is_list_like(values) else [values]


def _default_values(design: Design, name: str, first: bool, with_groups: Groups) -> list:
    distinct = levels(design, name)
    is_label = name in design.naming_columns(with_groups)  # others are new groups
    if is_categorical(design, name) or len(distinct) <= 5 or (first and is_label):
        return distinct
    if first:
        return list(np.linspace(distinct[0], distinct[-1], 50))
    quartiles = design.data[name].quantile([0.25, 0.5, 0.75], "nearest" if is_label else "linear")
    return list(np.unique(quartiles))


def commonest(design: Design, name: str) -> object:
    return design.data[name].mode().tolist()[0]


def _typical(design: Design, name: str) -> object:
    return commonest(design, name) if is_categorical(design, name) else design.data[name].mean()


def column_of(design: Design, name: str, values: list) -> pd.Series:
    """Values that were asked for, checked, and in the type that the model knows."""
    if not values:
        raise ValueError(f"No values were given for '{name}'. Give at least one.")
    column = pd.Series(values, name=name)
    if is_categorical(design, name):
        known = levels(design, name)
        labels.check_new_labels(name, column, design.data[name])
        unknown = column[~column.isin(known)]
        if unknown.empty:
            return column.astype(design.data[name].dtype)
        if name not in design.grouping_columns:
            raise ValueError(f"'{name}' has no level {unknown.iloc[0]!r}. Its levels are {known}.")
    return new_data.checked_columns(design, column.to_frame(), [name])[name]


def _named_values(design: Design, conditional: Conditional, with_groups: Groups) -> dict[str, list]:
    given = conditional if isinstance(conditional, dict) else dict.fromkeys(as_names(conditional))
    return {
        check_covariate(design, name): (
            _default_values(design, name, k == 0, with_groups)
            if values is None
            else as_values(values)
        )
        for k, (name, values) in enumerate(given.items())
    }


def _combinations(design: Design, values: dict[str, list]) -> pd.DataFrame:
    columns = {name: column_of(design, name, each) for name, each in values.items()}
    places = np.array(list(itertools.product(*(range(len(x)) for x in columns.values()))))
    return pd.DataFrame(
        {name: x.array[places[:, k]] for k, (name, x) in enumerate(columns.items())},
        range(len(places)),
    )


def grid(design: Design, conditional: Conditional, with_groups: Groups) -> pd.DataFrame:
    """All combinations of the values, with other covariates at their mean or commonest level."""
    values = _named_values(design, conditional, with_groups)
    values |= {name: [_typical(design, name)] for name in design.predictors() if name not in values}
    return _combinations(design, values)


def under_each_setting(
    design: Design, conditional: Conditional, data: pd.DataFrame, with_groups: Groups
) -> pd.DataFrame:
    """The checked rows under the first combination of the values, then the second, and so on."""
    settings = _combinations(design, _named_values(design, conditional, with_groups))
    first = {name: x.array[np.zeros(len(data), int)] for name, x in settings.items()}
    frame = new_data.new_frame(design, data.assign(**first), with_groups)
    frame = frame.take(np.tile(np.arange(len(data)), len(settings)))
    return frame.assign(**{name: x.array.repeat(len(data)) for name, x in settings.items()})
