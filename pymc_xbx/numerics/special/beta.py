"""The beta density on lanes, with derivatives in both shapes.

The density is written around its mean, so that nothing of the size of ``phi`` cancels:

    log f(z) = (a - 1) log(z / p) + (b - 1) log((1 - z) / q) + log f(p),    p = mu, q = 1 - mu
"""

import math
from typing import NamedTuple

from pymc_xbx.numerics import limits
from pymc_xbx.numerics.simd.elementary import exp, log, log1mexp, log_near, logaddexp
from pymc_xbx.numerics.simd.lanes import (
    Lanes,
    Mask,
    bits,
    inline,
    maximum,
    minimum,
    routine,
    splat,
    where,
)


class Beta(NamedTuple):
    p: Lanes
    q: Lanes
    a: Lanes
    b: Lanes
    log_height: Lanes  # log f(p)
    shift_a: Lanes  # d log f / da = log(z / p) + shift_a
    shift_b: Lanes


class Log(NamedTuple):
    """The logarithm of a density or a probability, and its derivatives."""

    value: Lanes
    da: Lanes
    db: Lanes
    dnu: Lanes  # in the exceedance parameter, which is u for XB
    dy: Lanes


@inline
def _stirling(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """``(r, s, digamma(x) - log(x))``, where ``r + log(s)`` is the error of Stirling's formula."""
    small = x < 8.0
    x_small = minimum(x, 8.0)
    # The product x (x + 1) ... (x + 7), with its factors paired as m, m + 6, m + 10, m + 12.
    m = x_small * (x_small + 7.0)
    left, right = m * (m + 6.0), (m + 10.0) * (m + 12.0)
    slope = (2.0 * x_small + 7.0) * ((2.0 * m + 6.0) * right + left * (2.0 * m + 22.0))
    inverse_product = 1.0 / (left * right)

    big = where(small, x + 8.0, x)
    r = 1.0 / big
    series, series_slope = splat(0.0), splat(0.0)
    for i in range(6, -1, -1):
        series = series * (r * r) + limits.STIRLING[i]
        series_slope = series_slope * (r * r) + limits.STIRLING_SLOPE[i]
    ratio = big / x
    log_ratio = log_near(ratio, ratio - 1.0)
    fourth = (big * big) * (big * big)
    return (
        r * series + where(small, (x - 0.5) * log_ratio - 8.0, 0.0),
        where(small, fourth * fourth * inverse_product, 1.0),
        r * (r * series_slope - 0.5) + where(small, log_ratio - slope * inverse_product, 0.0),
    )


@routine
def make_beta(mu: Lanes, phi: Lanes, mirrored: Mask) -> Beta:
    """The law of ``Z``, or of ``1 - Z`` in the mirrored lanes."""
    p = maximum(where(mirrored, 1.0 - mu, mu), limits.MU_MIN)
    q = maximum(where(mirrored, mu, 1.0 - mu), limits.MU_MIN)
    phi = minimum(maximum(phi, limits.PHI_MIN), limits.PHI_MAX)
    a, b = p * phi, q * phi
    rest_a, factor_a, psi_a = _stirling(a)
    rest_b, factor_b, psi_b = _stirling(b)
    rest, factor, psi = _stirling(phi)
    ratio = factor / (factor_a * factor_b)
    square = phi / (2 * math.pi * p * q) * ratio * ratio
    height = 0.5 * log_near(square, square - 1.0) + rest - rest_a - rest_b
    return Beta(p, q, a, b, height, psi - psi_a, psi - psi_b)


@inline
def log_ratios(law: Beta, z: Lanes) -> tuple[Lanes, Lanes]:
    """``log(z / p)`` and ``log((1 - z) / q)``, for ``z`` from 1e-300 to 1/2."""
    over_p, over_q, gap = 1.0 / law.p, 1.0 / law.q, z - law.p
    return log_near(z * over_p, gap * over_p), log_near((1.0 - z) * over_q, -gap * over_q)


@inline
def safe_log_ratios(law: Beta, z: Lanes) -> tuple[Lanes, Lanes]:
    """`log_ratios` for ``z`` down to zero."""
    left, right = log_ratios(law, z)
    if bits(z < 1e-300):
        left = where(z < 1e-300, log(z) - log(law.p), left)
    return left, right


@inline
def log_shape(law: Beta, left: Lanes, right: Lanes) -> Lanes:
    """``log(z (1 - z) f(z) / (p q f(p)))``, which rounding must not make positive."""
    return minimum(law.a * left + law.b * right, 0.0)


@inline
def log_slope(law: Beta, z: Lanes) -> Lanes:
    """``z (1 - z) d log f / dz``."""
    return (law.a + law.b) * (law.p - z) + (2.0 * z - 1.0)


@inline
def choose(mask: Mask, x: Log, y: Log) -> Log:
    return Log(
        where(mask, x.value, y.value),
        where(mask, x.da, y.da),
        where(mask, x.db, y.db),
        where(mask, x.dnu, y.dnu),
        where(mask, x.dy, y.dy),
    )


@inline
def blend(value: Lanes, weight_x: Lanes, x: Log, weight_y: Lanes, y: Log) -> Log:
    """A value whose derivatives are a weighted sum of those of ``x`` and ``y``."""
    x = choose(weight_x == 0.0, Log(value, weight_x, weight_x, weight_x, weight_x), x)
    y = choose(weight_y == 0.0, Log(value, weight_y, weight_y, weight_y, weight_y), y)
    return Log(
        value,
        weight_x * x.da + weight_y * y.da,
        weight_x * x.db + weight_y * y.db,
        weight_x * x.dnu + weight_y * y.dnu,
        weight_x * x.dy + weight_y * y.dy,
    )


@routine
def add(x: Log, y: Log) -> Log:
    value = logaddexp(x.value, y.value)
    return blend(value, exp(x.value - value), x, exp(y.value - value), y)


@routine
def complement(x: Log) -> Log:
    """One minus a probability."""
    value = log1mexp(x.value)
    return blend(value, -exp(x.value - value), x, splat(0.0), x)


@routine
def consistent(lower: Log, upper: Log) -> tuple[Log, Log]:
    """Take the larger of two tails from the smaller, so that its logarithm is accurate too."""
    lower_is_small = lower.value < upper.value
    small = choose(lower_is_small, lower, upper)
    large = complement(small)
    return choose(lower_is_small, small, large), choose(lower_is_small, large, small)
