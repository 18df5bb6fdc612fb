"""Expectations over a standard normal variable, for many functions at once.

The trapezoid rule converges geometrically here, and its nodes nest. So each function gets a finer
step until the odd and the even nodes agree, and a longer range until its ends are negligible.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_STEP, _REACH = 0.7, 7  # nodes on each side of zero
# Of the two half rules. The error is about its square, or half of it at an unresolved step.
_AGREEMENT = 3e-4
_PEAK = 0.45  # a node with a larger share sits on a peak that the step does not resolve
_END = 1e-4
_FINEST, _FARTHEST = _STEP / 2**10, 33.0
_BLOCK = 2**17

Function = Callable[[NDArray, NDArray], NDArray]


@dataclass(frozen=True)
class _Rule:
    function: Function
    log: bool
    floor: float

    def extended(self, index: NDArray, z: NDArray, known: NDArray, is_new: NDArray) -> NDArray:
        """The result on the nodes ``z``, given the values at those that are not new."""
        result, step = np.empty(len(index)), max(_BLOCK // len(z), 1)
        for start in range(0, len(index), step):
            piece = slice(start, start + step)
            values = np.empty((len(index[piece]), len(z)))
            values[:, ~is_new] = known[piece]
            values[:, is_new] = self.function(z[is_new], index[piece, None])
            result[piece] = self._settled(index[piece], z, values)
        return result

    def _terms(self, z: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
        """The terms of each sum, up to a factor, and the sum."""
        log_weights = -(z**2) / 2 - np.log(np.exp(-(z**2) / 2).sum())
        if not self.log:
            terms = values * np.exp(log_weights)
            return terms, terms.sum(axis=1)
        terms = values + log_weights
        top = np.nan_to_num(terms.max(axis=1), posinf=0, neginf=0)
        terms = np.exp(terms - top[:, None])
        with np.errstate(divide="ignore"):
            return terms, top + np.log(terms.sum(axis=1))

    def _settled(self, index: NDArray, z: NDArray, values: NDArray) -> NDArray:
        terms, result = self._terms(z, values)
        sizes, step = np.abs(terms), z[1] - z[0]
        size = sizes.sum(axis=1) + self.floor
        is_short = np.maximum(sizes[:, 0], sizes[:, -1]) > _END * step * size
        is_peaked = sizes.max(axis=1) > _PEAK * size
        with np.errstate(invalid="ignore"):
            is_coarse = np.abs(terms @ (-1.0) ** np.arange(len(z))) > _AGREEMENT * size
        is_longest, is_finest = z[-1] > _FARTHEST, step < 1.5 * _FINEST
        if is_longest and not self.log and is_short.any():
            raise ValueError(
                "The group effects have tails so heavy that this average over them is infinite. "
                "Ask for a quantile or a probability."
            )
        if is_finest and (is_peaked & ~is_short).any():
            raise ValueError(
                "The groups differ by over a thousand times the spread within a group, which is "
                "too much to average over. Simulate new groups: give the rows new labels."
            )
        if not is_longest and is_short.any():
            more = step * np.arange(1, round(_STEP * _REACH / step) + 1)
            longer = np.r_[z[0] - more[::-1], z, z[-1] + more]
            is_new = np.abs(longer) > z[-1] + step / 2
            result[is_short] = self.extended(index[is_short], longer, values[is_short], is_new)
        if not is_finest and (rough := (is_coarse | is_peaked) & ~is_short).any():
            finer = np.linspace(z[0], z[-1], 2 * len(z) - 1)
            is_new = np.arange(len(finer)) % 2 == 1
            result[rough] = self.extended(index[rough], finer, values[rough], is_new)
        return result


def expectation(function: Function, size: int, log: bool, floor: float = 0.0) -> NDArray:
    """``E[function(Z, i)]`` for each ``i`` below ``size``, given nodes and a column of indices.

    With ``log``, both the function and the result are logarithms. The accuracy is relative, down to
    results of the size of ``floor``.
    """
    z = _STEP * np.arange(-_REACH, _REACH + 1)
    return _Rule(function, log, floor).extended(
        np.arange(size), z, np.empty((size, 0)), np.ones(len(z), dtype=bool)
    )
