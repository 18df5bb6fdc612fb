"""Checks that set observed frequencies against fitted ones, with each bound as a bin of its own."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from pymc_xbx._compat import Seed
from pymc_xbx.adapter.door import open_with_response
from pymc_xbx.adapter.objects import Model
from pymc_xbx.checks.bins import Bins, Ends, bins_of, counts_in
from pymc_xbx.design.columns import quantiles
from pymc_xbx.design.display import Table
from pymc_xbx.design.model import Spec
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import distinct
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.fitted.fit import LawAtRows, interval_probability
from pymc_xbx.inputs import groups, labels, new_data
from pymc_xbx.limits import BINS
from pymc_xbx.numerics.bounds import Bounds
from pymc_xbx.numerics.kernels import values_on_curves
from pymc_xbx.stats.law import Law

_REPLICATIONS = 1000
POINTS = 800  # over which the effects of new groups are spread


def _replicating_laws(fitted: LawAtRows, rng: np.random.Generator) -> Iterator[Law]:
    """Blocks of draws, each for one replicated data set. If they are few, each comes again."""
    for turn in range(-(-_REPLICATIONS // fitted.draws.size)):
        if turn and groups.with_new_groups(fitted.spec, fitted.rows):  # each has its own
            keys = rng.integers(2**62, size=fitted.draws.size)
            fitted = replace(fitted, draws=replace(fitted.draws, keys=keys))
        for _, law in fitted.by_draws("replicates"):
            yield law


def _replicated_counts(
    fitted: LawAtRows, observed: Observed, bins: Bins, cells: NDArray, rng: np.random.Generator
) -> NDArray:
    """By replicated data set, cell of rows, and bin. A row with a count has so many responses."""
    weights, size, counts = observed.frequencies, (cells.max() + 1) * bins.size, []
    are_counts = not np.any(weights % 1)
    if are_counts and weights.mean() > bins.size:  # then it is quicker to draw the counts
        places = (cells[:, None] * bins.size + np.arange(bins.size)).ravel()
        for law in _replicating_laws(fitted, rng):
            chances = np.stack(bins.probabilities(law), axis=-1).clip(0)
            drawn = rng.multinomial(weights.astype(int), chances / chances.sum(-1, keepdims=True))
            counts += [np.bincount(places, x.ravel(), size) for x in drawn]
    else:
        if are_counts:
            copies = np.repeat(np.arange(len(weights)), weights.astype(int))
            fitted = replace(fitted, rows=fitted.rows.take(copies))
            cells, weights = cells[copies], np.ones(len(copies))
        for law in _replicating_laws(fitted, rng):
            drawn = law.rvs(random_state=rng)
            counts += [np.bincount(cells * bins.size + bins.index(y), weights, size) for y in drawn]
    return np.reshape(counts, (len(counts), -1, bins.size))


def expected_by_row(
    fitted: LawAtRows, description: str, function: Callable[[Law], list]
) -> NDArray:
    """The posterior means of some probabilities, for each row."""
    first, sets = distinct([fitted.rows])
    blocks = replace(fitted, rows=fitted.rows.take(first)).row_by_row(POINTS).by_rows(description)
    with values_on_curves():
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
    bins: int | Any = None,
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
    bins : int or sequence of float, optional
        The number of equal bins between the bounds, or their edges. A bin holds its right edge.
        The default is 20, or one for each value or class of a recorded response, if it has at
        most 201. The result then has a column `value`.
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
    prob, rng = interval_probability(prob, None), np.random.default_rng(random_seed)
    fitted, observed = open_with_response(model, idata, data, draws, rng)
    own = bins_of(fitted.spec.family, observed.y, bins, bounds)
    one_cell, total = np.zeros(len(observed.y), int), observed.frequencies.sum()
    shares = _replicated_counts(fitted, observed, own, one_cell, rng)[:, 0] / total
    table = own.table().assign(
        observed=counts_in(own, observed) / total,
        predicted=shares.mean(axis=0),
        **_interval(shares, prob),
    )
    table = Table(table)
    table.attrs["prob"] = prob
    return table


def rootogram(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    bins: int | Any = None,
    bounds: Bounds | None = None,
    draws: int | None = 200,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Observed and expected counts on each bound and in each bin between.

    `residual` is `sqrt(expected) - sqrt(observed)`, where a hanging bar ends. Tukey's warning
    limits are -1 and 1. The arguments are those of `ppc`, but nothing here is random.
    """
    fitted, observed = open_with_response(model, idata, data, draws, random_seed)
    own = bins_of(fitted.spec.family, observed.y, bins, bounds)
    by_row = expected_by_row(fitted, "rootogram", own.probabilities)
    expected, counts = np.maximum(by_row @ observed.frequencies, 0), counts_in(own, observed)
    residuals = np.sqrt(expected) - np.sqrt(counts)
    return Table(own.table().assign(observed=counts, expected=expected, residual=residuals))


def _groups(spec: Spec, frame: pd.DataFrame, by: str, bins: int, weights: NDArray) -> pd.Series:
    """Numbers that the model takes as levels, or as the labels of groups, are never pooled."""
    BINS.check("bins", bins)
    if by not in frame:
        raise ValueError(f"by={by!r} is not a column of the data. {labels.absence(by, frame)}")
    column = frame[by].reset_index(drop=True)
    is_label = by in spec.grouping_columns or (
        by in spec.columns and spec.columns[by].is_categorical
    )
    if is_label or not types.is_numeric_dtype(column) or column.nunique() <= 2 * bins:
        return column
    is_known = column.notna().to_numpy()
    edges = quantiles(
        column[is_known].astype(float), weights[is_known], np.linspace(0, 1, bins + 1)
    )
    return pd.cut(column, np.unique(edges), include_lowest=True)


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
    prob, rng = interval_probability(prob, None), np.random.default_rng(random_seed)
    fitted, observed = open_with_response(model, idata, data, draws, rng)
    family = fitted.spec.family
    if not family.ends:
        raise ValueError(f"The '{family.name}' family has no masses. Use rootogram for it.")
    counted = np.flatnonzero(observed.counted)
    frame, observed = new_data.frame_of(fitted.spec, data).take(counted), observed.take(counted)
    fitted, weights = replace(fitted, rows=fitted.rows.take(counted)), observed.frequencies
    column = (
        pd.Series("all", counted) if by is None else _groups(fitted.spec, frame, by, bins, weights)
    )
    index, groups = pd.factorize(column, sort=True, use_na_sentinel=False)
    sizes = np.bincount(index, None if observed.weights is None else weights)

    def shares(by_end: Iterable[NDArray]) -> NDArray:
        return np.concatenate([np.bincount(index, x * weights) / sizes for x in by_end])

    masses = expected_by_row(fitted, "masses", lambda law: [law.mass_lower(), law.mass_upper()])
    counts = _replicated_counts(fitted, observed, Ends(family.ends), index, rng)
    table = Table(
        {
            "bound": np.repeat(["lower", "upper"], len(sizes)),
            "group": [*groups, *groups],
            "n": np.tile(sizes, 2),
            "observed": shares(observed.y == end for end in family.ends),
            "predicted": shares(masses),
            **_interval(np.hstack([counts[..., 0] / sizes, counts[..., 1] / sizes]), prob),
        }
    )
    table.attrs["prob"] = prob
    return table
