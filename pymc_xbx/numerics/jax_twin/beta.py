"""The beta density and its tails, with derivatives in both shapes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from pymc_xbx.numerics import limits


class Beta(NamedTuple):
    p: Array
    q: Array
    a: Array
    b: Array
    log_height: Array
    shift_a: Array
    shift_b: Array


class Log(NamedTuple):
    value: Array
    da: Array
    db: Array
    dnu: Array
    dy: Array


def _stirling(x: Array) -> tuple[Array, Array]:
    """The error of Stirling's formula, and ``digamma(x) - log(x)``."""
    small, r = jnp.minimum(x, 8.0), 1 / jnp.maximum(x, 8.0)
    series = jnp.polyval(jnp.array(limits.STIRLING[::-1]), r * r)
    slope = jnp.polyval(jnp.array(limits.STIRLING_SLOPE[::-1]), r * r)
    log = jnp.log(small)
    error = special.gammaln(small) - (small - 0.5) * log + small - 0.5 * jnp.log(2 * jnp.pi)
    return (
        jnp.where(x < 8, error, r * series),
        jnp.where(x < 8, special.digamma(small + 1) - 1 / small - log, r * (r * slope - 0.5)),
    )


def make_beta(mu: Array, phi: Array, mirrored: Array) -> Beta:
    p = jnp.maximum(jnp.where(mirrored, 1 - mu, mu), limits.MU_MIN)
    q = jnp.maximum(jnp.where(mirrored, mu, 1 - mu), limits.MU_MIN)
    phi = jnp.clip(phi, limits.PHI_MIN, limits.PHI_MAX)
    a, b = p * phi, q * phi
    error, psi = _stirling(jnp.stack([a, b, phi]))
    height = 0.5 * jnp.log(phi / (2 * jnp.pi * p * q)) + error[2] - error[0] - error[1]
    return Beta(p, q, a, b, height, psi[2] - psi[0], psi[2] - psi[1])


def log_ratios(law: Beta, z: Array) -> tuple[Array, Array]:
    def log_ratio(x: Array, gap: Array, base: Array) -> Array:
        return jnp.where(jnp.abs(gap) < 0.3 * base, jnp.log1p(gap / base), jnp.log(x / base))

    return log_ratio(z, z - law.p, law.p), log_ratio(1 - z, law.p - z, law.q)


def log_shape(law: Beta, left: Array, right: Array) -> Array:
    return jnp.minimum(law.a * left + law.b * right, 0.0)


def log_slope(law: Beta, z: Array) -> Array:
    return (law.a + law.b) * (law.p - z) + (2 * z - 1)


def choose(mask: Array, x: Any, y: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(mask, first, second), x, y)


def blend(value: Array, *parts: tuple[Any, Log]) -> Log:
    """A value whose derivatives are a weighted sum of those of the parts."""
    terms = [[jnp.where(w == 0, 0.0, w * d) for d in part[1:]] for w, part in parts]
    return Log(value, *(sum(column[1:], column[0]) for column in zip(*terms, strict=True)))


def log1mexp(x: Array) -> Array:
    return jnp.where(x < -0.5, jnp.log1p(-jnp.exp(x)), jnp.log(jnp.maximum(-jnp.expm1(x), 0.0)))


def add(x: Log, y: Log) -> Log:
    value = jnp.logaddexp(x.value, y.value)
    base = jnp.where(jnp.isneginf(value), 0.0, value)
    return blend(value, (jnp.exp(x.value - base), x), (jnp.exp(y.value - base), y))


def complement(x: Log) -> Log:
    value = log1mexp(x.value)
    return blend(value, (-jnp.exp(x.value - value), x))


def consistent(lower: Log, upper: Log) -> tuple[Log, Log]:
    lower_is_small = lower.value < upper.value
    small = choose(lower_is_small, lower, upper)
    large = complement(small)
    return choose(lower_is_small, (small, large), (large, small))


