"""`Scores` under JAX. Densities take one component at a time, and use no curves.

The rules for cells adapt to each row, so JAX calls their compiled form on the host.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pymc_xbx.numerics.jax_twin import kernels
from pymc_xbx.numerics.kernels import Kernel, Scores


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_host(scores: Scores, *inputs: Array) -> tuple[Array, ...]:
    def compute(*arrays: Any) -> tuple:
        return tuple(scores.with_gradient(*map(np.asarray, arrays)))

    shapes = (jax.ShapeDtypeStruct(inputs[0].shape, jnp.float64),) * scores.outputs
    return jax.pure_callback(compute, shapes, *inputs, vmap_method="broadcast_all")


@_on_host.defjvp
def _on_host_jvp(scores: Scores, inputs: Any, tangents: Any) -> Any:
    value, *slopes = outputs = _on_host(scores, *inputs)
    change = sum(d * tangent for d, tangent in zip(slopes, tangents[2:], strict=True))
    return outputs, (change, *(jnp.zeros_like(value) for _ in slopes))


def _log_weighted_sum(y: Array, nu: Array, *own: Array) -> tuple[Array, Array]:
    weights, mu, phi = (jnp.stack(own[k::3]) for k in range(3))
    flat = (jnp.broadcast_to(x, mu.shape).ravel() for x in (y, mu, phi, nu))
    outputs = kernels.with_gradient(Kernel("logpdf"), *flat)
    logs, _, dmu, dphi, dnu = (x.reshape(mu.shape) for x in outputs)
    top = lax.stop_gradient(jnp.maximum(logs.max(axis=0), -1e300))
    densities = jnp.exp(logs - top)
    total = (weights * densities).sum(axis=0)
    safe = jnp.where(total == 0, 1.0, total)  # or every gradient would be NaN
    shares = weights * densities / safe
    slopes = jnp.stack([densities / safe, shares * dmu, shares * dphi], axis=1)
    rows = [(shares * dnu).sum(axis=0, keepdims=True), slopes.reshape(len(own), len(y))]
    return jnp.where(total == 0, -jnp.inf, top + jnp.log(safe)), jnp.concatenate(rows)


def with_gradient(scores: Scores, *inputs: Any) -> tuple[Array, Array]:
    """The value, and a row for each of its derivatives. Cells have no second ones."""
    low, high, *params = kernels.in_double_precision(*inputs)
    if scores.of_cells:
        scores.bind()
        value, *slopes = _on_host(scores, low, high, *params)
    elif scores.components > 1:
        return _log_weighted_sum(low, *params)
    else:
        value, _, *slopes = kernels.with_gradient(Kernel("logpdf", scores.order), low, *params)
    return value, jnp.stack(slopes)
