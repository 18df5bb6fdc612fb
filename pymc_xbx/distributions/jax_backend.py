"""The op on PyTensor's JAX backend."""

import functools
from collections.abc import Callable
from typing import Any

from pytensor.link.jax.dispatch import jax_funcify

from pymc_xbx.distributions.op import KernelOp
from pymc_xbx.numerics.jax_twin.kernels import with_gradient


@jax_funcify.register(KernelOp)
def _funcify(op: KernelOp, **kwargs: Any) -> Callable:
    return functools.partial(with_gradient, op.kernel)
