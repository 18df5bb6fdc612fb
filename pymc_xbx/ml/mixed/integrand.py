"""The joint log-density of the responses and the standard normal effects, and its mode.

Derivatives beyond the first come from differences of the law's own score, so any law will do.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.ml.mixed.factors import FactorRows
from pymc_xbx.ml.mixed.precision import Precision

_DIFFERENCE = 2e-3
_SETTLED, _LONGEST_STRIDE = 1e-6, 3.0
_MOST_STEPS, _MOST_HALVINGS = 100, 12


class Local(NamedTuple):
    """The rows' log-likelihoods and derivatives. The first axis of those is over all predictors,
    any further ones over the predictors with effects, and the last over the rows."""

    values: NDArray
    scores: NDArray
    curvatures: NDArray  # minus the second derivatives
    thirds: NDArray


class Peak(NamedTuple):
    scores: NDArray  # the standard normal effects there
    local: Local
    precision: Precision


class Layout:
    """Which effects each row has. Those of the largest factor come first."""

    def __init__(self, factors: list[FactorRows]) -> None:
        self.factors, places, self.size = factors, [], 0
        for factor in factors:
            width = len(factor.owners)
            places.append(self.size + width * factor.index[:, None] + np.arange(width))
            self.size += width * len(factor.law.groups)
        self.places, first = np.hstack(places), factors[0]
        rows, self.shape = len(first.index), (len(first.law.groups), len(first.owners))
        self.members = sparse.csr_array(
            (np.ones(rows), (first.index, np.arange(rows))), (self.shape[0], rows)
        )
        owners = np.concatenate([factor.owners for factor in factors])
        self.random = np.unique(owners)  # the predictors that have effects
        columns = np.hstack([factor.columns for factor in factors])
        self.columns = (owners == self.random[:, None])[:, None, :] * columns
        # The groups of a single factor climb to their modes apart.
        is_single = len(factors) == 1
        self.climber_of_row = first.index * is_single
        self.climber_of_effect = np.arange(self.size) // self.shape[1] * is_single

    def by_group(self, values: NDArray) -> NDArray:
        """Sums over the rows of each group of the first factor."""
        return (self.members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def precision(self, parts: NDArray) -> Precision:
        width, split = self.shape[1], self.shape[0] * self.shape[1]
        blocks = self.by_group(parts[:, :width, :width]) + np.eye(width)
        if len(self.factors) == 1:
            return Precision(blocks, None)
        rows, columns = np.broadcast_arrays(
            self.places[:, :, None], self.places[:, None, width:] - split
        )
        shape = self.size, self.size - split
        rest = sparse.csr_array(
            (parts[:, :, width:].ravel(), (rows.ravel(), columns.ravel())), shape
        )
        return Precision(blocks, rest + sparse.eye_array(*shape, k=-split, format="csr"))


class Integrand:
    """At one value of the parameters. ``root`` is that of the covariance of a row's effects."""

    def __init__(
        self, likelihood: Likelihood, layout: Layout, etas: list[NDArray] | NDArray, root: NDArray
    ) -> None:
        self.likelihood, self.layout, self.etas = likelihood, layout, np.array(etas)
        self.loadings = layout.columns @ root  # by predictor with effects, row and normal effect
        self.units = np.array(likelihood.units)[layout.random]

    def shifts(self, effects: NDArray) -> NDArray:
        """What standard normal effects add to the predictors that have any."""
        return np.einsum("rnk,nk->rn", self.loadings, effects[self.layout.places])

    def pulled(self, slopes: NDArray) -> NDArray:
        """A gradient in those predictors, as one in the effects."""
        by_row = np.einsum("rnk,rn->nk", self.loadings, slopes)
        return np.bincount(self.layout.places.ravel(), by_row.ravel(), self.layout.size)

    def at_shifts(self, shifts: NDArray) -> tuple[NDArray, NDArray]:
        """Values by point and row, and scores by predictor too, for shifts that are the same."""
        etas = np.repeat(self.etas[:, None], shifts.shape[1], axis=1)
        etas[self.layout.random] += shifts
        values, scores = self.likelihood.by_row(list(etas.reshape(len(etas), -1)))
        return values.reshape(etas.shape[1:]), np.reshape(scores, etas.shape)

    def local(self, effects: NDArray) -> Local:
        """The predictors may hold several copies of the rows, side by side."""
        count, steps = len(self.units), _DIFFERENCE * self.units
        pairs, axes = list(itertools.combinations(range(count), 2)), np.diag(steps)
        moves = np.array([*axes, *(axes[r] + axes[s] for r, s in pairs)])
        moves = np.vstack([np.zeros(count), moves, -moves]).T[:, :, None]
        shifts = np.tile(self.shifts(effects), self.etas.shape[1] // len(self.layout.places))
        values, scores = self.at_shifts(shifts[:, None] + moves)
        here, (above, below) = scores[:, :1], np.split(scores[:, 1:], 2, axis=1)
        with np.errstate(all="ignore"):
            bends, thirds = (
                above + below - 2 * here,
                np.empty((len(scores), count, count, values.shape[1])),
            )
            thirds[:, range(count), range(count)] = bends[:, :count]
            for k, (r, s) in enumerate(pairs, count):
                thirds[:, r, s] = thirds[:, s, r] = (bends[:, k] - bends[:, r] - bends[:, s]) / 2
            curvatures = (below - above)[:, :count] / (2 * steps[:, None])
        is_sound = np.isfinite(values).all(axis=0) & np.isfinite(scores).all(axis=(0, 1))
        heights = np.where(is_sound, values[0], -np.inf)
        return Local(heights, here[:, 0], curvatures, thirds / np.outer(steps, steps)[..., None])

    def _heights(self, effects: NDArray, local: Local) -> NDArray:
        layout = self.layout
        priors = np.bincount(layout.climber_of_effect, effects**2 / 2)
        return np.bincount(layout.climber_of_row, local.values, len(priors)) - priors

    def peak(self, effects: NDArray) -> Peak | None:
        """By Newton's method from these effects, or None if the likelihood there is zero."""
        layout, local = self.layout, self.local(effects)
        heights = self._heights(effects, local)
        if not np.isfinite(heights).all():
            return None
        for turn in range(_MOST_STEPS + 1):
            curvatures = local.curvatures[layout.random]
            weighted = np.einsum(
                "rsn,snk->rnk", (curvatures + curvatures.swapaxes(0, 1)) / 2, self.loadings
            )
            parts = np.einsum("rnk,rnl->nkl", self.loadings, weighted)
            precision = layout.precision(parts)
            step = precision.solve(self.pulled(local.scores[layout.random]) - effects)
            if np.abs(step).max() < _SETTLED or turn == _MOST_STEPS:
                break
            strides = np.full(len(heights), _LONGEST_STRIDE)
            np.maximum.at(
                strides,
                layout.climber_of_row,
                np.abs(self.shifts(step) / self.units[:, None]).max(axis=0),
            )
            lengths = _LONGEST_STRIDE / strides
            for halving in range(_MOST_HALVINGS + 1):
                trial = effects + lengths[layout.climber_of_effect] * step
                there = self.local(trial)
                reached = self._heights(trial, there)
                is_worse = ~(reached > heights - 1e-7 - 1e-9 * np.abs(heights))
                if not is_worse.any():
                    break
                lengths[is_worse] *= 0.3 if halving < _MOST_HALVINGS - 1 else 0
            if np.abs(trial - effects).max() < _SETTLED / 10:
                break
            effects, local, heights = trial, there, reached
        return Peak(effects, local, precision)
