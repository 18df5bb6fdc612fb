"""A `Kernel` as a JAX function that works under ``jit``, ``vmap`` and ``grad``."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pymc_xbx.numerics.jax_twin import laws
from pymc_xbx.numerics.jax_twin.beta import choose, consistent, make_beta
from pymc_xbx.numerics.kernels import Kernel


def _evaluate(kernel: Kernel, y: Array, mu: Array, phi: Array, nu: Array) -> tuple[Array, ...]:
    valid = (mu > 0) & (mu < 1) & (phi > 0) & (phi < jnp.inf) & (nu >= 0) & (nu < jnp.inf)
    mirrored = y > 0.5
    keep = valid & (y >= 0) & (y <= 1)
    near = jnp.where(keep, jnp.where(mirrored, 1 - y, y), 0.25)
    law = make_beta(jnp.where(valid, mu, 0.5), jnp.where(valid, phi, 1.0), mirrored)
    arguments = law, near, jnp.where(valid, nu, 1.0)

    otherwise = jnp.full_like(y, -jnp.inf)
    if kernel.quantity == "logpdf":
        if kernel.order is None:
            x = laws.xbx_density(*arguments)
        else:
            (x,) = laws.mixture(laws.xb_density, kernel.table, *arguments)
    else:
        if kernel.order is None:
            lower, upper = consistent(*laws.xbx_tails(*arguments))
        else:
            lower, upper = consistent(*laws.mixture(laws.xb_tails, kernel.table, *arguments))
        above = kernel.quantity == "logsf"
        x = choose(mirrored ^ above, upper, lower)._replace(dy=0 * near)
        keep &= y < 1
        otherwise = jnp.where(valid & (y < 0 if above else y >= 1), 0.0, otherwise)

    keep &= jnp.isfinite(x.value)
    sign = jnp.where(mirrored, -1.0, 1.0)
    slopes = (
        jnp.where(near > 0, sign * x.dy, 0.0),
        sign * (law.a + law.b) * (x.da - x.db),
        law.p * x.da + law.q * x.db,
        x.dnu,
    )
    return (
        jnp.where(keep, x.value, jnp.where(jnp.isnan(y), y, otherwise)),
        *(jnp.where(keep & ~jnp.isnan(d), jnp.clip(d, -1e300, 1e300), 0.0) for d in slopes),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _outputs(kernel: Kernel, y: Array, mu: Array, phi: Array, nu: Array) -> tuple[Array, ...]:
    return _evaluate(kernel, y, mu, phi, nu)


@_outputs.defjvp
def _outputs_jvp(kernel: Kernel, inputs: Any, tangents: Any) -> Any:
    value, dy, *slopes = outputs = _evaluate(kernel, *inputs)
    if kernel.quantity != "logpdf":
        y = inputs[0]
        density = _evaluate(replace(kernel, quantity="logpdf"), *inputs)[0]
        dy = jnp.where((y > 0) & (y < 1) & jnp.isfinite(value), jnp.exp(density - value), 0.0)
        dy = -dy if kernel.quantity == "logsf" else dy
    change = sum(d * tangent for d, tangent in zip((dy, *slopes), tangents, strict=True))
    # Second derivatives come from differentiating this rule, and not the other outputs.
    return outputs, (change, *(jnp.zeros_like(value) for _ in slopes), jnp.zeros_like(value))


def in_double_precision(*inputs: Any) -> list[Array]:
    if jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
        raise RuntimeError(
            'The likelihood needs double precision. Call jax.config.update("jax_enable_x64", True) '
            "and leave PyTensor's floatX at float64."
        )
    return list(jnp.broadcast_arrays(*(jnp.asarray(x, jnp.float64) for x in inputs)))


def with_gradient(kernel: Kernel, y: Any, mu: Any, phi: Any, nu: Any) -> tuple[Array, ...]:
    """The value and its derivatives in ``y``, ``mu``, ``phi`` and ``nu``."""
    return _outputs(kernel, *in_double_precision(y, mu, phi, nu))
