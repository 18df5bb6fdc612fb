"""`Cells` under JAX. Its rules adapt to each row, so JAX calls the compiled form on the host."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pymc_xbx.numerics.jax_twin.kernels import in_double_precision
from pymc_xbx.numerics.kernels import Cells


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _outputs(cells: Cells, *inputs: Array) -> tuple[Array, ...]:
    def on_host(*arrays: Any) -> tuple:
        return tuple(cells.with_gradient(*map(np.asarray, arrays)))

    shapes = (jax.ShapeDtypeStruct(inputs[0].shape, jnp.float64),) * 4
    return jax.pure_callback(on_host, shapes, *inputs, vmap_method="broadcast_all")


@_outputs.defjvp
def _outputs_jvp(cells: Cells, inputs: Any, tangents: Any) -> Any:
    value, *slopes = outputs = _outputs(cells, *inputs)
    change = sum(d * tangent for d, tangent in zip(slopes, tangents[2:], strict=True))
    return outputs, (change, *(jnp.zeros_like(value) for _ in slopes))


def with_gradient(cells: Cells, *inputs: Any) -> tuple[Array, ...]:
    """The value and its derivatives in ``mu``, ``phi`` and ``nu``. There are no second ones."""
    cells.bind()
    return _outputs(cells, *in_double_precision(*inputs))
