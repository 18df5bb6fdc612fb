"""The directions in which the effects of several factors trade off against each other.

Raising all subjects and lowering all items leaves every row as it was, and so does raising a site
and lowering its people. Only the priors hold those directions. Where groups have many rows they are
long valleys, which a diagonal mass matrix cannot follow, so the sampler's scale stretches them.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.sampling.native import NativeDensity

_FIRST_COUNT, _ITERATIONS, _STEP = 16, 20, 1e-4
_MOST_ENTRIES = 10**6  # in all directions. Beyond that they would cost more than the rows do
_FLAT = 0.2  # a curvature, where that of each effect by itself is about 1


class Valleys(NamedTuple):
    directions: NDArray  # as orthonormal rows
    lengths: NDArray  # the standard deviation along each


@register_jitable
def stretch(vector: NDArray, directions: NDArray, lengths: NDArray) -> None:
    """In place. The map is symmetric, so it also pulls a gradient back."""
    for k in range(len(lengths)):
        along = 0.0
        for j in range(len(vector)):
            along += directions[k, j] * vector[j]
        for j in range(len(vector)):
            vector[j] += (lengths[k] - 1) * along * directions[k, j]


def _among_flattest(
    density: NativeDensity, point: NDArray, factors: list[NDArray], count: int
) -> Valleys:
    """Of so many directions, which subspace iteration finds."""
    places, slope = np.concatenate(factors), density(point)[1]

    def curved(columns: NDArray) -> NDArray:
        products = np.empty_like(columns)
        for k in range(count):
            moved = point.copy()
            moved[places] += _STEP * columns[:, k]
            products[:, k] = (slope - density(moved)[1])[places] / _STEP
        return np.nan_to_num(products)

    basis = np.random.default_rng(0).normal(size=(len(places), count))
    for _ in range(_ITERATIONS):  # no curvature is much above the number of factors
        basis = np.linalg.qr(basis - curved(basis) / len(factors))[0]
    curvatures, axes = np.linalg.eigh(basis.T @ curved(basis))
    is_valley = (curvatures > 0) & (curvatures < _FLAT)
    directions = np.zeros((is_valley.sum(), len(point)))
    directions[:, places] = (basis @ axes[:, is_valley]).T
    return Valleys(directions, curvatures[is_valley] ** -0.5)


def find(density: NativeDensity, point: NDArray, factors: list[NDArray]) -> Valleys:
    """From the curvature at a point, given each factor's places in that."""
    sizes = sorted(map(len, factors))
    most = min(sum(sizes[:-1]), max(_MOST_ENTRIES // len(point), _FIRST_COUNT))
    count = min(_FIRST_COUNT, most)
    found = _among_flattest(density, point, factors, count)
    while len(found.lengths) == count < most:
        count = min(4 * count, most)
        found = _among_flattest(density, point, factors, count)
    return found
