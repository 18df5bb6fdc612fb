"""The trapezoid rule that marches outwards from the peak, in both directions at once."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pymc_xbx.numerics import limits
from pymc_xbx.numerics.jax_twin.beta import Beta, Log, log_ratios, log_shape, log_slope


def _peak(law: Beta, y: Array, nu: Array, k: Array, rising: bool) -> tuple[Array, Array]:
    def advance(state: Any) -> Any:
        iteration, active, u, curvature, low, high = state
        w = 1 / (1 + 2 * u)
        v, z, x = 2 * u * w, (y + u) * w, u / nu
        speed = (0.5 - y) * v * w
        near, far = speed / z, speed / (1 - z)
        pull = near / (1 - z) * log_slope(law, z)
        weight_slope = x / jnp.expm1(x) if rising else -x
        weight_bend = weight_slope * (1 - x - weight_slope) if rising else -x
        slope = 1 + pull - k * v + weight_slope
        bend = pull * (w - v) - (law.a - 1) * near**2 - (law.b - 1) * far**2
        curvature = jnp.where(active, k * v * w - bend - weight_bend, curvature)
        found = (slope**2 < 0.1 * curvature) & (jnp.abs(slope) < 0.2 * curvature)
        active &= ~found & (high > low * (1 + 1e-15))
        low, high = jnp.where(slope > 0, u, low), jnp.where(slope > 0, high, u)
        newton = u * (1 + slope / curvature)
        usable = (newton > low) & (newton < high) & (iteration % 3 != 2)
        u = jnp.where(active, jnp.where(usable, newton, jnp.sqrt(low) * jnp.sqrt(high)), u)
        return iteration + 1, active, u, curvature, low, high

    low = jnp.minimum(law.a, 1) / (2 * (k + law.b) + 1 / nu)
    high = 2 * nu + 4 * (law.a + 3) if rising else nu * (law.a + 2)
    u = jnp.clip(law.a / (law.a + law.b + 2 * k + 1 / nu), low, high)
    start = 0, nu > 0, u, jnp.ones_like(u), low, high
    end = lax.while_loop(lambda s: (s[0] < limits.MAX_NEWTON) & s[1].any(), advance, start)
    return end[2], jnp.maximum(end[3], 0.0)


def _log_pure_power(law: Beta, y: Array, nu: Array, k: Array) -> Array:
    rate = 1 / nu + 2 * k
    inside = 2 * jnp.abs(log_slope(law, y)) + jnp.sqrt(law.a) + 1 + y * (rate + jnp.sqrt(law.b))
    scale = jnp.where(y == 0, rate + 2 * law.a + law.b, inside)
    return jnp.log(jnp.where(y == 0, 1.0, y)) + jnp.log(limits.PURE_POWER / scale)


def trapezoid_integral(law: Beta, y: Array, nu: Array, k: Array, rising: bool = False) -> Log:
    """The integral for ``k`` of 1 or 2."""
    nu = jnp.clip(nu, limits.NU_MIN, limits.NU_MAX)
    # Where the nodes lie does not matter to the integral, so no derivative runs through it.
    fixed = lax.stop_gradient((law, y, nu, k))
    peak, curvature = _peak(*fixed, rising)
    step = 1 / jnp.sqrt(limits.STEP_FLOOR + limits.STEP_CURVATURE * curvature)
    log_pure = _log_pure_power(*fixed)
    centre = jnp.maximum(jnp.log(peak), log_pure)
    start = jnp.exp(centre)
    log_bend = jnp.maximum(log_pure - centre, -702.0)
    first_bend = jnp.exp(log_bend)
    log_y = jnp.where(y > 0, jnp.log(jnp.where(y > 0, y, 1.0)), -1e300)
    shift = centre - jnp.log(law.p)

    def node(s: Array) -> tuple[Array, Array, list[Array]]:
        bend = jnp.exp(log_bend - s)
        offset = s + (first_bend - bend)
        u = start * jnp.exp(offset)
        w = 1 / (1 + 2 * u)
        z, x = (y + u) * w, u / nu
        underflow = (z < 1e-280) | (offset < -700)
        left, right = log_ratios(law, jnp.maximum(z, 1e-290))
        share = jnp.logaddexp(log_y - centre - offset, 0.0)
        log_u_over_z = jnp.where(underflow, -share - shift, offset - left)
        left = jnp.where(underflow, share + offset + shift, left)
        factor = (1 + bend) * w * jnp.where(k > 1.5, w, 1.0)
        height = log_shape(law, left, right) - right + log_u_over_z
        if rising:
            weight = -jnp.expm1(-jnp.maximum(x, 1e-200))
            factor, nu_slope = factor * weight, -x * (1 - weight) / weight
        else:
            height, nu_slope = height - x, x
        steep = jnp.where(y > 0, 1 / (jnp.maximum(z, 1e-200) * (1 - z)), 0.0)
        return height, factor, [steep, left, right, nu_slope, steep * w * log_slope(law, z)]

    reference = node(jnp.zeros_like(y))[0]
    sides = jnp.array([1.0, -1.0]).reshape(2, *[1] * y.ndim)

    def advance(state: Any) -> Any:
        j, active, total, sums = state
        height, factor, parts = node((sides * (j + 0.5) - 0.5) * step)
        term = jnp.where(active, factor * jnp.exp(jnp.minimum(height - reference, 200.0)), 0.0)
        total += term
        sums = [
            s + jnp.where(active, term * part, 0.0) for s, part in zip(sums, parts, strict=True)
        ]
        active &= (term > limits.NEGLIGIBLE * (total[0] + total[1])) | (
            term * parts[0] > 1e-9 * (sums[0][0] + sums[0][1])
        )
        return j + 1, active, total, sums

    zero = jnp.zeros((2, *y.shape))
    state = 0, zero == 0, zero, [zero] * 5
    end = lax.while_loop(lambda s: (s[0] < limits.MAX_NODES) & s[1].any(), advance, state)
    total = end[2].sum(0)
    _, left, right, nu_slope, y_slope = (s.sum(0) / total for s in end[3])
    value = law.log_height + reference + centre + jnp.log(total * step)
    return Log(value, left + law.shift_a, right + law.shift_b, nu_slope / nu, y_slope)
