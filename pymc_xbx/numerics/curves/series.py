"""One piece of a curve as Chebyshev series in ``logit(mu)``, from exact values at its nodes.

The three derivatives are interpolated, and the value is the integral of the first. So the gradient
is that of the value, and the exact values at the nodes are left over as a check.

Rows come as ``mu[start:stop]``, at least a vector's worth, with their columns in ``places``.
Outputs have a row for the value, and for its derivatives in ``mu``, ``phi`` and ``nu``.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.numerics.simd.elementary import log_near
from pymc_xbx.numerics.simd.lanes import (
    WIDTH,
    Lanes,
    bits,
    inline,
    load,
    maximum,
    minimum,
    routine,
    scatter,
    splat,
    store,
    where,
)

MOST_NODES, _NODE_STEP = 48, 4
FEWEST_ROWS = 12
VALUE_TOLERANCE, GRADIENT_TOLERANCE = 1e-8, 5e-8
WORK_SIZE = 8 * (MOST_NODES + WIDTH)


def _cosines() -> tuple[NDArray, NDArray]:
    """For each order in turn, ``T_k`` at node ``j`` by ``k`` and ``j``; and where each begins."""
    orders = range(0, MOST_NODES + 1, _NODE_STEP)
    tables = [np.cos(np.outer(range(n), np.pi * (np.arange(n) + 0.5) / max(n, 1))) for n in orders]
    return np.concatenate([x.ravel() for x in tables]), np.cumsum([0, *(x.size for x in tables)])


_COSINES, _STARTS = _cosines()


@inline
def _cosine(order: int, k: int, j: int) -> float:
    return _COSINES[_STARTS[order // _NODE_STEP] + k * order + j]


@inline
def rounded_order(nodes: float) -> int:
    return _NODE_STEP * int((min(nodes, 1000.0) if nodes > 8.0 else 8.0) / _NODE_STEP + 0.999)


@inline
def first_order(radius: float, phi: float) -> int:
    """About how many nodes will do. The constants bear on the speed alone."""
    room = 2.4 / math.sqrt(1.0 + phi / 50.0)  # to the nearest singular point, off the real line
    return rounded_order((16.0 + math.log1p(phi)) / math.asinh(room / radius))


@inline
def node(centre: float, radius: float, order: int, j: int) -> float:
    return 1.0 / (1.0 + math.exp(-centre - radius * _cosine(order, 1, j)))


@routine
def span(mu: NDArray, start: int, stop: int, work: NDArray) -> tuple[float, float]:
    """The centre and the radius of the rows' logits."""
    low, high = splat(1.0), splat(0.0)
    for i in range(start, stop, WIDTH):
        lanes = load(mu, min(i, stop - WIDTH))
        low, high = minimum(lanes, low), maximum(lanes, high)
    store(work, 0, low)
    store(work, WIDTH, high)
    least, most = 1.0, 0.0
    for lane in range(WIDTH):
        least, most = min(least, work[lane]), max(most, work[WIDTH + lane])
    first, last = math.log(least / (1.0 - least)), math.log(most / (1.0 - most))
    return (first + last) / 2, max((last - first) / 2, 1e-3)


@routine
def list_values(mu: NDArray, start: int, stop: int, values: NDArray, limit: int) -> int:
    """Write the rows' distinct values and give their number, or 0 if it is above the limit."""
    count = 0
    for first in range(start, stop, WIDTH):
        i = min(first, stop - WIDTH)
        lanes = load(mu, i)
        is_new = lanes == lanes
        for j in range(count):
            is_new = is_new & ~(lanes == values[j])
        for lane in range(WIDTH if bits(is_new) else 0):
            if (bits(is_new) >> lane) & 1:
                if count == limit:
                    return 0
                values[count] = mu[i + lane]
                is_new = is_new & ~(lanes == values[count])
                count += 1
    return count


