"""The rows at which effects are evaluated."""

import itertools
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_xbx.design import frames
from pymc_xbx.families import reader as design

Conditional: TypeAlias = str | list[str] | dict[str, Any] | None


def is_categorical(model: Any, name: str) -> bool:
    """Whether the model takes the column as levels, as in ``C(x)`` or ``(1|x)``."""
    column = model.data[name]
    if types.is_bool_dtype(column) or not types.is_numeric_dtype(column):
        return True
    if name in design.grouping_names(model):
        return True
    for component in design.formulas(model):
        parts = [term.term for term in component.common_terms.values()]
        parts += [term.term.expr for term in component.group_specific_terms.values()]
        for part in parts:
            if any(
                c.kind == "categoric" and name in c.var_names
                for c in getattr(part, "components", [])
            ):
                return True
    return False


def levels(model: Any, name: str) -> list:
    return model.data[name].dropna().drop_duplicates().sort_values().tolist()


def check_covariate(model: Any, name: Any) -> str:
    if name not in (known := design.predictor_names(model)):
        raise ValueError(f"{name!r} is not a predictor of the model. Its predictors are {known}.")
    return name


def as_names(names: str | list[str] | dict | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or [])


def as_values(values: Any) -> list:
    return list(values) if types.is_list_like(values) else [values]


def _default_values(model: Any, name: str, first: bool) -> list:
    distinct = levels(model, name)
    if is_categorical(model, name) or len(distinct) <= 5:
        return distinct
    if first:
        return list(np.linspace(distinct[0], distinct[-1], 50))
    return list(np.unique(model.data[name].quantile([0.25, 0.5, 0.75])))


def _typical(model: Any, name: str) -> Any:
    column = model.data[name]
    return column.mode().iloc[0] if is_categorical(model, name) else column.mean()


def with_values(model: Any, rows: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    """The rows with one column replaced, in the dtype that the model knows."""
    column = pd.Series(values, index=rows.index)
    if is_categorical(model, name):
        known = levels(model, name)
        unknown = column[~column.isin(known)]
        if unknown.empty:
            column = column.astype(model.data[name].dtype)
        elif name not in design.grouping_names(model):
            raise ValueError(f"'{name}' has no level {unknown.iloc[0]!r}. Its levels are {known}.")
    return rows.assign(**{name: column})


def rows_for(model: Any, conditional: Conditional, data: pd.DataFrame | None) -> pd.DataFrame:
    """The data, or a grid on which other covariates are at their mean or commonest level."""
    names = design.predictor_names(model)
    if conditional is None:
        rows = model.data.dropna(subset=names) if data is None else frames.new_frame(model, data)
        return rows.reset_index(drop=True)
    if data is not None:
        raise ValueError("conditional and data both choose the rows. Pass only one of them.")
    given = conditional if isinstance(conditional, dict) else dict.fromkeys(as_names(conditional))
    grid = {
        check_covariate(model, name): (
            _default_values(model, name, k == 0) if values is None else as_values(values)
        )
        for k, (name, values) in enumerate(given.items())
    }
    grid |= {name: [_typical(model, name)] for name in names if name not in grid}
    combinations = list(itertools.product(*grid.values()))
    rows = pd.DataFrame(index=range(len(combinations)))
    for k, name in enumerate(grid):
        rows = with_values(model, rows, name, [values[k] for values in combinations])
    return rows
