"""Integrals of narrow peaks in a few dimensions, by a Gauss-Hermite rule laid over each peak.

A function takes points by integral, point and dimension, with the integrals' indices, and gives the
logarithm of a likelihood. It is integrated against the standard normal density.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

Function = Callable[[NDArray, NDArray], NDArray]

_ORDERS = (3, 5, 7, 10, 15, 22, 33, 50, 75, 110)
_MOST_NODES = 11_000
_TOLERANCE = 2e-3
_PILOT = 24
_ITERATIONS = 40


@functools.cache
def rule(order: int, dimensions: int) -> tuple[NDArray, NDArray]:
    """The nodes, and the logarithms of weights that take no normal density for granted."""
    nodes, weights = special.roots_hermitenorm(order)
    places = np.array(list(itertools.product(range(order), repeat=dimensions)))
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    return nodes[places], log_weights[places].sum(axis=1)


@functools.cache
def stencil(dimensions: int) -> tuple[NDArray, NDArray]:
    """Points around zero, and the maps from their values to a gradient and a Hessian."""
    unit = np.eye(dimensions)
    pairs = [sign * (a + b) for a, b in itertools.combinations(unit, 2) for sign in (0.7, -0.7)]
    points = np.array([np.zeros(dimensions), *unit, *-unit, *pairs])
    squares = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1) / 2
    return points, np.linalg.pinv(np.column_stack([np.ones(len(points)), points, squares])).T[:, 1:]


def _values(
    function: Function, index: NDArray, centre: NDArray, root: NDArray, x: NDArray
) -> NDArray:
    z = centre[:, None] + x @ root.transpose(0, 2, 1)
    return function(z, index) - (z**2).sum(axis=2) / 2


def _peaks(function: Function, start: NDArray) -> tuple[NDArray, NDArray]:
    """Each peak's place and a square root of its covariance, by Newton's method on secants."""
    size, d = start.shape
    points, differences = stencil(d)
    centre, kept, best = start.copy(), start.copy(), np.full(size, -np.inf)
    root = np.tile(np.diag(np.clip(start.std(axis=0), 0.01, 1)), (size, 1, 1))
    index = np.arange(size)
    for _ in range(_ITERATIONS):
        values = _values(function, index, centre[index], root[index], points)
        is_better = np.isfinite(values).all(axis=1) & (values[:, 0] >= best[index] - 0.5)
        worse, index, values = index[~is_better], index[is_better], values[is_better]
        centre[worse], root[worse] = (centre[worse] + kept[worse]) / 2, root[worse] / 2
        kept[index], best[index] = centre[index], values[:, 0]

        found, inverse = values @ differences, np.linalg.inv(root[index])
        precision = -inverse.transpose(0, 2, 1) @ found[:, d:].reshape(-1, d, d) @ inverse
        scales, axes = np.linalg.eigh(precision)
        root[index] = new = axes / np.sqrt(np.maximum(scales, 0.5))[:, None]  # the prior's is 1
        change = inverse @ new
        whitened = np.einsum("sk,skj->sj", found[:, :d], change)
        step = np.einsum("skj,sj->sk", new, whitened)
        centre[index] += step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / 2, 1)
        is_far = np.linalg.norm(whitened, axis=1) > 1.5
        is_resized = np.abs(np.log(np.linalg.norm(change, axis=1))).max(axis=1) > 0.7
        if not len(index := np.r_[worse, index[is_far | is_resized]]):
            break
    return centre, root


def log_integrals(function: Function, start: NDArray) -> tuple[NDArray, float]:
    """The integrals, given a point near each peak, and an estimate of their largest error.

    The integrals must be alike: a few of them choose the order of the rule for all.
    """
    (size, d), (centre, root) = start.shape, _peaks(function, start)
    volume = np.linalg.slogdet(root)[1]

    def integrals(order: int, index: NDArray) -> NDArray:
        nodes, log_weights = rule(order, d)
        parts = [
            _values(function, own, centre[own], root[own], nodes) + log_weights
            for own in np.array_split(index, min(len(index), 1 + len(index) * len(nodes) // 2**16))
        ]
        return np.concatenate([special.logsumexp(x, axis=1) for x in parts]) + volume[index]

    pilot = np.argsort(volume)[np.unique(np.linspace(0, size - 1, _PILOT).astype(int))]
    order, *higher = (n for n in _ORDERS if n**d <= _MOST_NODES)
    rough = integrals(order, pilot)
    for following in higher:
        finer = integrals(following, pilot)
        if (error := float(np.abs(finer - rough).max())) < _TOLERANCE:
            break
        order, rough = following, finer
    return integrals(order, np.arange(size)), error
