"""The cheap rule for ``y = 0``: the trapezoid rule on a stored grid, with one ``exp`` for a node.

It computes the integral of `trapezoid` for the rows whose peak is wide enough for the grid.
"""

from numpy.typing import NDArray

from pymc_xbx.numerics import limits
from pymc_xbx.numerics.quadrature.tables import (
    GRID_A_RANGE,
    GRID_COLUMNS,
    GRID_KNEE,
    GRID_NODES,
    GRID_RATES,
    GRID_START,
    NU_LIMIT,
)
from pymc_xbx.numerics.simd.elementary import exp, log
from pymc_xbx.numerics.simd.lanes import Lanes, Mask, bits, routine, splat, where
from pymc_xbx.numerics.special.beta import Beta, Log


@routine
def grid_integral(table: NDArray, law: Beta, y: Lanes, nu: Lanes, k: float) -> tuple[Mask, Log]:
    """The lanes that the grid suits, and the integral in those lanes."""
    over_nu = 1.0 / nu
    rate = over_nu + 2.0 * (k + law.a) + law.b
    suited = (law.a > GRID_A_RANGE[0]) & (law.a < GRID_A_RANGE[1]) & (y == 0.0)
    suited = suited & (rate < GRID_RATES[-1]) & (nu <= NU_LIMIT)
    grid = 0
    while bits(suited & (rate > GRID_RATES[grid])):
        grid += 1

    zero = splat(0.0)
    total, total_left, total_right, total_u = zero, zero, zero, zero
    for side in range(2 if bits(suited) else 0):
        for j in range(GRID_KNEE - side, -1 if side else GRID_NODES, -1 if side else 1):
            i = GRID_START + (grid * GRID_NODES + j) * GRID_COLUMNS
            u, left, right = table[i], table[i + 1], table[i + 2]
            weight = table[i + 3] + k * table[i + 4]
            term = exp(law.a * left + weight + (law.b * right - u * over_nu))
            total += term
            total_left += term * left
            total_right += term * right
            total_u += term * u
            if not bits(suited & (term > limits.NEGLIGIBLE * total)):
                break

    over_total = 1.0 / where(suited, total, 1.0)
    log_p, log_q = log(law.p), log(law.q)
    return suited, Log(
        law.log_height + log(total) - (law.a - 1.0) * log_p - (law.b - 1.0) * log_q,
        total_left * over_total - log_p + law.shift_a,
        total_right * over_total - log_q + law.shift_b,
        total_u * over_total * over_nu * over_nu,
        zero,
    )
