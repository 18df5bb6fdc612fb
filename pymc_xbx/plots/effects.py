"""Plots of predictions, contrasts and slopes."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.design.model import Spec
from pymc_xbx.effects import covariates, tables
from pymc_xbx.effects.covariates import AverageBy, Conditional
from pymc_xbx.effects.observed import summaries
from pymc_xbx.effects.question import column_name
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.plots.intervals import Kind, Layout, draw, is_number
from pymc_xbx.plots.surface import draw_surface

_MOST_SERIES, _SIDE = 10, 30  # beyond the first, curves become a surface with so many points a side
_MOST_POINTS = 5  # a number with more values is drawn as a curve


def _asked(conditional: Conditional, average_by: AverageBy) -> list[str]:
    asked = conditional if average_by in (None, False) else average_by
    return [] if isinstance(asked, bool) or asked == "all" else covariates.as_names(asked)


def _is_level(spec: Spec, name: str) -> bool:
    """The time of a series names its levels, and is a number all the same."""
    clocks = (term.factor.clock for term in spec.groups)
    is_time = any(clock and name in clock.columns for clock in clocks)
    return covariates.is_categorical(spec, name) and not is_time


def _surface(spec: Spec, conditional: Conditional) -> dict[str, Any] | None:
    """The settings of one, for the two inputs of a smooth, or for many values of two numbers."""
    names = covariates.as_names(conditional)
    given = dict(conditional) if isinstance(conditional, dict) else dict.fromkeys(names)
    varying = [x for x in names if given[x] is None or len(covariates.as_values(given[x])) > 1]
    if len(varying) != 2 or not all(_may_be_curve(spec, given, name) for name in varying):
        return None
    inputs = [set(term.inputs.columns) for own in spec.regressions for term in own.smooths]
    is_many = all(len(covariates.as_values(given[x])) > _MOST_SERIES for x in varying)
    if not (is_many or set(varying) in inputs):
        return None
    spans = {x: np.linspace(*spec.columns[x].ends, _SIDE) for x in varying if given[x] is None}
    return given | spans


def _may_be_curve(spec: Spec, given: dict[str, Any], name: str) -> bool:
    if name not in spec.columns or _is_level(spec, name):
        return False
    if given.get(name) is None:
        return spec.columns[name].count > _MOST_POINTS
    return len(set(covariates.as_values(given[name]))) > _MOST_POINTS


def _table(function: Callable, model: Model, idata: AnyFit, *arguments: Any, **options: Any) -> Any:
    *focus, conditional, average_by = arguments
    if options.get("return_draws"):
        raise TypeError(f"A plot returns its axes. For draws, call pymc_xbx.{function.__name__}.")
    names = _asked(conditional, average_by)
    given = {k: x for own in (*focus, conditional) if isinstance(own, dict) for k, x in own.items()}
    names += [name for own in focus if isinstance(own, dict) for name in own]
    if conditional is None and average_by in (None, False):
        raise ValueError("A plot needs something on its axis. Pass conditional or average_by.")
    if options.get("data") is not None and average_by in (None, False):
        raise ValueError(
            "With data, each setting has many rows. Pass average_by too, with the columns to plot."
        )
    spec = read(model)
    if options.get("hypothesis") is None and any(_may_be_curve(spec, given, x) for x in names):
        options.setdefault("use_hdi", False)  # its ends are noisy, and make a ribbon jagged
    return function(model, idata, *arguments, **options)


def _is_ordered(spec: Spec, column: pd.Series) -> bool:
    if column.name in spec.label_columns:  # the numbers of groups are only their names
        return False
    is_ranked = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    return is_number(column) or is_ranked or isinstance(column.iloc[0], datetime.date)


def _layout(
    spec: Spec, table: pd.DataFrame, names: list[str], join: bool | None, apart: Kind
) -> Layout:
    """The first covariate that varies runs along the axis, and the others make the series."""
    if "prob_positive" in table and "hypothesis" in table:
        return Layout("forest", table, "hypothesis", [], {"hypothesis": ""})
    titles = {column_name(name): name for name in names}
    titles |= {"value": table["term"].iloc[0]} if "value" in table else {}
    shown = [name for name in titles if name in table]
    varying = [name for name in shown if table[name].nunique(dropna=False) > 1] or shown[:1]
    if not varying:
        return Layout(apart, table.assign(average="all rows"), "average", [], {"average": ""})
    column, name, kind = table[varying[0]], titles[varying[0]], apart
    is_level = name in spec.columns and _is_level(spec, name)
    if column.isna().any():
        kind = apart
    elif is_number(column) and column.nunique() > _MOST_POINTS and not is_level:
        kind = apart if join is False else "curves"
    elif join or (join is None and _is_ordered(spec, column) and column.nunique() > 2):
        kind = "trajectory"
    if kind == "forest":  # each contrast has a row
        varying.sort(key=lambda name: name != "value")
    return Layout(kind, table, varying[0], varying[1:], titles)


def _with_interval(table: pd.DataFrame, label: str, interval: str = "interval") -> str:
    return f"{label}\nwith {table.attrs['prob']:.0%} {interval}"


def plot_predictions(
    model: Model,
    idata: AnyFit,
    conditional: Conditional = None,
    average_by: AverageBy = None,
    *,
    observed: bool | pd.DataFrame = False,
    join: bool | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `predictions` along the first covariate, with a series for each value of the others.

    The two inputs of one smooth give a surface instead, as do over ten values of each of two
    numbers. The ribbon of a curve is equal-tailed, unless you pass `use_hdi=True`.
    The other arguments are those of `predictions`.

    Parameters
    ----------
    observed : bool or pandas.DataFrame
        Add the mean, share or quantile of the rows at each plotted value, as a hollow mark. It is
        not adjusted for other predictors. A number with over 30 values is cut into ten bins. The
        rows are the model's, or those of `data` if there is no `conditional`, or of this frame.
    join : bool, optional
        Whether to join the points of a series. By default they are joined for three or more
        numbers, dates or ordered levels.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    spec, names = read(model), _asked(conditional, average_by)
    is_plain = options.get("hypothesis") is None and observed is False and join is None
    surface = (
        _surface(spec, conditional)
        if is_plain and set(names) == set(covariates.as_names(conditional))
        else None
    )
    table = _table(tables.predictions, model, idata, surface or conditional, average_by, **options)
    if surface:
        varying = {column_name(x): x for x in names if table[column_name(x)].nunique() > 1}
        return draw_surface(table, varying, ax)
    layout, seen = _layout(spec, table, names, join, "points"), None
    if isinstance(observed, pd.DataFrame) or observed:
        rows = options.get("data") if conditional is None else None
        rows = observed if isinstance(observed, pd.DataFrame) else rows
        named = [name for name in names if column_name(name) in table]
        settings = {name: table[column_name(name)].unique().tolist() for name in named}
        if isinstance(conditional, dict):  # an average is over the values that were asked for
            held = {
                name: x for name, x in conditional.items() if name not in named and x is not None
            }
            settings |= {name: covariates.as_values(x) for name, x in held.items()}
        along = layout.titles[layout.along] if layout.is_to_scale else None
        seen = summaries(spec, rows, settings, along, options)
    label = _with_interval(table, quantity := table.attrs["quantity"])
    if options.get("target") == "response":
        label = _with_interval(table, f"E({quantity})", "prediction interval")
    return draw(layout, ax, label, 0 if options.get("hypothesis") is not None else None, seen)


def plot_comparisons(
    model: Model,
    idata: AnyFit,
    contrast: str | dict[str, Any],
    conditional: Conditional = None,
    average_by: AverageBy = None,
    *,
    join: bool | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `comparisons` as a forest plot, with a line where there would be no difference.

    Along a number or visits, it is a curve or a trajectory as in `plot_predictions`. `join=False`
    makes a forest plot of those too.
    """
    table = _table(tables.comparisons, model, idata, contrast, conditional, average_by, **options)
    is_ratio, (name,) = options.get("comparison", "diff") != "diff", covariates.as_names(contrast)
    kind = "Odds ratio of" if options.get("comparison") == "oddsratioavg" else "Ratio of"
    label = f"{kind if is_ratio else 'Difference in'} {table.attrs['quantity']}"
    is_single = "value" in table and table["value"].nunique() == 1
    label += f", {name} {table['value'].iloc[0]}," if is_single else f" by {name},"
    layout = _layout(read(model), table, _asked(conditional, average_by), join, "forest")
    reference = int(is_ratio and options.get("hypothesis") is None)
    return draw(layout, ax, _with_interval(table, label), reference)


def plot_slopes(
    model: Model,
    idata: AnyFit,
    wrt: str | dict[str, Any],
    conditional: Conditional = None,
    average_by: AverageBy = None,
    *,
    join: bool | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `slopes`, with a line at zero. `join` is as for `plot_predictions`."""
    table = _table(tables.slopes, model, idata, wrt, conditional, average_by, **options)
    kind, (name,) = options.get("slope", "dydx"), covariates.as_names(wrt)
    label = f"Slope ({kind}) of {table.attrs['quantity']} in {name}"
    layout = _layout(read(model), table, _asked(conditional, average_by), join, "points")
    return draw(layout, ax, _with_interval(table, label), 0)
