"""A log-density and its gradient as a C function that stays in PyTensor's disk cache.

nutpie's own route compiles five functions, and two of them anew in every process. Its route for
Python functions compiles none, but makes the chains queue for the GIL.
"""

import ctypes
import dataclasses
import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import carray, cfunc, types
from numba.core.errors import NumbaPerformanceWarning
from numpy.typing import NDArray
from pymc import pytensorf
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorConstant, TensorVariable

_LARGE = 10**6  # bytes: numba cannot cache a function with a constant of this size
_DOUBLES = types.CPointer(types.double)
# `_gradient` is copied for each model, with these names bound.
_function: Any = None
_data_size = 0


def _gradient(size: int, z: Any, slope: Any, value: Any, data: Any) -> int:
    """By nutpie's convention, a positive result rejects the point."""
    try:
        logp, gradient = _function(carray(z, size), carray(data, _data_size, np.float64))
        value[0] = logp.item()
        is_finite = np.isfinite(value[0])
        for k in range(size):
            slope[k] = gradient[k]
            is_finite &= np.isfinite(gradient[k])
    except Exception:
        return 1
    return 0 if is_finite else 3


def _copy(size: int, stored_size: int, z: Any, stored: Any, data: Any) -> int:
    for k in range(size):
        stored[k] = z[k]
    return 0


def _compiled(function: Any, arguments: list, key: str | None, **names: Any) -> Any:
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

    own = FunctionType(function.__code__, function.__globals__ | names)
    if key is not None:
        source = Path(__file__).read_bytes()
        CACHED_SRC_FUNCTIONS[own] = hashlib.sha256(key.encode() + source).hexdigest()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Cannot cache compiled function")
        warnings.filterwarnings("ignore", category=NumbaPerformanceWarning)  # of PyTensor's code
        return cfunc(types.int64(*arguments, types.voidptr), cache=key is not None)(own)


def _is_data(x: Any) -> bool:
    is_large = isinstance(x, TensorConstant) and x.data.nbytes >= _LARGE and x.dtype == "float64"
    return is_large or isinstance(x, SharedVariable)


class Gradient:
    """Shared variables and large constants reach the function in one vector."""

    def __init__(self, z: TensorVariable, logp: TensorVariable) -> None:
        from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

        logp = pytensorf.rewrite_pregrad(logp)
        outputs = [logp, pt.grad(logp, z)]
        self._sources, self.size = list(filter(_is_data, ancestors(outputs))), z.type.shape[0]
        arrays = self._arrays()
        ends = np.cumsum([0, *(x.size for x in arrays)]).tolist()
        data = pt.tensor("data", dtype="float64", shape=(ends[-1],))
        parts = {
            source: data[ends[k] : ends[k + 1]].reshape(x.shape).astype(source.dtype)
            for k, (source, x) in enumerate(zip(self._sources, arrays, strict=True))
        }
        outputs = graph_replace(outputs, parts) if parts else outputs
        # With fast maths, fresh code and cached code round differently, and a seed repeats no fit.
        with pytensor.config.change_flags(numba__fastmath=False):
            jitted = pytensorf.compile(
                [z, data], outputs, mode="NUMBA", on_unused_input="ignore"
            ).vm.jit_fn
            key = CACHED_SRC_FUNCTIONS.get(jitted.py_func)
            self._native = _compiled(
                _gradient,
                [types.int64, *[_DOUBLES] * 3],
                key and f"{key} {ends[-1]}",
                _function=jitted,
                _data_size=ends[-1],
            )
        self._copy = _compiled(
            _copy, [types.int64, types.int64, _DOUBLES, _DOUBLES], key and "copy"
        )

    def _arrays(self) -> list[NDArray]:
        return [x.get_value() if isinstance(x, SharedVariable) else x.data for x in self._sources]

    def _data(self) -> NDArray:
        return np.concatenate([*(np.ravel(x) for x in self._arrays()), np.zeros(1)], dtype=float)

    def for_python(self) -> Callable[[NDArray], tuple[float, NDArray]]:
        """With the values that shared variables have now, as in `for_nutpie`."""
        data, call = self._data(), self._native.ctypes

        def gradient(z: NDArray) -> tuple[float, NDArray]:
            arrays = np.array(z, dtype=float), np.full(self.size, np.nan), np.full(1, np.nan)
            pointers = (x.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for x in arrays)
            call(self.size, *pointers, data.ctypes.data)
            return float(arrays[2][0]), arrays[1]

        return gradient

    def for_nutpie(self, initial_point: Callable[[int], NDArray]) -> Any:
        """A compiled model that stores the vector itself, as ``z``."""
        from nutpie.compile_pymc import CompiledPyMCModel

        fields: dict = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
        fields.update(
            compiled_logp_func=self._native,
            compiled_expand_func=self._copy,
            initial_point_func=initial_point,
            user_data=self._data(),
            n_expanded=self.size,
            shape_info=(["z"], [slice(0, self.size)], [(self.size,)]),
            dims={},
            _n_dim=self.size,
            _shapes={"z": (self.size,)},
            _coords={},
        )
        return CompiledPyMCModel(**fields)
