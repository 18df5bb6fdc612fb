"""Plots of each row's place in its predicted law, and of its error as a forecast."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import stats

from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.checks import calibration
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.plots import style
from pymc_xbx.plots.bins import lay_out_classes
from pymc_xbx.plots.panel import Panel


def _uniform_band(size: int, grid: NDArray) -> tuple[NDArray, NDArray]:
    """Limits that the ECDF of uniform values keeps at all grid points at once, 95% of the time."""
    counts = np.random.default_rng(0).multinomial(size, np.diff(grid), 2000).cumsum(axis=1)[:, :-1]
    law = stats.binom(size, grid[1:-1])
    level = np.quantile(np.minimum(law.cdf(counts), law.sf(counts - 1)).min(axis=1), 0.05)
    return np.r_[0, law.ppf(level) / size, 1], np.r_[0, law.isf(level) / size, 1]


def _ecdf(values: NDArray, weights: NDArray, grid: NDArray) -> NDArray:
    cells = np.searchsorted(grid, values)
    return np.bincount(cells, weights, len(grid)).cumsum().clip(max=weights.sum()) / weights.sum()


def _people(places: calibration.Places) -> tuple[NDArray, NDArray, float]:
    """Each one's row and weight, and the number of equal ones that would say as much."""
    observed = places.observed
    rows = observed.people
    weights = observed.singly.frequencies[rows]
    return rows, weights, weights.sum() ** 2 / np.sum(weights**2)


def _replicated_band(pits: NDArray, weights: NDArray, grid: NDArray) -> tuple[NDArray, NDArray]:
    """The same for values that depend on each other, from replicates of them."""
    ecdfs = np.array([_ecdf(x, weights, grid) for x in pits])
    scale = np.arcsin(np.sqrt(ecdfs[:, 1:-1]))  # on which a share is nearly symmetric
    centre, spread = scale.mean(axis=0), scale.std(axis=0)
    reach = np.quantile(np.abs((scale - centre) / spread).max(axis=1), 0.95) * spread
    low, high = (np.sin(np.clip(x, 0, np.pi / 2)) ** 2 for x in (centre - reach, centre + reach))
    return np.r_[0, low, 1], np.r_[0, high, 1]


def _plot_uniformity(
    places: calibration.Places, name: str, ax: Axes | None, pits: NDArray | None = None
) -> Axes:
    ax, grid, (rows, weights, size) = style.axes(ax), np.linspace(0, 1, 101), _people(places)
    if pits is None:
        low, high = _uniform_band(round(size), grid)
    else:
        low, high = _replicated_band(pits, weights, grid)
    ecdf = _ecdf(places.pits(rows)[0], weights, grid)
    ax.fill_between(
        grid, low - grid, high - grid, color=style.PALE_BLUE, label="95% simultaneous band"
    )
    ax.axhline(0, color=style.BLUE, lw=0.8)
    ax.plot(grid, ecdf - grid, color="black", label="observed")
    return Panel(ax).finish_with_legend(name, "ECDF minus uniform")


def plot_pit(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot how far the ECDF of `pit` is from uniform. A true model stays within the band."""
    places = calibration.places_of(model, idata, data, **options)
    pits = calibration.dependent_pits(model, idata, data, **options)
    return _plot_uniformity(places, "PIT", ax, pits)


def plot_loo_pit(model: Model, idata: AnyFit, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot how far the ECDF of `loo_pit` is from uniform. A true model stays within the band."""
    return _plot_uniformity(calibration.places_of(model, idata, loo=True, **options), "LOO-PIT", ax)


def plot_qq(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot `quantile_residuals` against normal quantiles."""
    places = calibration.places_of(model, idata, data, with_upper_tail=True, **options)
    ax, (rows, weights, size) = style.axes(ax), _people(places)
    residuals = places.residuals(rows)
    order = np.argsort(residuals)[weights[np.argsort(residuals)] > 0]
    residuals, shares = residuals[order], weights[order] / weights.sum()
    levels = shares.cumsum() - shares / 2
    ranks = size * levels + 0.5
    low, middle, high = (
        stats.norm.ppf(stats.beta.ppf(q, ranks, size + 1 - ranks)) for q in (0.025, 0.5, 0.975)
    )
    if (pits := calibration.dependent_pits(model, idata, data, **options)) is not None:
        ordered = [np.quantile(x, levels, weights=weights, method="inverted_cdf") for x in pits]
        low, high = stats.norm.ppf(np.quantile(ordered, [0.025, 0.975], axis=0))
    ax.fill_between(middle, low, high, color=style.PALE_BLUE, label="95% pointwise band")
    ax.plot(middle, middle, color=style.BLUE, lw=0.8)
    infinite = np.isinf(residuals)
    label = f"residuals ({infinite.sum()} infinite, not shown)" if infinite.any() else "residuals"
    ax.plot(middle, residuals, ".", color="black", markersize=3, label=label)
    return Panel(ax).finish_with_legend("normal quantile", "quantile residual")


def plot_crps(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot each row's `crps` against its response, to show where the model predicts poorly."""
    observed, scores = calibration.responses_and_scores(model, idata, data, **options)
    mean = float(np.average(scores, weights=observed.frequencies))
    y, scores = observed.y[observed.counted], scores[observed.counted]
    spec, panel = read(model), Panel(ax := style.axes(ax))
    if (recording := spec.recording) and recording.has_codes:
        codes = recording.written(recording.values)
        y = lay_out_classes(panel, codes)[recording.index(y)]
    ax.plot(y, scores, ".", color="black", alpha=0.4, markersize=4, label="rows")
    ax.axhline(mean, color=style.BLUE, label=f"mean, {mean:.3g}")
    ax.set_ylim(0, None)
    return panel.finish_with_legend(spec.response.title, "CRPS")
