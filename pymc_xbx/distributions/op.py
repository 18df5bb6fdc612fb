"""A kernel as a PyTensor op, whose value and gradient come from one call."""

from collections.abc import Callable
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from llvmlite import binding
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from pymc_xbx.distributions import jax_backend
from pymc_xbx.numerics.kernels import OUTPUTS, RELATIVE_STEP, Kernel
from pymc_xbx.numerics.simd import compiled
from pymc_xbx.numerics.simd.native import symbol_address


@jax_backend.with_jax_form
class KernelOp(Op):
    """Map four vectors ``(y, mu, phi, nu)`` to a value and its derivative in each of them.

    An input is as long as the outputs, or has the static length 1.
    """

    __props__ = ("kernel",)

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def __str__(self) -> str:
        return f"XBX{{{self.kernel.quantity}, order={self.kernel.order}}}"

    def make_node(self, *inputs: Any) -> Apply:
        jax_backend.register_if_loaded(self)
        return Apply(self, *vectors_and_outputs(inputs, OUTPUTS))

    def infer_shape(self, *arguments: Any) -> list:
        node, shapes = arguments[-2:]
        return [shapes[leading_input(node)]] * OUTPUTS

    def make_py_thunk(
        self, node: Apply, storage_map: Any, compute_map: Any, *_: Any, **__: Any
    ) -> Any:
        # The C backend calls this for every gradient, so all look-ups are done beforehand.
        run, lead = self.kernel.bind(), leading_input(node)
        inputs = [storage_map[x] for x in node.inputs]
        outputs = [storage_map[x] for x in node.outputs]
        flags = [compute_map[x] for x in node.outputs] if compute_map is not None else []
        y, mu, phi, nu = inputs
        full = [cell for cell, x in zip(inputs, node.inputs, strict=True) if not x.broadcastable[0]]

        def thunk() -> None:
            size = len(inputs[lead][0])
            for cell in full:
                if len(cell[0]) != size:
                    raise ValueError(LENGTH_ERROR)
            out = np.empty((OUTPUTS, size))
            run(y[0], mu[0], phi[0], nu[0], out)
            for k, cell in enumerate(outputs):
                cell[0] = out[k]
            for flag in flags:
                flag[0] = True

        thunk.__dict__.update(inputs=inputs, outputs=outputs, lazy=False)
        return thunk

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        for cell, result in zip(output_storage, self.kernel.with_gradient(*inputs), strict=True):
            cell[0] = result

    def link_kernels(self) -> None:
        """Compiled graphs find the kernel and its table by name, and so can be cached on disk."""
        self.kernel.bind()
        binding.add_symbol(
            compiled.symbol(f"table_{self.kernel.order}"), self.kernel.table.ctypes.data
        )

    def jax_form(self) -> Callable:
        from pymc_xbx.distributions import jax_forms

        return jax_forms.of_kernel(self.kernel)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list:
        used = [k for k, g in enumerate(cotangents) if not isinstance(g.type, DisconnectedType)]
        slopes = list(outputs[1:])
        if self.kernel.quantity != "logpdf":
            y, value = inputs[0], outputs[0]
            density = KernelOp(replace(self.kernel, quantity="logpdf"))(*inputs)[0]
            ratio = pt.switch((y > 0) & (y < 1) & ~pt.isinf(value), pt.exp(density - value), 0.0)
            slopes[0] = -ratio if self.kernel.quantity == "logsf" else ratio

        results = []
        for i, x in enumerate(inputs):
            terms = [cotangents[0] * slopes[i]] if 0 in used else []
            if used != [0]:
                second = self._second_derivatives(inputs, i)
                terms += [cotangents[k] * second[k] for k in used if k]
            results.append(gradient_in(x, terms))
        return results

    L_op = pullback  # its name before PyTensor 3

    def _second_derivatives(self, inputs: Any, i: int) -> list:
        """Central differences of the exact gradient, which only Hessians need."""
        x = inputs[i]
        step = RELATIVE_STEP * (x * (1 - x) if i < 2 else x)
        low, high = x - step, x + step
        if i == 3:
            high = pt.maximum(high, 1e-10)
        below, above = (self(*inputs[:i], end, *inputs[i + 1 :]) for end in (low, high))
        width = pt.switch(high > low, high - low, np.inf)
        return [(up - down) / width for down, up in zip(below, above, strict=True)]


