"""Where to begin the search for a mixture's best mode: rough fits to many splits of the rows."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from pymc_xbx.design.model import Design, Regression, row_blocks
from pymc_xbx.design.terms import Draws, GroupSpecific

Start = dict[str, Any]  # by parameter, a number or one for each row

_CUTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_WINDOWS = ((0.1, 0.3), (0.3, 0.5), (0.5, 0.7), (0.7, 0.9))  # a narrow component within a wide one


def _splits(ranks: NDArray, count: int) -> Iterator[NDArray]:
    """Each row's part, given its rank between 0 and 1."""
    for cuts in itertools.combinations(_CUTS, count - 1):
        yield np.searchsorted(cuts, ranks)
    for low, high in _WINDOWS:
        for cuts in itertools.combinations(
            [x for x in _CUTS[::2] if x not in (low, high)], count - 2
        ):
            yield np.where((ranks > low) & (ranks < high), count - 1, np.searchsorted(cuts, ranks))


def _rough_fit(z: NDArray, x: NDArray, part: NDArray, count: int) -> Start:
    """Least squares on the logit scale, with a level for each part. ``x`` is centred."""
    dummies = np.eye(count)[part]
    found = np.linalg.lstsq(np.hstack([dummies, x]), special.logit(z), rcond=None)[0]
    levels, trend = found[:count], x @ found[count:]
    mu, sizes = special.expit(levels[part] + trend), dummies.sum(axis=0)
    spread = (z - mu) ** 2 @ dummies + 1e-12
    precision = np.clip((mu * (1 - mu)) @ dummies / spread / 2, 1, 300)  # parts overlap, in truth
    first, *others = order = np.argsort(levels)
    start = {"mu": special.expit(levels[first] + trend), "phi": precision[first]}
    for k, (own, gap) in enumerate(zip(others, np.diff(levels[order]), strict=True), 2):
        odds = (sizes[own] + 1) / (sizes[first] + 1)
        start |= {f"gap{k}": max(gap, 0.05), f"phi{k}": precision[own], f"odds{k}": odds}
    return start


def mixture_starts(design: Design) -> Iterator[Start]:
    """The rows are split by their responses, and by their residuals."""
    family, parent = design.family, design.components["mu"]
    assert family.bounds is not None
    assert isinstance(parent, Regression)
    y = (design.response.observed.y - family.bounds[0]) / (family.bounds[1] - family.bounds[0])
    columns = [term.matrix(design.rows) for term in (*parent.slopes, *parent.offsets)]
    x = np.column_stack([np.empty((len(y), 0)), *columns])
    x = (x - x.mean(axis=0))[:, np.ptp(x, axis=0) > 0]
    x /= x.std(axis=0)
    # The exceedance can be small or large, but not large against a response that is always small.
    room = min(np.quantile(y, 0.9), 1 - np.quantile(y, 0.1)) + 0.01
    exceedances = room * np.array([0.03, 0.25])
    logit = special.logit((y + exceedances[0]) / (1 + 2 * exceedances[0]))
    residual = logit - x @ np.linalg.lstsq(x, logit, rcond=None)[0]
    for turn, values in enumerate((logit, residual)):
        ranks = (np.argsort(np.argsort(values, kind="stable")) + 0.5) / len(y)
        for k, part in enumerate(_splits(ranks, family.components), turn):
            nu = exceedances[k % 2]
            yield _rough_fit((y + nu) / (1 + 2 * nu), x, part, family.components) | {"nu": nu}


def best_effects(design: Design, point: Draws, term: GroupSpecific) -> tuple[NDArray, float]:
    """Each group's most probable effect in a term of one column, and their standard deviation.

    An effect of the size of a gap makes one component look like the next. That gives it several
    modes, between which a sampler seldom moves, so a grid is searched.
    """
    x, index = term.matrix(design.rows), term.factor.index(design.rows)
    grid = np.linspace(-4, 4, 81) / (np.sqrt(np.mean(x**2)) or 1)
    draws = point.take(np.zeros(len(grid), dtype=int))
    effects = np.broadcast_to(grid[:, None, None], draws.values[term.label].shape)
    draws = replace(draws, values=draws.values | {term.label: effects})
    members = sparse.csr_array(
        (np.ones(len(x)), (np.arange(len(x)), index)), (len(x), term.factor.size)
    )
    logs = np.zeros((len(grid), term.factor.size))
    for piece, rows in row_blocks(draws, design.rows, "", progressbar=False):
        logs += (
            design.response.observed.log_likelihood(design.law(draws, rows), piece) @ members[piece]
        )
    variance = np.mean(grid**2)
    for _ in range(30):  # by EM
        weights = special.softmax(logs - grid[:, None] ** 2 / (2 * variance), axis=0)
        variance = max(np.mean(grid**2 @ weights), (grid[1] - grid[0]) ** 2)
    return grid[weights.argmax(axis=0)], float(np.sqrt(variance))
