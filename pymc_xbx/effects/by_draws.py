"""An effect's estimate and interval from draws, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx import _compat
from pymc_xbx.design import blocks
from pymc_xbx.design.model import Design
from pymc_xbx.design.rows import AVERAGE, ROWS
from pymc_xbx.design.terms import SAMPLES, Draws
from pymc_xbx.effects.effect import Effect

TOO_MANY = "Average by fewer groups, or thin the posterior with draws=."


@dataclass(frozen=True)
class Summary:
    first_is_estimate: bool  # and not a draw
    prob: float
    use_hdi: bool

    def draws(self, values: NDArray) -> NDArray:
        return values[:, int(self.first_is_estimate) :]

    def estimate(self, values: NDArray) -> NDArray:
        return values[:, 0] if self.first_is_estimate else values.mean(axis=1)

    def _interval(self, values: NDArray) -> Any:
        if self.use_hdi:
            return _compat.hdi(xr.DataArray(values.T[None], dims=(*SAMPLES, ROWS)), self.prob)
        return np.quantile(values, [(1 - self.prob) / 2, (1 + self.prob) / 2], axis=1)

    def __call__(self, values: NDArray) -> NDArray:
        """The estimates, lower and upper ends, of values by row and draw."""
        step = blocks.BLOCK // values.shape[1]
        parts = (values[x] for x in blocks.pieces(len(values), step, "", progressbar=False))
        return np.hstack([[self.estimate(x), *self._interval(self.draws(x))] for x in parts])


@dataclass(frozen=True)
class Sampled:
    """Results are arrays by outcome first."""

    design: Design
    draws: Draws
    progressbar: bool

    def _blocks(self, effect: Effect) -> Iterator[tuple[slice, Iterator[NDArray]]]:
        step = blocks.BLOCK // max(self.draws.size, 8)
        step //= 8 if effect.settings[0].with_groups == AVERAGE else 1
        for piece in blocks.pieces(effect.size, step, effect.name, self.progressbar):
            own = effect.take(piece)
            found = [own.quantity(self.design.law(self.draws, rows)) for rows in own.settings]
            yield piece, (own.value(outcome, found).T for outcome in own.outcomes)

    def summaries(self, effect: Effect, summary: Summary) -> NDArray:
        """Each row's, with no draws kept."""
        result = np.empty((len(effect.outcomes), 3, effect.size))
        for piece, values in self._blocks(effect):
            result[..., piece] = [summary(own) for own in values]
        return result

    def averages(self, effect: Effect, weights: sparse.csr_array) -> list[NDArray]:
        """By average and draw."""
        shape = weights.shape[1], self.draws.size
        totals = blocks.allocate(len(effect.outcomes), shape, TOO_MANY)
        for piece, values in self._blocks(effect):
            groups = np.unique(weights[piece].indices)
            own_weights = weights[piece][:, groups].T
            for total, own in zip(totals, values, strict=True):
                total[groups] += own_weights @ own
        return totals
