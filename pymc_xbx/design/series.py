"""The times of one or more series, whose effects are an autoregression."""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.design.dependence import Dependence, GroupTerm
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.factors import Factor
from pymc_xbx.design.population import combined, triangular_root, uniforms
from pymc_xbx.design.rows import Rows

_FINEST, _COARSEST = 8, 25  # as powers of two: the parts of a step, and how many of those to a span
_FORGOTTEN = 1e-12


def _power(rho: NDArray, gaps: NDArray) -> NDArray:
    """Between whole gaps, a negative correlation swings smoothly."""
    return np.abs(rho) ** gaps * np.where(rho < 0, np.cos(np.pi * np.nan_to_num(gaps, posinf=0)), 1)


def _weighed(effects: NDArray, levels: NDArray, weights: NDArray) -> NDArray:
    """The means of a forecast, from the fitted effects."""
    return np.einsum("ksr,skrc->src", weights, effects[:, levels])


@dataclass(frozen=True, eq=False)
class Series(Dependence):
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
        after, before = self._correlations(rho, 0), self._correlations(rho, 1)
        at_pairs = (-after / (1 - after**2))[self.pairs[0]]
        return 1 / (1 - before**2) + after**2 / (1 - after**2), at_pairs

    def log_determinant(self, rho: Any, module: Any = np) -> Any:
        return -module.log1p(-(self._correlations(rho, 0) ** 2)).sum()

    def precision_of_waves(self, rho: Any, roughness: NDArray) -> Any:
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

    def members(self, factor: Factor, rows: Rows) -> tuple[NDArray, NDArray]:
        """Each row's series and time."""
        assert factor.clock is not None
        return factor.series(rows), rows.values[factor.clock][:, 0]

    def law(
        self, term: GroupTerm, draws: Draws, rows: Rows, sets: NDArray, ranks: NDArray
    ) -> tuple[NDArray, NDArray]:
        rho, members = draws.populations[term.label].rho, self.members(term.factor, rows)
        assert rho is not None
        levels, weights, _ = self.forecast(rho, *members)
        series, times = np.zeros(sets.max() + 1), np.zeros((sets.max() + 1, ranks.max() + 1))
        series[sets], times[sets, ranks] = members
        roots = triangular_root(self.covariances(rho, series, times))[:, sets, ranks]
        return _weighed(draws.values[term.label], levels, weights), roots

    def random(self, term: GroupTerm, draws: Draws, rows: Rows) -> NDArray:
        if term.factor.clock not in rows.values:  # then each is a time at random
            return super().random(term, draws, rows)
        population, (series, times) = draws.populations[term.label], self.members(term.factor, rows)
        assert draws.keys is not None and population.rho is not None
        levels, weights, variances = self.forecast(population.rho, series, times)
        if draws.strata:
            noise = np.sqrt(variances) * special.ndtri(draws.strata[term.label])
        else:  # a free path, less what its own values at the fitted times would forecast for it
            path = functools.partial(self.path, population.rho, draws.keys, term.label, series)
            pairs = zip(levels, weights, strict=True)
            noise = path(times) - sum(w * path(self.times[x]) for x, w in pairs if w.any())
        means = _weighed(draws.values[term.label], levels, weights)
        return means + (population.scale * noise)[..., None]
