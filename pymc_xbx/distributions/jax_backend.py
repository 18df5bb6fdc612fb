"""A kernel's op on PyTensor's JAX backend."""

import functools


@functools.cache
def register(op_type: type) -> None:
    """Give the op its JAX form. JAX is optional and slow to import, so this waits for its use."""
    from pytensor.link.jax.dispatch import jax_funcify

    from pymc_xbx.numerics.jax_twin.kernels import with_gradient

    jax_funcify.register(op_type)(lambda op, **_: functools.partial(with_gradient, op.kernel))
