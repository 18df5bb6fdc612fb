"""Compiling each kernel on its first use, and keeping the code on disk."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

from llvmlite import binding
from numba import carray, cfunc, config, njit, types
from numba.core.caching import IndexDataCacheFile

from pymc_xbx.numerics.simd import native
from pymc_xbx.numerics.simd.native import JOB_SIZE, LOCK, pointer, release_lock

_loop: Any = None  # `_entry` is copied for each kernel, with this name bound to the kernel's loop


def _missing_if_damaged(read: Callable, nothing: Callable[[], object]) -> Callable:
    """A crash or a full disk can cut a cache file short, and numba would then fail on every use."""

    @functools.wraps(read)
    def checked(*arguments: Any) -> Any:
        try:
            return read(*arguments)
        except Exception:  # unpickling fails in many ways. The code is compiled and stored again
            return nothing()

    return checked


IndexDataCacheFile._load_index = _missing_if_damaged(IndexDataCacheFile._load_index, dict)
IndexDataCacheFile.load = _missing_if_damaged(IndexDataCacheFile.load, lambda: None)


@functools.cache
def source_digest() -> str:
    """Numba notices changes to a function's own file only, so cache names cover the whole layer."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _compile(decorator: Callable, function: Any, name: str, **names: Any) -> Any:
    if config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but pymc-xbx's likelihood is made of vector instructions "
            "that exist only when compiled. Unset that variable, or set it to 0."
        )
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


def kernel(name: str, loop: Callable) -> Any:
    """A loop over a job's rows, as a C function that other compiled code can link to by name."""
    decorator = functools.partial(cfunc, types.void(types.int64), error_model="numpy")
    compiled = _compile(decorator, _entry, name, _loop=loop)
    binding.add_symbol(symbol(name), compiled.address)
    return compiled


def task(function: Callable) -> Any:
    """A function of the address of a task, as a C function. See `tasks`."""
    decorator = functools.partial(cfunc, types.void(types.int64), error_model="numpy")
    return _compile(decorator, function, function.__name__)


@functools.cache
def runner() -> Any:
    """`native.run`, compiled."""
    return cached(native.run, native.RUN_SIGNATURE)


def cached(function: Callable, signature: Any) -> Any:
    decorator = functools.partial(njit, signature, nogil=True, error_model="numpy")
    return _compile(decorator, function, function.__name__)
