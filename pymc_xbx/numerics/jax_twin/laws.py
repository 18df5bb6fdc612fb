"""The XB and XBX densities and tails, for ``y <= 1/2``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import NDArray

from pymc_xbx.numerics import limits
from pymc_xbx.numerics.jax_twin.beta import (
    Beta,
    Log,
    add,
    beta_tails,
    blend,
    choose,
    log1mexp,
    log_ratios,
    log_shape,
    log_slope,
)
from pymc_xbx.numerics.jax_twin.trapezoid import trapezoid_integral


def _xb_interior(law: Beta, y: Array, u: Array) -> Log:
    w = 1 / (1 + 2 * u)
    z = (y + u) * w
    left, right = log_ratios(law, z)
    slope = w * log_slope(law, z) / (jnp.maximum(z, 1e-250) * (1 - z))
    value = law.log_height + log_shape(law, left, right) - left - right + jnp.log(w)
    return Log(value, left + law.shift_a, right + law.shift_b, w * ((1 - 2 * y) * slope - 2), slope)


def xb_tails(law: Beta, y: Array, u: Array) -> tuple[Log, Log]:
    w = 1 / (1 + 2 * u)
    lower, upper = (
        tail._replace(dnu=tail.dy * (1 - 2 * y) * w * w, dy=tail.dy * w)
        for tail in beta_tails(law, (y + u) * w)
    )
    return lower, upper


def xb_density(law: Beta, y: Array, u: Array) -> tuple[Log]:
    mass = xb_tails(law, 0 * y, jnp.where(y == 0, u, 0.0))[0]
    return (choose(y == 0, mass, _xb_interior(law, y, u)),)


def mixture(part: Callable, table: NDArray, law: Beta, y: Array, nu: Array) -> tuple[Log, ...]:
    """Mix the results of `xb_density` or `xb_tails` over rows of a node and its log-weight."""

    def component(row: Any) -> tuple[Log, ...]:
        results = part(law, y, jnp.minimum(nu * row[0], limits.NU_MAX))
        return tuple(x._replace(value=x.value + row[1], dnu=x.dnu * row[0]) for x in results)

    def accumulate(totals: Any, row: Array) -> Any:
        return tuple(map(add, totals, component(row))), None

    if len(table) == 1:
        return component(table[0])
    shapes = jax.eval_shape(component, table[0])
    nothing = tuple(Log(jnp.full_like(y, -jnp.inf), *[jnp.zeros_like(y)] * 4) for _ in shapes)
    return lax.scan(accumulate, nothing, jnp.asarray(table))[0]


def xbx_density(law: Beta, y: Array, nu: Array) -> Log:
    x = trapezoid_integral(law, y, nu, jnp.where(y == 0, 2.0, 1.0))
    scale = jnp.clip(nu, limits.NU_MIN, limits.NU_MAX)
    x = choose(y == 0, x, x._replace(value=x.value - jnp.log(scale), dnu=x.dnu - 1 / scale))
    plain = _xb_interior(law, y, 0 * nu)
    # As nu goes to zero its derivative cancels to noise, and the limit is the better value.
    x = x._replace(dnu=jnp.where(nu * (law.a + law.b + 1) < 1e-6 * y, plain.dnu, x.dnu))
    return choose(nu == 0, plain._replace(value=jnp.where(y == 0, -jnp.inf, plain.value)), x)


def xbx_tails(law: Beta, y: Array, nu: Array) -> tuple[Log, Log]:
    def stretch(rising: bool) -> Log:
        x = trapezoid_integral(law, y, nu, jnp.full_like(y, 2.0), rising)
        return x._replace(value=jnp.where(nu > 0, x.value + jnp.log(1 - 2 * y), -jnp.inf))

    moved = stretch(rising=False)
    below, above = beta_tails(law, y)
    value = above.value + log1mexp(moved.value - above.value)
    upper = blend(
        value, (jnp.exp(above.value - value), above), (-jnp.exp(moved.value - value), moved)
    )
    direct = add(beta_tails(law, jnp.full_like(y, 0.5))[1], stretch(rising=True))
    return add(below, moved), choose(~(value > above.value - 2.5) & (nu > 0), direct, upper)
