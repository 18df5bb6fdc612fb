"""Drawing a table of effects: as curves, as a trajectory, as points, or as a forest plot."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray
from pandas.api import types

from pymc_xbx.plots import style
from pymc_xbx.plots.panel import Panel
from pymc_xbx.plots.wrapping import literal

Kind = Literal["curves", "trajectory", "points", "forest"]


def _name(value: object, digits: int) -> str:
    if not isinstance(value, float):
        return str(value)
    is_long = 10 ** (digits - 1) <= abs(value) < 1e9
    return f"{value:.0f}" if is_long else f"{value:.{digits}g}"


def names_of(values: list, digits: int = 4) -> list[str]:
    """Numbers get more digits if they need them to differ, and dates no time of midnight."""
    if all(isinstance(x, pd.Timestamp) and x == x.normalize() for x in values):
        return [str(x.date()) for x in values]
    tries = ([_name(x, more) for x in values] for more in range(digits, 18))
    return next((names for names in tries if len(set(names)) == len(names)), [*map(str, values)])


def is_number(column: pd.Series) -> bool:
    return types.is_numeric_dtype(column) and not types.is_bool_dtype(column)


@dataclass(frozen=True)
class Layout:
    kind: Kind
    table: pd.DataFrame
    along: str  # the column on the axis
    others: list[str]  # whose combinations are the series
    titles: dict[str, str]  # of the columns

    @cached_property
    def levels(self) -> pd.Index:
        levels = pd.Index(self.table[self.along].unique())
        is_sorted = self.is_to_scale or (self.kind == "trajectory" and levels.dtype.kind == "M")
        return levels.sort_values() if is_sorted else levels

    @property
    def is_to_scale(self) -> bool:
        return self.kind in ("curves", "trajectory") and is_number(self.table[self.along])

    def positions(self, values: Any) -> NDArray:
        if self.is_to_scale:
            return np.asarray(values, dtype=float)
        return self.levels.get_indexer(values).astype(float)

    def series_of(self, rows: pd.DataFrame) -> NDArray:
        """Each row's series, counted in the order of the table."""
        if not self.others:
            return np.zeros(len(rows), int)
        known = pd.MultiIndex.from_frame(self.table[self.others].drop_duplicates())
        return known.get_indexer(pd.MultiIndex.from_frame(rows[self.others]))

    @cached_property
    def series_names(self) -> list[str]:
        keys, parts = self.table[self.others].drop_duplicates(), []
        for _, column in keys.items():
            codes, values = pd.factorize(column, use_na_sentinel=False)
            parts.append(np.array(names_of(values.tolist()), dtype=object)[codes])
        return [", ".join(names) for names in zip(*parts, strict=True)] or [""]

    @property
    def spacing(self) -> float:
        """Between neighbouring levels, as the eye judges it."""
        positions = np.sort(self.positions(self.levels))
        if len(positions) == 1:
            return 1.0
        return float(max(np.diff(positions).min(), np.ptp(positions) / 25 * self.is_to_scale))

    @cached_property
    def shifts(self) -> NDArray:
        """Of each series from its level, so that intervals stand side by side."""
        count = len(self.series_names)
        step = {"curves": 0, "trajectory": min(0.1, 0.6 / count)}.get(
            self.kind, min(0.25, 0.75 / count)
        )
        return (np.arange(count) - (count - 1) / 2) * step * self.spacing

    def new_axes(self) -> Axes:
        levels, count = names_of(self.levels.tolist()), len(self.series_names)
        if self.kind == "forest":
            row = max(0.3 + 0.14 * (max(map(len, levels)) // 30), 0.11 * count)
            return style.axes(None, height=1.3 + row * max(len(levels), 2))
        return style.axes(None, 1 + len(levels) * max(0.2, 0.08 * count) * (self.kind == "points"))


def _draw_series(layout: Layout, ax: Axes, rows: pd.DataFrame, place: int, name: str) -> Line2D:
    look, at = style.series(place), layout.positions(rows[layout.along])
    rows, at = rows.iloc[np.argsort(at)], np.sort(at) + layout.shifts[place]
    estimate, ends = rows["estimate"].to_numpy(), (rows["lower"], rows["upper"])
    line: dict[str, Any] = {"color": look.colour, "label": literal(name) or None}
    if layout.kind == "curves":
        ax.fill_between(at, *ends, color=look.colour, alpha=0.18, lw=0)
        return ax.plot(at, estimate, ls=look.dashes, **line)[0]
    line |= {"marker": look.marker, "markersize": 5 if len(layout.table) < 40 else 3.5, "lw": 1.2}
    line["ls"] = look.dashes if layout.kind == "trajectory" else "none"
    if layout.kind == "forest":
        ax.hlines(at, *ends, color=look.colour)
        return ax.plot(estimate, at, **line)[0]
    ax.vlines(at, *ends, color=look.colour)
    return ax.plot(at, estimate, **line)[0]


def _draw_observed(layout: Layout, ax: Axes, observed: pd.DataFrame) -> Line2D:
    """As hollow marks of each series' own shape."""
    hollow: dict[str, Any] = {"ls": "none", "markerfacecolor": "none", "markersize": 8}
    for place, rows in observed.groupby(layout.series_of(observed)):
        if place >= 0:
            look = style.series(place)
            values = rows.get(layout.along, layout.levels[:1])
            at = layout.positions(values) + layout.shifts[place]
            ax.plot(at, rows["estimate"], marker=look.marker, color=look.colour, **hollow)
    return Line2D([], [], marker="o", color="0.3", **hollow)


def draw(
    layout: Layout,
    ax: Axes | None,
    label: str,
    reference: float | None,
    observed: pd.DataFrame | None = None,
) -> Axes:
    """``label`` names the estimates, and ``reference`` is their value where there is no effect."""
    ax, table, names = ax or layout.new_axes(), layout.table, layout.series_names
    parts = table.groupby(layout.series_of(table))
    handles = [_draw_series(layout, ax, rows, place, names[place]) for place, rows in parts]
    if observed is not None:
        handles.append(_draw_observed(layout, ax, observed))
        names = [*(name or "fitted" for name in names), "observed"]
    is_forest, panel, levels = layout.kind == "forest", Panel(ax), layout.levels
    if reference is not None:
        (ax.axvline if is_forest else ax.axhline)(reference, color=style.GREY, lw=0.8, zorder=0)
    if layout.kind != "curves":
        positions, margin = layout.positions(levels), layout.spacing * (0.5 if is_forest else 0.6)
        ends = positions.min() - margin, positions.max() + margin
        ax.set(**{"ylim": ends[::-1]} if is_forest else {"xlim": ends})
        is_ordered = layout.kind == "trajectory" or is_number(table[layout.along])
        axis = ax.yaxis if is_forest else ax.xaxis
        texts = names_of(levels.tolist())
        if layout.along == "value" and max(map(len, texts)) > 30:
            texts = [text.replace(" vs ", "\nvs ") for text in texts]
        panel.ticks(axis, positions, texts, is_ordered)
    if len(names) > 1:
        panel.legend(handles, names, ", ".join(layout.titles[x] for x in layout.others))
    x, y = (label, layout.titles[layout.along])[:: 1 if is_forest else -1]
    panel.labels(x, y, table.attrs["groups"])
    if held := table.attrs["held"]:
        panel.note(f"at {held}")
    return panel.finish()
