"""Three functions of long vectors, as an op on vector registers.

PyTensor's take one element at a time, and each then costs a third of a row on a curve.
"""

import functools
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import types
from numpy.typing import NDArray
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from pymc_xbx.distributions import jax_backend
from pymc_xbx.numerics.simd import compiled, elementary, native
from pymc_xbx.numerics.simd.lanes import WIDTH, load, maximum, minimum, store, where

MANY_ROWS = 1000
EXP, LOG, LOGISTIC = range(3)
_LOWEST, _HIGHEST = -700.0, 36.0  # beyond these logits, a probability would round to 0 or 1


def _apply(kind: int, x: NDArray) -> NDArray:
    out = np.empty(len(x) + WIDTH)
    for i in range(len(x)):
        out[i] = x[i]
    for i in range(0, len(x), WIDTH):
        lanes = load(out, i)
        if kind == EXP:
            result = where(lanes > 709.0, np.inf, elementary.exp(lanes))
        elif kind == LOG:
            result = where(lanes < np.inf, elementary.log(lanes), np.inf)
        else:
            result = 1.0 / (1.0 + elementary.exp(-minimum(maximum(lanes, _LOWEST), _HIGHEST)))
        store(out, i, where(lanes == lanes, result, lanes))
    return out[: len(x)]


@functools.cache
def _compiled() -> Callable[[int, NDArray], NDArray]:
    return compiled.cached(_apply, types.float64[::1](types.int64, native.VECTOR))


@jax_backend.with_jax_form
class Vectorised(Op):
    """The logarithm is for positive numbers. The logistic stays strictly between 0 and 1."""

    __props__ = ("kind",)
    gufunc_signature = "(n)->(n)"

    def __init__(self, kind: int) -> None:
        self.kind = kind

    def make_node(self, x: Any) -> Apply:
        jax_backend.register_if_loaded(self)
        x = pt.as_tensor(x, ndim=1).astype("float64")
        return Apply(self, [x], [x.type()])

    def infer_shape(self, *arguments: Any) -> list:
        return arguments[-1]

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = _compiled()(self.kind, inputs[0])

    def jax_form(self) -> Callable:
        from jax import nn, numpy

        forms = numpy.exp, numpy.log, lambda x: nn.sigmoid(numpy.clip(x, _LOWEST, _HIGHEST))
        return forms[self.kind]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list:
        (x,), (y,), (g,) = inputs, outputs, cotangents
        if self.kind == LOGISTIC:
            return [pt.switch((x < _LOWEST) | (x > _HIGHEST), 0.0, g * y * (1 - y))]
        return [g * y if self.kind == EXP else g / x]

    L_op = pullback  # its name before PyTensor 3


@register_funcify_and_cache_key(Vectorised)
def _numba_form(op: Vectorised, node: Any, **kwargs: Any) -> tuple[Callable, str]:
    run, kind = _compiled(), op.kind

    @numba_njit
    def evaluate(x: Any) -> Any:
        return run(kind, x)

    key = f"{kind} {compiled.source_digest()}".encode() + Path(__file__).read_bytes()
    return evaluate, sha256(key).hexdigest()


def is_long(x: TensorVariable) -> bool:
    """A vector of unknown length may be."""
    return x.ndim == 1 and x.dtype == "float64" and (x.type.shape[0] or MANY_ROWS) >= MANY_ROWS


def exp(x: TensorVariable) -> TensorVariable:
    return Vectorised(EXP)(x) if is_long(x) else pt.exp(x)


def log(x: TensorVariable) -> TensorVariable:
    return Vectorised(LOG)(x) if is_long(x) else pt.log(x)
