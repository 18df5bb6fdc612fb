"""Plots that set observed frequencies against fitted ones."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.checks import components, frequencies
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.plots import style
from pymc_xbx.plots.bins import MOST_BARS, lay_out_bins, name_of, readable_bins
from pymc_xbx.plots.intervals import is_number, names_of
from pymc_xbx.plots.panel import Panel
from pymc_xbx.plots.wrapping import literal


def _percent(share: float, place: float | None) -> str:
    return f"{round(100 * share, 8):g}%"


def _dots(ax: Axes, centres: Any, shares: pd.Series) -> None:
    size = 4 if len(shares) <= MOST_BARS else 2.5
    ax.plot(centres, shares, "ko", markersize=size, label="observed", clip_on=False, zorder=3)


def _finish_shares(panel: Panel) -> Axes:
    panel.ax.yaxis.set_major_formatter(_percent)
    return panel.finish_with_legend(y="share of responses")


def plot_ppc(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `ppc`: the two masses as bars with intervals, beside the interior distribution.

    A score with over 42 values has them pooled into at most 30 bins, unless the model or the data
    have heaps. `bins` overrides that.
    """
    spec = read(model)
    options["bins"] = readable_bins(spec, data, options.get("bins"))
    table, ax = frequencies.ppc(model, idata, data, **options), style.axes(ax)
    panel, is_few = Panel(ax), len(table) <= MOST_BARS
    centres, widths = lay_out_bins(panel, spec, table)
    _dots(ax, centres, table["observed"])
    is_inside = (table["bin"] == "interior").to_numpy()
    of_ends = "predicted at an end" if "value" in table else "predicted on a bound"
    for chosen, colour, label in (
        (is_inside, style.PALE_BLUE, "predicted"),
        (~is_inside, style.ORANGE, of_ends),
    ):
        look: dict = {"color": colour, "edgecolor": "white", "lw": 0.5 * is_few, "label": label}
        if chosen.any():
            ax.bar(centres[chosen], table["predicted"][chosen], widths[chosen], **look)
    label, width = f"{table.attrs['prob']:.0%} interval", 1.5 if is_few else 0.8
    ax.vlines(centres, table["lower"], table["upper"], color=style.BLUE, lw=width, label=label)
    return _finish_shares(panel)


def plot_rootogram(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `rootogram`: observed bars hang from the expected counts, and should end near zero.

    The bins are those of `plot_ppc`.
    """
    spec = read(model)
    options["bins"] = readable_bins(spec, data, options.get("bins"))
    table, ax = frequencies.rootogram(model, idata, data, **options), style.axes(ax)
    panel, is_few = Panel(ax), len(table) <= MOST_BARS
    centres, widths = lay_out_bins(panel, spec, table)
    observed, expected = np.sqrt(table["observed"]), np.sqrt(table["expected"])
    look: dict = {"color": "0.85" if is_few else "0.65", "edgecolor": "0.5", "lw": 0.6 * is_few}
    ax.bar(centres, observed, widths, table["residual"], label="observed", **look)
    if "value" not in table:
        ax.plot(centres[1:-1], expected[1:-1], color=style.BLUE)
    ax.plot(
        centres, expected, "o", color=style.BLUE, markersize=4 if is_few else 2, label="expected"
    )
    ax.axhline(0, color="black", lw=0.8)
    for limit, label in ((-1, "Tukey's limits"), (1, None)):
        ax.axhline(limit, color=style.RED, lw=0.8, ls="--", label=label)
    ax.use_sticky_edges = False  # a margin under the lowest bar
    return panel.finish_with_legend(y="square root of the count")


def plot_components(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    bins: int | Any = None,
    draws: int | None = 100,
    ax: Axes | None = None,
) -> Axes:
    """Plot a mixture's components, stacked, under the observed shares.

    Each is averaged over the rows and the draws. The arguments are those of `plot_ppc`.
    """
    spec = read(model)
    bins = readable_bins(spec, data, bins)
    table, ax = components.component_shares(model, idata, data, bins, draws), style.axes(ax)
    panel, below = Panel(ax), np.zeros(len(table))
    centres, widths = lay_out_bins(panel, spec, table)
    for k, colour in zip((k for k in (1, 2, 3) if k in table), style.COMPONENTS, strict=False):
        look: dict = {"color": colour, "edgecolor": "white", "lw": 0.5 * (len(table) <= MOST_BARS)}
        label = f"component {k}, {table[k].sum():.0%}"
        ax.bar(centres, table[k], widths, below, label=label, **look)
        below += table[k].to_numpy()
    _dots(ax, centres, table["observed"])
    return _finish_shares(panel)


def _group_names(groups: pd.Series) -> tuple[list[str], bool]:
    """With whether they have an order."""
    values = groups.tolist()
    spans = [x for x in values if isinstance(x, pd.Interval)]
    ends = sorted({float(end) for x in spans for end in (x.left, x.right)})
    of_ends = dict(zip(ends, names_of(ends, digits=3), strict=True))
    if not spans:
        return names_of(values), is_number(groups) or groups.dtype.kind == "M"
    return [
        f"{of_ends[x.left]} to {of_ends[x.right]}" if x in spans else str(x) for x in values
    ], True


def plot_bound_shares(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `bound_shares`: each observed share against the interval of the predicted one."""
    table, family = frequencies.bound_shares(model, idata, data, **options), read(model).family
    count, ends = len(table) // 2, np.array(family.ends)
    ax = style.axes(ax, width=1 + 0.2 * count)
    bounds = [*map(name_of, family.recording.written(ends) if family.recording else ends)]
    looks = ("lower", -1, style.PALE_BLUE, style.BLUE, "v"), ("upper", 1, style.ORANGE, "0.25", "^")
    width, handles, texts = min(0.36, 0.08 * count), list[Any](), list[str]()
    for (side, sign, fill, edge, marker), bound in zip(looks, bounds, strict=True):
        part, at = table[table["bound"] == side], np.arange(count) + sign * 0.55 * width
        names = [f"observed at {bound}", f"predicted, {table.attrs['prob']:.0%} interval"]
        reach = part["upper"] - part["lower"]
        bars = ax.bar(at, reach, width, part["lower"], color=fill, label=names[1])
        ax.hlines(part["predicted"], at - width / 2, at + width / 2, color=edge, lw=1)
        size = 5 if count < 15 else 3
        dots = ax.plot(at, part["observed"], "k" + marker, markersize=size, label=literal(names[0]))
        handles, texts = [*handles, *dots, bars], texts + names
    panel, ax.use_sticky_edges = Panel(ax), False
    ax.update_datalim([(0, 0), (0, 0.01)])
    ax.set_xlim(-0.6, count - 0.4)
    ax.yaxis.set_major_formatter(_percent)
    panel.ticks(ax.xaxis, range(count), *_group_names(part["group"]))
    panel.labels(str(options.get("by") or ""), "share of responses on the bound")
    panel.legend(handles, texts)
    return panel.finish()
