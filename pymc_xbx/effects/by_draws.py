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
from pymc_xbx.design.rows import ROWS
from pymc_xbx.design.terms import SAMPLES, Draws
from pymc_xbx.effects.effect import Effect


@dataclass(frozen=True)
class Sampled:
    """Results are arrays by outcome, then estimate, lower and upper end, then row or group."""

    design: Design
    draws: Draws
    first_is_estimate: bool  # and not a draw
    prob: float
    use_hdi: bool
    progressbar: bool

    def _blocks(self, effect: Effect) -> Iterator[tuple[slice, Iterator[NDArray]]]:
        step = blocks.BLOCK // max(self.draws.size, 8)
        for piece in blocks.pieces(effect.size, step, effect.name, self.progressbar):
            own = effect.take(piece)
            found = [own.quantity(self.design.law(self.draws, rows)) for rows in own.settings]
            yield piece, (own.value(outcome, found) for outcome in own.outcomes)

    def _summary(self, values: NDArray) -> NDArray:
        estimate = values[0] if self.first_is_estimate else values.mean(axis=0)
        values = values[int(self.first_is_estimate) :]
        ends: Any
        if self.use_hdi:
            ends = _compat.hdi(xr.DataArray(values[None], dims=(*SAMPLES, ROWS)), self.prob)
        else:
            ends = np.quantile(values, [(1 - self.prob) / 2, (1 + self.prob) / 2], axis=0)
        return np.array([estimate, *ends])

    def of_rows(self, effect: Effect) -> NDArray:
        result = np.empty((len(effect.outcomes), 3, effect.size))
        for piece, values in self._blocks(effect):
            result[..., piece] = [self._summary(own) for own in values]
        return result

    def of_averages(self, effect: Effect, weights: sparse.csr_array) -> NDArray:
        totals = blocks.allocate(
            len(effect.outcomes),
            (weights.shape[1], self.draws.size),
            "Average by fewer groups, or thin the posterior with draws=.",
        )
        for piece, values in self._blocks(effect):
            groups = np.unique(weights[piece].indices)
            own_weights = weights[piece][:, groups].T
            for total, own in zip(totals, values, strict=True):
                total[groups] += own_weights @ own.T
        step = blocks.BLOCK // self.draws.size
        parts = list(blocks.pieces(weights.shape[1], step, "intervals", progressbar=False))
        return np.array([np.hstack([self._summary(x[part].T) for part in parts]) for x in totals])