LENGTH_ERROR = (
    "The value and the parameters have different lengths. To broadcast a variable of length 1, "
    "give it that static shape, as pytensor.tensor.specify_broadcastable does."
)


def vectors_and_outputs(inputs: Any, count: int) -> tuple[list, list]:
    vectors = [pt.as_tensor(x, ndim=1).astype("float64") for x in inputs]
    lengths = {x.type.shape[0] for x in vectors} - {1}
    length = next(iter(lengths - {None}), None) if lengths else 1
    return vectors, [pt.tensor(dtype="float64", shape=(length,)) for _ in range(count)]


def leading_input(node: Apply) -> int:
    """The position of an input that is as long as the outputs."""
    return next((i for i, x in enumerate(node.inputs) if not x.broadcastable[0]), 0)


def gradient_in(x: TensorVariable, terms: list) -> TensorVariable:
    """The sum of the terms, and of the rows too if ``x`` is one value for all of them."""
    total = sum(terms[1:], terms[0])
    return total.sum(keepdims=True) if x.broadcastable[0] else total


def either_side(op: Op, inputs: Any, i: int, is_mean: bool) -> tuple[Any, Any, TensorVariable]:
    """An op's outputs just below and just above a parameter, and the distance between the two."""
    x = inputs[i]
    step = RELATIVE_STEP * (x * (1 - x) if is_mean else pt.maximum(x, 1e-10))
    low, high = pt.maximum(x - step, 0), x + step
    below, above = (op(*inputs[:i], end, *inputs[i + 1 :]) for end in (low, high))
    return below, above, high - low


def apply(op: Any, *inputs: Any) -> TensorVariable:
    """The first output of an op on vectors, for arrays that broadcast."""
    arrays = [pt.as_tensor(x) for x in inputs]
    ndim = max(x.ndim for x in arrays)
    if ndim <= 1:
        value = op(*map(pt.atleast_1d, arrays))[0]
        return value if ndim else value[0]
    full = pt.broadcast_arrays(*arrays)
    flat = [
        x.reshape((1,)) if all(x.broadcastable) else wide.ravel()
        for x, wide in zip(arrays, full, strict=True)
    ]
    value = op(*flat)[0].reshape(full[0].shape)
    return pt.specify_shape(value, full[0].type.shape)


@register_funcify_and_cache_key(KernelOp)
def _numba_form(op: KernelOp, node: Any, **kwargs: Any) -> tuple[Callable, str]:
    kernel = op.kernel
    op.link_kernels()
    code, table = compiled.symbol(kernel.name), compiled.symbol(f"table_{kernel.order}")
    option, table_size, lead = kernel.option, kernel.table.size, leading_input(node)
    single = tuple(x.broadcastable[0] for x in node.inputs)
    run = compiled.runner()

    @numba_njit
    def evaluate(y: Any, mu: Any, phi: Any, nu: Any) -> Any:
        lengths = (len(y), len(mu), len(phi), len(nu))
        for i in range(4):
            if lengths[i] != lengths[lead] and not single[i]:
                raise ValueError(LENGTH_ERROR)
        out = np.empty((OUTPUTS, lengths[lead]))
        run(symbol_address(code), option, symbol_address(table), table_size, y, mu, phi, nu, out)
        return out[0], out[1], out[2], out[3], out[4]

    key = f"{kernel} {single} {compiled.source_digest()}".encode() + Path(__file__).read_bytes()
    return evaluate, sha256(key).hexdigest()
