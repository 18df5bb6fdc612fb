"""The stored nodes of the Gauss rules and the grid, built once for each process in one array.

The Gauss rules are for the law of ``v = 2u / (1 + 2u)``, with ``u`` exponential of mean ``nu``.
They are smooth in ``log(nu + OFFSET)``, and are stored as piecewise Chebyshev series in that.
"""

import functools
import itertools
from collections.abc import Iterable

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

from pymc_xbx.numerics.limits import PURE_POWER

ORDERS = (8, 12, 16, 24, 32, 48)
PLAIN_RULES = (0, 2)  # one law uses these, and a mixture all
OFFSET = 1e-3
PIECES_PER_UNIT = 2
PIECES = 20
TERMS = 12
NU_LIMIT = 20.0
# A rule is a list of entries. Each node has v / nu, its weight, and its weights in the null rules
# of the two highest degrees. The last entry scales the rule's own orthonormal polynomial.
NODE, WEIGHT, NULL_1, NULL_2 = range(4)
COLUMNS = 4
*_starts, ENTRIES = itertools.accumulate((COLUMNS * n + 8 for n in ORDERS), initial=0)
STARTS = tuple(_starts)  # each rule has room to read whole vectors

# Grids for y = 0. Each serves the integrands that are close to u ** a for u below 1 / rate.
GRID_RATES = (64.0, 512.0, 4096.0, 262144.0)
GRID_A_RANGE = (0.005, 12.0)
GRID_STEP = 0.2
GRID_KNEE, GRID_NODES, GRID_COLUMNS = 45, 156, 5
GRID_START = PIECES * TERMS * ENTRIES


def unit_legendre(order: int) -> tuple[NDArray, NDArray]:
    """The nodes and weights of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def _recurrence(nu: NDArray, order: int) -> tuple[NDArray, NDArray]:
    """Stieltjes's procedure for ``v / nu``, on a fine trapezoid rule for the exponential law."""
    s = np.arange(-4.0, 5.2, 0.03) if order <= 16 else np.arange(-4.0, 5.6, 0.015)
    x = np.exp(s - np.exp(-s))
    points = 2 * x / (1 + 2 * nu[:, None] * x)
    weights = x * (1 + np.exp(-s)) * np.exp(-x)
    current = np.broadcast_to(np.sqrt(weights / weights.sum()), points.shape)
    previous = np.zeros_like(points)
    alpha, beta = np.zeros((len(nu), order)), np.zeros((len(nu), order + 1))
    for k in range(order):
        alpha[:, k] = np.sum(points * current**2, axis=1)
        following = (points - alpha[:, k, None]) * current - beta[:, k, None] * previous
        beta[:, k + 1] = np.linalg.norm(following, axis=1)
        previous, current = current, following / beta[:, k + 1, None]
    return alpha, beta


def _rule(nu: NDArray, order: int) -> NDArray:
    alpha, beta = _recurrence(nu, order)
    jacobi = np.zeros((len(nu), order, order))
    k = np.arange(order)
    jacobi[:, k, k] = alpha
    jacobi[:, k[1:], k[:-1]] = beta[:, 1:order]
    nodes = np.linalg.eigvalsh(jacobi)

    # Christoffel's sum keeps the relative accuracy of tiny weights; eigenvectors do not.
    p = [np.zeros_like(nodes), np.ones_like(nodes)]
    for j in range(order - 1):
        p.append(((nodes - alpha[:, [j]]) * p[-1] - beta[:, [j]] * p[-2]) / beta[:, [j + 1]])
    weights = 1 / np.sum(np.square(p), axis=0)
    columns = np.stack([nodes, weights, weights * p[-1], weights * p[-2]], axis=-1)
    scale = np.exp(np.log(beta[:, 1:]).mean(axis=1))
    return np.column_stack([columns.reshape(len(nu), -1), scale])


def _gauss_series(rules: Iterable[int]) -> NDArray:
    """Coefficients, indexed by piece, term and entry."""
    x = chebyshev.chebpts1(TERMS)
    position = (np.arange(PIECES)[:, None] + (x + 1) / 2).ravel()
    nu = OFFSET * np.expm1(position / PIECES_PER_UNIT)
    values = np.zeros((len(nu), ENTRIES))
    for k in rules:
        values[:, STARTS[k] : STARTS[k] + COLUMNS * ORDERS[k] + 1] = _rule(nu, ORDERS[k])
    to_series = np.linalg.inv(chebyshev.chebvander(x, TERMS - 1))
    return to_series @ values.reshape(PIECES, TERMS, ENTRIES)


def _grids() -> NDArray:
    """``u``, ``log z``, ``log(1 - z)``, the log-weight and ``log w``, by grid and node."""
    s = GRID_STEP * (np.arange(GRID_NODES) - GRID_KNEE)
    log_u = np.log(PURE_POWER / np.array(GRID_RATES))[:, None] + s - np.expm1(-s)
    u = np.exp(log_u)
    log_w = -np.log1p(2 * u)
    right = np.log1p(u) + log_w
    weight = np.log(GRID_STEP * (1 + np.exp(-s))) - log_w - right  # du / (z (1 - z))
    return np.stack([u, log_u + log_w, right, weight, log_w], axis=-1)


@functools.cache
def exact_table() -> NDArray:
    return np.concatenate([_gauss_series(PLAIN_RULES).ravel(), _grids().ravel()])


@functools.cache
def full_table() -> NDArray:
    """The same with every rule, which takes ten times as long to build."""
    return np.concatenate([_gauss_series(range(len(ORDERS))).ravel(), _grids().ravel()])
