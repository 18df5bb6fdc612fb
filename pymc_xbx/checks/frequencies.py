"""Checks that set observed frequencies against fitted ones, with each bound as a bin of its own."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from pymc_xbx._compat import Seed
from pymc_xbx.design import labels
from pymc_xbx.design.model import Family
from pymc_xbx.design.rows import distinct
from pymc_xbx.families.objects import Model
from pymc_xbx.fitted.door import Fitted, interval_probability, open_with_response
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.numerics.bounds import UNIT, Bounds, check_bounds
from pymc_xbx.stats.law import Law

_REPLICATIONS = 1000
_POINTS = 800  # over which the effects of new groups are spread


def _bounds(family: Family, y: NDArray, bounds: Bounds | None) -> Bounds:
    own = UNIT if family.name == "beta" else family.bounds
    if bounds is not None and own is not None and check_bounds(bounds) != own:
        raise ValueError(f"The model's bounds are {own}, not {bounds}. Leave bounds out.")
    lower, upper = own or check_bounds(UNIT if bounds is None else bounds)
    if y.min() < lower or y.max() > upper:
        raise ValueError(
            f"The response ranges from {y.min():g} to {y.max():g}, beyond [{lower:g}, {upper:g}]. "
            "Pass the ends of its scale as bounds=(a, b)."
        )
    return lower, upper


def _edges(bins: Any, bounds: Bounds) -> NDArray:
    if isinstance(bins, int | np.integer) and bins >= 1:
        # Rounded, so that a response of 0.3 meets an edge of 0.3 and not one a hair below it.
        inner = [float(f"{x:.14g}") for x in np.linspace(*bounds, bins + 1)[1:-1]]
        return np.array([bounds[0], *inner, bounds[1]])
    edges = np.asarray(bins, dtype=float)
    if (
        edges.ndim != 1
        or len(edges) < 2
        or (edges[0], edges[-1]) != bounds
        or np.any(np.diff(edges) <= 0)
    ):
        raise ValueError(
            f"bins must be a positive integer, or edges that rise from {bounds[0]:g} to "
            f"{bounds[1]:g}. Got {bins!r}."
        )
    return edges


def _bins(edges: NDArray) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "bin": ["lower", *["interior"] * (len(edges) - 1), "upper"],
            "left": np.r_[edges[0], edges],
            "right": np.r_[edges, edges[-1]],
        }
    )


def _count(y: NDArray, edges: NDArray) -> NDArray:
    """Counts at or below the lower bound, in each (left, right], and at or above the upper one."""
    index = np.where(y >= edges[-1], len(edges), np.searchsorted(edges, y))
    return np.bincount(index, minlength=len(edges) + 1)


def _replicates(fitted: Fitted, rng: np.random.Generator) -> Iterator[NDArray]:
    """Replicated data sets: one for each draw, or several if the draws are few."""
    for _ in range(-(-_REPLICATIONS // fitted.draws.size)):
        for _, law in fitted.by_draws("replicates"):
            yield from law.rvs(random_state=rng)


def _expected(fitted: Fitted, description: str, function: Callable[[Law], list]) -> NDArray:
    """The posterior means of some probabilities, for each row."""
    first, sets = distinct([fitted.rows])
    blocks = replace(fitted, rows=fitted.rows.take(first)).row_by_row(_POINTS).by_rows(description)
    return np.hstack([np.mean(function(law), axis=1) for _, law in blocks])[:, sets]


def _interval(replicated: NDArray, prob: float) -> dict[str, NDArray]:
    return {
        "lower": np.quantile(replicated, (1 - prob) / 2, axis=0, method="lower"),
        "upper": np.quantile(replicated, (1 + prob) / 2, axis=0, method="higher"),
    }


def ppc(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    bins: int | Any = 20,
    bounds: Bounds | None = None,
    prob: float | None = None,
    draws: int | None = 1000,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """The share of responses on each bound and in each bin between, observed and replicated.

    Parameters
    ----------
    model : bambi.Model
        The model.
    idata : InferenceData, DataTree or MLFit
        Its fit.
    data : pandas.DataFrame, optional
        Rows to check against, with their responses. The default is the model's own.
    bins : int or sequence of float
        The number of equal bins between the bounds, or their edges. A bin holds its right edge.
    bounds : tuple of float, optional
        For a `"gaussian"` model, the ends of the scale if not 0 and 1. Its probability beyond an
        end counts towards that end.
    prob : float, optional
        The interval's probability. The default is ArviZ's `stats.ci_prob`.
    draws : int or None
        Thin the posterior evenly to about this many draws, or use all if None.
    random_seed : int or None
        The seed of the replicated data.

    Returns
    -------
    pandas.DataFrame
        For each bin: `observed`, and the mean (`predicted`) and the central interval (`lower`,
        `upper`) of the share in replicated data.
    """
    prob, rng = interval_probability(prob), np.random.default_rng(random_seed)
    fitted, (y, _) = open_with_response(model, idata, data, draws, rng)
    edges = _edges(bins, _bounds(fitted.design.family, y, bounds))
    shares = np.array([_count(x, edges) for x in _replicates(fitted, rng)]) / len(y)
    table = _bins(edges).assign(
        observed=_count(y, edges) / len(y), predicted=shares.mean(axis=0), **_interval(shares, prob)
    )
    table.attrs["prob"] = prob
    return table


def rootogram(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    bins: int | Any = 20,
    bounds: Bounds | None = None,
    draws: int | None = 200,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Observed and expected counts on each bound and in each bin between.

    `residual` is `sqrt(expected) - sqrt(observed)`, where a hanging bar ends. Tukey's warning
    limits are -1 and 1. The arguments are those of `ppc`, but nothing here is random.
    """
    fitted, (y, _) = open_with_response(model, idata, data, draws, random_seed)
    edges = _edges(bins, _bounds(fitted.design.family, y, bounds))

    def tails(law: Law) -> list[NDArray]:
        return [*map(law.cdf, edges[:-1]), law.mass_upper() + law.sf(edges[-1])]

    *below, at_upper = _expected(fitted, "rootogram", tails).sum(axis=1)
    expected = np.maximum(np.diff([0, *below, len(y) - at_upper, len(y)]), 0)
    observed = _count(y, edges)
    return _bins(edges).assign(
        observed=observed, expected=expected, residual=np.sqrt(expected) - np.sqrt(observed)
    )


