"""Plots of the checks. Each takes the arguments of its check, and takes and returns axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import NDArray
from scipy import stats

from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.checks import calibration, components, frequencies
from pymc_xbx.design.model import Design
from pymc_xbx.fitted.estimate import AnyFit

_FITTED, _BAND = "C0", "#b9d3e8"
_COMPONENTS = ("#8fbadd", "#f3b672", "#9bcf9b")


def _axes(ax: Axes | None) -> Axes:
    return ax or plt.subplots(layout="constrained")[1]


def _round_ticks(lower: float, upper: float) -> NDArray:
    quarters = np.linspace(lower, upper, 5)
    if all(float(f"{x:.2g}") == round(x, 12) for x in quarters):
        return quarters
    ticks = np.round(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(lower, upper), 12) + 0.0
    return ticks[(ticks >= lower) & (ticks <= upper)]


def _name(code: Any) -> str:
    return code if isinstance(code, str) else f"{code:g}"


def _lay_out_records(ax: Axes, design: Design, values: NDArray) -> tuple[NDArray, NDArray]:
    if (design.recording and design.recording.has_codes) or len(values) <= 16:
        ax.set_xticks(range(len(values)), [*map(_name, values)])
        return np.arange(len(values)), np.full(len(values), 0.85)
    return values, np.full(len(values), values[1] - values[0])


def _lay_out_bins(ax: Axes, design: Design, table: pd.DataFrame) -> tuple[NDArray, NDArray]:
    """The centre and width of each bar, with the two bounds set off to the sides."""
    ax.set_xlabel(design.response.title)
    if "value" in table:
        return _lay_out_records(ax, design, table["value"].to_numpy())
    lower, upper = table["left"].iloc[0], table["right"].iloc[-1]
    span = upper - lower
    centres = np.array((table["left"] + table["right"]) / 2)
    widths = np.array(table["right"] - table["left"])
    centres[[0, -1]] += 0.16 * span * np.array([-1, 1])
    widths[[0, -1]] = 0.05 * span
    ticks = _round_ticks(lower, upper)
    labels = [f"exactly\n{lower:g}", *(f"{t:g}" for t in ticks), f"exactly\n{upper:g}"]
    if design.family.traits.is_linear_model:
        labels[0], labels[-1] = f"{lower:g} or\nless", f"{upper:g} or\nmore"
    ax.set_xticks([centres[0], *ticks, centres[-1]], labels)
    return centres, widths


def plot_ppc(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `ppc`: the two masses as bars with intervals, beside the interior distribution."""
    table, ax = frequencies.ppc(model, idata, data, **options), _axes(ax)
    centres, widths = _lay_out_bins(ax, read(model), table)
    colours = np.where(table["bin"] == "interior", _BAND, "#f3c48f")
    bars = ax.bar(
        centres, table["predicted"], widths, color=colours, edgecolor="white", lw=len(table) < 40
    )
    lines = ax.vlines(centres, table["lower"], table["upper"], color=_FITTED)
    (dots,) = ax.plot(
        centres,
        table["observed"],
        "o",
        color="black",
        markersize=4 if len(table) < 40 else 2.5,
        clip_on=False,
    )
    labels = [
        "observed",
        "predicted",
        "predicted at an end" if "value" in table else "predicted on a bound",
        f"{table.attrs['prob']:.0%} interval",
    ]
    ax.legend([dots, bars[1], bars[0], lines], labels, frameon=False, loc="upper center", ncols=2)
    ax.set_ylim(0, 1.3 * table[["upper", "observed"]].to_numpy().max())
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_ylabel("share of responses")
    return ax


