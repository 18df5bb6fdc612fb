"""An effect's estimate and interval from draws, a block of rows at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.design import blocks
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Spec
from pymc_xbx.design.rows import Rows, stacked
from pymc_xbx.effects.effect import Effect
from pymc_xbx.effects.summaries import Summary
from pymc_xbx.effects.tabulated import tabulated

TOO_MANY = "Average by fewer groups, or thin the posterior with draws=."


@dataclass(frozen=True)
class Sampled:
    """Results are arrays by outcome first."""

    spec: Spec
    draws: Draws
    progressbar: bool
    # Those of the fit itself. An estimate leads the draws, and has its effects' uncertainty.
    fitted: Draws
    are_steps: bool = False  # whether the draws are small steps around an estimate

    def _blocks(self, effect: Effect) -> Iterator[tuple[slice, Iterator[NDArray]]]:
        spec, draws, quantity = self.spec, self.draws, effect.quantity
        quick = tabulated(spec, draws, effect.settings, quantity, self.are_steps)

        def at(rows: Rows) -> NDArray:
            values = quick(rows) if quick else quantity(spec.law(draws, rows))
            if not spec.uncertain(self.fitted, rows):
                return values
            return np.vstack([quantity(spec.law(self.fitted, rows)), values[1:]])

        step = blocks.BLOCK // max(draws.size, 8)
        step //= 8 if effect.settings[0].is_averaged and not quick else 1
        step //= len(effect.settings)
        for piece in blocks.pieces(effect.size, step, effect.name, self.progressbar):
            own = effect.take(piece)
            found = np.split(at(stacked(own.settings)), len(own.settings), axis=1)
            yield piece, (own.value(outcome, found).T for outcome in own.outcomes)

    def summaries(self, effect: Effect, summary: Summary) -> NDArray:
        """Each row's, with no draws kept."""
        result = np.empty((len(effect.outcomes), len(summary.columns), effect.size))
        for piece, values in self._blocks(effect):
            size = piece.stop - piece.start
            step = blocks.BLOCK // (size * self.draws.size)
            for some in blocks.pieces(len(result), step, "", progressbar=False):
                numbers = summary(np.vstack(list(itertools.islice(values, some.stop - some.start))))
                result[some, :, piece] = numbers.reshape(len(numbers), -1, size).swapaxes(0, 1)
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
