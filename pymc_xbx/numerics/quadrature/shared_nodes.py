"""Gauss rules for all the components of a mixture at once.

The components share ``y`` and ``nu``, and so the nodes and their logarithms. A component is settled
when its error is small beside the whole mixture, so a narrow one is cheap in the rows far from it.

A job's first input is the first row of a matrix, whose rows are the vectors of `components`. Each
component has four outputs: a logarithm, or NaN if it is not settled, and its derivatives in ``mu``,
``phi`` and ``nu``. The option is a number of points. With one, that is the density at ``low``. With
three or four, it is the probability of a narrow cell, by a Gauss-Legendre rule.
"""

import math

import numpy as np
from numba import carray, types
from numpy.typing import NDArray

from pymc_xbx.numerics.quadrature import gauss
from pymc_xbx.numerics.quadrature.gauss import TOLERANCE, entry, load_rule
from pymc_xbx.numerics.quadrature.tables import (
    GRID_A_RANGE,
    NODE,
    NU_LIMIT,
    NULL_1,
    NULL_2,
    ORDERS,
    WEIGHT,
    unit_legendre,
)
from pymc_xbx.numerics.simd import native
from pymc_xbx.numerics.simd.elementary import exp, log, log_near, rough_exp
from pymc_xbx.numerics.simd.lanes import (
    WIDTH,
    Lanes,
    Mask,
    bits,
    gather,
    inline,
    load,
    maximum,
    merged,
    minimum,
    routine,
    scatter,
    splat,
    sqrt,
    store,
    where,
)
from pymc_xbx.numerics.simd.native import (
    INPUTS,
    OPTION,
    OUTPUT,
    OUTPUT_COUNT,
    OUTPUT_STRIDE,
    pointer,
)
from pymc_xbx.numerics.special.beta import make_beta

MOST_COMPONENTS = 3
# Beyond these, plain logarithms of the nodes and the derivative in nu lose digits.
_PHI_MAX, _NU_MIN = 2e4, 1e-6
_FAR = 40.0  # the exceedance passes this multiple of nu with a chance of exp(-40)
_DEEP = 12.0  # the table's weights lose digits where rows with this mean of u / nu need them
_RESOLVED = 0.1  # a null rule above this says nothing of the error

_POINTS, _POINT_WEIGHTS = np.zeros((2, 5, 4))  # by their number
for _count in (1, 3, 4):
    _POINTS[_count, :_count], _POINT_WEIGHTS[_count, :_count] = unit_legendre(_count)
_DIVISORS = np.array([0, 1, 0, 2.016e6, 1.778e9])  # a rule's error is a derivative over this

_RULES, _BLOCK = len(ORDERS), 1024
# What is held of each component: its law, then its sums over the points.
_P, _Q, _A, _B, _SHIFT, _SHIFT_A, _SHIFT_B, _MOST = range(8)
_TOTAL, _ERROR, _ROUGH, _LEFT, _RIGHT, _MEAN_U, _AT_FIRST, _AT_LAST, _FIELDS = range(8, 17)
_WORK_SIZE = gauss.WORK_SIZE + _FIELDS * MOST_COMPONENTS * WIDTH
_QUEUES, _QUEUE = native.SCRATCH + _WORK_SIZE, _BLOCK + WIDTH
assert _QUEUES + _RULES * (_QUEUE + 1) <= native.JOB_SIZE


@inline
def _log(x: Lanes) -> Lanes:
    return log_near(x, x - 1.0)


@inline
def _demand(y: Lanes, nu: Lanes, mu: Lanes, phi: Lanes) -> tuple[Lanes, Mask]:
    """About how many nodes a component needs, and the lanes in which these rules suit it."""
    mirrored = y > 0.5
    near, p = where(mirrored, 1.0 - y, y), where(mirrored, 1.0 - mu, mu)
    sharpness = sqrt(phi / (p * (1.0 - p)))
    # In the component's standard deviations: how far the nodes spread, and how far off its peak is.
    spread, distance = (0.5 - near) * nu / (0.03 + nu) * sharpness, (p - near) * sharpness
    is_met = (distance > -10.0) & ((p - 0.5) * sharpness < 7.2)
    # The constants are fitted to random mixtures. They bear on the speed alone.
    factor = 4.6 + 0.6 * minimum(maximum(distance, 0.0), 5.5)
    nodes = where(is_met, 0.3 + factor * sqrt(spread), 0.0)
    is_valid = (mu > 1e-50) & (mu < 1.0) & (phi > 1e-20) & (phi < _PHI_MAX)
    is_inside = (near > 1e-200) | ((near == 0.0) & (p * phi >= GRID_A_RANGE[1]))
    is_tabled = (nodes < 1.5 * ORDERS[-1]) & (nu > _NU_MIN) & (nu <= NU_LIMIT)
    return nodes, is_valid & is_inside & is_tabled


