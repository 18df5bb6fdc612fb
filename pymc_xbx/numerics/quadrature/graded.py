"""The rule for rows near a bound: Gauss-Legendre nodes in ``t = log(1 + u / y)``.

It computes the integral of `trapezoid` for ``y > 0``. That variable moves the branch point at
``u = -y``, which defeats the rules of `gauss`, to minus infinity. The range ends where the
integrand is negligible, so the rule also suits a narrow beta variable.
"""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from pymc_xbx.numerics.quadrature.gauss import SCRATCH
from pymc_xbx.numerics.quadrature.tables import unit_legendre
from pymc_xbx.numerics.simd.elementary import expm1, log_near, rough_exp
from pymc_xbx.numerics.simd.lanes import (
    WIDTH,
    Lanes,
    Mask,
    inline,
    load,
    maximum,
    minimum,
    routine,
    splat,
    store,
)
from pymc_xbx.numerics.special.beta import Beta, Log, log_ratios, log_shape, log_slope

_ORDER = 28
_DEPTH = 22.0  # the range ends this far below the peak's logarithm
_LAST_COEFFICIENTS, _LAST_NODE = 1e-4, 2e-9  # the most that each may be, beside the integral
_NU_MIN = 1e-6  # below it, the derivative in nu loses digits


def _rule() -> NDArray:
    """By node on [0, 1]: its place, its weight, and its weights in the two highest null rules."""
    nodes, weights = unit_legendre(_ORDER)
    null = legendre.legvander(2 * nodes - 1, _ORDER - 1)[:, -2:] * np.sqrt(2 * _ORDER - 1)
    return np.column_stack([nodes, weights, null * weights[:, None]])


_RULE = _rule()


@inline
def _height(law: Beta, left: Lanes, right: Lanes, x: Lanes) -> Lanes:
    """The logarithm of ``z f(z) exp(-x)``, up to a constant."""
    return log_shape(law, left, right) - right - x


@inline
def _range(law: Beta, y: Lanes, nu: Lanes) -> tuple[Lanes, Lanes]:
    """The last ``t``, and a height near the peak's. Both are rough, so the caller checks them."""
    u = maximum(law.a / (law.a + law.b + 1.0 / nu) - y, 0.0)
    left, right = log_ratios(law, (y + u) / (1.0 + 2.0 * u))
    reference = _height(law, left, right, u / nu)
    u = nu * (_DEPTH + 1.0 - reference)
    end = log_near(1.0 + u / y, u / y)
    for step in range(2):  # Newton's method for the logarithm of the fall, which is nearly linear
        if step:
            u = y * expm1(end)
        w = 1.0 / (1.0 + 2.0 * u)
        z = (y + u) * w
        left, right = log_ratios(law, z)
        fall = maximum(reference - _height(law, left, right, u / nu), 1.0) * (1.0 / _DEPTH)
        pull = (1.0 - 2.0 * y) * w * (log_slope(law, z) / (1.0 - z) + 1.0)
        speed = maximum((y + u) / nu - pull, 1.0)
        end = maximum(end - log_near(fall, fall - 1.0) * fall * _DEPTH / speed, 0.3 * end)
    return minimum(end, 20.0), reference


@routine
def graded_integral(work: NDArray, law: Beta, y: Lanes, nu: Lanes, k: float) -> tuple[Mask, Log]:
    """The integral for ``k`` of 1 or 2, and the lanes in which it can be trusted."""
    end, reference = _range(law, y, nu)
    over_nu = 1.0 / nu
    # Short loops, since the processor overlaps more nodes when each does less.
    for j in range(_ORDER):
        u = y * expm1(end * _RULE[j, 0])
        store(work, SCRATCH + 5 * j * WIDTH, u)
        store(work, SCRATCH + (5 * j + 1) * WIDTH, 1.0 / (1.0 + 2.0 * u))
    for j in range(_ORDER):
        place = SCRATCH + 5 * j * WIDTH
        left, right = log_ratios(law, (y + load(work, place)) * load(work, place + WIDTH))
        store(work, place + 2 * WIDTH, left)
        store(work, place + 3 * WIDTH, right)
    for j in range(_ORDER):
        place = SCRATCH + 5 * j * WIDTH
        left, right = load(work, place + 2 * WIDTH), load(work, place + 3 * WIDTH)
        height = _height(law, left, right, load(work, place) * over_nu)
        store(work, place + 4 * WIDTH, rough_exp(minimum(height - reference, 600.0)))

    zero = splat(0.0)
    total, total_left, total_right, total_u, total_y = zero, zero, zero, zero, zero
    null_1, null_2, null_u_1, null_u_2, f = zero, zero, zero, zero, zero
    for j in range(_ORDER):
        place = SCRATCH + 5 * j * WIDTH
        u, w = load(work, place), load(work, place + WIDTH)
        z = (y + u) * w
        f = load(work, place + 4 * WIDTH) * (w if k == 2.0 else splat(1.0))
        term = f * _RULE[j, 1]
        total += term
        total_left += term * load(work, place + 2 * WIDTH)
        total_right += term * load(work, place + 3 * WIDTH)
        total_u += term * u
        total_y += term * w * log_slope(law, z) / (z * (1.0 - z))
        first, second = f * _RULE[j, 2], f * _RULE[j, 3]
        null_1 += first
        null_2 += second
        null_u_1 += first * u
        null_u_2 += second * u

    over_total = 1.0 / total
    mean_x = total_u * over_total * over_nu
    last_x = (abs(null_u_1) + abs(null_u_2)) * over_nu / (1.0 + mean_x)
    last = maximum(abs(null_1) + abs(null_2), 0.3 * last_x) * over_total
    area = total * end
    trusted = (last < _LAST_COEFFICIENTS) & (f < _LAST_NODE * area) & (area > 1e-100)
    trusted = trusted & (total < 1e200) & (nu > _NU_MIN) & (nu < 1e3) & (y > 1e-12)
    scaled = area * law.p
    return trusted, Log(
        law.log_height + reference + log_near(scaled, scaled - 1.0),
        total_left * over_total + law.shift_a,
        total_right * over_total + law.shift_b,
        mean_x * over_nu,
        total_y * over_total,
    )
