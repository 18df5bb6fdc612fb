"""C functions that call one another by address, and stay in PyTensor's cache on disk.

Each takes five integers, which are sizes or addresses, and returns 0 if all went well. That is also
how nutpie calls a log-density: with the size, the point, the gradient, the value and its data.
"""

import functools
import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from types import FunctionType

import numpy as np
from llvmlite import ir
from numba import carray, cfunc, types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.errors import NumbaPerformanceWarning
from numba.extending import intrinsic, register_jitable
from numpy.typing import ArrayLike, DTypeLike, NDArray

from pymc_xbx.numerics.simd.native import pointer

FAILED, NOT_FINITE = 1, 3  # nutpie rejects the point, and goes on
_SIGNATURE = types.int64(*[types.int64] * 5)


@intrinsic
def call(typing, address, first, second, third, fourth, fifth):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
    def codegen(
        context: BaseContext, builder: ir.IRBuilder, signature: object, args: tuple
    ) -> ir.Value:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * 5)
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.int64(*[types.int64] * 6), codegen


@register_jitable
def floats(address: int, shape: int | tuple[int, ...]) -> NDArray:
    return carray(pointer(address), shape, np.float64)


@register_jitable
def integers(address: int, shape: int | tuple[int, int]) -> NDArray:
    return carray(pointer(address), shape, np.int64)


@register_jitable
def finish(logp: float, slope: NDArray, value: int) -> int:
    """Store the value, and give the status."""
    floats(value, 1)[0] = logp
    is_finite = np.isfinite(logp)
    for k in range(len(slope)):
        is_finite &= np.isfinite(slope[k])
    return 0 if is_finite else NOT_FINITE


@functools.cache
def _software() -> bytes:
    """A digest of all code that a compiled function can come from."""
    digest = hashlib.sha256(" ".join(map(version, ("pymc", "pytensor", "scipy", "numpy"))).encode())
    for layer in ("numerics", "stats", "distributions", "sampling", "families", "graph"):
        for path in sorted((Path(__file__).parents[1] / layer).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


def cache_key(description: str) -> str:
    return hashlib.sha256(description.encode() + _software()).hexdigest()


def compile_function(function: Callable, description: str | None = "", **names: object) -> CFunc:
    """A copy of a function with some global names bound, which the description must determine.

    With no description, it is not stored.
    """
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

    copy = FunctionType(function.__code__, function.__globals__ | names)
    if description is not None:
        CACHED_SRC_FUNCTIONS[copy] = key = cache_key(f"{function.__qualname__} {description}")
        copy.__qualname__ += f"_{key[:20]}"  # the linker knows a function by its name alone
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Cannot cache compiled function")
        warnings.filterwarnings("ignore", category=NumbaPerformanceWarning)  # of PyTensor's code
        return cfunc(_SIGNATURE, cache=description is not None, error_model="numpy")(copy)


compiled = functools.cache(compile_function)


@dataclass
class Memory:
    """Whatever is known by its address, kept alive."""

    kept: list[object] = field(default_factory=list)

    def address(self, values: ArrayLike, dtype: DTypeLike = np.float64) -> int:
        array = np.ascontiguousarray(values, dtype)
        self.kept.append(array)
        return array.ctypes.data

    def table(self, rows: list) -> tuple[int, int]:
        """The address of some rows of integers, and their number."""
        return self.address(rows, np.int64), len(rows)


@dataclass(frozen=True)
class NativeDensity:
    """A log-density with its gradient. It needs no GIL, so chains can run it side by side."""

    size: int
    code: CFunc
    data: NDArray
    memory: Memory = field(default_factory=Memory)

    def __call__(self, z: NDArray) -> tuple[float, NDArray]:
        point, result = np.ascontiguousarray(z, float), np.full(self.size + 1, np.nan)
        slope = result.ctypes.data
        value = slope + self.size * result.itemsize
        self.code.ctypes(self.size, point.ctypes.data, slope, value, self.data.ctypes.data)
        return float(result[-1]), result[:-1]