@inline
def _held(work: NDArray, k: int, field: int) -> Lanes:
    return load(work, gauss.WORK_SIZE + (k * _FIELDS + field) * WIDTH)


@inline
def _hold(work: NDArray, k: int, field: int, x: Lanes) -> None:
    store(work, gauss.WORK_SIZE + (k * _FIELDS + field) * WIDTH, x)


@inline
def _begin(
    work: NDArray,
    k: int,
    near: Lanes,
    width: Lanes,
    nu: Lanes,
    mu: Lanes,
    phi: Lanes,
    mirrored: Mask,
) -> None:
    """Hold a component's law, for points from ``near`` on."""
    law = make_beta(mu, phi, mirrored)
    a, b, log_p, log_q = law.a - 1.0, law.b - 1.0, _log(law.p), _log(law.q)
    shift = law.log_height - a * log_p - b * log_q
    # Nodes can miss a narrow peak altogether. Only the highest value of f shows it is negligible.
    far = near + width + (0.5 - near) * nu / (0.5 / _FAR + nu)
    top = minimum(maximum(a / (a + b), maximum(near, 1e-300)), far)
    most = exp(shift + a * _log(top) + b * _log(1.0 - top)) + math.exp(-_FAR) * phi
    most = where(phi > 2.0, 100.0 * most, math.inf)
    known = law.p, law.q, a, b, shift, law.shift_a - log_p, law.shift_b - log_q, most
    for field in range(_FIELDS):
        _hold(work, k, field, known[field] if field < _TOTAL else splat(0.0))


@inline
def _add_point(work: NDArray, k: int, order: int, nu: Lanes, reach: Lanes, weight: float) -> Lanes:
    """Add a component's density at the point whose logarithms are in place, and give it."""
    a, b, shift = _held(work, k, _A), _held(work, k, _B), _held(work, k, _SHIFT)
    for j in range(order):
        place = gauss.SCRATCH + 4 * j * WIDTH
        height = shift + a * load(work, place) + b * load(work, place + WIDTH)
        store(work, place + 3 * WIDTH, rough_exp(height))

    zero = splat(0.0)
    total, total_left, total_right, total_u = zero, zero, zero, zero
    null_1, null_2, null_left_1, null_left_2, total_square = zero, zero, zero, zero, zero
    for j in range(order):
        place = gauss.SCRATCH + 4 * j * WIDTH
        left, node = load(work, place), entry(work, j, NODE)
        # Times u / nu, the factor w = 1 - v becomes node / 2.
        plain = load(work, place + 2 * WIDTH) * load(work, place + 3 * WIDTH)
        f = plain * (1.0 - nu * node)
        term = f * entry(work, j, WEIGHT)
        total += term
        total_left += term * left
        total_square += term * left * left
        total_right += term * load(work, place + WIDTH)
        total_u += plain * node * entry(work, j, WEIGHT)
        first, second = f * entry(work, j, NULL_1), f * entry(work, j, NULL_2)
        null_1 += first
        null_2 += second
        null_left_1 += first * left
        null_left_2 += second * left

    over_total = 1.0 / maximum(total, 1e-300)
    mean_left, mean_u = total_left * over_total, 0.5 * total_u * over_total
    last_left = abs(null_left_1 - mean_left * null_1) + abs(null_left_2 - mean_left * null_2)
    spread = sqrt(maximum(total_square * over_total - mean_left * mean_left, 0.0) + 1e-14)
    last = maximum(0.3 * last_left / spread, abs(null_1) + abs(null_2)) * over_total
    # As in `gauss`, but coefficients fall ever faster at high orders, and a large shape weakens the
    # branch point. With little reach, the nodes do not see how high f rises towards that point.
    branch = exp(minimum(1.5 - 0.5 * a, 0.0)) * (1.0 + 1000.0 / reach) / reach
    relative = last * maximum(10.0 * last * last, branch) + where(mean_u < _DEEP, 0.0, 0.1)
    error = where((last < _RESOLVED) & (total > 1e-190), total * relative, math.inf)
    error, rough = minimum(error, _held(work, k, _MOST)), where(last < 0.3, total, 0.0)
    for field, x in enumerate((total, error, rough, total_left, total_right, 0.5 * total_u)):
        _hold(work, k, _TOTAL + field, _held(work, k, _TOTAL + field) + weight * x)
    return total


