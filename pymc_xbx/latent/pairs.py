"""What expectation propagation leaves out of the log-likelihood (Opper, Paquet and Winther, 2013).

A row's site gets the mean and the covariance of its shift right, but not the skew or the higher
moments. Those errors multiply in rows whose shifts are correlated. By Mehler's formula, a pair of
rows adds the products of their Hermite moments, times the correlation to the power of the degree.
"""

import itertools
import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from pymc_xbx.design import blocks
from pymc_xbx.latent.layout import Layout
from pymc_xbx.latent.precision import Precision

_HIGHEST_DEGREES = (8, 6, 4)  # by the number of predictors that have effects
# The most rows of one level, or of two neighbours. A row among more has hardly any skew of its own.
SMALL = 20
_BLOCK = 2**14


def _hermite_tensors(nodes: NDArray, degree: int) -> NDArray:
    """By node, the flattened tensor of that degree's polynomials, each with the variance 1."""
    axes = np.array(list(itertools.product(range(nodes.shape[1]), repeat=degree)))
    powers = (axes[..., None] == np.arange(nodes.shape[1])).sum(axis=1)
    products = special.eval_hermitenorm(powers, nodes[:, None]).prod(axis=-1)
    return products / math.sqrt(math.factorial(degree))


class Pairs:
    """The pairs of rows that have the same small level of some effect, or neighbouring ones."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @cached_property
    def _links(self) -> sparse.csr_array:
        """Whether two effects are the same, or neighbours."""
        links, shape = self.layout.links, (self.layout.indexed,) * 2
        return sparse.csr_array((np.ones(links.shape[1], bool), tuple(links)), shape)

    @cached_property
    def _rows(self) -> tuple[NDArray, NDArray]:
        layout, (first, second) = self.layout, self.layout.links
        counts = np.bincount(layout.places.ravel(), minlength=layout.indexed)
        is_small = counts[first] + counts[second] * (first != second) <= SMALL
        small = sparse.csr_array((1.0 * is_small, (first, second)), self._links.shape)
        small.eliminate_zeros()
        members = layout.pattern.matrix(np.ones(layout.places.size))
        return sparse.triu(members @ small @ members.T, 1).coords

    def _correlations(
        self, precision: Precision, spread: NDArray, first: NDArray, second: NDArray
    ) -> NDArray:
        """As if the rows' shifts were independent, given their same or neighbouring effects.

        That is exact for nested factors, and needs no covariance outside the sparse factor.
        """
        places = self.layout.places
        is_near = self._links[places[first].ravel(), places[second].ravel()].reshape(len(first), -1)
        are_near = is_near[:, :, None] & is_near[:, None]

        def covariances(left: NDArray, right: NDArray) -> NDArray:
            effects = np.broadcast_arrays(places[left, :, None], places[right, None])
            found = np.zeros(are_near.shape) + np.eye(places.shape[1])
            found[are_near] = precision.covariances(*(x[are_near] for x in effects))
            return found

        left, right = (
            np.linalg.solve(covariances(rows, rows), spread[rows] * is_near[..., None])
            for rows in (first, second)
        )
        return left.mT @ covariances(first, second) @ right

    def missed(
        self, precision: Precision, spread: NDArray, nodes: NDArray, shares: NDArray
    ) -> float:
        """``spread`` has the covariances of each row's effects with its standardised shifts.

        ``shares`` is the law of those shifts under the row's true likelihood, by node and row.
        """
        count, total = nodes.shape[1], 0.0
        degrees = range(3, _HIGHEST_DEGREES[count - 1] + 1)
        moments = [shares.T @ _hermite_tensors(nodes, degree) for degree in degrees]
        for piece in blocks.pieces(len(self._rows[0]), _BLOCK, "", False):
            first, second = (rows[piece] for rows in self._rows)
            correlations = self._correlations(precision, spread, first, second)
            for degree, by_row in zip(degrees, moments, strict=True):
                carried = by_row[second]
                for _ in range(degree):  # along each axis of the tensor in turn
                    carried = (correlations @ carried.reshape(len(first), count, -1)).mT
                total += np.sum(by_row[first] * carried.reshape(len(first), -1))
        return float(total)
