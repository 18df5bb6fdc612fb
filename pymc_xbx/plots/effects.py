"""Plots of predictions, contrasts and slopes."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.design.model import Design
from pymc_xbx.effects import covariates, tables
from pymc_xbx.effects.covariates import AverageBy, Conditional
from pymc_xbx.effects.hypotheses import text
from pymc_xbx.effects.question import column_name
from pymc_xbx.fitted.estimate import AnyFit

_MOST_POINTS = 5  # a number with more values is drawn as a curve


def _asked(conditional: Conditional, average_by: AverageBy) -> list[str]:
    asked = conditional if average_by in (None, False) else average_by
    return [] if isinstance(asked, bool) or asked == "all" else covariates.as_names(asked)


def _may_be_curve(design: Design, given: dict[str, Any], name: str) -> bool:
    if name not in design.data or covariates.is_categorical(design, name):
        return False
    values = design.data[name] if given.get(name) is None else covariates.as_values(given[name])
    return len(set(values)) > _MOST_POINTS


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
    design = read(model)
    if options.get("hypothesis") is None and any(_may_be_curve(design, given, x) for x in names):
        options.setdefault("use_hdi", False)  # its ends are noisy, and make a ribbon jagged
    return function(model, idata, *arguments, **options)


def _draw_hypotheses(table: pd.DataFrame, label: str, ax: Axes) -> None:
    at = -np.arange(len(table))
    ax.hlines(at, table["lower"], table["upper"], color="C0")
    ax.plot(table["estimate"], at, "o", color="C0")
    ax.axvline(0, color="0.6", lw=0.8, zorder=0)
    ax.set_yticks(at, table["hypothesis"])
    ax.set(xlabel=label, ylim=(0.4 - len(table), 0.6))


def _draw_rows(design: Design, table: pd.DataFrame, names: list[str], ax: Axes) -> None:
    """The first covariate runs along the axis, and the others that vary get a colour each."""
    shown = [c for c in [*map(column_name, names), "value"] if c in table]
    varying = [c for c in shown if table[c].nunique() > 1] or shown[:1]
    if not varying:
        table, varying = table.assign(average="all rows"), ["average"]
    x, *rest = varying
    is_curve = (
        pd.api.types.is_numeric_dtype(table[x])
        and table[x].nunique() > _MOST_POINTS
        and not (x in design.data and covariates.is_categorical(design, x))
    )
    places = {value: k for k, value in enumerate(table[x].unique())}
    groups = list(table.groupby(rest, observed=True, sort=False)) if rest else [((), table)]
    for k, (key, part) in enumerate(groups):
        style: dict = {"color": f"C{k}", "label": ", ".join(map(text, key)) or None}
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
        ax.set_xticks(range(len(places)), [text(value) for value in places])
        ax.set_xlim(-0.6, len(places) - 0.4)

    def title(column: str) -> str:
        return table["term"].iloc[0] if column == "value" else column

    if rest:
        ax.legend(title=", ".join(map(title, rest)), frameon=False)
    ax.set_xlabel(title(x))


def _draw(
    model: Model,
    table: pd.DataFrame,
    names: list[str],
    label: str,
    ax: Axes | None,
    reference: float | None = None,
    interval: str = "interval",
) -> Axes:
    ax = ax or plt.subplots(layout="constrained")[1]
    label = f"{label}\nwith {table.attrs['prob']:.0%} {interval}"
    if "prob_positive" in table and "hypothesis" in table:
        _draw_hypotheses(table, label, ax)
    else:
        _draw_rows(read(model), table, names, ax)
        ax.set_ylabel(label)
        if reference is not None:
            ax.axhline(reference, color="0.6", lw=0.8, zorder=0)
    if table.attrs["groups"]:
        ax.set_title(table.attrs["groups"], fontsize="medium")
    return ax


def plot_predictions(
    model: Model,
    idata: AnyFit,
    conditional: Conditional = None,
    average_by: AverageBy = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `predictions` along the first covariate, with a colour for each value of the others.

    The ribbon of a curve is equal-tailed, unless you pass `use_hdi=True`.
    """
    table = _table(tables.predictions, model, idata, conditional, average_by, **options)
    names, label = _asked(conditional, average_by), table.attrs["quantity"]
    if options.get("target") == "response":
        return _draw(model, table, names, f"E({label})", ax, interval="prediction interval")
    return _draw(model, table, names, label, ax)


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
    table = _table(tables.comparisons, model, idata, contrast, conditional, average_by, **options)
    is_ratio, (name,) = options.get("comparison", "diff") != "diff", covariates.as_names(contrast)
    kind = "Odds ratio of" if options.get("comparison") == "oddsratioavg" else "Ratio of"
    label = f"{kind if is_ratio else 'Difference in'} {table.attrs['quantity']}"
    is_single = "value" in table and table["value"].nunique() == 1
    label += f", {name} {table['value'].iloc[0]}," if is_single else f" by {name},"
    return _draw(model, table, _asked(conditional, average_by), label, ax, int(is_ratio))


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
    table = _table(tables.slopes, model, idata, wrt, conditional, average_by, **options)
    kind, (name,) = options.get("slope", "dydx"), covariates.as_names(wrt)
    label = f"Slope ({kind}) of {table.attrs['quantity']} in {name}"
    return _draw(model, table, _asked(conditional, average_by), label, ax, 0)
