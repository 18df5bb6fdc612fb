"""An effect's estimate and interval from draws, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.design import blocks
from pymc_xbx.design.model import Spec
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import Draws
from pymc_xbx.effects.effect import Effect
from pymc_xbx.effects.summaries import Summary

TOO_MANY = "Average by fewer groups, or thin the posterior with draws=."


@dataclass(frozen=True)
class Sampled:
    """Results are arrays by outcome first."""

    spec: Spec
    draws: Draws
    progressbar: bool
    fitted: (
        Draws  # of the fit itself. An estimate leads the draws, and has its effects' uncertainty
    )

    def _quantity(self, effect: Effect, rows: Rows) -> NDArray:
        values = effect.quantity(self.spec.law(self.draws, rows))
        if not self.spec.uncertain(self.fitted, rows):
            return values
        return np.vstack([effect.quantity(self.spec.law(self.fitted, rows)), values[1:]])

    def _blocks(self, effect: Effect) -> Iterator[tuple[slice, Iterator[NDArray]]]:
        step = blocks.BLOCK // max(self.draws.size, 8)
        step //= 8 if effect.settings[0].is_averaged else 1
        for piece in blocks.pieces(effect.size, step, effect.name, self.progressbar):
            own = effect.take(piece)
            found = [self._quantity(own, rows) for rows in own.settings]
            yield piece, (own.value(outcome, found).T for outcome in own.outcomes)

    def summaries(self, effect: Effect, summary: Summary) -> NDArray:
        """Each row's, with no draws kept."""
        result = np.empty((len(effect.outcomes), len(summary.columns), effect.size))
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
