"""The integral over the effects of each unit of rows, to any accuracy but with no gradient.

Points are laid over the peak of the outer effects. Given those, each group of the first factor has
points of its own. In many dimensions they are quasi-random. Some then come from the prior, which
bounds the weights and finds any second peak (Hesterberg, 1995).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse, special, stats

from pymc_xbx.design.roots import Blocks
from pymc_xbx.latent.integrand import Integrand, Local, Peak, differences, stencil
from pymc_xbx.latent.layout import Layout
from pymc_xbx.latent.precision import Precision
from pymc_xbx.latent.two_levels import Nesting
from pymc_xbx.numerics.quadrature import hermite

ORDERS = (3, 5, 7, 10, 15, 22, 33, 50)
_FROM_PRIOR, _WIDER = 8, 0.15  # one point in so many, and the widening of the others
_REACH = 6.0
_BLOCK = 2**17


class Effort(NamedTuple):
    order: int  # the nodes in each dimension
    most_nodes: int  # in all, beyond which the points are quasi-random
    has_several_peaks: bool


class ByValues(Integrand):
    """One whose responses give no derivatives, and whose effects need not be normal."""

    def has_settled(self, step: NDArray, precision: Precision) -> bool:
        """From within a standard deviation, that step comes near enough to lay points around."""
        return bool(np.all(np.abs(step) < np.exp(precision.log_sizes)))

    def log_likelihood(self, shifts: NDArray) -> NDArray:
        """By point and row, for shifts that are by predictor too."""
        raise NotImplementedError

    def shaped(self, scores: NDArray) -> NDArray:
        """The standard effects that have these normal scores, along the last axis."""
        return scores

    def shifts(self, effects: NDArray) -> NDArray:
        return super().shifts(self.shaped(effects))

    def tangent(self, effects: NDArray) -> NDArray:
        below, above = self.shaped(effects + np.array([[-1e-4], [1e-4]]))
        return self.loadings * ((above - below) / 2e-4)[self.layout.places]

    def local(self, effects: NDArray) -> Local:
        steps, moves = stencil(self.units)
        values = self.log_likelihood(self.shifts(effects)[:, None] + moves[..., None])
        slopes, seconds = differences(values, steps)
        is_sound, random = np.isfinite(values).all(axis=0), self.layout.random
        scores = np.zeros((random[-1] + 1, len(is_sound)))
        curvatures = np.zeros((len(scores), *slopes.shape))
        scores[random], curvatures[random] = (np.where(is_sound, x, 0) for x in (slopes, -seconds))
        return Local(np.where(is_sound, values[0], -1e10), scores, curvatures, np.empty(0))


class _Points:
    """Points for the effects of a layout, and their weights in each of its units."""

    def __init__(self, layout: Layout, precision: Precision, effort: Effort) -> None:
        units, size = layout.unit_of_effect, layout.size
        self.sums = sparse.csr_array((np.ones(size), (units, np.arange(size))))
        self.ranks = pd.Series(units).groupby(units).cumcount().to_numpy()
        self.precision, self.share, self.turns = precision, 0.0, None
        self.log_volumes = self.sums @ precision.log_sizes
        count, order = int(self.ranks.max()) + 1, effort.order
        if effort.has_several_peaks:  # then the nodes cover the prior, as finely as a peak needs
            step = min(np.exp(np.quantile(precision.log_sizes, 0.05)), 1.0) * 5 / order
            order = 2 * int(np.ceil(_REACH / step)) + 1
        if count > 1 and order**count > effort.most_nodes:
            power = int(2 * np.log2(effort.order))
            self.nodes = stats.qmc.Sobol(count, seed=0).random_base2(power)
            self.log_weights = np.full(2**power, -power * np.log(2))
            self.share, self.turns = 1 / _FROM_PRIOR, np.random.default_rng(power).random(size)
            self.widths = 1 + _WIDER / np.sqrt(np.bincount(units))[units, None]
        elif effort.has_several_peaks:
            grid, self.share = np.linspace(-_REACH, _REACH, order), 1.0
            weights = special.log_softmax(-(grid**2) / 2)
            self.nodes, self.log_weights = hermite.product(grid, weights, count)
        else:
            self.nodes, weights = hermite.rule(order, count)
            self.log_weights = weights - (self.nodes**2).sum(axis=1) / 2

    def at(self, centre: NDArray, chosen: NDArray) -> tuple[NDArray, NDArray]:
        """Some of the points around a centre: by effect, and their log-weights by unit."""
        x = self.nodes[chosen].T[self.ranks]
        if self.share == 1:
            return x, self.log_weights[chosen]
        if self.turns is None:
            z = centre[:, None] + self.precision.noise(x)
            ratios = self.sums @ (x**2 - z**2) / 2 + self.log_volumes[:, None]
            return z, self.log_weights[chosen] + ratios
        x = special.ndtri(((x + self.turns[:, None]) % 1).clip(1e-12))
        is_plain = chosen < self.share * len(self.nodes)
        z = np.where(is_plain, x, centre[:, None] + self.widths * self.precision.noise(x))
        distances = (z - centre[:, None]) / self.widths
        squares = z**2 - distances * (self.precision.as_matrix() @ distances)
        ratios = self.sums @ (squares / 2 - np.log(self.widths)) - self.log_volumes[:, None]
        mixed = np.logaddexp(np.log(self.share), np.log1p(-self.share) + ratios)
        return z, self.log_weights[chosen] - mixed


def _over_groups(
    integrand: ByValues, layout: Layout, points: _Points, centre: NDArray, outer: NDArray
) -> NDArray:
    """The log-integral of each group of the first factor, given the outer effects."""
    total, count = np.full(layout.structures[0].shape[0], -np.inf), len(points.nodes)
    blocks = min(1 + count * len(layout.places) // _BLOCK, count)
    for chosen in np.array_split(np.arange(count), blocks):
        z, log_weights = points.at(centre, chosen)
        scores = np.hstack([z.T, np.broadcast_to(outer, (len(chosen), len(outer)))])
        effects = integrand.shaped(scores)[:, integrand.layout.places]
        values = integrand.log_likelihood(np.einsum("rnk,pnk->rpn", integrand.loadings, effects))
        logs = layout.by_group(values.T) + log_weights
        total = np.logaddexp(total, log_mean(logs, axis=1) + np.log(len(chosen)))
    return total


def log_integrals(
    integrand: ByValues, peak: Peak, nesting: Nesting | None, effort: Effort
) -> NDArray:
    """By unit of the integrand's layout. ``nesting`` is needed if that has several factors."""
    if nesting is None:
        points = _Points(integrand.layout, peak.precision, effort)
        return _over_groups(integrand, integrand.layout, points, peak.scores, np.empty(0))
    inner, outer, tangent = nesting.inner, nesting.outer, integrand.tangent(peak.scores)
    weights, width = peak.local.curvatures[integrand.layout.random], inner.places.shape[1]
    of_inner, of_outer = np.split(tangent, [width], axis=-1)
    precision = Precision(inner.sparsity, inner.curvature(of_inner, weights, np.ones(inner.size)))
    assert isinstance(precision.root, Blocks)
    whitened = np.einsum("rnj,njk->rnk", of_inner, precision.root.roots[nesting.index])
    cross = nesting.gathered(of_outer, np.einsum("rsn,snk->krn", weights, whitened))
    lost = nesting.links.gram(outer.sparsity, cross, (-cross[0], cross[1]))
    curvature = outer.curvature(of_outer, weights, np.ones(outer.size)).plus(lost)
    # Summed over several groups, the likelihood of the outer effects has one broad peak.
    around = _Points(
        outer, Precision(outer.sparsity, curvature), effort._replace(has_several_peaks=False)
    )
    points, (centre, outer_centre) = (
        _Points(inner, precision, effort),
        np.split(peak.scores, [inner.size]),
    )
    units = np.zeros(len(precision.root.roots), int)
    units[nesting.index] = outer.unit_of_row
    total = np.full(units.max() + 1, -np.inf)
    for k in range(len(around.nodes)):
        z, log_weights = (x[:, 0] for x in around.at(outer_centre, np.array([k])))
        pulls = np.array([nesting.links.matrix(x) @ (z - outer_centre) for x in cross[0]])
        moved = centre - precision.noise(pulls.T.reshape(-1, 1))[:, 0]
        by_group = _over_groups(integrand, inner, points, moved, z)
        total = np.logaddexp(total, np.bincount(units, by_group) + log_weights)
    return total


def log_mean(logs: NDArray, axis: int = 0) -> NDArray:
    """The logarithm of the mean of the exponentials."""
    top = np.nan_to_num(logs.max(axis=axis, keepdims=True), posinf=0, neginf=0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).mean(axis=axis)) + top.squeeze(axis)
