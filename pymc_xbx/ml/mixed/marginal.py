"""The likelihood with the group effects integrated out, and its exact gradient.

A Gauss-Hermite rule is laid over the integrand's peak, with that peak's curvature. With one node it
is Laplace's approximation. The gradient allows for how the peak and its curvature move.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.ml.mixed.factors import FactorRows, effects_of, split_entries
from pymc_xbx.ml.mixed.integrand import Integrand, Layout, Peak
from pymc_xbx.numerics.quadrature.hermite import rule

_BLOCK = 2**16
_DIFFERENCE, _SMALL_DIFFERENCE = 1e-3, 5e-4
_WEAK = 1e-3  # of the largest curvature


class _Integral(NamedTuple):
    """Its logarithm, and what the gradient needs of the means over the nodes."""

    value: float
    scores: NDArray  # by predictor and row
    effects: NDArray
    moments: NDArray  # of the score times the effects: by predictor with effects, row and effect
    covariances: NDArray  # by row: minus twice the gradient in the precision


def _laplace(integrand: Integrand, peak: Peak) -> _Integral:
    layout, scores = integrand.layout, peak.local.scores
    return _Integral(
        peak.local.values.sum() - peak.scores @ peak.scores / 2 + peak.precision.log_volume,
        scores,
        peak.scores,
        scores[layout.random, :, None] * peak.scores[layout.places],
        peak.precision.covariances(layout.places, peak.parts, layout.members),
    )


def _quadrature(integrand: Integrand, peak: Peak, order: int) -> _Integral:
    """For a single factor. The sums are kept over each group's highest term so far."""
    layout, roots = integrand.layout, peak.precision.roots
    (groups, width), index = layout.shape, layout.factors[0].index
    centres, (nodes, log_weights) = peak.scores.reshape(layout.shape), rule(order, width)
    reaches = np.einsum("rnk,nkl->rnl", integrand.loadings, roots[index])  # of a unit of a node
    shifts, step = integrand.shifts(peak.scores), max(_BLOCK // len(index), 1)
    top = layout.by_group(peak.local.values) - (centres**2).sum(axis=1) / 2 - 50
    scores, by_node = np.zeros(peak.local.scores.shape), np.zeros(reaches.shape)
    terms = np.zeros((groups, 1 + width + width**2))  # and those times the node, and its square
    for start in range(0, len(nodes), step):
        x = nodes[start : start + step]
        values, slopes = integrand.at_shifts(shifts[:, None] + x @ reaches.mT)
        is_sound = np.isfinite(values) & np.isfinite(slopes).all(axis=0)
        logs = (
            layout.by_group(np.where(is_sound, values, -np.inf).T)
            + log_weights[start : start + step]
        )
        logs -= ((centres[..., None] + roots @ x.T) ** 2).sum(axis=1) / 2
        fading = np.exp(top - (top := np.maximum(top, logs.max(axis=1))))
        weights = np.exp(logs - top[:, None])
        slopes = np.where(is_sound, slopes, 0) * weights[index].T
        powers = np.column_stack(
            [np.ones(len(x)), x, (x[:, :, None] * x[:, None]).reshape(len(x), -1)]
        )
        terms = terms * fading[:, None] + weights @ powers
        scores = scores * fading[index] + slopes.sum(axis=1)
        by_node = by_node * fading[index, None] + slopes[layout.random].mT @ x
    totals = terms[:, 0]
    scores, by_node = scores / totals[index], by_node / totals[index, None]
    means, squares = np.split(terms[:, 1:] / totals[:, None], [width], axis=1)
    # The mean of each node times the integrand's gradient there, in the nodes' coordinates.
    slack = layout.by_group(np.einsum("rnk,rnl->nkl", by_node, reaches))
    slack -= (
        means[:, :, None] * centres[:, None] + squares.reshape(roots.shape) @ roots.mT
    ) @ roots
    middle = np.eye(width) + np.tril(slack) + np.tril(slack, -1).mT
    return _Integral(
        float(np.sum(top + np.log(totals))) + peak.precision.log_volume,
        scores,
        (centres + (roots @ means[..., None])[..., 0]).ravel(),
        scores[layout.random, :, None] * centres[index]
        + np.einsum("rnl,nkl->rnk", by_node, roots[index]),
        (roots @ middle @ roots.mT)[index],
    )


class Marginal(Likelihood):
    """Its coordinates are those of the rows' likelihood, then the factors' free entries."""

    tolerance = 1e-7

    def __init__(self, conditional: Likelihood, factors: list[FactorRows]) -> None:
        vars(self).update(vars(conditional))
        self.weights, self.weight_unit = self.weights * self.weight_unit, 1.0
        self.layout, self.laws = Layout(factors), [factor.law for factor in factors]
        self.common = len(self.to_coefficients)
        count = sum(len(law.entries[0]) for law in self.laws)
        self.to_coefficients = linalg.block_diag(self.to_coefficients, np.eye(count))
        self.nodes = 1
        # Each search for the mode starts from that of the highest point so far.
        self._start, self._highest = np.zeros(self.layout.size), -np.inf
        self._last: tuple[NDArray, Peak] | None = None
        self._curved: tuple[tuple, NDArray, NDArray] | None = None

    def peak(self, theta: NDArray) -> tuple[Integrand, Peak | None]:
        entries = split_entries(self.laws, theta)
        root = linalg.block_diag(*(law.root(x) for law, x in zip(self.laws, entries, strict=True)))
        integrand = Integrand(self, self.layout, self.etas(theta), root)
        if self._last is not None and np.array_equal(self._last[0], theta):
            return integrand, self._last[1]
        peak = integrand.peak(self._start) or integrand.peak(0 * self._start)
        self._last = None if peak is None else (theta.copy(), peak)
        return integrand, peak

    def covariances(self, peak: Peak) -> list[NDArray]:
        """For each factor, those of each group's standard normal effects, given its rows."""
        layout, first, parts = self.layout, 0, []
        by_row = peak.precision.covariances(layout.places, peak.parts, layout.members)
        for factor in layout.factors:
            places = slice(first, first := first + len(factor.owners))
            parts.append(np.tile(np.eye(len(factor.owners)), (len(factor.law.groups), 1, 1)))
            parts[-1][factor.index] = by_row[:, places, places]
        return parts

    def set_nodes(self, nodes: int) -> None:
        self.nodes, self._highest = nodes, -np.inf

    def evaluate(self, theta: NDArray) -> tuple[float, NDArray]:
        (integrand, peak), layout = self.peak(theta), self.layout
        if peak is None:
            return -np.inf, np.zeros(len(theta))
        with np.errstate(all="ignore"):
            whole = (
                _laplace(integrand, peak)
                if self.nodes == 1
                else _quadrature(integrand, peak, self.nodes)
            )
        if whole.value > self._highest:
            self._start, self._highest = peak.scores, whole.value
        local, random, loadings = peak.local, layout.random, integrand.loadings
        spread = np.einsum("rnk,nkl->rnl", loadings, whole.covariances)
        bending = (
            np.einsum("prsn,rsn->pn", local.thirds, np.einsum("rnl,snl->rsn", spread, loadings)) / 2
        )
        # What a move of the mode is worth, as the change in the effects' gradient that causes it.
        worth = peak.precision.solve(
            integrand.pulled((bending + whole.scores)[random]) - whole.effects
        )
        indirect = bending - np.einsum("prn,rn->pn", local.curvatures, integrand.shifts(worth))
        in_loadings = (
            whole.moments
            + indirect[random, :, None] * peak.scores[layout.places]
            + local.scores[random, :, None] * worth[layout.places]
            - np.einsum("rsn,snk->rnk", local.curvatures[random], spread)
        )
        in_root, first = np.sum(layout.columns.mT @ in_loadings, axis=0), 0
        gradient = [self.bases[k].T @ (whole.scores[k] + indirect[k]) for k in self.free]
        for law in self.laws:
            places = slice(first, first := first + len(law.effects))
            gradient.append((law.basis.T @ in_root[places, places])[law.entries])
        slopes = np.concatenate(gradient)
        return whole.value if np.isfinite(whole.value + slopes.sum()) else -np.inf, slopes

    def _with_effects(self, theta: NDArray) -> NDArray:
        """The gradient, and then the modes of the effects."""
        gradient, peak = self.evaluate(theta)[1], self.peak(theta)[1]
        scores = np.full(self.layout.size, np.nan) if peak is None else peak.scores
        return np.concatenate([gradient, effects_of(self.laws, theta, scores)])

    def _central_difference(self, theta: NDArray, direction: NDArray) -> NDArray:
        step = _SMALL_DIFFERENCE * direction
        change = self._with_effects(theta + step) - self._with_effects(theta - step)
        return change / (2 * _SMALL_DIFFERENCE)

    def curved(self, theta: NDArray) -> tuple[NDArray, NDArray]:
        """The information, and the slopes of the effects' modes by effect and coordinate.

        One-sided differences are too rough for a small standard deviation, which bends the
        likelihood sharply, and for any direction that the data hardly determine.
        """
        key, size = (self.nodes, theta.tobytes()), len(theta)
        if self._curved is None or self._curved[0] != key:
            here, axes = self._with_effects(theta), np.eye(size)
            forward = (self._with_effects(theta + _DIFFERENCE * x) for x in axes[: self.common])
            slopes = [(there - here) / _DIFFERENCE for there in forward]
            slopes += [self._central_difference(theta, x) for x in axes[self.common :]]
            hessian, drift = np.split(np.array(slopes).T, [size])
            information = -(hessian + hessian.T) / 2
            sizes, directions = np.linalg.eigh(np.nan_to_num(information))
            for x in directions.T[np.abs(sizes) < _WEAK * sizes[-1]]:
                error = -self._central_difference(theta, x)[:size] - information @ x
                information += np.outer(error, x) + np.outer(x, error - (error @ x) * x)
            self._curved = key, information, drift
        return self._curved[1:]

    def information(self, theta: NDArray) -> NDArray:
        return self.curved(theta)[0]

    def stride(self, step: NDArray) -> float:
        return max(super().stride(step), 3 * np.abs(step[self.common :]).max())
