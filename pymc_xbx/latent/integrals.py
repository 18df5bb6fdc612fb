"""The integral over the group effects around their peak, and its exact gradient.

A Gauss-Hermite rule is laid over the integrand's peak, with that peak's curvature. With one node it
is Laplace's approximation. The gradient allows for how the peak and its curvature move.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.roots import Blocks
from pymc_xbx.latent.integrand import Integrand, Peak
from pymc_xbx.latent.layout import Layout
from pymc_xbx.latent.precision import Precision
from pymc_xbx.latent.quadrature import Terms


class Conditional(NamedTuple):
    """The normal law that stands for that of the standard effects, given the data."""

    means: NDArray
    precision: Precision


class Gradient(NamedTuple):
    by_row: NDArray  # in each linear predictor
    in_loadings: list[tuple[Layout, NDArray]]  # for layouts that have all the effects, in order
    in_prior: NDArray  # in the entries of the prior's precision


class Evaluation(NamedTuple):
    """It leaves out the log-determinant of the prior's precision."""

    value: float
    gradient: Gradient
    modes: NDArray  # of the standard effects
    conditional: Callable[[], Conditional]
    missed: Callable[[], float] = lambda: 0.0  # what the value lacks, if the rule can tell


def roots_of(precision: Precision) -> NDArray:
    """For a single factor: by group, the root of the covariance of its effects."""
    assert isinstance(precision.root, Blocks)
    return precision.root.roots


def in_prior(layout: Layout, precision: Precision, modes: NDArray, worth: NDArray) -> NDArray:
    """The gradient of Laplace's approximation in the prior's entries."""
    first, second = layout.links
    moments = precision.covariances(first, second) + modes[first] * modes[second]
    return -moments / 2 - worth[first] * modes[second]


def precisions(covariances: NDArray) -> NDArray:
    """A rule that has all its weight on one node shows no spread."""
    return np.linalg.inv(covariances + 1e-12 * np.eye(covariances.shape[-1]))


class _Integral(NamedTuple):
    """Its logarithm, and what the gradient needs of the means over the nodes."""

    value: float
    scores: NDArray  # by predictor and row
    effects: NDArray
    moments: NDArray  # of the score times the effects: by predictor with effects, row and effect
    spread: NDArray  # the loadings times minus twice the gradient in the precision
    spreads: NDArray | None = None  # by group: the covariance of its effects over the nodes


def _laplace(integrand: Integrand, peak: Peak) -> _Integral:
    layout, scores = integrand.layout, peak.local.scores
    return _Integral(
        integrand.heights(peak.scores, peak.local.values).sum() + peak.precision.log_volume,
        scores,
        peak.scores,
        scores[layout.random, :, None] * layout.of_rows(peak.scores),
        layout.spread(peak.precision, integrand.loadings),
    )


def _quadrature(integrand: Integrand, peak: Peak, terms: Iterable[Terms]) -> _Integral:
    """For a single factor. The sums are kept over each group's highest term so far."""
    layout, roots = integrand.layout, roots_of(peak.precision)
    (groups, width), index = layout.structures[0].shape, layout.effects[0].index
    centres, top = peak.scores.reshape(groups, width), np.full(groups, -1e300)
    reaches = np.einsum("rnk,nkl->rnl", integrand.loadings, roots[index])  # of a unit of a node
    scores, by_node = np.zeros(peak.local.scores.shape), np.zeros(reaches.shape)
    sums = np.zeros((groups, 1 + width + width**2))  # of the terms times 1, the node and its square
    for x, logs, slopes in terms:
        fading = np.exp(top - (top := np.maximum(top, logs.max(axis=1))))
        weights = np.exp(logs - top[:, None])
        slopes = slopes * weights[index].T
        powers = np.column_stack(
            [np.ones(len(x)), x, (x[:, :, None] * x[:, None]).reshape(len(x), -1)]
        )
        sums = sums * fading[:, None] + weights @ powers
        scores = scores * fading[index] + slopes.sum(axis=1)
        by_node = by_node * fading[index, None] + slopes[layout.random].mT @ x
    totals = sums[:, 0]
    scores, by_node = scores / totals[index], by_node / totals[index, None]
    means, squares = np.split(sums[:, 1:] / totals[:, None], [width], axis=1)
    # The mean of each node times the integrand's gradient there, in the nodes' coordinates.
    slack = layout.by_group(np.einsum("rnk,rnl->nkl", by_node, reaches))
    slack -= (
        means[:, :, None] * centres[:, None] + squares.reshape(roots.shape) @ roots.mT
    ) @ roots
    middle = np.eye(width) + np.tril(slack) + np.tril(slack, -1).mT
    return _Integral(
        float(np.sum(top + np.log(totals))),
        scores,
        (centres + (roots @ means[..., None])[..., 0]).ravel(),
        scores[layout.random, :, None] * centres[index]
        + np.einsum("rnl,nkl->rnk", by_node, roots[index]),
        np.einsum("rnk,nkl->rnl", integrand.loadings, (roots @ middle @ roots.mT)[index]),
        roots @ (squares.reshape(roots.shape) - means[:, :, None] * means[:, None]) @ roots.mT,
    )


def evaluate(integrand: Integrand, peak: Peak, terms: Iterable[Terms] | None = None) -> Evaluation:
    """From the terms of a single factor's rule, or else by Laplace's approximation."""
    layout = integrand.layout
    whole = _laplace(integrand, peak) if terms is None else _quadrature(integrand, peak, terms)
    local, random, loadings = peak.local, layout.random, integrand.loadings
    variances = np.einsum("rnl,snl->rsn", whole.spread, loadings)
    bending = np.einsum("prsn,rsn->pn", local.thirds, variances) / 2
    # What a move of the mode is worth, as the change in the effects' gradient that causes it.
    pull = integrand.pulled((bending + whole.scores)[random])
    worth = peak.precision.solve(pull - layout.prior_pull(integrand.prior, whole.effects))
    indirect = bending - np.einsum("prn,rn->pn", local.curvatures, integrand.shifts(worth))
    in_loadings = (
        whole.moments
        + indirect[random, :, None] * layout.of_rows(peak.scores)
        + local.scores[random, :, None] * layout.of_rows(worth)
        - np.einsum("rsn,snk->rnk", local.curvatures[random], whole.spread)
    )

    def conditional() -> Conditional:
        if whole.spreads is None:
            return Conditional(peak.scores, peak.precision)
        matrix = peak.precision.matrix._replace(entries=precisions(whole.spreads).ravel())
        return Conditional(whole.effects, Precision(layout.sparsity, matrix))

    of_prior = in_prior(layout, peak.precision, peak.scores, worth)
    gradient = Gradient(whole.scores + indirect, [(layout, in_loadings)], of_prior)
    return Evaluation(whole.value, gradient, peak.scores, conditional)
