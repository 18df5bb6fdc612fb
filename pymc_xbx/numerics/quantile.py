"""Quantiles of many laws on (0, 1) at once."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

# The logits of the smallest positive normal number and of the last number below 1.
LOGIT_RANGE = (-708.0, 36.7)


def solve(
    residual: Callable[[NDArray, NDArray], tuple[NDArray, NDArray]],
    guess: NDArray,
    tolerance: float = 1e-11,
    limits: tuple[float, float] = LOGIT_RANGE,
) -> NDArray:
    """The ``y`` at which ``residual(y, index)``, an increasing function and its slope, is zero.

    Newton's method on the logit keeps the relative accuracy of roots near 0.
    """
    root = special.logit(guess)
    index = np.arange(len(root))
    low, high = (np.full(len(root), end) for end in limits)
    last_step = high - low
    for _ in range(200):
        if not len(index):
            break
        t = root[index]
        y = special.expit(t)
        with np.errstate(all="ignore"):
            value, slope = residual(y, index)
            newton = t - value / (slope * y * (1 - y))
        low, high = np.where(value < 0, t, low), np.where(value < 0, high, t)
        usable = (newton >= low) & (newton <= high) & (np.abs(newton - t) <= 0.7 * last_step)
        middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
        root[index] = np.where(usable & np.isfinite(slope), newton, middle)
        last_step = np.abs(root[index] - t)
        going = last_step > tolerance
        index, low, high, last_step = index[going], low[going], high[going], last_step[going]
    return special.expit(root)
