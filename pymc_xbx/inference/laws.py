"""The laws of test statistics. Infinite degrees of freedom give the asymptotic ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special, stats

FARTHEST = 1e4  # standard errors
_DIRECTIONS, _BINS, _BLOCK = 14, 128, 2**22  # the first is a power of two
MOST_JOINT = 5000


@dataclass(frozen=True)
class HypothesisTest:
    """A test statistic, its degrees of freedom and its p-value.

    With a finite `df_denom` the statistic is F, and otherwise it is chi-square.
    """

    statistic: float
    df: int
    pvalue: float
    df_denom: float = np.inf

    def __repr__(self) -> str:
        p = f"= {self.pvalue:.3g}" if self.pvalue else "< 1e-300"
        if np.isfinite(self.df_denom):
            freedom = f"{self.df} and {self.df_denom:.4g} degrees"
            return f"F statistic {self.statistic:.4g} on {freedom} of freedom, p {p}"
        freedom = "1 degree" if self.df == 1 else f"{self.df} degrees"
        return f"Chi-square statistic {self.statistic:.4g} on {freedom} of freedom, p {p}"


def f_tail(square: ArrayLike, count: int, df: ArrayLike) -> NDArray:
    """For the sum of squares of so many t statistics with one denominator."""
    square, df = np.broadcast_arrays(square, df)
    with np.errstate(invalid="ignore"):
        finite = special.fdtrc(count, df, square / count)
    return np.where(np.isfinite(df), finite, special.chdtrc(count, square))


def f_test(square: float, count: int, df: float) -> HypothesisTest:
    statistic = square / count if np.isfinite(df) else square
    return HypothesisTest(float(statistic), count, float(f_tail(square, count, df)), float(df))


def first_true(condition: Callable[[NDArray], NDArray], size: int) -> NDArray:
    """For each element, the least number of standard errors from which a condition holds."""
    low, high = np.zeros(size), np.full(size, np.arcsinh(FARTHEST))
    for _ in range(36):
        holds = condition(np.sinh(middle := (low + high) / 2))
        low, high = np.where(holds, low, middle), np.where(holds, middle, high)
    return np.sinh(high) * (low > 0)


class Reference(Protocol):
    """The law against which each of some absolute t statistics is set."""

    def tail(self, distance: NDArray) -> NDArray: ...

    def critical(self, prob: float) -> NDArray: ...


@dataclass(frozen=True)
class Student:
    df: NDArray

    def tail(self, distance: NDArray) -> NDArray:
        return 2 * special.stdtr(self.df, -distance)

    def critical(self, prob: float) -> NDArray:
        return -special.stdtrit(self.df, (1 - prob) / 2)


class Largest:
    """That of the largest of the statistics, which have these slopes in some normal variables.

    It is the length of those variables, whose square follows an F law, times the largest cosine of
    their direction with a statistic's. Quasi-random directions give the law of that cosine.
    """

    def __init__(self, df: NDArray, slopes: NDArray) -> None:
        sizes = np.linalg.norm(slopes, axis=1)
        units = slopes[sizes > 0] / sizes[sizes > 0, None] if sizes.any() else np.ones((1, 1))
        left, lengths, _ = np.linalg.svd(units, full_matrices=False)
        units = (left * lengths)[:, lengths > 1e-4]
        # Where lengths tie, rounding chooses the axes. These depend on the correlations alone.
        axes, triangle = np.linalg.qr(units.T @ np.random.default_rng(0).normal(size=units.shape))
        units = units @ (axes * np.sign(np.diag(triangle)))
        self.single, self.count, self.rank = Student(df), len(units), units.shape[1]
        points = stats.qmc.Sobol(self.rank, seed=0).random_base2(_DIRECTIONS)
        directions = special.ndtri(points + 2.0**-31)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        blocks = np.array_split(directions, 1 + len(units) * len(directions) // _BLOCK)
        cosines = np.sort(np.concatenate([np.abs(x @ units.T).max(axis=1) for x in blocks]))
        # The tail owes most to the largest cosines, which get the narrowest bins.
        edges = np.unique((len(cosines) * (1 - np.linspace(1, 0, _BINS) ** 2)).astype(int))
        self.shares = np.diff(edges) / len(cosines)
        self.cosines = np.add.reduceat(cosines, edges[:-1]) / np.diff(edges)
        # Rows whose degrees of freedom agree to a part in a thousand share a critical value.
        with np.errstate(invalid="ignore"):
            self.df = np.where(df.min() < df.max(), np.exp(np.log(df).round(3)), df)

    def _tail(self, distance: NDArray, df: NDArray) -> NDArray:
        joint = (
            f_tail((distance[:, None] / self.cosines) ** 2, self.rank, df[:, None]) @ self.shares
        )
        single = Student(df).tail(distance)
        return np.clip(joint, single, np.minimum(self.count * single, 1))

    def tail(self, distance: NDArray) -> NDArray:
        return self._tail(distance, self.df)

    def critical(self, prob: float) -> NDArray:
        df, places = np.unique(self.df, return_inverse=True)
        return first_true(lambda x: self._tail(x, df) <= 1 - prob, len(df))[places]