def _fraction(a: Array, b: Array, x: Array) -> tuple[Array, Array, Array]:
    def advance(state: Any) -> Any:
        n, active, was_small, value, slopes, c, c_slopes, d, d_slopes = state
        m = n // 2
        first, second = 1 / (a + (n - 1)), 1 / (a + n)
        scale = x * first * second
        odd = n % 2 == 1
        term_b = jnp.where(odd, -(a + m), m) * scale
        term = term_b * jnp.where(odd, a + b + m, b - m)
        term_a = jnp.where(odd, term_b - (a + b + m) * scale * (m * first), -term * first)
        term_slopes = jnp.stack([term_a - term * second, term_b])
        new_c, new_d = 1 + term / c, 1 / (1 + term * d)
        c_slopes = (term_slopes - term * c_slopes) / (c * new_c)
        d_slopes = -(term_slopes + term * d_slopes) * d * new_d
        value = jnp.where(active, value * new_c * new_d, value)
        slopes += jnp.where(active, c_slopes + d_slopes, 0.0)
        small = ~(jnp.abs(new_c * new_d - 1) + jnp.abs(c_slopes + d_slopes).sum(0) > 1e-13)
        active &= ~(small & was_small)
        return n + 1, active, small, value, slopes, new_c, c_slopes, new_d, d_slopes

    one, none = jnp.ones_like(a), jnp.zeros((2, *a.shape))
    start = 1, x > 0, ~(x > 0), one, none, one, none, 0 * one, none
    end = lax.while_loop(lambda s: (s[0] < limits.MAX_FRACTION) & s[1].any(), advance, start)
    return end[3], end[4][0], end[4][1]


def _small_shape(a: Array, b: Array, z: Array) -> tuple[Array, Array, Array]:
    def advance(n: Any, state: Any) -> Any:
        term, term_b, totals = state
        term, term_b = term * (n - b) * z / n, (term_b * (n - b) - term) * z / n
        return term, term_b, totals + jnp.stack([term, term * n / (a + n), term_b]) / (a + n)

    start = jnp.ones_like(a), jnp.zeros_like(a), jnp.zeros((3, *a.shape))
    total, total_a, total_b = lax.fori_loop(1, limits.SMALL_SHAPE_TERMS, advance, start)[2]
    middle, bend = 1 + b + a / 2, jnp.pi**2 / 12 * a
    rate = jnp.log(z) + special.digamma(middle) + jnp.euler_gamma - bend
    slope = special.polygamma(1, middle)
    return (
        a * rate - jnp.log1p(a / b) + jnp.log1p(a * total),
        rate + a * slope / 2 - bend - 1 / (a + b) + total_a / (1 + a * total),
        a * (slope + 1 / (b * (a + b)) + total_b / (1 + a * total)),
    )


def beta_tails(law: Beta, z: Array) -> tuple[Log, Log]:
    upper = z * (law.a + law.b + 2) > law.a + 1
    own, other = choose(upper, (law.b, law.a), (law.a, law.b))
    fraction, d_own, d_other = _fraction(own, other, jnp.where(upper, 1 - z, z))
    d_own += 1 / own
    left, right = log_ratios(law, z)
    front = log_shape(law, left, right) + law.log_height
    tail = Log(
        jnp.minimum(front + jnp.log(law.p * law.q / (own * jnp.maximum(fraction, 1e-100))), 0.0),
        left + law.shift_a - jnp.where(upper, d_other, d_own),
        right + law.shift_b - jnp.where(upper, d_own, d_other),
        jnp.zeros_like(z),
        jnp.where(upper, -own, own) * fraction / (jnp.maximum(z, 1e-250) * (1 - z)),
    )
    small = ~upper & (law.a < limits.SMALL_SHAPE) & (z > 0)
    tail = lax.cond(
        small.any(),
        lambda: choose(small, Log(*_small_shape(law.a, law.b, z), tail.dnu, tail.dy), tail),
        lambda: tail,
    )
    rest = complement(tail)
    return choose(upper, (rest, tail), (tail, rest))