def _groups(frame: pd.DataFrame, by: str, bins: int) -> pd.Series:
    if by not in frame:
        raise ValueError(f"by={by!r} is not a column of the data. {labels.absence(by, frame)}")
    column = frame[by].reset_index(drop=True)
    if types.is_numeric_dtype(column) and column.nunique() > 2 * bins:
        return pd.qcut(column, bins, duplicates="drop")
    return column


def bound_shares(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    by: str | None = None,
    bins: int = 5,
    prob: float | None = None,
    draws: int | None = 1000,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """The observed and the predicted share of responses on each bound.

    `by` names a column of the data to split by. A numeric one with many values is cut into `bins`
    groups of equal size. `predicted` is the mean fitted mass, and `lower` and `upper` bound the
    share in replicated data. The other arguments are those of `ppc`.
    """
    prob, rng = interval_probability(prob), np.random.default_rng(random_seed)
    fitted, (y, _) = open_with_response(model, idata, data, draws, rng)
    family, frame = fitted.design.family, fitted.design.data if data is None else data
    if (bounds := family.bounds) is None:
        raise ValueError(f"The '{family.name}' family has no masses. Use rootogram for it.")
    column = pd.Series("all", range(len(y))) if by is None else _groups(frame, by, bins)
    index, groups = pd.factorize(column, sort=True, use_na_sentinel=False)
    sizes = np.bincount(index)

    def shares(x: NDArray) -> NDArray:
        return np.concatenate([np.bincount(index, x == end) / sizes for end in bounds])

    masses = _expected(fitted, "masses", lambda law: [law.mass_lower(), law.mass_upper()])
    table = pd.DataFrame(
        {
            "bound": np.repeat(["lower", "upper"], len(sizes)),
            "group": [*groups, *groups],
            "n": np.tile(sizes, 2),
            "observed": shares(y),
            "predicted": np.concatenate([np.bincount(index, mass) / sizes for mass in masses]),
            **_interval(np.array([shares(x) for x in _replicates(fitted, rng)]), prob),
        }
    )
    table.attrs["prob"] = prob
    return table
