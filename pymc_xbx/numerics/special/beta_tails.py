"""The tails of the beta law on lanes, with derivatives in both shapes."""

import math
from typing import TypeAlias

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

_Triple: TypeAlias = tuple[Lanes, Lanes, Lanes]  # a value, and derivatives in a and b


@inline
def _advance(ratio: _Triple, top: _Triple, base: _Triple) -> tuple[Lanes, _Triple]:
    """Lentz's next ratio, and its reciprocal with the derivatives of the ratio's logarithm."""
    new = base[0] + top[0] * ratio[0]
    over = 1.0 / new
    d_a = base[1] + (top[1] - top[0] * ratio[1]) * ratio[0]
    d_b = base[2] + (top[2] - top[0] * ratio[2]) * ratio[0]
    return new, (over, d_a * over, d_b * over)


@routine
def _fraction(a: Lanes, b: Lanes, x: Lanes) -> _Triple:
    """The continued fraction of DLMF 8.17.22, with the derivatives of its logarithm in a and b.

    Each step takes an even and an odd term at once, which is the fraction's odd contraction.
    """
    zero, active, before = splat(0.0), x > 0.0, 1.0 / (a + 1.0)
    scale = x * before
    odd, odd_a, odd_b = -(a + b) * scale, (b - 1.0) * before * scale, -scale
    d = zero, zero, zero
    value, c = _advance(d, d, (1.0 + odd, odd_a, odd_b))
    value_a, value_b = c[1], c[2]
    for m in range(1, limits.MAX_FRACTION // 2):
        middle, after = 1.0 / (a + 2 * m), 1.0 / (a + (2 * m + 1))
        even_b = m * x * before * middle
        even = (b - m) * even_b
        even_a = -even * (before + middle)
        top = -odd * even, -odd_a * even - odd * even_a, -odd_b * even - odd * even_b
        scale, before = x * middle * after, after
        odd_b = -(a + m) * scale
        odd = (a + b + m) * odd_b
        odd_a = odd_b - (a + b + m) * scale * (m * middle) - odd * after
        base = 1.0 + odd + even, odd_a + even_a, odd_b + even_b

        new, c = _advance(c, top, base)
        _, d = _advance(d, top, base)
        factor, change_a, change_b = new * d[0], c[1] - d[1], c[2] - d[2]
        value = where(active, value * factor, value)
        value_a += where(active, change_a, 0.0)
        value_b += where(active, change_b, 0.0)
        active = active & (abs(factor - 1.0) + abs(change_a) + abs(change_b) > 1e-13)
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
