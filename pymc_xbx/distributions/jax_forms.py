"""The kernels as JAX functions, which call the compiled code on the host.

They work under ``jit``, ``vmap``, ``grad`` and ``hessian``.
"""

import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from pymc_xbx.numerics.kernels import OUTPUTS, RELATIVE_STEP, Kernel, Scores


def _on_host(compute: Callable, outputs: int, shares: Collection[int]) -> Callable[..., Array]:
    """``compute`` stacks a value and its derivatives in as many of the last inputs.

    ``shares`` are the places of the inputs that lie between 0 and 1. The others are positive.
    """

    def call(inputs: Sequence[Array]) -> Array:
        def stacked(*arrays: Any) -> NDArray:
            return np.moveaxis(compute(*map(np.asarray, arrays)), 0, -1)

        result = jax.ShapeDtypeStruct((*inputs[0].shape, outputs), jnp.float64)
        found = jax.pure_callback(stacked, result, *inputs, vmap_method="broadcast_all")
        return jnp.moveaxis(found, -1, 0)

    def second_derivatives(inputs: Sequence[Array], place: int) -> Array:
        """Central differences of the exact gradient. ``jit`` drops them unless they are used."""
        x = inputs[place]
        step = RELATIVE_STEP * jnp.maximum(x * (1 - x) if place in shares else x + 1e-10, 0)
        low, high = jnp.maximum(x - step, 0), x + step
        below, above = (call([*inputs[:place], end, *inputs[place + 1 :]]) for end in (low, high))
        return jnp.nan_to_num((above - below)[1:] / (high - low), posinf=0, neginf=0)

    @jax.custom_jvp
    def function(*inputs: Array) -> tuple[Array, Array]:
        found = call(inputs)
        return found[0], found[1:]

    @function.defjvp
    def _(inputs: Sequence[Array], tangents: Sequence[Array]) -> tuple[tuple, tuple]:
        value, slopes = function(*inputs)
        places = range(len(inputs) - len(slopes), len(inputs))
        fixed = jax.lax.stop_gradient(inputs)
        change = sum(slope * tangents[k] for slope, k in zip(slopes, places, strict=True))
        bend = sum(second_derivatives(fixed, k) * tangents[k] for k in places)
        return (value, slopes), (change, bend)

    def in_double_precision(*inputs: Any) -> Any:
        if jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
            raise RuntimeError(
                'The likelihood needs double precision. Call jax.config.update("jax_enable_x64", '
                "True) and leave PyTensor's floatX at float64."
            )
        return function(*jnp.broadcast_arrays(*(jnp.asarray(x, jnp.float64) for x in inputs)))

    return in_double_precision


def _with_slope_in_y(kernel: Kernel, y: NDArray, *params: NDArray) -> NDArray:
    """The kernel of a tail leaves it out, as it is the density over the tail."""
    found = kernel.with_gradient(y, *params)
    if kernel.quantity != "logpdf":
        is_inside = (y > 0) & (y < 1) & np.isfinite(found[0])
        with np.errstate(all="ignore"):
            ratio = np.exp(replace(kernel, quantity="logpdf")(y, *params) - found[0])
        found[1] = np.where(is_inside, -ratio if kernel.quantity == "logsf" else ratio, 0)
    return found


def of_kernel(kernel: Kernel) -> Callable[..., tuple[Array, ...]]:
    """From ``(y, mu, phi, nu)`` to the value and its derivative in each of them."""
    kernel.bind()  # which compiles, and is best not left to one of JAX's threads
    function = _on_host(functools.partial(_with_slope_in_y, kernel), OUTPUTS, shares=(0, 1))

    def unstacked(*inputs: Any) -> tuple[Array, ...]:
        value, slopes = function(*inputs)
        return value, *slopes

    return unstacked


def of_scores(scores: Scores) -> Callable:
    """From the vectors of `Scores` to the value, and a row for each of its derivatives."""
    scores.bind()
    return _on_host(scores.with_gradient, scores.outputs, shares=scores.means)
