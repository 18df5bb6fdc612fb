"""Levels whose effects depend on their neighbours: the times of a series, and the areas of a map.

Each gives the sparse precision of effects with the scale 1, for a correlation ``rho``. That may be
an array or a graph, so some methods take the ``module`` that suits it: NumPy or PyTensor's.
"""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.design.population import combined, uniforms
from pymc_xbx.design.roots import Root, Sparsity

_FINEST, _COARSEST = 8, 25  # as powers of two: the parts of a step, and how many of those to a span
_FORGOTTEN = 1e-12


def _power(rho: NDArray, gaps: NDArray) -> NDArray:
    """Between whole gaps, a negative correlation swings smoothly."""
    return np.abs(rho) ** gaps * np.where(rho < 0, np.cos(np.pi * np.nan_to_num(gaps, posinf=0)), 1)


@dataclass(frozen=True, eq=False)
class Series:
    """The correlation of two times of one series is ``rho`` to the power of their distance.

    The levels are in the order of their series, and then of their times.
    """

    series: NDArray
    times: NDArray
    step: float  # the usual gap. Here ``rho`` is the correlation over one
    is_signed: bool  # whether ``rho`` may be negative, as all gaps are whole steps of 1

    @property
    def size(self) -> int:
        return len(self.times)

    @property
    def marks(self) -> NDArray:
        """A number for each level, which tells this structure from others."""
        return 1 + np.sin(self.times)

    @cached_property
    def pairs(self) -> tuple[NDArray, NDArray]:
        first = np.flatnonzero(np.diff(self.series) == 0)
        return first, first + 1

    def _correlations(self, rho: Any, side: int) -> Any:
        """Of each level with the next one, or with the one before, or zero if it has none."""
        gaps, is_linked = np.ones(self.size), np.zeros(self.size)
        gaps[self.pairs[side]] = np.diff(self.times)[self.pairs[0]] / self.step
        is_linked[self.pairs[side]] = 1
        return is_linked * rho**gaps

    def precision(self, rho: Any) -> tuple[Any, Any]:
        """On the diagonal, and at the `pairs`."""
        after, before = self._correlations(rho, 0), self._correlations(rho, 1)
        at_pairs = (-after / (1 - after**2))[self.pairs[0]]
        return 1 / (1 - before**2) + after**2 / (1 - after**2), at_pairs

    def log_determinant(self, rho: Any, module: Any = np) -> Any:
        return -module.log1p(-(self._correlations(rho, 0) ** 2)).sum()

    def precision_of_waves(self, rho: Any, roughness: NDArray) -> Any:
        """Roughly that of the Laplacian's eigenvectors, given its eigenvalues."""
        return ((1 - rho) ** 2 + rho * roughness) / (1 - rho**2)

    def mean_variance(self, rho: NDArray) -> NDArray:
        return np.ones_like(rho)

    def _neighbours(self, series: NDArray, times: NDArray) -> tuple[NDArray, NDArray]:
        """The fitted levels before and after some new times, and the gaps, which may be inf."""
        after = np.searchsorted(self.series + 1j * self.times, series + 1j * times)
        levels = np.array([after - 1, after])
        is_there = (levels >= 0) & (levels < self.size)
        levels = levels.clip(0, self.size - 1)
        is_there &= self.series[levels] == series
        return levels, np.where(is_there, np.abs(self.times[levels] - times), np.inf)

    def forecast(
        self, rho: NDArray, series: NDArray, times: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """For new times: their two fitted neighbours, each one's weight by draw, and the variance.

        Here and below, ``rho`` is by draw and is that over one unit of time.
        """
        levels, gaps = self._neighbours(series, times)
        before, after = _power(rho, gaps[:, None]) * np.isfinite(gaps[:, None])
        shared = np.maximum(1 - (before * after) ** 2, _FORGOTTEN)
        weights = np.array([before * (1 - after**2), after * (1 - before**2)]) / shared
        return levels, weights, (1 - before**2) * (1 - after**2) / shared

    def covariances(self, rho: NDArray, series: NDArray, times: NDArray) -> NDArray:
        """Given the fitted levels: by draw, set and two of its times. Each set has one series."""
        levels, weights, _ = self.forecast(rho, np.repeat(series, times.shape[1]), times.ravel())
        found = _power(rho[..., None, None], np.abs(times[..., None] - times[:, None]))
        for level, weight in zip(levels, weights, strict=True):
            gaps = np.abs(times[..., None] - self.times[level].reshape(len(times), 1, -1))
            weight = weight.reshape(len(rho), len(times), 1, -1)
            found = found - weight * _power(rho[..., None, None], gaps)
        return np.asarray(found)

    def path(
        self, rho: NDArray, keys: NDArray, name: str, series: NDArray, times: NDArray
    ) -> NDArray:
        """By draw and time, a random series that depends on nothing but its keys and its name.

        Each span is halved until the time is reached, and each midpoint is drawn given the ends
        (Lévy's construction). So all blocks of rows see one series, with nothing stored.
        """
        unit = self.step / 2**_FINEST
        wanted = np.round((times - self.times.min()) / unit).astype(np.int64)

        def normals(places: NDArray) -> NDArray:
            return special.ndtri(uniforms(keys, combined(series, places), name, 1)[..., 0])

        spans = 2 ** np.arange(_COARSEST + 1)
        span = spans[
            np.argmax((np.abs(rho).max() ** (spans * unit) < _FORGOTTEN) | (spans == spans[-1]))
        ]
        first = wanted // span * span
        left, right = normals(first), normals(first + span)
        while np.any(first < wanted):
            span //= 2
            near = _power(rho, np.array(span * unit))
            noise = np.sqrt((1 - near**2) / (1 + near**2)) * normals(first + span)
            middle, is_later = near * (left + right) / (1 + near**2) + noise, wanted >= first + span
            left, right = np.where(is_later, middle, left), np.where(is_later, right, middle)
            first = first + span * is_later
        return left


@dataclass(frozen=True, eq=False)
class Areas:
    """Leroux's precision: ``rho`` times the Laplacian of the map, plus ``1 - rho`` times one."""

    step: ClassVar = 1.0
    is_signed: ClassVar = False
    size: int
    pairs: tuple[NDArray, NDArray]

    @property
    def marks(self) -> NDArray:
        sums = np.bincount(
            np.r_[self.pairs[0], self.pairs[1]], np.r_[self.pairs[1], self.pairs[0]], self.size
        )
        return 2 + np.sin(sums)

    def precision(self, rho: Any) -> tuple[Any, Any]:
        counts = np.bincount(np.concatenate(self.pairs), minlength=self.size)
        return rho * counts + 1 - rho, -rho * np.ones(len(self.pairs[0]))

    def precision_of_waves(self, rho: Any, roughness: NDArray) -> Any:
        return rho * roughness + 1 - rho

    @cached_property
    def _spectrum(self) -> tuple[NDArray, NDArray]:
        """Values and weights that stand in for the Laplacian's eigenvalues, which would be dear.

        The weights give the exact log-determinant at many values of ``rho``, to about 1e-8 of it.
        """
        most = 2 * self.precision(1.0)[0].max()
        values = np.r_[0, np.geomspace(min(0.1 / self.size, 1e-3), most + 1, 30)]
        rhos = special.expit(np.linspace(-7, 14, 43))
        exact = [self.log_determinant(rho) for rho in rhos]
        terms = np.log(rhos[:, None] * values + 1 - rhos[:, None])
        equations = np.vstack([terms, np.ones(len(values))])
        return values, np.linalg.lstsq(equations, np.r_[exact, self.size], rcond=1e-11)[0]

    def log_determinant(self, rho: Any, module: Any = np) -> Any:
        if module is np:
            return -2 * factorised(self, rho).log_sizes.sum()
        values, weights = self._spectrum
        return (weights * module.log(rho * values + 1 - rho)).sum()

    def mean_variance(self, rho: NDArray) -> NDArray:
        values, weights = self._spectrum
        return (1 / (rho[..., None] * values + 1 - rho[..., None])) @ weights / self.size


Dependence: TypeAlias = Series | Areas


def links_of(dependence: Dependence) -> tuple[NDArray, NDArray]:
    """The places of a precision's entries: the diagonal, the pairs, and their mirror images."""
    (first, second), own = dependence.pairs, np.arange(dependence.size)
    return np.r_[own, first, second], np.r_[own, second, first]


def entries_of(dependence: Dependence, rho: float) -> NDArray:
    diagonal, at_pairs = dependence.precision(rho)
    return np.r_[diagonal, at_pairs, at_pairs]


@functools.lru_cache(4)
def _sparsity(dependence: Dependence) -> Sparsity:
    return Sparsity(dependence.size, *links_of(dependence))


def factorised(dependence: Dependence, rho: float) -> Root:
    sparsity = _sparsity(dependence)
    return sparsity.factorised(np.bincount(sparsity.slots, entries_of(dependence, rho)))
