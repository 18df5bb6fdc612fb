"""Gauss-Hermite rules in any number of dimensions."""

import functools
import itertools

import numpy as np
from numpy.typing import NDArray
from scipy import special


def product(nodes: NDArray, log_weights: NDArray, dimensions: int) -> tuple[NDArray, NDArray]:
    """Of a rule with itself."""
    places = np.array(list(itertools.product(range(len(nodes)), repeat=dimensions)))
    return nodes[places], log_weights[places].sum(axis=1)


@functools.cache
def rule(order: int, dimensions: int) -> tuple[NDArray, NDArray]:
    """The nodes, and the logarithms of weights that take no normal density for granted."""
    nodes, weights = special.roots_hermitenorm(order)
    return product(nodes, np.log(weights / weights.sum()) + nodes**2 / 2, dimensions)