@routine
def fit(
    nodes: NDArray, exact: NDArray, first: int, order: int, radius: float, work: NDArray
) -> float:
    """Put the four series in ``work``, term by term. Gives their error, in units of the tolerance.

    The columns from ``first`` on hold the nodes' ``mu``, ``phi`` and ``nu``, and the outputs there.
    """
    slopes, units = 4 * (MOST_NODES + 2), (nodes[3, first], nodes[4, first] or 0.01)
    least_mu, least_phi, least_nu, least_value = 1e300, 1e300, 1e300, 1e300
    for j in range(order):
        mu = nodes[2, first + j]
        work[slopes + j] = exact[1, first + j] * mu * (1.0 - mu)
        # Near an end, the derivative in mu magnifies the error of that in its logit.
        least_mu = min(least_mu, max(abs(work[slopes + j]), 4.0 * mu * (1.0 - mu)))
        least_phi = min(least_phi, max(abs(exact[2, first + j]) * units[0], 1.0))
        least_nu = min(least_nu, max(abs(exact[3, first + j]) * units[1], 1.0))
        least_value = min(least_value, max(1e-3 * abs(exact[0, first + j]), 1.0))
    for k in range(order + 2):
        in_mu, in_phi, in_nu = 0.0, 0.0, 0.0
        for j in range(order if k < order else 0):
            cosine = _cosine(order, k, j)
            in_mu += cosine * work[slopes + j]
            in_phi += cosine * exact[2, first + j]
            in_nu += cosine * exact[3, first + j]
        factor = (2.0 if k else 1.0) / order
        work[4 * k + 1], work[4 * k + 2] = factor * in_mu, factor * in_phi
        work[4 * k + 3] = factor * in_nu
    for k in range(1, order + 1):
        before = work[4 * k - 3] * (2.0 if k == 1 else 1.0)
        work[4 * k] = radius * (before - work[4 * k + 5]) / (2 * k)

    # The last term is zero at every node, and each of the others has a mean of zero over them.
    work[0], misses = 0.0, slopes + order
    for j in range(order):
        work[misses + j] = exact[0, first + j]
        work[0] += exact[0, first + j] / order
    for k in range(order):
        for j in range(order):
            work[misses + j] -= work[4 * k] * _cosine(order, k, j)
    error = 0.0
    for j in range(order):
        error = max(error, abs(work[misses + j]) / (VALUE_TOLERANCE * least_value))
    last, total = 4 * order - 8, work[0]
    for k, unit in enumerate((1.0 / least_mu, units[0] / least_phi, units[1] / least_nu)):
        tail = (abs(work[last + 1 + k]) + abs(work[last + 5 + k])) * unit
        error, total = max(error, tail / GRADIENT_TOLERANCE), total + tail
    return error if math.isfinite(total) else math.inf


@inline
def _write(out: NDArray, places: NDArray, i: int, outputs: tuple[Lanes, ...]) -> None:
    gaps = 0
    for lane in range(1, WIDTH):
        gaps |= places[np.uint64(i + lane)] - places[np.uint64(i)] - lane
    for k in range(4):
        if gaps:
            scatter(out.ctypes.data + k * out.strides[0], 8, places, i, outputs[k])
        else:
            store(out[k], places[np.uint64(i)], outputs[k])


@routine
def evaluate(
    work: NDArray,
    order: int,
    centre: float,
    radius: float,
    mu: NDArray,
    places: NDArray,
    start: int,
    stop: int,
    out: NDArray,
) -> None:
    """The series of `fit` at the rows."""
    over_radius = 1.0 / radius
    for first in range(start, stop, WIDTH):
        i = min(first, stop - WIDTH)
        lanes = load(mu, i)
        stretch = 1.0 / (lanes * (1.0 - lanes))
        odds = lanes * lanes * stretch
        current = (log_near(odds, odds - 1.0) - centre) * over_radius
        previous, twice = splat(1.0), 2.0 * current
        value, in_mu, in_phi, in_nu = splat(work[0]), splat(work[1]), splat(work[2]), splat(work[3])
        for k in range(np.uint64(4), np.uint64(4 * order + 4), np.uint64(4)):
            value += work[k] * current
            in_mu += work[k + np.uint64(1)] * current
            in_phi += work[k + np.uint64(2)] * current
            in_nu += work[k + np.uint64(3)] * current
            previous, current = current, twice * current - previous
        _write(out, places, i, (value, in_mu * stretch, in_phi, in_nu))


@routine
def copy_listed(
    nodes: NDArray,
    exact: NDArray,
    first: int,
    count: int,
    mu: NDArray,
    places: NDArray,
    start: int,
    stop: int,
    out: NDArray,
) -> None:
    """Each row gets the outputs at the node with its ``mu``, or else at the first."""
    for row in range(start, stop, WIDTH):
        i = min(row, stop - WIDTH)
        lanes, value, in_mu = load(mu, i), splat(exact[0, first]), splat(exact[1, first])
        in_phi, in_nu = splat(exact[2, first]), splat(exact[3, first])
        for j in range(first + 1, first + count):
            is_same = lanes == nodes[2, j]
            value, in_mu = where(is_same, exact[0, j], value), where(is_same, exact[1, j], in_mu)
            in_phi, in_nu = where(is_same, exact[2, j], in_phi), where(is_same, exact[3, j], in_nu)
        _write(out, places, i, (value, in_mu, in_phi, in_nu))
