"""The tails of the beta law on lanes, with derivatives in both shapes."""

import math

import numpy as np

from pymc_xbx.numerics import limits
from pymc_xbx.numerics.simd.elementary import log, log1p
from pymc_xbx.numerics.simd.lanes import (
    Lanes,
    bits,
    inline,
    maximum,
    minimum,
    routine,
    splat,
    where,
)
from pymc_xbx.numerics.special.beta import Beta, Log, choose, complement, log_shape, safe_log_ratios


@routine
def _fraction(a: Lanes, b: Lanes, x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The continued fraction of DLMF 8.17.22, with the derivatives of its logarithm in a and b.

    Lentz's ratios ``c`` and ``d`` carry their own logarithmic derivatives along.
    """
    zero = splat(0.0)
    value, value_a, value_b = splat(1.0), zero, zero
    over_c, c_a, c_b = splat(1.0), zero, zero
    d, d_a, d_b = zero, zero, zero
    active = x > 0.0
    was_small, second = ~active, 1.0 / a
    for n in range(1, limits.MAX_FRACTION):
        m = n // 2
        first, second = second, 1.0 / (a + n)
        scale = x * first * second
        if n % 2:
            term = -(a + m) * (a + b + m) * scale
            # d log((a + m) / (a + 2m)) / da, written so that it is exactly zero at m = 0.
            term_b = -(a + m) * scale
            term_a = term_b - (a + b + m) * scale * (m * first) - term * second
        else:
            term = m * (b - m) * scale
            term_b = m * scale
            term_a = -term * (first + second)
        c, new_d = 1.0 + term * over_c, 1.0 / (1.0 + term * d)
        over_new_c = 1.0 / c
        to_c, to_d = over_c * over_new_c, -d * new_d
        c_a, c_b = (term_a - term * c_a) * to_c, (term_b - term * c_b) * to_c
        d_a, d_b = (term_a + term * d_a) * to_d, (term_b + term * d_b) * to_d
        over_c, d = over_new_c, new_d
        value = where(active, value * (c * d), value)
        value_a += where(active, c_a + d_a, 0.0)
        value_b += where(active, c_b + d_b, 0.0)
        small = ~(abs(c * d - 1.0) + abs(c_a + d_a) + abs(c_b + d_b) > 1e-13)
        active = active & ~(small & was_small)
        was_small = small
        if not bits(active):
            break
    return value, value_a, value_b


@inline
def _digamma_and_slope(x: Lanes) -> tuple[Lanes, Lanes]:
    big = x + 8.0
    r = 1.0 / big
    value, slope, power = log(big) - 0.5 * r, r + 0.5 * r * r, r * r
    for i in range(7):
        term = limits.STIRLING_SLOPE[i] * power
        value, slope, power = value + term, slope - (2.0 * i + 2.0) * term * r, power * r * r
    for i in range(8):
        step = 1.0 / (x + i)
        value, slope = value - step, slope + step * step
    return value, slope


@routine
def _small_shape(a: Lanes, b: Lanes, z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """``log P(Z <= z)`` and its derivatives, to a relative ``a**2``, for ``b z`` up to about 1.

    The probability is ``z**a (1 + a S) / (a B(a, b))``, where S is the sum over n > 0 of
    ``(1 - b)_n z**n / (n! (a + n))``. Each term of its logarithm is a multiple of ``a``.
    """
    zero = splat(0.0)
    term, term_b, total, total_a, total_b = splat(1.0), zero, zero, zero, zero
    for n in range(1, limits.SMALL_SHAPE_TERMS):
        term, term_b = term * (n - b) * z / n, (term_b * (n - b) - term) * z / n
        over = 1.0 / (a + n)
        total += term * over
        total_a += term * n * over * over
        total_b += term_b * over
    psi, slope = _digamma_and_slope(1.0 + b + 0.5 * a)
    bend = math.pi**2 / 12 * a
    rate, over = log(z) + psi + np.euler_gamma - bend, 1.0 / (1.0 + a * total)
    return (
        a * rate - log1p(a / b) + log1p(a * total),
        rate + 0.5 * a * slope - bend - 1.0 / (a + b) + total_a * over,
        a * (slope + 1.0 / (b * (a + b)) + total_b * over),
    )


@routine
def beta_tails(law: Beta, z: Lanes) -> tuple[Log, Log]:
    """``P(Z <= z)`` and ``P(Z > z)`` for ``z <= 1/2``, with ``dy`` the derivative in ``z``."""
    upper = z * (law.a + law.b + 2.0) > law.a + 1.0
    own, other = where(upper, law.b, law.a), where(upper, law.a, law.b)
    fraction, d_own, d_other = _fraction(own, other, where(upper, 1.0 - z, z))
    d_own += 1.0 / own
    left, right = safe_log_ratios(law, z)
    front = log_shape(law, left, right) + law.log_height
    tail = Log(
        minimum(front + log(law.p * law.q / (own * maximum(fraction, 1e-100))), 0.0),
        left + law.shift_a - where(upper, d_other, d_own),
        right + law.shift_b - where(upper, d_own, d_other),
        splat(0.0),
        where(upper, -own, own) * fraction / (maximum(z, 1e-250) * (1.0 - z)),
    )
    # With a tiny shape, this tail is so near 1 that its rounding would swamp the other one.
    small = ~upper & (law.a < limits.SMALL_SHAPE) & (z > 0.0)
    if bits(small):
        value, d_a, d_b = _small_shape(law.a, law.b, z)
        tail = choose(small, Log(value, d_a, d_b, tail.dnu, tail.dy), tail)
    rest = complement(tail)
    return choose(upper, rest, tail), choose(upper, tail, rest)
