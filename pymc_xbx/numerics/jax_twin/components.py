"""`quadrature.components` under JAX, one component at a time."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pymc_xbx.numerics.jax_twin.kernels import in_double_precision, with_gradient
from pymc_xbx.numerics.kernels import Kernel


def log_weighted_sum(*inputs: Any) -> tuple[Array, Array]:
    """The value, and a row for its derivative in each input after ``y``."""
    y, nu, *own = in_double_precision(*inputs)
    weights, mu, phi = (jnp.stack(own[k::3]) for k in range(3))
    flat = (jnp.broadcast_to(x, mu.shape).ravel() for x in (y, mu, phi, nu))
    logs, _, dmu, dphi, dnu = (x.reshape(mu.shape) for x in with_gradient(Kernel("logpdf"), *flat))
    top = lax.stop_gradient(jnp.maximum(logs.max(axis=0), -1e300))
    densities = jnp.exp(logs - top)
    total = (weights * densities).sum(axis=0)
    safe = jnp.where(total == 0, 1.0, total)  # or every gradient would be NaN
    shares = weights * densities / safe
    slopes = jnp.stack([densities / safe, shares * dmu, shares * dphi], axis=1)
    rows = [(shares * dnu).sum(axis=0, keepdims=True), slopes.reshape(len(own), len(y))]
    return jnp.where(total == 0, -jnp.inf, top + jnp.log(safe)), jnp.concatenate(rows)
