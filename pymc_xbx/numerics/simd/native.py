"""Calling a compiled kernel by its address, on several threads when the data are large.

Callers link against an address and not the kernel's code, so a new model compiles none of it.
Threads are started for one call and end with it: with no pool, a fork has nothing to inherit,
and chains that run in threads have nothing to share.
"""

import contextlib
import ctypes
import functools
import multiprocessing
import os
import threading
from collections.abc import Iterator
from typing import Any

import joblib
import numpy as np
from llvmlite import binding, ir
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

# A job is an array of integers. From INPUTS on come an address and a stride for each input.
START, STOP, OPTION, TABLE, TABLE_SIZE, OUTPUT, OUTPUT_STRIDE, OUTPUT_COUNT, LOCK = range(9)
INPUTS = LOCK + 1
# The rest is the kernel's scratch space. A worker must not allocate: under tracemalloc that takes
# the GIL, which the caller may hold while it waits for the worker.
SCRATCH = INPUTS + 8
JOB_SIZE = SCRATCH + 10240

ROWS_PER_THREAD = 8192  # starting a thread costs about as much as 1,000 rows
THREADS_VARIABLE = "PYMC_XBX_NUM_THREADS"

# The number of threads, and the only thread that may use them (0 for any).
_settings = np.array([1, 0], dtype=np.uint64)
binding.add_symbol("pymc_xbx_settings", _settings.ctypes.data)
_limits: list[None] = []  # one for each open call of single_thread
_cpu_count = functools.cache(joblib.cpu_count)  # it reads files, and every kernel's call asks


def configure_threads(forked: bool = False) -> None:
    """Use every core from the main thread of the main process, and one from anywhere else.

    Samplers run chains side by side in child processes or in threads, which fill the cores already.
    """
    chosen = os.environ.get(THREADS_VARIABLE)
    if _limits:
        _settings[:] = 1, 0
    elif chosen:
        if not chosen.isdecimal() or int(chosen) < 1:
            raise ValueError(f"{THREADS_VARIABLE} must be a positive integer, not {chosen!r}.")
        _settings[:] = int(chosen), 0
    elif forked or multiprocessing.parent_process() is not None:
        _settings[:] = 1, 0
    else:
        _settings[:] = _cpu_count(), threading.main_thread().ident or 0


@contextlib.contextmanager
def single_thread() -> Iterator[None]:
    """Where the rows are split between threads can change the last digit of a result."""
    _limits.append(None)
    configure_threads()
    try:
        yield
    finally:
        _limits.pop()
        configure_threads()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: configure_threads(forked=True))


@intrinsic
def pointer(typing: Any, address: Any) -> Any:
    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), codegen


@intrinsic(prefer_literal=True)
def symbol_address(typing: Any, name: Any) -> Any:
    """The address of a symbol, looked up when the code is loaded so that it can be cached."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [])
        symbol = cgutils.get_or_insert_function(builder.module, kind, name.literal_value)
        return builder.ptrtoint(symbol, ir.IntType(64))

    return types.int64(name), codegen


@intrinsic
def call(typing: Any, function: Any, argument: Any) -> Any:
    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [args[1]])

    return types.void(types.int64, types.int64), codegen


# CPython's portable thread functions, none of which needs the GIL.
_word = types.int64
# A thread's identity is an unsigned C long, which has 32 bits on Windows and 64 elsewhere.
_long = types.Integer.from_bitwidth(8 * ctypes.sizeof(ctypes.c_ulong), signed=False)
_NO_THREAD = np.uint64(ctypes.c_ulong(-1).value)
_start_thread = types.ExternalFunction("PyThread_start_new_thread", _long(_word, _word))
_thread_ident = types.ExternalFunction("PyThread_get_thread_ident", _long())
_new_lock = types.ExternalFunction("PyThread_allocate_lock", _word())
_acquire = types.ExternalFunction("PyThread_acquire_lock", types.intc(_word, types.intc))
_free_lock = types.ExternalFunction("PyThread_free_lock", types.void(_word))
release_lock = types.ExternalFunction("PyThread_release_lock", types.void(_word))

VECTOR = types.Array(types.float64, 1, "A", readonly=True)
RUN_SIGNATURE = types.void(*[_word] * 4, *[VECTOR] * 4, types.float64[:, ::1])


def run(
    kernel: int,
    option: int,
    table: int,
    table_size: int,
    y: NDArray,
    mu: NDArray,
    phi: NDArray,
    nu: NDArray,
    out: NDArray,
) -> None:
    """Fill ``out``, a row for each output. An input has one element, or one for each column."""
    size = out.shape[1]
    settings = carray(pointer(symbol_address("pymc_xbx_settings")), 2, types.uint64)
    threads = max(1, min(np.int64(settings[0]), size // ROWS_PER_THREAD))
    if threads > 1 and settings[1] != 0 and settings[1] != _thread_ident():
        threads = 1

    jobs = np.empty((threads, JOB_SIZE), np.int64)
    for t in range(threads - 1, -1, -1):
        job = jobs[t]
        job[START], job[STOP], job[OPTION] = size * t // threads, size * (t + 1) // threads, option
        job[TABLE], job[TABLE_SIZE] = table, table_size
        job[OUTPUT], job[OUTPUT_STRIDE], job[OUTPUT_COUNT] = out.ctypes.data, 8 * size, len(out)
        place = INPUTS
        for x in (y, mu, phi, nu):
            if len(x) != size and len(x) != 1:
                raise ValueError("The value and the parameters have lengths that do not match.")
            job[place], job[place + 1] = x.ctypes.data, 0 if len(x) == 1 else x.strides[0]
            place += 2
        job[LOCK] = _new_lock() if t else 0
        if job[LOCK]:
            _acquire(job[LOCK], 1)  # the kernel releases it when it is done
        if not job[LOCK] or _start_thread(kernel, np.int64(job.ctypes.data)) == _NO_THREAD:
            call(kernel, job.ctypes.data)
    for t in range(threads):
        if jobs[t, LOCK]:
            _acquire(jobs[t, LOCK], 1)
            _free_lock(jobs[t, LOCK])
