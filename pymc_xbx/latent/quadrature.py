"""Points laid over a peak of the effects, and each group's terms of the integral at those.

`fit_ml`, `leave_out` and `kfold` all integrate a factor's groups in this way. The points are
Gauss-Hermite nodes, or in many dimensions quasi-random. Some then come from the prior, which bounds
the weights and finds any second peak (Hesterberg, 1995).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from pymc_xbx.latent.integrand import Integrand
from pymc_xbx.latent.layout import Layout
from pymc_xbx.latent.precision import Precision
from pymc_xbx.numerics.quadrature import hermite

_FROM_PRIOR, _WIDER = 8, 0.15  # one point in so many, and the widening of the others
_REACH = 6.0
_BLOCK = 2**16


class Effort(NamedTuple):
    order: int  # the nodes in each dimension
    most_nodes: float = np.inf  # in all, beyond which the points are quasi-random
    has_several_peaks: bool = False


class Points:
    """Points for the effects of a layout, and their weights in each of its units."""

    def __init__(self, layout: Layout, precision: Precision, effort: Effort) -> None:
        self.layout, self.precision, self.share, self.turns = layout, precision, 0.0, None
        self.log_volumes = layout.unit_sums @ precision.log_sizes
        units, count, order = layout.unit_of_effect, int(layout.ranks.max()) + 1, effort.order
        if effort.has_several_peaks:  # then the nodes cover the prior, as finely as a peak needs
            step = min(np.exp(np.quantile(precision.log_sizes, 0.05)), 1.0) * 5 / order
            order = 2 * int(np.ceil(_REACH / step)) + 1
        if count > 1 and order**count > effort.most_nodes:
            power = int(2 * np.log2(effort.order))
            self.nodes = stats.qmc.Sobol(count, seed=0).random_base2(power)
            self.log_weights = np.full(2**power, -power * np.log(2))
            self.share, self.turns = (
                1 / _FROM_PRIOR,
                np.random.default_rng(power).random(len(units)),
            )
            self.widths = 1 + _WIDER / np.sqrt(np.bincount(units))[units, None]
        elif effort.has_several_peaks:
            grid, self.share = np.linspace(-_REACH, _REACH, order), 1.0
            weights = special.log_softmax(-(grid**2) / 2)
            self.nodes, self.log_weights = hermite.product(grid, weights, count)
        else:
            self.nodes, weights = hermite.rule(order, count)
            self.log_weights = weights - (self.nodes**2).sum(axis=1) / 2

    def blocks(self, size: int = _BLOCK) -> list[slice]:
        """Sets of the points that have about ``size`` values over all the rows."""
        step = max(size // self.layout.rows, 1)
        return [slice(first, first + step) for first in range(0, len(self.nodes), step)]

    def at(self, centre: NDArray, chosen: slice) -> tuple[NDArray, NDArray]:
        """Some of the points around a centre: by effect, and their log-weights by unit."""
        x, sums = self.nodes[chosen].T[self.layout.ranks], self.layout.unit_sums
        if self.share == 1:
            return x, self.log_weights[chosen]
        if self.turns is None:
            z = centre[:, None] + self.precision.noise(x)
            ratios = sums @ (x**2 - z**2) / 2 + self.log_volumes[:, None]
            return z, self.log_weights[chosen] + ratios
        x = special.ndtri(((x + self.turns[:, None]) % 1).clip(1e-12))
        is_plain = np.arange(len(self.nodes))[chosen] < self.share * len(self.nodes)
        z = np.where(is_plain, x, centre[:, None] + self.widths * self.precision.noise(x))
        distances = (z - centre[:, None]) / self.widths
        squares = z**2 - distances * (self.precision.as_matrix() @ distances)
        ratios = sums @ (squares / 2 - np.log(self.widths)) - self.log_volumes[:, None]
        mixed = np.logaddexp(np.log(self.share), np.log1p(-self.share) + ratios)
        return z, self.log_weights[chosen] - mixed


class Terms(NamedTuple):
    """What some points add to each group's integral."""

    nodes: NDArray  # by point and dimension, as the rule has them
    logs: NDArray  # by group and point
    slopes: NDArray  # of the rows' log-likelihoods, by predictor, point and row


def terms(
    integrand: Integrand, points: Points, centre: NDArray, outer: NDArray | None = None
) -> Iterator[Terms]:
    """The points are for the integrand's first factor. Any other effects are held at ``outer``."""
    for chosen in points.blocks():
        scores, log_weights = points.at(centre, chosen)
        if outer is not None:
            scores = np.vstack([scores, np.repeat(outer[:, None], scores.shape[1], axis=1)])
        values, slopes = integrand.by_row(integrand.shifts_at(scores.T))
        yield Terms(points.nodes[chosen], points.layout.by_group(values.T) + log_weights, slopes)
