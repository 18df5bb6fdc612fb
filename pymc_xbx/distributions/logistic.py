"""The inverse logit as an op on vector registers. PyTensor's costs half of a row on a curve."""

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

from pymc_xbx.distributions import jax_backend
from pymc_xbx.numerics.simd import compiled, native
from pymc_xbx.numerics.simd.elementary import exp
from pymc_xbx.numerics.simd.lanes import WIDTH, load, maximum, minimum, store, where

_LOWEST, _HIGHEST = -700.0, 36.0  # beyond these, the result would round to 0 or 1


def _logistic(eta: NDArray) -> NDArray:
    p = np.empty(len(eta) + WIDTH)
    for i in range(len(eta)):
        p[i] = eta[i]
    for i in range(0, len(eta), WIDTH):
        x = load(p, i)
        odds_against = exp(-minimum(maximum(x, _LOWEST), _HIGHEST))
        store(p, i, where(x == x, 1.0 / (1.0 + odds_against), x))
    return p[: len(eta)]


@functools.cache
def _compiled() -> Callable[[NDArray], NDArray]:
    return compiled.cached(_logistic, types.float64[::1](native.VECTOR))


@jax_backend.with_jax_form
class Logistic(Op):
    """Map a vector of logits to probabilities, which stay strictly between 0 and 1."""

    __props__ = ()
    gufunc_signature = "(n)->(n)"

    def make_node(self, eta: Any) -> Apply:
        jax_backend.register_if_loaded(self)
        eta = pt.as_tensor(eta, ndim=1).astype("float64")
        return Apply(self, [eta], [eta.type()])

    def infer_shape(self, *arguments: Any) -> list:
        return arguments[-1]

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = _compiled()(inputs[0])

    def jax_form(self) -> Callable:
        import jax

        return lambda eta: jax.nn.sigmoid(jax.numpy.clip(eta, _LOWEST, _HIGHEST))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list:
        (eta,), (p,) = inputs, outputs
        return [pt.switch((eta < _LOWEST) | (eta > _HIGHEST), 0.0, cotangents[0] * p * (1 - p))]

    L_op = pullback  # its name before PyTensor 3


@register_funcify_and_cache_key(Logistic)
def _numba_form(op: Logistic, node: Any, **kwargs: Any) -> tuple[Callable, str]:
    run = _compiled()

    @numba_njit
    def evaluate(eta: Any) -> Any:
        return run(eta)

    key = compiled.source_digest().encode() + Path(__file__).read_bytes()
    return evaluate, sha256(key).hexdigest()
