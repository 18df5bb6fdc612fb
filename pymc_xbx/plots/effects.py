"""Plots of predictions, contrasts and slopes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_xbx.effects import covariates, tables
from pymc_xbx.effects.covariates import AverageBy, Conditional
from pymc_xbx.effects.question import column_name
from pymc_xbx.families.objects import Model
from pymc_xbx.families.reader import read
from pymc_xbx.fitted.estimate import AnyFit


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _draw(
    model: Model,
    table: pd.DataFrame,
    conditional: Conditional,
    average_by: AverageBy,
    ylabel: str,
    ax: Axes | None,
) -> Axes:
    """The first covariate runs along the axis, and the others that vary get a colour each."""
    asked = conditional if average_by in (None, False) else average_by
    names = [] if isinstance(asked, bool) or asked == "all" else covariates.as_names(asked)
    shown = [c for c in [*map(column_name, names), "value"] if c in table]
    varying = [c for c in shown if table[c].nunique() > 1] or shown[:1]
    if not varying:
        table, varying = table.assign(average="all rows"), ["average"]
    x, *rest = varying
    design = read(model)
    is_curve = (
        pd.api.types.is_numeric_dtype(table[x])
        and table[x].nunique() > 5
        and not (x in design.data and covariates.is_categorical(design, x))
    )
    ax = ax or plt.subplots(layout="constrained")[1]
    places = {value: k for k, value in enumerate(table[x].unique())}
    groups = list(table.groupby(rest, observed=True, sort=False)) if rest else [((), table)]
    for k, (key, part) in enumerate(groups):
        style: dict = {"color": f"C{k}", "label": ", ".join(map(_text, key)) or None}
        if is_curve:
            part = part.sort_values(x)
            ax.fill_between(part[x], part["lower"], part["upper"], color=f"C{k}", alpha=0.2, lw=0)
            ax.plot(part[x], part["estimate"], **style)
        else:
            shift = 0.5 * ((k + 0.5) / len(groups) - 0.5)
            at = np.array([places[value] for value in part[x]]) + shift
            ax.vlines(at, part["lower"], part["upper"], color=f"C{k}")
            ax.plot(at, part["estimate"], "o", **style)
    if not is_curve:
        ax.set_xticks(range(len(places)), [_text(value) for value in places])
        ax.set_xlim(-0.6, len(places) - 0.4)

    def title(column: str) -> str:
        return table["term"].iloc[0] if column == "value" else column

    if rest:
        ax.legend(title=", ".join(map(title, rest)), frameon=False)
    ax.set(xlabel=title(x), ylabel=f"{ylabel}\nwith {table.attrs['prob']:.0%} interval")
    return ax


def _check_axis(conditional: Conditional, average_by: AverageBy) -> None:
    if conditional is None and average_by in (None, False):
        raise ValueError("A plot needs something on its axis. Pass conditional or average_by.")


def plot_predictions(
    model: Model,
    idata: AnyFit,
    conditional: Conditional = None,
    average_by: AverageBy = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `predictions` along the first covariate, with a colour for each value of the others."""
    _check_axis(conditional, average_by)
    table = tables.predictions(model, idata, conditional, average_by, **options)
    return _draw(model, table, conditional, average_by, table.attrs["quantity"], ax)


def plot_comparisons(
    model: Model,
    idata: AnyFit,
    contrast: str | dict[str, Any],
    conditional: Conditional = None,
    average_by: AverageBy = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `comparisons`, with a line where there would be no difference."""
    _check_axis(conditional, average_by)
    table = tables.comparisons(model, idata, contrast, conditional, average_by, **options)
    first = table.iloc[0]
    is_ratio = first["estimate_type"] == "ratio"
    which = f": {first['value']}" if table["value"].nunique() == 1 else ""
    label = f"{'Ratio of' if is_ratio else 'Difference in'} {table.attrs['quantity']}"
    ax = _draw(model, table, conditional, average_by, f"{label}\n{first['term']}{which}", ax)
    ax.axhline(int(is_ratio), color="0.6", lw=0.8, zorder=0)
    return ax


def plot_slopes(
    model: Model,
    idata: AnyFit,
    wrt: str | dict[str, Any],
    conditional: Conditional = None,
    average_by: AverageBy = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `slopes`, with a line at zero."""
    _check_axis(conditional, average_by)
    table = tables.slopes(model, idata, wrt, conditional, average_by, **options)
    first = table.iloc[0]
    label = f"Slope ({first['estimate_type']}) of {table.attrs['quantity']} in {first['term']}"
    ax = _draw(model, table, conditional, average_by, label, ax)
    ax.axhline(0, color="0.6", lw=0.8, zorder=0)
    return ax
