"""The cheap rule: a few Gauss nodes for the exceedance, and a test of whether they suffice.

It computes ``E[w**k f((y + u) w)]``, with ``w = 1 / (1 + 2u)``, ``f`` the beta density and
``y <= 1/2``. In terms of ``v = 1 - w`` the argument is ``z = y + (1/2 - y) v``.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.numerics.quadrature.tables import (
    COLUMNS,
    ENTRIES,
    NODE,
    NU_LIMIT,
    NULL_1,
    NULL_2,
    OFFSET,
    ORDERS,
    PIECES_PER_UNIT,
    PLAIN_RULES,
    STARTS,
    TERMS,
    WEIGHT,
)
from pymc_xbx.numerics.simd.elementary import log_near, rough_exp
from pymc_xbx.numerics.simd.lanes import (
    WIDTH,
    Lanes,
    Mask,
    bits,
    inline,
    load,
    maximum,
    minimum,
    routine,
    splat,
    store,
)
from pymc_xbx.numerics.special.beta import Beta, Log, log_ratios, log_shape, log_slope

TOLERANCE = 1e-8

# The work array holds the lanes' nu, then the rule by entry and lane, then scratch space.
SCRATCH = WIDTH * (2 + COLUMNS * max(ORDERS))
WORK_SIZE = SCRATCH + max(ENTRIES, 4 * max(ORDERS) * WIDTH)


@inline
def entry(work: NDArray, node: int, column: int) -> Lanes:
    return load(work, WIDTH * (1 + node * COLUMNS + column))


@inline
def _saved(work: NDArray, node: int, column: int) -> Lanes:
    return load(work, SCRATCH + (3 * node + column) * WIDTH)


@inline
def _height(work: NDArray, law: Beta, node: int) -> Lanes:
    left, right = _saved(work, node, 0), _saved(work, node, 1)
    return log_shape(law, left, right) - left - right


@routine
def _refresh(work: NDArray, table: NDArray, rule: int, nu: Lanes) -> None:
    """Put each lane's rule into the work array."""
    store(work, 0, nu)
    entries = np.uint64(COLUMNS * ORDERS[rule] + 1)
    for lane in range(np.uint64(WIDTH)):
        if lane == 0 or work[lane] != work[lane - np.uint64(1)]:
            position = math.log1p(work[lane] / OFFSET) * PIECES_PER_UNIT
            x = 2.0 * (position - int(position)) - 1.0
            first = int(position) * TERMS * ENTRIES + STARTS[rule]
            for start in range(0, np.int64(entries), WIDTH):
                current, previous = splat(0.0), splat(0.0)
                for term in range(TERMS - 1, -1, -1):  # Clenshaw's recurrence
                    known = load(table, first + term * ENTRIES + start) - previous
                    current, previous = known + (2.0 * x if term else x) * current, current
                store(work, SCRATCH + start, current)
        place = np.uint64(lane)  # unsigned, which spares the check for a negative index
        for k in range(entries):
            place += np.uint64(WIDTH)
            work[place] = work[np.uint64(SCRATCH) + k]


@inline
def load_rule(work: NDArray, table: NDArray, rule: int, nu: Lanes) -> None:
    """Usually ``nu`` is one number, and the rule is in place. A NaN in ``work[0]`` clears it."""
    tabled = minimum(nu, NU_LIMIT)
    if bits(~(load(work, 0) == tabled)):
        _refresh(work, table, rule, tabled)


@routine
def gauss_average(
    work: NDArray, table: NDArray, tier: int, law: Beta, y: Lanes, nu: Lanes, k: float
) -> tuple[Mask, Log]:
    """The average for ``k`` of 1 or 2, and the lanes in which it can be trusted."""
    load_rule(work, table, PLAIN_RULES[tier], nu)
    order = ORDERS[PLAIN_RULES[tier]]
    c = 0.5 - y
    zero = splat(0.0)
    total, total_left, total_right, total_nu, total_y = zero, zero, zero, zero, zero
    null_1, null_2, null_left_1, null_left_2, reach = zero, zero, zero, zero, splat(1.0)
    unit = 1.0 / maximum(c * nu * entry(work, order, 0), 1e-300)
    # Three short loops, since the processor overlaps more nodes when each does less.
    for j in range(order):
        left, right = log_ratios(law, y + c * (nu * entry(work, j, NODE)))
        store(work, SCRATCH + 3 * j * WIDTH, left)
        store(work, SCRATCH + (3 * j + 1) * WIDTH, right)
    reference = _height(work, law, 0)
    for j in range(order):
        store(
            work,
            SCRATCH + (3 * j + 2) * WIDTH,
            rough_exp(minimum(_height(work, law, j) - reference, 600.0)),
        )
    for j in range(order):
        node = entry(work, j, NODE)
        v = nu * node
        w = 1.0 - v
        z = y + c * v
        left, right = _saved(work, j, 0), _saved(work, j, 1)
        f = _saved(work, j, 2) * (w * w if k == 2.0 else w)
        term = f * entry(work, j, WEIGHT)
        slope = w * log_slope(law, z) / (z * (1.0 - z))
        total += term
        total_left += term * left
        total_right += term * right
        total_y += term * slope
        # Differentiating under u = nu x leaves no cancellation as nu goes to zero.
        total_nu += term * node * (c * slope - k)
        first, second = f * entry(work, j, NULL_1), f * entry(work, j, NULL_2)
        null_1 += first
        null_2 += second
        null_left_1 += first * left
        null_left_2 += second * left
        reach *= minimum(z * unit, 1e15)

    # The null rules give the integrand's last two coefficients in the rule's own orthogonal
    # polynomials. The error is the coefficient of twice that degree: smaller by the same factor
    # again, unless the branch point at z = 0 slows the decay. It allows a factor 1 / reach, where
    # reach is the size of the rule's polynomial at that point.
    over_total = 1.0 / total
    mean_left = total_left * over_total
    # A whole number a hides the branch point from the value, but not from its derivative in a.
    last_left = abs(null_left_1 - mean_left * null_1) + abs(null_left_2 - mean_left * null_2)
    last = maximum(0.3 * last_left, abs(null_1) + abs(null_2)) * over_total
    error = last * maximum(last, 1.0 / reach)
    trusted = (error < TOLERANCE) & (nu <= NU_LIMIT) & (total < 1e200) & (y > 1e-200)
    return trusted, Log(
        law.log_height + reference + log_near(total, total - 1.0),
        mean_left + law.shift_a,
        total_right * over_total + law.shift_b,
        total_nu * over_total,
        total_y * over_total,
    )
