"""Gauss rules for all the components of a mixture at once.

The components share ``y`` and ``nu``, and so the nodes and their logarithms. A component is settled
when its error is small beside the whole mixture, so a narrow one is cheap in the rows far from it.

A job's first input is the first row of a matrix, whose rows are ``y``, ``nu``, and each component's
weight, ``mu`` and ``phi``. Its option is their number. Each has four outputs: the log-density, or
NaN if it is not settled, and the derivatives in ``nu``, ``mu`` and ``phi``.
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
from pymc_xbx.numerics.simd.native import INPUTS, OPTION, OUTPUT, OUTPUT_STRIDE, pointer
from pymc_xbx.numerics.special.beta import make_beta

MOST_COMPONENTS = 3
# Beyond these, plain logarithms of the nodes and the derivative in nu lose digits.
_PHI_MAX, _NU_MIN = 2e4, 1e-6
_FAR = 40.0  # the exceedance passes this multiple of nu with a chance of exp(-40)
_DEEP = 12.0  # the table's weights lose digits where rows with this mean of u / nu need them
_RESOLVED = 0.1  # a null rule above this says nothing of the error

_RULES, _BLOCK = len(ORDERS), 1024
_HELD = gauss.WORK_SIZE  # three vectors for each component, until all of them are known
_WORK_SIZE = _HELD + 3 * MOST_COMPONENTS * WIDTH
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
def _component(
    work: NDArray, order: int, y: Lanes, nu: Lanes, mu: Lanes, phi: Lanes, reach: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The density, its error, a rough value or else 0, and its logarithm's derivatives."""
    mirrored = y > 0.5
    near = where(mirrored, 1.0 - y, y)
    law = make_beta(mu, phi, mirrored)
    a, b, log_p, log_q = law.a - 1.0, law.b - 1.0, _log(law.p), _log(law.q)
    shift = law.log_height - a * log_p - b * log_q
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
    branch = exp(minimum(2.0 - 0.5 * law.a, 0.0)) * (1.0 + 1000.0 / reach) / reach
    relative = last * maximum(10.0 * last * last, branch) + where(mean_u < _DEEP, 0.0, 0.1)
    error = where((last < _RESOLVED) & (total > 1e-190), total * relative, math.inf)

    # Nodes can miss a narrow peak altogether. Only the highest value of f shows it is negligible.
    far = near + (0.5 - near) * nu / (0.5 / _FAR + nu)
    top = minimum(maximum(a / (a + b), maximum(near, 1e-300)), far)
    most = exp(shift + a * _log(top) + b * _log(1.0 - top)) + math.exp(-_FAR) * phi
    error = minimum(error, where(phi > 2.0, 100.0 * most, math.inf))

    da = mean_left - log_p + law.shift_a
    db = total_right * over_total - log_q + law.shift_b
    return (
        total,
        error,
        where(last < 0.3, total, 0.0),
        (mean_u - where(near == 0.0, 0.0, 1.0)) / nu,
        where(mirrored, -phi, phi) * (da - db),
        law.p * da + law.q * db,
    )


@routine
def _step(job: NDArray, work: NDArray, table: NDArray, rule: int, rows: NDArray, i: int) -> int:
    """Write the outputs of a group of rows, and give the lanes that a finer rule may settle."""
    given, out, stride, order = job[INPUTS], job[OUTPUT], job[OUTPUT_STRIDE], ORDERS[rule]
    y, nu = gather(given, 8, rows, i), gather(given + stride, 8, rows, i)
    near = where(y > 0.5, 1.0 - y, y)
    c, reach = 0.5 - near, splat(1.0)
    load_rule(work, table, rule, nu)
    unit = 1.0 / maximum(c * nu * entry(work, order, 0), 1e-300)
    for j in range(order):
        place, v = gauss.SCRATCH + 4 * j * WIDTH, nu * entry(work, j, NODE)
        z = near + c * v
        store(work, place, _log(z))
        store(work, place + WIDTH, log_near(1.0 - z, -z))
        store(work, place + 2 * WIDTH, where(near == 0.0, nu * (1.0 - v), 1.0))  # for a mass
        reach *= minimum(z * unit, 1e6)

    whole = splat(0.0)
    for k in range(job[OPTION]):
        own, held = given + (2 + 3 * k) * stride, _HELD + 3 * k * WIDTH
        weight = gather(own, 8, rows, i)
        mu, phi = gather(own + stride, 8, rows, i), gather(own + 2 * stride, 8, rows, i)
        nodes, suits = _demand(y, nu, mu, phi)
        total, error, rough, dnu, dmu, dphi = _component(work, order, y, nu, mu, phi, reach)
        whole += where((nodes < 2.0 * order) & (phi < _PHI_MAX), weight * rough, 0.0)
        store(work, held, log(total))
        store(work, held + WIDTH, where(suits, weight * error, math.inf))
        store(work, held + 2 * WIDTH, where(suits, 1.0, 0.0))
        scatter(out + (4 * k + 1) * stride, 8, rows, i, dnu)
        scatter(out + (4 * k + 2) * stride, 8, rows, i, dmu)
        scatter(out + (4 * k + 3) * stride, 8, rows, i, dphi)

    again = 0
    for k in range(job[OPTION]):
        held = _HELD + 3 * k * WIDTH
        is_settled = (load(work, held + WIDTH) < TOLERANCE * whole) & (whole < 1e200)
        scatter(out + 4 * k * stride, 8, rows, i, where(is_settled, load(work, held), math.nan))
        again |= bits(~is_settled & (load(work, held + 2 * WIDTH) > 0.0))
    return again


@merged
def loop(address: int) -> None:
    """Do the job at an address. The matrix must have a vector's room after its end."""
    job = carray(pointer(address), native.JOB_SIZE, types.int64)
    table = carray(pointer(job[native.TABLE]), job[native.TABLE_SIZE], types.float64)
    work = carray(pointer(address + 8 * native.SCRATCH), _WORK_SIZE, types.float64)
    queues = carray(pointer(address + 8 * _QUEUES), (_RULES, _QUEUE), types.int64)
    counts = carray(pointer(address + 8 * (_QUEUES + _RULES * _QUEUE)), _RULES, types.int64)
    size, components = job[OUTPUT_STRIDE] // 8, job[OPTION]
    given = carray(pointer(job[INPUTS]), (2 + 3 * components) * size, types.float64)
    out = carray(pointer(job[OUTPUT]), (4 * components, size), types.float64)
    for first in range(job[native.START], job[native.STOP], _BLOCK):
        stop = min(first + _BLOCK, job[native.STOP])
        for rule in range(_RULES):
            counts[rule] = 0
        for i in range(first, stop, WIDTH):
            y, nu, most = load(given, i), load(given, size + i), splat(-1.0)
            for k in range(components):
                own = (3 + 3 * k) * size + i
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
