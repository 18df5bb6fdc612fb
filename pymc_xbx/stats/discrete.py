"""Quantiles and the CRPS of any law on the values of a recording, from its tails."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.stats.recording import Recording

# Of a side, points of the unit scale, and the indices of the laws that they belong to.
Tail = Callable[[bool, NDArray, NDArray], NDArray]
_BLOCK = 2**16


def spans(count: int, size: int) -> Iterator[NDArray]:
    """``range(count)`` in pieces, for work on so many laws at once."""
    step = max(_BLOCK // max(size, 1), 1)
    return (np.arange(start, min(start + step, count)) for start in range(0, count, step))


def _unit(recording: Recording, index: NDArray) -> NDArray:
    return (recording.value(index) - recording.bounds[0]) / recording.width


def quantile(recording: Recording, tail: Tail, q: NDArray) -> NDArray:
    """The index of the first record whose CDF reaches ``q``, by bisection."""
    low, high = np.full(len(q), -1), np.full(len(q), recording.size - 1)
    while len(rows := np.flatnonzero((high - low > 1) & (q < 1))):
        middle = (low[rows] + high[rows]) // 2
        reached = tail(False, _unit(recording, middle), rows) >= q[rows] * (1 - 1e-13)
        high[rows[reached]], low[rows[~reached]] = middle[reached], middle[~reached]
    return high


def crps(recording: Recording, tail: Tail, x: NDArray) -> NDArray:
    """On the unit scale. Classes have no distances, so each step from one to the next counts 1."""
    total, rows = np.abs(x - np.clip(x, 0, 1)), np.arange(len(x))[:, None]
    for index in spans(recording.size - 1, len(x)):
        left, right = _unit(recording, index), _unit(recording, index + 1)
        cdf = tail(False, np.broadcast_to(left, (len(x), len(index))), rows)
        below = np.clip((x[:, None] - left) / (right - left), 0, 1)
        gaps = 1 / recording.width if recording.has_codes else right - left
        total = total + (gaps * (below * cdf**2 + (1 - below) * (1 - cdf) ** 2)).sum(axis=1)
    return total
