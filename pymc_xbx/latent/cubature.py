"""The integral over the effects of each unit of rows, to any accuracy but with no gradient.

Points are laid over the peak of the outer effects. Given those, each group of the first factor has
points of its own.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.latent.integrals import roots_of
from pymc_xbx.latent.integrand import Integrand, Local, Peak, differences, stencil
from pymc_xbx.latent.precision import Precision
from pymc_xbx.latent.quadrature import Effort, Points, terms
from pymc_xbx.latent.two_levels import Nesting

ORDERS = (3, 5, 7, 10, 15, 22, 33, 50)


class ByValues(Integrand):
    """One whose responses give no derivatives, and whose effects need not be normal."""

    def has_settled(self, step: NDArray, precision: Precision) -> bool:
        """From within a standard deviation, that step comes near enough to lay points around."""
        return bool(np.all(np.abs(step) < np.exp(precision.log_sizes)))

    def tangent(self, effects: NDArray) -> NDArray:
        below, above = self.shaped(effects + np.array([[-1e-4], [1e-4]]))
        return self.loadings * ((above - below) / 2e-4)[self.layout.places]

    def local(self, effects: NDArray) -> Local:
        steps, moves = stencil(self.units)
        values = self.by_row(self.shifts(effects)[:, None] + moves[..., None])[0]
        slopes, seconds = differences(values, steps)
        is_sound, random = np.isfinite(values).all(axis=0), self.layout.random
        scores = np.zeros((random[-1] + 1, len(is_sound)))
        curvatures = np.zeros((len(scores), *slopes.shape))
        scores[random], curvatures[random] = (np.where(is_sound, x, 0) for x in (slopes, -seconds))
        return Local(np.where(is_sound, values[0], -1e10), scores, curvatures, np.empty(0))


def _over_groups(
    integrand: ByValues, points: Points, centre: NDArray, outer: NDArray | None = None
) -> NDArray:
    """The log-integral of each group of the first factor, given any outer effects."""
    blocks = terms(integrand, points, centre, outer)
    sums = (log_mean(block.logs, axis=1) + np.log(len(block.nodes)) for block in blocks)
    return functools.reduce(np.logaddexp, sums)


def log_integrals(
    integrand: ByValues, peak: Peak, nesting: Nesting | None, effort: Effort
) -> NDArray:
    """By unit of the integrand's layout. ``nesting`` is needed if that has several factors."""
    if nesting is None:
        points = Points(integrand.layout, peak.precision, effort)
        return _over_groups(integrand, points, peak.scores)
    inner, outer, tangent = nesting.inner, nesting.outer, integrand.tangent(peak.scores)
    weights, width = peak.local.curvatures[integrand.layout.random], inner.places.shape[1]
    of_inner, of_outer = np.split(tangent, [width], axis=-1)
    precision = Precision(inner.sparsity, inner.curvature(of_inner, weights, np.ones(inner.size)))
    whitened = np.einsum("rnj,njk->rnk", of_inner, roots_of(precision)[nesting.index])
    cross = nesting.gathered(of_outer, np.einsum("rsn,snk->krn", weights, whitened))
    lost = nesting.links.gram(outer.sparsity, cross, (-cross[0], cross[1]))
    curvature = outer.curvature(of_outer, weights, np.ones(outer.size)).plus(lost)
    # Summed over several groups, the likelihood of the outer effects has one broad peak.
    broad = effort._replace(has_several_peaks=False)
    around = Points(outer, Precision(outer.sparsity, curvature), broad)
    points = Points(inner, precision, effort)
    centre, outer_centre = np.split(peak.scores, [inner.size])
    units = np.zeros(inner.structures[0].shape[0], int)
    units[nesting.index] = outer.unit_of_row
    total = np.full(units.max() + 1, -np.inf)
    for k in range(len(around.nodes)):
        z, log_weights = (x[:, 0] for x in around.at(outer_centre, slice(k, k + 1)))
        pulls = np.array([nesting.links.matrix(x) @ (z - outer_centre) for x in cross[0]])
        moved = centre - precision.noise(pulls.T.reshape(-1, 1))[:, 0]
        by_group = _over_groups(integrand, points, moved, z)
        total = np.logaddexp(total, np.bincount(units, by_group) + log_weights)
    return total


def log_mean(logs: NDArray, axis: int = 0) -> NDArray:
    """The logarithm of the mean of the exponentials."""
    top = np.nan_to_num(logs.max(axis=axis, keepdims=True), posinf=0, neginf=0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).mean(axis=axis)) + top.squeeze(axis)
