"""Any law, as it is recorded."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.stats import rounded
from pymc_xbx.stats.law import NONNEGATIVE, Law, check_parameter
from pymc_xbx.stats.recording import ABOVE, BELOW, Recording


class Recorded(Law):
    """A respondent reports the nearest point of one of the grids, or else the spike.

    Each choice has its odds against the finest grid. ``pdf`` gives a record's probability.
    """

    recording: Recording

    def __init__(self, law: Law, recording: Recording, *odds: ArrayLike) -> None:
        self.bounds, self._width, self.recording, self._law = law.bounds, law._width, recording, law
        pairs = zip(recording.odds, odds, strict=True)
        self._params = (*law._params, *(check_parameter(*pair, NONNEGATIVE) for pair in pairs))
        self.shape = np.broadcast_shapes(*(p.shape for p in self._params))

    def _split(self, params: tuple) -> tuple[tuple, list[NDArray]]:
        """The law's parameters, and the probability of each choice."""
        count = len(self._law._params)
        total = 1 + sum(params[count:], np.zeros(()))
        return params[:count], [x / total for x in (1, *params[count:])]

    def _parts(self) -> list[tuple[Any, Law]]:
        odds = self._params[len(self._law._params) :]
        return [(w, Recorded(law, self.recording, *odds)) for w, law in self._law._parts()]

    def _log_structural(self, end: int, *params: NDArray) -> NDArray:
        return self._law._log_structural(end, *self._split(params)[0])

    def _without_odds(self, *params: NDArray) -> tuple[NDArray, ...]:
        count = len(self._law._params)
        return (*self._law._without_odds(*params[:count]), *params[count:])

    def _mixed(self, logs: list[NDArray], at_spike: NDArray, weights: list[NDArray]) -> NDArray:
        with np.errstate(divide="ignore"):
            terms = [
                x + np.log(w)
                for x, w in zip([*logs, np.log(1.0 * at_spike)], weights, strict=False)
            ]
        return np.minimum(functools.reduce(np.logaddexp, terms), 0)

    def _cells(self, x: NDArray) -> tuple[list[tuple[NDArray, NDArray]], NDArray]:
        index, is_on = self.recording.locate(x)
        cells: list[Any] = [(a, np.where(is_on, b, a)) for a, b in self.recording.cells(index)]
        return cells, is_on & (index == self.recording.spike_index)

    def _logpdf(self, x: NDArray, *params: NDArray) -> NDArray:
        (own, weights), (cells, at_spike) = self._split(params), self._cells(x)
        found = self._mixed([self._law._logcell(*cell, *own) for cell in cells], at_spike, weights)
        return np.where(np.isnan(x), np.nan, found)

    def _score(self, x: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        (own, weights), (cells, at_spike) = self._split(params), self._cells(x)
        parts = [self._law._cell_score(*cell, *own) for cell in cells]
        value = self._mixed([part[0] for part in parts], at_spike, weights)
        ratios = [np.exp(part[0] - value) for part in parts]
        slopes: list = [
            sum(w * r * part[1 + k] for w, r, part in zip(weights, ratios, parts, strict=False))
            for k in range(len(own))
        ]
        ratios += [np.where(at_spike, np.exp(-value * at_spike), 0.0)]
        return value, *slopes, *(weights[0] * (r - 1) for r in ratios[1 : len(weights)])

    def _logtail(self, above: bool, x: NDArray, *params: NDArray) -> NDArray:
        (own, weights), index = self._split(params), self.recording.locate(x)[0]
        tops = [
            np.where(top < 0, BELOW, np.where(top > 1, ABOVE, top))
            for top in self.recording.tops(index)
        ]
        logs = [
            self._law._logcell(*((top, ABOVE) if above else (BELOW, top)), *own) for top in tops
        ]
        spike = self.recording.spike_index or 0
        return np.where(np.isnan(x), np.nan, self._mixed(logs, (spike > index) == above, weights))

    def _moment(self, power: int, *params: NDArray) -> NDArray:
        (own, weights), steps = self._split(params), self.recording.size - 1

        def on_grid(multiple: int) -> Callable[[int], NDArray]:
            return lambda power: self._law._rounded(power, steps // multiple, *own)

        spike = rounded.point((self.recording.spike_index or 0) / steps)
        moments: list[Callable] = [*map(on_grid, self.recording.multiples), spike]
        return rounded.mixed(power, zip(weights, moments, strict=False))

    def _mean(self, *params: NDArray) -> NDArray:
        return np.minimum(self._moment(1, *params), 1)

    def _quick_mean(self, *params: NDArray) -> tuple[NDArray, NDArray]:
        return self._mean(*params), np.zeros(())

    def _var(self, *params: NDArray) -> NDArray:
        return self._moment(2, *params)

    def _uncensored(self, *params: NDArray) -> tuple[NDArray, NDArray]:
        return self._law._uncensored(*self._split(params)[0])

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> NDArray:
        rng, shape = np.random.default_rng(random_state), self.shape if size is None else size
        x = (self._law.rvs(shape, rng) - self.bounds[0]) / self._width
        index, *others = [*self.recording.nearest(x), self.recording.spike_index]
        weights = self._split(self._params)[1]
        left = rng.random(shape) if len(weights) > 1 else 0.0
        for weight, other in zip(weights[:-1], others, strict=False):
            left = left - weight
            index = np.where(left > 0, other, index)  # type: ignore[arg-type]
        return self.recording.record(np.asarray(index).astype(int))[()]
