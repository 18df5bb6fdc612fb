"""Compiling each kernel on its first use, and keeping the code on disk."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

from llvmlite import binding
from numba import carray, cfunc, njit, types

from pymc_xbx.numerics.simd import native
from pymc_xbx.numerics.simd.native import JOB_SIZE, LOCK, pointer, release_lock

_loop: Any = None  # `_entry` is copied for each kernel, with this name bound to the kernel's loop


@functools.cache
def source_digest() -> str:
    """Numba notices changes to a function's own file only, so cache names cover the whole layer."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _compile(decorator: Callable, function: Any, name: str, **names: Any) -> Any:
    copy = FunctionType(function.__code__, function.__globals__ | names)
    copy.__qualname__ = f"{name}_{source_digest()}"
    try:
        # If the package folder is read-only, numba turns to the user's cache folder.
        return decorator(cache=True)(copy)
    except (RuntimeError, OSError):  # nowhere to write
        return decorator(cache=False)(copy)


def _entry(address: int) -> None:
    lock = carray(pointer(address), JOB_SIZE, types.int64)[LOCK]
    _loop(address)
    if lock:
        release_lock(lock)


def symbol(name: str) -> str:
    return f"pymc_xbx_{name}"


@functools.cache
def kernel(name: str) -> Any:
    """The step of this name in `steps`, as a C function that other compiled code can link to."""
    from pymc_xbx.numerics.quadrature import rows, steps

    loop = rows.row_loop(getattr(steps, name), tiered=name.startswith("xbx"))
    decorator = functools.partial(cfunc, types.void(types.int64), error_model="numpy")
    compiled = _compile(decorator, _entry, name, _loop=loop)
    binding.add_symbol(symbol(name), compiled.address)
    return compiled


@functools.cache
def runner() -> Any:
    """`native.run`, compiled."""
    decorator = functools.partial(njit, native.RUN_SIGNATURE, nogil=True, error_model="numpy")
    return _compile(decorator, native.run, "run")