@inline
def _cell_error(work: NDArray, k: int, points: int, near: Lanes, width: Lanes) -> Lanes:
    """From the log-density's slope, and a bound on its curvature."""
    a, b, size = (
        _held(work, k, _A),
        _held(work, k, _B),
        _held(work, k, _TOTAL) + _held(work, k, _ERROR),
    )
    ratio = maximum(_held(work, k, _AT_LAST), 1e-300) / maximum(_held(work, k, _AT_FIRST), 1e-300)
    slope = _log(minimum(maximum(ratio, 1e-100), 1e100)) / (1.0 - 2.0 * _POINTS[points, 0])
    inner, outer = width / near, width / (1.0 - near - width)
    rate = slope * slope + points * ((3.7 + a) * inner * inner + (3.7 + b) * outer * outer)
    error = size / _DIVISORS[points]
    for _ in range(points):
        error *= rate
    # The points may miss a peak that is narrower than the cell.
    is_seen = (a + b) * width * width < 2.0 * _held(work, k, _P) * _held(work, k, _Q)
    return minimum(where(is_seen, error, math.inf), _held(work, k, _MOST))


@routine
def _step(job: NDArray, work: NDArray, table: NDArray, rule: int, rows: NDArray, i: int) -> int:
    """Write the outputs of a group of rows, and give the lanes that a finer rule may settle."""
    given, out, stride, order = job[INPUTS], job[OUTPUT], job[OUTPUT_STRIDE], ORDERS[rule]
    points, components = job[OPTION], job[OUTPUT_COUNT] // 4
    low, nu = gather(given, 8, rows, i), gather(given + 2 * stride, 8, rows, i)
    high = gather(given + stride, 8, rows, i) if points > 1 else low
    width, y = high - low, 0.5 * (low + high)
    mirrored = y > 0.5
    start = where(mirrored, 1.0 - high, low)
    load_rule(work, table, rule, nu)
    for k in range(components):
        own = given + (4 + 3 * k) * stride
        mu, phi = gather(own, 8, rows, i), gather(own + stride, 8, rows, i)
        _begin(work, k, start, width, nu, mu, phi, mirrored)

    for point in range(points):
        near = start + width * _POINTS[points, point]
        c, reach = 0.5 - near, splat(1.0)
        unit = 1.0 / maximum(c * nu * entry(work, order, 0), 1e-300)
        for j in range(order):
            place, v = gauss.SCRATCH + 4 * j * WIDTH, nu * entry(work, j, NODE)
            z = near + c * v
            store(work, place, _log(z))
            store(work, place + WIDTH, log_near(1.0 - z, -z))
            store(work, place + 2 * WIDTH, where(near == 0.0, nu * (1.0 - v), 1.0))  # for a mass
            reach *= minimum(z * unit, 1e6)
        for k in range(components):
            density = _add_point(work, k, order, nu, reach, _POINT_WEIGHTS[points, point])
            _hold(work, k, _AT_LAST if point else _AT_FIRST, density)

    whole = splat(0.0)
    for k in range(components):
        own, total = given + (3 + 3 * k) * stride, _held(work, k, _TOTAL)
        weight = gather(own, 8, rows, i)
        mu, phi = gather(own + stride, 8, rows, i), gather(own + 2 * stride, 8, rows, i)
        nodes, suits = _demand(y, nu, mu, phi)
        in_cell = _cell_error(work, k, points, start, width) if points > 1 else splat(0.0)
        is_near = (nodes < 2.0 * order) & (phi < _PHI_MAX) & (in_cell <= total)
        whole += where(is_near, weight * _held(work, k, _ROUGH), 0.0)
        _hold(work, k, _ERROR, weight * _held(work, k, _ERROR))
        _hold(work, k, _MOST, where(suits, weight * in_cell, math.inf))  # no finer rule mends this
        over_total = 1.0 / maximum(total, 1e-300)
        da = _held(work, k, _LEFT) * over_total + _held(work, k, _SHIFT_A)
        db = _held(work, k, _RIGHT) * over_total + _held(work, k, _SHIFT_B)
        dphi = _held(work, k, _P) * da + _held(work, k, _Q) * db
        dnu = (_held(work, k, _MEAN_U) * over_total - where(start == 0.0, 0.0, 1.0)) / nu
        scatter(out + (4 * k + 1) * stride, 8, rows, i, where(mirrored, -phi, phi) * (da - db))
        scatter(out + (4 * k + 2) * stride, 8, rows, i, dphi)
        scatter(out + (4 * k + 3) * stride, 8, rows, i, dnu)

    again = 0
    for k in range(components):
        allowed, lasting = where(whole < 1e200, TOLERANCE * whole, 0.0), _held(work, k, _MOST)
        is_settled = _held(work, k, _ERROR) + lasting < allowed
        value = log(_held(work, k, _TOTAL) * (width if points > 1 else splat(1.0)))
        scatter(out + 4 * k * stride, 8, rows, i, where(is_settled, value, math.nan))
        again |= bits(~(_held(work, k, _ERROR) < allowed) & (lasting < math.inf))
    return again


