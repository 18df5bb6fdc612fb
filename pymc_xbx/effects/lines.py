"""Estimates that are normal on a scale which keeps them within their limits."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.design import blocks
from pymc_xbx.effects.effect import Range
from pymc_xbx.effects.summaries import Summary, two_sided
from pymc_xbx.fitted.estimate import Curve, knot_weights

_TINY = 1e-300


@dataclass(frozen=True)
class Scale:
    """The logit's between two limits, the logarithm's above one, and otherwise the plain one."""

    limits: Range

    def to(self, x: NDArray) -> NDArray:
        low, high = self.limits
        if np.isinf(low):
            return x
        above = np.log(np.maximum(x - low, _TINY))
        return above if np.isinf(high) else above - np.log(np.maximum(high - x, _TINY))

    def back(self, t: NDArray) -> NDArray:
        low, high = self.limits
        if np.isinf(low):
            return t
        if np.isinf(high):
            return low + np.exp(np.minimum(t, 700))
        return np.minimum(low + (high - low) * special.expit(t), high)

    def slope(self, x: NDArray) -> NDArray:
        """Zero on a limit, where nothing moves."""
        low, high = self.limits
        if np.isinf(low):
            return np.ones(len(x))
        above, below = x - low, high - x
        inverses = 1 / np.maximum(above, _TINY) + 1 / np.maximum(below, _TINY)
        return np.where((above > _TINY) & (below > 0), inverses, 0.0)


@dataclass(frozen=True)
class Lines:
    """Estimates as functions of independent standard normal variables."""

    scale: Scale
    estimate: NDArray
    slopes: NDArray  # by estimate and variable, on that scale
    curves: list[tuple[Curve, NDArray]]  # each with the values by estimate and point

    @classmethod
    def from_steps(cls, scale: Scale, values: NDArray, steps: NDArray) -> "Lines":
        """Given the values by estimate and point of `Estimate._steps`."""
        estimate, (above, below) = values[:, 0], np.split(values[:, 1:], 2, axis=1)
        slopes = (above - below) / (2 * steps) * scale.slope(estimate)[:, None]
        return cls(scale, estimate, slopes, [])

    def _take(self, piece: slice) -> "Lines":
        curves = [(curve, values[piece]) for curve, values in self.curves]
        return replace(
            self, estimate=self.estimate[piece], slopes=self.slopes[piece], curves=curves
        )

    def values(self, normals: NDArray) -> NDArray:
        """Each estimate, and then its draws. The normals are by variable and draw."""
        start = self.scale.to(self.estimate)[:, None]
        total = start + self.slopes @ normals
        for curve, values in self.curves:
            weights = knot_weights(curve.scores, curve.loadings @ normals)
            total += self.scale.to(values @ weights.T) - start
        return np.column_stack([self.estimate, self.scale.back(total)])

    def summary(self, summary: Summary, normals: NDArray) -> NDArray:
        """By column and estimate. Without curves it needs no draws."""
        if self.curves:
            step = blocks.BLOCK // normals.shape[1]
            pieces = blocks.pieces(len(self.estimate), step, "", progressbar=False)
            return np.hstack([summary(self._take(x).values(normals)) for x in pieces])
        centre, spread = self.scale.to(self.estimate), np.linalg.norm(self.slopes, axis=1)
        half = special.ndtri((1 + summary.prob) / 2) * spread
        ends = np.where(
            spread > 0, self.scale.back(centre + np.outer([-1, 1], half)), self.estimate
        )
        error = spread / np.maximum(self.scale.slope(self.estimate), _TINY)
        if summary.kind != "ratio":
            return np.array([self.estimate, *ends, error, two_sided(self.estimate, error)])
        distance = centre - self.scale.to(np.ones(1))
        p = two_sided(distance, spread)
        chance = np.where(distance > 0, 1 - p / 2, p / 2 * (spread > 0))
        return np.array([self.estimate, *ends, chance, error, p])
