"""The integral over the group effects around their peak, and its exact gradient.

A Gauss-Hermite rule is laid over the integrand's peak, with that peak's curvature. With one node it
is Laplace's approximation. The gradient allows for how the peak and its curvature move.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.ml.mixed.integrand import Integrand, Peak
from pymc_xbx.ml.mixed.precision import Precision
from pymc_xbx.numerics.quadrature.hermite import rule

_BLOCK = 2**16


class Conditional(NamedTuple):
    """The normal law that stands for that of the standard normal effects, given the data."""

    means: NDArray
    precision: Precision


class Evaluation(NamedTuple):
    value: float
    by_row: NDArray  # the gradient in each linear predictor
    in_roots: list[NDArray]  # and in the diagonal blocks of the root of a row's effects' covariance
    modes: NDArray  # of the standard normal effects
    conditional: Callable[[], Conditional]


def precisions(covariances: NDArray) -> NDArray:
    """A rule that has all its weight on one node shows no spread."""
    return np.linalg.inv(covariances + 1e-12 * np.eye(covariances.shape[-1]))


class _Integral(NamedTuple):
    """Its logarithm, and what the gradient needs of the means over the nodes."""

    value: float
    scores: NDArray  # by predictor and row
    effects: NDArray
    moments: NDArray  # of the score times the effects: by predictor with effects, row and effect
    covariances: NDArray  # by row: minus twice the gradient in the precision
    spreads: NDArray | None = None  # by group: the covariance of its effects over the nodes


def _laplace(integrand: Integrand, peak: Peak) -> _Integral:
    layout, scores = integrand.layout, peak.local.scores
    return _Integral(
        peak.local.values.sum() - peak.scores @ peak.scores / 2 + peak.precision.log_volume,
        scores,
        peak.scores,
        scores[layout.random, :, None] * peak.scores[layout.places],
        peak.precision.covariances(layout.places),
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
        roots @ (squares.reshape(roots.shape) - means[:, :, None] * means[:, None]) @ roots.mT,
    )


def evaluate(integrand: Integrand, peak: Peak, order: int) -> Evaluation:
    """More than one node is for a single factor."""
    layout = integrand.layout
    whole = _laplace(integrand, peak) if order == 1 else _quadrature(integrand, peak, order)
    local, random, loadings = peak.local, layout.random, integrand.loadings
    spread = np.einsum("rnk,nkl->rnl", loadings, whole.covariances)
    bending = (
        np.einsum("prsn,rsn->pn", local.thirds, np.einsum("rnl,snl->rsn", spread, loadings)) / 2
    )
    # What a move of the mode is worth, as the change in the effects' gradient that causes it.
    worth = peak.precision.solve(integrand.pulled((bending + whole.scores)[random]) - whole.effects)
    indirect = bending - np.einsum("prn,rn->pn", local.curvatures, integrand.shifts(worth))
    in_loadings = (
        whole.moments
        + indirect[random, :, None] * peak.scores[layout.places]
        + local.scores[random, :, None] * worth[layout.places]
        - np.einsum("rsn,snk->rnk", local.curvatures[random], spread)
    )

    def conditional() -> Conditional:
        if whole.spreads is None:
            return Conditional(peak.scores, peak.precision)
        return Conditional(whole.effects, Precision(precisions(whole.spreads), None))

    in_root = np.sum(layout.columns.mT @ in_loadings, axis=0)
    return Evaluation(whole.value, whole.scores + indirect, [in_root], peak.scores, conditional)
