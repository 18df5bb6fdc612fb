"""Adaptive integration of many monotone functions at once."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

# Clenshaw-Curtis nodes include both ends, so a monotone function cannot hide a step from them.
_NODES = chebyshev.chebpts2(17)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, 16))
_WEIGHTS = chebyshev.chebval(1.0, chebyshev.chebint(_TO_SERIES, lbnd=-1)) / 2
_MAX_DEPTH = 60
_CROWD = 32  # more panels of one integral than a smooth function needs at any one depth


def integrate(
    function: Callable[[NDArray, NDArray], NDArray], low: NDArray, high: NDArray, rtol: float = 3e-7
) -> NDArray:
    """Integrate ``function(t, i)`` over ``t`` from ``low[i]`` to ``high[i]``, within [0, 1].

    ``t`` has a row for each element of the column ``i``. The function must not be negative.
    ``rtol`` bounds a panel's last Chebyshev terms, which far exceed its error where it is smooth.
    """
    total = np.zeros(len(low))
    index = np.flatnonzero(high > low)
    low, high = low[index], high[index]
    for depth in range(_MAX_DEPTH):
        if not len(index):
            break
        width = high - low
        t = low[:, None] + width[:, None] * (_NODES + 1) / 2
        # The masses make a distribution function jump at 1: take its limit from inside.
        values = function(np.minimum(t, np.nextafter(1.0, 0.0)), index[:, None])
        part = width * (values @ _WEIGHTS)
        error = width * np.abs(values @ _TO_SERIES[-3:].T).max(axis=1)
        estimate = total + np.bincount(index, part, len(total))
        split = (error > rtol * estimate[index] + 1e-290) & (width > 1e-15 * high)
        split &= depth < _MAX_DEPTH - 1
        # Noise in the function would double the panels at every depth. Fewer than half of them
        # can have over twice their mean error, so a crowd does not grow.
        panels = np.bincount(index)[index]
        split &= (panels < _CROWD) | (error * panels > 2 * np.bincount(index, error)[index])
        total += np.bincount(index[~split], part[~split], len(total))
        index, low, high, width = index[split], low[split], high[split], width[split]
        # The ends of [0, 1] are branch points, so cut close to them.
        middle = low + width * np.select([low == 0, high == 1], [0.2, 0.8], 0.5)
        index, low, high = np.tile(index, 2), np.r_[low, middle], np.r_[middle, high]
    return total
