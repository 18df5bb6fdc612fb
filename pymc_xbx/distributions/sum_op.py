"""The logarithm of a weighted sum of XBX densities as a PyTensor op, on every backend."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from llvmlite import binding
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_xbx.distributions import jax_backend
from pymc_xbx.distributions.op import either_side, gradient_in, leading_input, vectors_and_outputs
from pymc_xbx.numerics.kernels import Kernel, bind_weighted_sum
from pymc_xbx.numerics.simd import compiled
from pymc_xbx.numerics.simd.native import symbol_address


@jax_backend.with_jax_form
class SumOp(Op):
    """Map ``y``, ``nu``, and each component's weight, ``mu`` and ``phi`` to a value and a matrix.

    The matrix has the derivative in each input after ``y``.
    """

    __props__ = ("components",)

    def __init__(self, components: int) -> None:
        self.components = components

    def __str__(self) -> str:
        return f"XBX{{sum of {self.components}}}"

    def make_node(self, *inputs: Any) -> Apply:
        jax_backend.register_if_loaded(self)
        vectors, (value,) = vectors_and_outputs(inputs, 1)
        slopes = pt.tensor(dtype="float64", shape=(len(vectors) - 1, *value.type.shape))
        return Apply(self, vectors, [value, slopes])

    def infer_shape(self, *arguments: Any) -> list:
        node, shapes = arguments[-2:]
        (size,) = shapes[leading_input(node)]
        return [(size,), (len(shapes) - 1, size)]

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        out = bind_weighted_sum(self.components)(len(inputs[leading_input(node)]), tuple(inputs))
        output_storage[0][0], output_storage[1][0] = out[0], out[1:]

    def link_kernels(self) -> None:
        binding.add_symbol(
            compiled.symbol("full_table"), bind_weighted_sum(self.components).args[2]
        )

    def jax_form(self) -> Callable:
        from pymc_xbx.numerics.jax_twin.components import log_weighted_sum

        return log_weighted_sum

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list:
        is_used = [not isinstance(g.type, DisconnectedType) for g in cotangents]
        results = [grad_undefined(self, 0, inputs[0])]
        for i, x in list(enumerate(inputs))[1:]:
            terms = [cotangents[0] * outputs[1][i - 1]] if is_used[0] else []
            if is_used[1]:  # central differences of the exact gradient, which only Hessians need
                below, above, width = either_side(self, inputs, i, is_mean=i % 3 == 0)
                change = (cotangents[1] * (above[1] - below[1])).sum(axis=0)
                terms.append(change / pt.switch(width > 0, width, np.inf))
            results.append(gradient_in(x, terms))
        return results

    L_op = pullback  # its name before PyTensor 3


@register_funcify_and_cache_key(SumOp)
def _numba_form(op: SumOp, node: Any, **kwargs: Any) -> tuple[Callable, str]:
    op.link_kernels()
    bound = bind_weighted_sum(op.components)
    run, table_size = bound.func, bound.args[3]
    shared, density, table = map(
        compiled.symbol, ("shared_nodes", Kernel("logpdf").name, "full_table")
    )
    lead = leading_input(node)

    @numba_njit
    def evaluate(*inputs: Any) -> Any:
        first, second = symbol_address(shared), symbol_address(density)
        out = run(first, second, symbol_address(table), table_size, len(inputs[lead]), inputs)
        return out[0], out[1:]

    key = f"{op} {lead} {compiled.source_digest()}".encode() + Path(__file__).read_bytes()
    return evaluate, sha256(key).hexdigest()
