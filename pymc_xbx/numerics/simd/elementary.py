"""Exponentials and logarithms on lanes, to a few units in the last place."""

import math

from pymc_xbx.numerics.simd.lanes import (
    Lanes,
    inline,
    maximum,
    minimum,
    power_of_two,
    split_exponent,
    where,
)

_LN2_HIGH = 0.6931471803691238  # ends in zero bits, so k times it is exact
_LN2_LOW = 1.9082149292705877e-10
_LN2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52


@inline
def _expm1_near_zero(r: Lanes) -> Lanes:
    """Taylor series for ``abs(r) <= log(2) / 2``, in two chains that run side by side."""
    s = r * r
    even = 1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))
    odd = 1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800)))
    return r + s * (1 / 2 + s * (1 / 24 + s * even) + r * (1 / 6 + s * odd))


@inline
def exp(x: Lanes) -> Lanes:
    """Zero below -708, and ``exp(709)`` above 709."""
    inside = minimum(maximum(x, -708.0), 709.0)
    shifted = inside * (1 / _LN2) + _ROUNDER
    k = shifted - _ROUNDER
    r = inside - k * _LN2_HIGH - k * _LN2_LOW
    scale = power_of_two(shifted)
    return where(x < -708.0, 0.0, scale + scale * _expm1_near_zero(r))


@inline
def rough_exp(x: Lanes) -> Lanes:
    """``exp(x)`` to a relative 1e-11, for ``x`` up to 709. It stays at ``exp(-500)`` below that."""
    inside = maximum(x, -500.0)  # so that products are not subnormal, which is slow
    shifted = inside * (1 / _LN2) + _ROUNDER
    r = inside - (shifted - _ROUNDER) * _LN2
    s = r * r
    even = 1.0 + s * (1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320))))
    odd = 1.0 + s * (1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880))))
    return power_of_two(shifted) * (even + r * odd)


@inline
def expm1(x: Lanes) -> Lanes:
    return where(abs(x) < 0.34, _expm1_near_zero(x), exp(x) - 1.0)


@inline
def log_near(x: Lanes, x_minus_one: Lanes) -> Lanes:
    """``log(x)`` for positive normal ``x``, taken from ``x_minus_one`` when ``x`` is near 1."""
    m, k = split_exponent(x)
    f = where(k == 0.0, x_minus_one, m - 1.0)
    r = f / (2.0 + f)
    s = r * r
    t = s * s
    even = 2 / 3 + t * (2 / 7 + t * (2 / 11 + t * (2 / 15 + t * (2 / 19))))
    odd = 2 / 5 + t * (2 / 9 + t * (2 / 13 + t * (2 / 17)))
    return k * _LN2 + r * (2.0 + s * (even + s * odd))  # log(1 + f) = 2 atanh(r)


@inline
def log(x: Lanes) -> Lanes:
    """``log(x)`` for finite ``x``, and minus infinity where ``x <= 0``."""
    tiny = x < 1e-300
    scaled = where(tiny, x * 2.0**100, x)
    result = log_near(scaled, scaled - 1.0) - where(tiny, 100 * _LN2, 0.0)
    return where(x > 0.0, result, -math.inf)


@inline
def log1p(x: Lanes) -> Lanes:
    return where(x > -1.0, log_near(1.0 + x, x), -math.inf)


@inline
def log1mexp(x: Lanes) -> Lanes:
    """``log(1 - exp(x))``."""
    return where(x < -0.5, log1p(-exp(x)), log(-expm1(x)))


@inline
def logaddexp(x: Lanes, y: Lanes) -> Lanes:
    high = maximum(x, y)
    return where(high == -math.inf, high, high + log1p(exp(-abs(x - y))))