@merged
def loop(address: int) -> None:
    """Do the job at an address. The matrix must have a vector's room after its end."""
    job = carray(pointer(address), native.JOB_SIZE, types.int64)
    table = carray(pointer(job[native.TABLE]), job[native.TABLE_SIZE], types.float64)
    work = carray(pointer(address + 8 * native.SCRATCH), _WORK_SIZE, types.float64)
    queues = carray(pointer(address + 8 * _QUEUES), (_RULES, _QUEUE), types.int64)
    counts = carray(pointer(address + 8 * (_QUEUES + _RULES * _QUEUE)), _RULES, types.int64)
    size, components = job[OUTPUT_STRIDE] // 8, job[OUTPUT_COUNT] // 4
    given = carray(pointer(job[INPUTS]), (3 + 3 * components) * size, types.float64)
    out = carray(pointer(job[OUTPUT]), (4 * components, size), types.float64)
    for first in range(job[native.START], job[native.STOP], _BLOCK):
        stop = min(first + _BLOCK, job[native.STOP])
        for rule in range(_RULES):
            counts[rule] = 0
        for i in range(first, stop, WIDTH):
            y, nu, most = load(given, i), load(given, 2 * size + i), splat(-1.0)
            for k in range(components):
                own = (4 + 3 * k) * size + i
                nodes, suits = _demand(y, nu, load(given, own), load(given, own + size))
                most = where(suits, maximum(nodes, most), most)
            start = where(most < 0.0, -1.0, 0.0)
            for rule in range(_RULES - 1):
                start = where(most > float(ORDERS[rule]), rule + 1.0, start)
            store(work, 0, start)
            for row in range(i, min(i + WIDTH, stop)):
                rule = int(work[row - i])
                if rule < 0:
                    for k in range(components):
                        out[4 * k, row] = np.nan
                else:
                    queues[rule, counts[rule]] = row
                    counts[rule] += 1

        for rule in range(_RULES):
            rows, count, finer = queues[rule], counts[rule], min(rule + 1, _RULES - 1)
            for i in range(WIDTH if count else 0):  # spare lanes repeat the last row
                rows[count + i] = rows[count - 1]
            work[0] = np.nan
            for i in range(0, count, WIDTH):
                again = _step(job, work, table, rule, rows, i)
                for lane in range(min(WIDTH, count - i) if again and finer > rule else 0):
                    queues[finer, counts[finer]] = rows[i + lane]
                    counts[finer] += (again >> lane) & 1
