"""`Scores` as a PyTensor op, on every backend."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from llvmlite import binding
from numba import carray, types
from pytensor.compile import SharedVariable
from pytensor.gradient import DisconnectedGrad, DisconnectedType, grad_undefined
from pytensor.graph import Apply, Constant, Op, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from pymc_xbx.distributions import jax_backend, op
from pymc_xbx.distributions.op import (
    LENGTH_ERROR,
    either_side,
    gradient_in,
    leading_input,
    vectors_and_outputs,
)
from pymc_xbx.numerics import limits
from pymc_xbx.numerics.kernels import Kernel, Scores, task_runner
from pymc_xbx.numerics.simd import compiled, tasks
from pymc_xbx.numerics.simd.native import pointer, symbol_address

NO_END = np.float64(0)  # stands for ``high`` where there is no cell


@jax_backend.with_jax_form
class ScoreOp(Op):
    """Map the vectors of `Scores` to the value, and a matrix with a row for each derivative."""

    __props__ = ("scores",)

    def __init__(self, scores: Scores) -> None:
        self.scores = scores

    def __str__(self) -> str:
        kind = "cell" if self.scores.of_cells else "logpdf"
        return f"XBX{{{kind}, order={self.scores.order}, components={self.scores.components}}}"

    def make_node(self, *inputs: Any) -> Apply:
        jax_backend.register_if_loaded(self)
        vectors, (value,) = vectors_and_outputs(inputs, 1)
        slopes = pt.tensor(dtype="float64", shape=(len(vectors) - 2, *value.type.shape))
        return Apply(self, vectors, [value, slopes])

    def infer_shape(self, *arguments: Any) -> list:
        node, shapes = arguments[-2:]
        (size,) = shapes[leading_input(node)]
        return [(size,), (len(shapes) - 2, size)]

    def make_py_thunk(
        self, node: Apply, storage_map: Any, compute_map: Any, *_: Any, **__: Any
    ) -> Any:
        # The C backend calls this for every gradient, so all look-ups are done beforehand.
        self.scores.bind()
        run, links, count = (
            task_runner(self.scores.inputs),
            self.scores.links(),
            self.scores.outputs,
        )
        lead, single = leading_input(node), _single_bits(node)
        inputs = [storage_map[x] for x in node.inputs]
        value, slopes = outputs = [storage_map[x] for x in node.outputs]
        flags = [compute_map[x] for x in node.outputs] if compute_map is not None else []

        def thunk() -> None:
            vectors = tuple([cell[0] for cell in inputs])
            out = np.empty((count, len(vectors[lead])))
            if not run(links, single, vectors, out):
                raise ValueError(LENGTH_ERROR)
            value[0], slopes[0] = out[0], out[1:]
            for flag in flags:
                flag[0] = True

        thunk.__dict__.update(inputs=inputs, outputs=outputs, lazy=False)
        return thunk

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        out = self.scores.with_gradient(*inputs)
        output_storage[0][0], output_storage[1][0] = out[0], out[1:]

    @property
    def symbol(self) -> str:
        scores = self.scores
        return compiled.symbol(f"links_{scores.of_cells}_{scores.order}_{scores.components}")

    def link_kernels(self) -> None:
        """Compiled graphs find the addresses by name, and so can be cached on disk."""
        self.scores.bind()
        binding.add_symbol(self.symbol, self.scores.links().ctypes.data)

    def jax_form(self) -> Callable:
        from pymc_xbx.distributions import jax_forms

        return jax_forms.of_scores(self.scores)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list:
        is_used = [not isinstance(g.type, DisconnectedType) for g in cotangents]
        results = [grad_undefined(self, i, inputs[i]) for i in (0, 1)]
        if not (self.scores.of_cells or self.scores.components > 1 or is_used[1]):
            in_y = op.KernelOp(Kernel("logpdf", self.scores.order))(inputs[0], *inputs[2:])[1]
            results[0] = gradient_in(inputs[0], [cotangents[0] * in_y])
        for i, x in list(enumerate(inputs))[2:]:
            terms = [cotangents[0] * outputs[1][i - 2]] if is_used[0] else []
            if is_used[1]:  # central differences of the exact gradient, which only Hessians need
                below, above, width = either_side(self, inputs, i, is_mean=i in self.scores.means)
                change = (cotangents[1] * (above[1] - below[1])).sum(axis=0)
                terms.append(change / pt.switch(width > 0, width, np.inf))
            results.append(gradient_in(x, terms))
        return results

    L_op = pullback  # its name before PyTensor 3


def _single_bits(node: Apply) -> int:
    return sum(x.broadcastable[0] << k for k, x in enumerate(node.inputs))


@register_funcify_and_cache_key(ScoreOp)
def _numba_form(score_op: ScoreOp, node: Any, **kwargs: Any) -> tuple[Callable, str]:
    score_op.link_kernels()
    symbol, count, lead = score_op.symbol, score_op.scores.outputs, leading_input(node)
    run, single = task_runner(len(node.inputs)), _single_bits(node)

    @numba_njit
    def evaluate(*inputs: Any) -> Any:
        links = carray(pointer(symbol_address(symbol)), tasks.LINKS, types.int64)
        out = np.empty((count, len(inputs[lead])))
        if not run(links, single, inputs, out):
            raise ValueError(LENGTH_ERROR)
        return out[0], out[1:]

    key = f"{score_op} {single} {compiled.source_digest()}".encode() + Path(__file__).read_bytes()
    return evaluate, sha256(key).hexdigest()


def is_data(x: Variable) -> bool:
    """Whether it depends on no variable that a sampler could move."""
    if x.owner is None:
        return isinstance(x, Constant | SharedVariable)
    return isinstance(x.owner.op, DisconnectedGrad) or all(map(is_data, x.owner.inputs))


def scores(kind: Scores, *inputs: Any) -> TensorVariable:
    """The value, for symbolic arrays that broadcast."""
    return op.apply(ScoreOp(kind), *inputs)


_may_share = contextvars.ContextVar("may_share", default=True)


@contextlib.contextmanager
def sharing_curves(is_allowed: bool) -> Iterator[None]:
    """For a graph whose data are inputs, and so do not show whether curves could serve them."""
    token = _may_share.set(is_allowed)
    try:
        yield
    finally:
        _may_share.reset(token)


def evaluate(kernel: Kernel, y: Any, *params: Any) -> TensorVariable:
    """A kernel's value, for symbolic arrays that broadcast. The density of data may use curves."""
    sizes = (math.prod(n or math.inf for n in pt.as_tensor(x).type.shape) for x in (y, *params))
    may_be_long = max(sizes) >= limits.FEWEST_FOR_CURVES[0]  # a short one then compiles less
    if (
        kernel.quantity == "logpdf"
        and may_be_long
        and _may_share.get()
        and is_data(pt.as_tensor(y))
    ):
        return scores(Scores(False, kernel.order), y, NO_END, *params)
    return op.apply(op.KernelOp(kernel), y, *params)
