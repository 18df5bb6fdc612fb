"""The robust rule: a trapezoid rule in ``log u`` that marches outwards from the peak.

It computes ``Int w**k f((y + u) w) g(u / nu) du``, with ``w = 1 / (1 + 2u)``, ``f`` the beta
density and ``y <= 1/2``. The weight ``g(x)`` is ``exp(-x)``, or ``1 - exp(-x)`` if ``rising``.
The integrand has a single peak in ``log u``, so a march may stop at its first negligible term.
"""

import math

from pymc_xbx.numerics import limits
from pymc_xbx.numerics.simd.elementary import exp, expm1, log, logaddexp
from pymc_xbx.numerics.simd.lanes import (
    Lanes,
    bits,
    inline,
    maximum,
    minimum,
    routine,
    splat,
    sqrt,
    where,
)
from pymc_xbx.numerics.special.beta import Beta, Log, log_ratios, log_shape, log_slope

# Floats, since numba would compile the rule once for each literal boolean.
FALLING, RISING = 0.0, 1.0


@inline
def _peak(law: Beta, y: Lanes, nu: Lanes, k: Lanes, rising: float) -> tuple[Lanes, Lanes]:
    """The peak's ``u`` and its curvature in ``log u``, by Newton's method within a bracket."""
    low = minimum(law.a, 1.0) / (2.0 * (k + law.b) + 1.0 / nu)
    high = 2.0 * nu + 4.0 * (law.a + 3.0) if rising else nu * (law.a + 2.0)
    u = minimum(maximum(law.a / (law.a + law.b + 2.0 * k + 1.0 / nu), low), high)
    curvature = splat(1.0)
    active = nu > 0.0
    for iteration in range(limits.MAX_NEWTON):
        w = 1.0 / (1.0 + 2.0 * u)
        v = 2.0 * u * w
        z = (y + u) * w
        speed = (0.5 - y) * v * w  # dz / d log u
        near, far = speed / z, speed / (1.0 - z)
        pull = near / (1.0 - z) * log_slope(law, z)
        x = u / nu
        weight_slope, weight_bend = -x, -x
        if rising:
            weight_slope = x / expm1(x)
            weight_bend = weight_slope * (1.0 - x - weight_slope)
        slope = 1.0 + pull - k * v + weight_slope
        bend = pull * (w - v) - (law.a - 1.0) * near * near - (law.b - 1.0) * far * far
        curvature = where(active, k * v * w - bend - weight_bend, curvature)
        found = (slope * slope < 0.1 * curvature) & (abs(slope) < 0.2 * curvature)
        active = active & ~found & (high > low * (1.0 + 1e-15))
        if not bits(active):
            break
        low, high = where(slope > 0.0, u, low), where(slope > 0.0, high, u)
        newton = u * (1.0 + slope / curvature)
        middle = sqrt(low) * sqrt(high)
        # Regular bisections bound the work where Newton's steps creep.
        if iteration % 3 != 2:
            middle = where((newton > low) & (newton < high), newton, middle)
        u = where(active, middle, u)
    return u, maximum(curvature, 0.0)


@inline
def _log_pure_power(law: Beta, y: Lanes, nu: Lanes, k: Lanes) -> Lanes:
    """The ``log u`` below which the integrand is close to a multiple of a power of ``u``."""
    rate = 1.0 / nu + 2.0 * k
    inside = abs(log_slope(law, y)) * 2.0 + sqrt(law.a) + 1.0 + y * (rate + sqrt(law.b))
    at_bound = y == 0.0
    scale = where(at_bound, rate + 2.0 * law.a + law.b, inside)
    return log(where(at_bound, 1.0, y)) + log(limits.PURE_POWER / scale)


@routine
def trapezoid_integral(law: Beta, y: Lanes, nu: Lanes, k: Lanes, rising: float) -> Log:
    """The integral for a whole number ``k`` from 1 to 4; ``dy`` is meaningful for ``y > 0``."""
    nu = minimum(maximum(nu, limits.NU_MIN), limits.NU_MAX)
    over_nu = 1.0 / nu
    peak, curvature = _peak(law, y, nu, k, rising)
    step = 1.0 / sqrt(limits.STEP_FLOOR + limits.STEP_CURVATURE * curvature)

    # log u = centre + s + bend (1 - exp(-s)) turns the slow tail on the left into a fast one.
    log_pure = _log_pure_power(law, y, nu, k)
    centre = maximum(log(peak), log_pure)
    start = exp(centre)
    inside = y > 0.0

    zero = splat(0.0)
    total, total_left, total_right, total_nu, total_y = zero, zero, zero, zero, zero
    total_steep, reference = zero, zero
    for side in range(2):
        stride = -step if side else step
        s = stride if side else zero
        # Held at 1e-305 or more, so that it cannot underflow on its way to the left.
        first_bend = exp(maximum(log_pure - centre, -702.0))
        growth = exp(-stride)
        bend = first_bend * growth if side else first_bend
        active = nu > 0.0
        for j in range(limits.MAX_NODES):
            offset = s + (first_bend - bend)
            u = start * exp(offset)
            w = 1.0 / (1.0 + 2.0 * u)
            z = (y + u) * w
            left, right = log_ratios(law, z)
            log_u_over_z = offset - left  # up to a constant
            underflow = (z < 1e-280) | (offset < -700.0)
            if bits(underflow & active):
                share = logaddexp(log(y) - centre - offset, zero)  # log(z / u)
                shift = centre - log(law.p)
                left = where(underflow, share + offset + shift, left)
                log_u_over_z = where(underflow, -share - shift, log_u_over_z)
            x = u * over_nu
            factor = (1.0 + bend) * w * where(k > 1.5, w, 1.0)
            factor *= where(k > 2.5, w, 1.0) * where(k > 3.5, w, 1.0)
            height = log_shape(law, left, right) - right + log_u_over_z
            if rising:
                weight = -expm1(-maximum(x, 1e-200))
                factor *= weight
                nu_slope = -x * (1.0 - weight) / weight
            else:
                height -= x
                nu_slope = x
            if side == 0 and j == 0:
                reference = height
            term = where(active, factor * exp(minimum(height - reference, 200.0)), 0.0)
            steep = where(inside, term / (maximum(z, 1e-200) * (1.0 - z)), 0.0)
            total += term
            total_steep += steep
            total_left += where(active, term * left, 0.0)
            total_right += where(active, term * right, 0.0)
            total_nu += where(active, term * nu_slope, 0.0)
            total_y += where(active, steep * w * log_slope(law, z), 0.0)
            active = (term > limits.NEGLIGIBLE * total) | (steep > 1e-9 * total_steep)
            if not bits(active):
                break
            s += stride
            bend *= growth

    over_total = 1.0 / total
    return Log(
        where(total > 0.0, law.log_height + reference + centre + log(total * step), -math.inf),
        total_left * over_total + law.shift_a,
        total_right * over_total + law.shift_b,
        total_nu * over_total * over_nu,
        total_y * over_total,
    )
