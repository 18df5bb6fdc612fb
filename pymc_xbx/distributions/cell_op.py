"""The log-probability of a cell as a PyTensor op, on every backend."""

import functools
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_xbx.distributions import jax_backend
from pymc_xbx.distributions.op import (
    LENGTH_ERROR,
    KernelOp,
    either_side,
    gradient_in,
    leading_input,
    vectors_and_outputs,
)
from pymc_xbx.numerics.kernels import Cells, Kernel, cell_runner
from pymc_xbx.numerics.simd import compiled
from pymc_xbx.numerics.simd.native import symbol_address

_OUTPUTS = 4


@jax_backend.with_jax_form
class CellOp(Op):
    """Map ``(low, high, mu, phi, nu)`` to a value and its derivatives in the three parameters."""

    __props__ = ("cells",)

    def __init__(self, cells: Cells) -> None:
        self.cells = cells

    def __str__(self) -> str:
        return f"XBX{{cell, order={self.cells.order}}}"

    def make_node(self, *inputs: Any) -> Apply:
        jax_backend.register_if_loaded(self)
        return Apply(self, *vectors_and_outputs(inputs, _OUTPUTS))

    def infer_shape(self, *arguments: Any) -> list:
        node, shapes = arguments[-2:]
        return [shapes[leading_input(node)]] * _OUTPUTS

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        out = np.empty((_OUTPUTS, len(inputs[leading_input(node)])))
        self.cells.bind()(*inputs, out)
        for cell, result in zip(output_storage, out, strict=True):
            cell[0] = result

    def link_kernels(self) -> None:
        self.cells.bind()
        KernelOp(Kernel("logpdf", self.cells.order)).link_kernels()

    def jax_form(self) -> Callable:
        from pymc_xbx.numerics.jax_twin.cells import with_gradient

        return functools.partial(with_gradient, self.cells)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list:
        used = [k for k, g in enumerate(cotangents) if not isinstance(g.type, DisconnectedType)]
        results = [grad_undefined(self, i, inputs[i]) for i in (0, 1)]
        for i, x in list(enumerate(inputs))[2:]:
            terms = [cotangents[0] * outputs[i - 1]] if 0 in used else []
            if used != [0]:  # central differences of the exact gradient, which only Hessians need
                below, above, width = either_side(self, inputs, i, is_mean=i == 2)
                terms += [cotangents[k] * (above[k] - below[k]) / width for k in used if k]
            results.append(gradient_in(x, terms))
        return results

    L_op = pullback  # its name before PyTensor 3


@register_funcify_and_cache_key(CellOp)
def _numba_form(op: CellOp, node: Any, **kwargs: Any) -> tuple[Callable, str]:
    op.link_kernels()
    kernels = Kernel("logpdf", op.cells.order), Kernel("logcdf", op.cells.order)
    density, tail = (compiled.symbol(kernel.name) for kernel in kernels)
    table, size = compiled.symbol(f"table_{op.cells.order}"), kernels[0].table.size
    single, lead = tuple(x.broadcastable[0] for x in node.inputs), leading_input(node)
    run = cell_runner()

    @numba_njit
    def evaluate(low: Any, high: Any, mu: Any, phi: Any, nu: Any) -> Any:
        lengths = (len(low), len(high), len(mu), len(phi), len(nu))
        for i in range(5):
            if lengths[i] != lengths[lead] and not single[i]:
                raise ValueError(LENGTH_ERROR)
        out = np.empty((_OUTPUTS, lengths[lead]))
        first, second = symbol_address(density), symbol_address(tail)
        run(first, second, symbol_address(table), size, low, high, mu, phi, nu, out)
        return out[0], out[1], out[2], out[3]

    key = f"{op.cells} {single} {compiled.source_digest()}".encode() + Path(__file__).read_bytes()
    return evaluate, sha256(key).hexdigest()
