"""The joint log-density of the responses and the standard effects, and its mode.

Derivatives beyond the first come from differences of the law's own score, so any law will do.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.latent.layout import Layout
from pymc_xbx.latent.precision import Precision

_DIFFERENCE = 2e-3
_LONGEST_STRIDE, _SHORTEST_STEP = 3.0, 1e-6
_MOST_STEPS, _MOST_HALVINGS = 100, 12


class Responses(Protocol):
    units: list[float]  # an ordinary size of each linear predictor

    def by_row(self, etas: list[NDArray]) -> tuple[NDArray, list[NDArray]]:
        """The log-likelihoods and their derivatives, for predictors with the rows as last axis."""


class Local(NamedTuple):
    """The rows' log-likelihoods and derivatives. The first axis of those is over all predictors,
    any further ones over the predictors with effects, and the last over the rows."""

    values: NDArray
    scores: NDArray
    curvatures: NDArray  # minus the second derivatives
    thirds: NDArray


class Peak(NamedTuple):
    scores: NDArray  # the standard effects there
    local: Local
    precision: Precision
    step: NDArray  # the next one of Newton's method, which was too short to take


def stencil(units: NDArray) -> tuple[NDArray, NDArray]:
    """A step for each predictor, and moves by predictor and point: none, forward, and back."""
    steps = _DIFFERENCE * units
    axes = np.diag(steps)
    moves = np.array([*axes, *(a + b for a, b in itertools.combinations(axes, 2))])
    return steps, np.vstack([0 * steps, moves, -moves]).T


def differences(values: NDArray, steps: NDArray) -> tuple[NDArray, NDArray]:
    """First and second derivatives, from values whose first axis is over the `stencil`."""
    count, here, half = len(steps), values[:1], (len(values) + 1) // 2
    above, below = values[1:half], values[half:]
    along = np.expand_dims(steps, tuple(range(1, values.ndim)))
    with np.errstate(all="ignore"):
        bends, seconds = above + below - 2 * here, np.empty((count, count, *values.shape[1:]))
        seconds[range(count), range(count)] = bends[:count]
        for k, (r, s) in enumerate(itertools.combinations(range(count), 2), count):
            seconds[r, s] = seconds[s, r] = (bends[k] - bends[r] - bends[s]) / 2
        return (above - below)[:count] / (2 * along), seconds / (along * along[:, None])


def local_at(responses: Responses, etas: Sequence[NDArray], random: NDArray) -> Local:
    """With derivatives in the predictors ``random``. Copies of the rows may lead their axes."""
    steps, moves = stencil(np.array(responses.units)[random])
    moved, axes = list(etas), tuple(range(1, 1 + max(x.ndim for x in etas)))
    for k, move in zip(random, moves, strict=True):
        moved[k] = etas[k] + np.expand_dims(move, axes)
    values, by_predictor = responses.by_row(moved)
    scores = np.stack(by_predictor, axis=1)
    slopes, thirds = differences(scores, steps)
    is_sound = np.isfinite(values).all(axis=0) & np.isfinite(scores).all(axis=(0, 1))
    heights = np.where(is_sound, values[0], -np.inf)
    return Local(heights, scores[0], -slopes.swapaxes(0, 1), np.moveaxis(thirds, 2, 0))


class Integrand:
    """At one value of the parameters. ``prior`` has the precision's entries at the links."""

    def __init__(
        self,
        responses: Responses,
        layout: Layout,
        etas: Sequence[NDArray],
        loadings: NDArray,
        prior: NDArray,
    ) -> None:
        self.responses, self.layout, self.etas = responses, layout, list(etas)
        self.loadings, self.prior = loadings, prior
        self.units = np.array(responses.units)[layout.random]

    def shaped(self, scores: NDArray) -> NDArray:
        """The standard effects that have these normal scores, along the last axis."""
        return scores

    def shifts(self, scores: NDArray) -> NDArray:
        return self.layout.shifts(self.loadings, self.shaped(scores))

    def shifts_at(self, points: NDArray) -> NDArray:
        """By predictor, point and row. The layout must have no basis."""
        return np.einsum("rnk,pnk->rpn", self.loadings, self.shaped(points)[:, self.layout.places])

    def by_row(self, shifts: NDArray) -> tuple[NDArray, NDArray]:
        """The log-likelihoods by point and row, and their slopes in each predictor."""
        values, by_predictor = self.responses.by_row(self.moved(shifts))
        slopes = np.array(by_predictor)
        is_sound = np.isfinite(values) & np.isfinite(slopes).all(axis=0)
        return np.where(is_sound, values, -np.inf), np.where(is_sound, slopes, 0)

    def pulled(self, slopes: NDArray) -> NDArray:
        return self.layout.pulled(self.loadings, slopes)

    def moved(self, shifts: NDArray) -> list[NDArray]:
        """All linear predictors, given the shifts of those that have effects."""
        etas = list(self.etas)
        for k, shift in zip(self.layout.random, shifts, strict=True):
            etas[k] = etas[k] + shift
        return etas

    def local(self, effects: NDArray) -> Local:
        return local_at(self.responses, self.moved(self.shifts(effects)), self.layout.random)

    def tangent(self, effects: NDArray) -> NDArray:
        """The loadings near these effects."""
        return self.loadings

    def heights(self, effects: NDArray, values: NDArray) -> NDArray:
        """By unit, given the rows' log-likelihoods."""
        return self.layout.by_unit(
            values, -effects * self.layout.prior_pull(self.prior, effects) / 2
        )

    def has_settled(self, step: NDArray, precision: Precision) -> bool:
        return bool(np.abs(step).max() < _SHORTEST_STEP)

    def peak(self, effects: NDArray) -> Peak | None:
        """By Newton's method from these effects, or None if the likelihood there is zero."""
        layout, local = self.layout, self.local(effects)
        heights = self.heights(effects, local.values)
        if not np.isfinite(heights).all():
            return None
        for turn in range(_MOST_STEPS + 1):
            loadings = self.tangent(effects)
            curvature = layout.curvature(loadings, local.curvatures[layout.random], self.prior)
            precision = Precision(layout.sparsity, curvature)
            gradient = layout.pulled(loadings, local.scores[layout.random])
            step = precision.solve(gradient - layout.prior_pull(self.prior, effects))
            if self.has_settled(step, precision) or turn == _MOST_STEPS:
                break
            strides = np.full(len(heights), _LONGEST_STRIDE)
            moves = np.abs(layout.shifts(loadings, step) / self.units[:, None]).max(axis=0)
            if moves.max() > _LONGEST_STRIDE:
                np.maximum.at(strides, layout.unit_of_row, moves)
            lengths = _LONGEST_STRIDE / strides
            for halving in range(_MOST_HALVINGS + 1):
                trial = effects + lengths[layout.unit_of_effect] * step
                there = self.local(trial)
                reached = self.heights(trial, there.values)
                is_worse = ~(reached > heights - 1e-7 - 1e-9 * np.abs(heights))
                if not is_worse.any():
                    break
                lengths[is_worse] *= 0.3 if halving < _MOST_HALVINGS - 1 else 0
            if np.abs(trial - effects).max() < _SHORTEST_STEP / 10:
                step = trial - effects
                break
            effects, local, heights = trial, there, reached
        return Peak(effects, local, precision, step)