def plot_rootogram(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `rootogram`: observed bars hang from the expected counts, and should end near zero."""
    table, ax = frequencies.rootogram(model, idata, data, **options), _axes(ax)
    centres, widths = _lay_out_bins(ax, read(model), table)
    observed, expected = np.sqrt(table["observed"]), np.sqrt(table["expected"])
    ax.bar(
        centres,
        observed,
        widths,
        table["residual"],
        color="0.85",
        edgecolor="0.5",
        label="observed",
    )
    if "value" not in table:
        ax.plot(centres[1:-1], expected[1:-1], color=_FITTED)
    ax.plot(
        centres,
        expected,
        "o",
        color=_FITTED,
        markersize=4 if len(table) < 40 else 2,
        label="expected",
    )
    ax.axhline(0, color="black", lw=0.8)
    for limit, label in ((-1, "Tukey's limits"), (1, None)):
        ax.axhline(limit, color="C3", lw=0.8, ls="--", label=label)
    ax.set_ylim(min(table["residual"].min(), -1) - 0.4, 1.25 * expected.max() + 0.5)
    ax.legend(frameon=False, loc="upper center", ncols=3, columnspacing=1, fontsize="small")
    ax.set_ylabel("square root of the count")
    return ax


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

    Each is averaged over the rows and the draws. The arguments are those of `ppc`.
    """
    table, ax = components.component_shares(model, idata, data, bins, draws), _axes(ax)
    centres, widths = _lay_out_bins(ax, read(model), table)
    below = np.zeros(len(table))
    for k, colour in zip((k for k in (1, 2, 3) if k in table), _COMPONENTS, strict=False):
        label = f"component {k}, {table[k].sum():.0%}"
        style: dict = {"color": colour, "edgecolor": "white", "lw": len(table) < 50}
        ax.bar(centres, table[k], widths, below, label=label, **style)
        below += table[k].to_numpy()
    size = 4 if len(table) < 50 else 2.5
    ax.plot(centres, table["observed"], "ko", markersize=size, label="observed", clip_on=False)
    ax.legend(frameon=False, loc="upper center", ncols=2)
    ax.set(ylim=(0, 1.3 * max(below.max(), table["observed"].max())), ylabel="share of responses")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def plot_bound_shares(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `bound_shares`: each observed share against the interval of the predicted one."""
    table, ax = frequencies.bound_shares(model, idata, data, **options), _axes(ax)
    family = read(model).family
    bounds = [
        *map(
            _name,
            family.recording.written(np.array(family.ends)) if family.recording else family.ends,
        )
    ]
    sides = zip(("lower", "upper"), bounds, (-0.12, 0.12), ("C0", "C1"), strict=True)
    for side, bound, shift, colour in sides:
        part = table[table["bound"] == side]
        at = np.arange(len(part)) + shift
        label = f"at {bound}: predicted, {table.attrs['prob']:.0%} interval"
        ax.vlines(at, part["lower"], part["upper"], color=colour, lw=6, alpha=0.4, label=label)
        ax.plot(at, part["predicted"], "_", color=colour, markersize=12)
        ax.plot(at, part["observed"], "ko", markersize=4, label="observed" if shift > 0 else None)
    labels = [
        f"{g.left:.3g} to\n{g.right:.3g}" if isinstance(g, pd.Interval) else str(g)
        for g in part["group"]
    ]
    ax.set_xticks(range(len(part)), labels)
    top = max(table[["upper", "observed"]].to_numpy().max(), 0.01)
    ax.set(xlim=(-0.6, len(part) - 0.4), ylim=(-0.03 * top, 1.4 * top))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= min(1.001, 1.4 * top)])
    ax.set(xlabel=options.get("by") or "", ylabel="share of responses on the bound")
    ax.legend(frameon=False, loc="upper left", fontsize="small")
    return ax


def _uniform_band(size: int, grid: NDArray) -> tuple[NDArray, NDArray]:
    """Limits that the ECDF of uniform values keeps at all grid points at once, 95% of the time."""
    counts = np.random.default_rng(0).multinomial(size, np.diff(grid), 2000).cumsum(axis=1)[:, :-1]
    law = stats.binom(size, grid[1:-1])
    level = np.quantile(np.minimum(law.cdf(counts), law.sf(counts - 1)).min(axis=1), 0.05)
    return np.r_[0, law.ppf(level) / size, 1], np.r_[0, law.isf(level) / size, 1]


def _replicated_band(pits: NDArray, grid: NDArray) -> tuple[NDArray, NDArray]:
    """The same for values that depend on each other, from replicates of them."""
    ecdfs = np.array([np.searchsorted(np.sort(x), grid, side="right") / len(x) for x in pits])
    scale = np.arcsin(np.sqrt(ecdfs[:, 1:-1]))  # on which a share is nearly symmetric
    centre, spread = scale.mean(axis=0), scale.std(axis=0)
    reach = np.quantile(np.abs((scale - centre) / spread).max(axis=1), 0.95) * spread
    low, high = (np.sin(np.clip(x, 0, np.pi / 2)) ** 2 for x in (centre - reach, centre + reach))
    return np.r_[0, low, 1], np.r_[0, high, 1]


def _plot_uniformity(values: Any, name: str, ax: Axes | None, pits: NDArray | None = None) -> Axes:
    ax, grid = _axes(ax), np.linspace(0, 1, 101)
    low, high = _uniform_band(values.size, grid) if pits is None else _replicated_band(pits, grid)
    ecdf = np.searchsorted(np.sort(values), grid, side="right") / values.size
    ax.fill_between(grid, low - grid, high - grid, color=_BAND, label="95% simultaneous band")
    ax.axhline(0, color=_FITTED, lw=0.8)
    ax.plot(grid, ecdf - grid, color="black", label="observed")
    ax.set(xlabel=name, ylabel="ECDF minus uniform")
    ax.margins(y=0.25)
    ax.legend(frameon=False, loc="upper center", ncols=2, fontsize="small")
    return ax


def plot_pit(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot how far the ECDF of `pit` is from uniform. A true model stays within the band."""
    values = calibration.pit(model, idata, data, **options)
    pits = calibration.dependent_pits(model, idata, data, **options)
    return _plot_uniformity(values, "PIT", ax, pits)


def plot_loo_pit(model: Model, idata: AnyFit, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot how far the ECDF of `loo_pit` is from uniform. A true model stays within the band."""
    return _plot_uniformity(calibration.loo_pit(model, idata, **options), "LOO-PIT", ax)


def plot_qq(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `quantile_residuals` against normal quantiles."""
    residuals = np.sort(calibration.quantile_residuals(model, idata, data, **options))
    ax, ranks = _axes(ax), np.arange(1, len(residuals) + 1)
    low, middle, high = (
        stats.norm.ppf(stats.beta.ppf(q, ranks, ranks[::-1])) for q in (0.025, 0.5, 0.975)
    )
    if (pits := calibration.dependent_pits(model, idata, data, **options)) is not None:
        low, high = stats.norm.ppf(np.quantile(np.sort(pits), [0.025, 0.975], axis=0))
    ax.fill_between(middle, low, high, color=_BAND, label="95% pointwise band")
    ax.plot(middle, middle, color=_FITTED, lw=0.8)
    infinite = np.isinf(residuals)
    label = f"residuals ({infinite.sum()} infinite, not shown)" if infinite.any() else "residuals"
    ax.plot(middle, residuals, ".", color="black", markersize=3, label=label)
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_crps(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot each row's `crps` against its response, to show where the model predicts poorly."""
    y, scores = calibration.responses_and_scores(model, idata, data, **options)
    ax = _axes(ax)
    if (recording := read(model).recording) and recording.has_codes:
        codes = recording.written(recording.values)
        y = _lay_out_records(ax, read(model), codes)[0][recording.index(y)]
    ax.plot(y, scores, ".", color="black", alpha=0.4, markersize=4, label="rows")
    ax.axhline(float(scores.mean()), color=_FITTED, label=f"mean, {float(scores.mean()):.3g}")
    ax.set(xlabel=read(model).response.title, ylabel="CRPS", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    return ax
