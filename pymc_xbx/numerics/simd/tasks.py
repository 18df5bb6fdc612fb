"""Calling compiled code by its address on the caller's thread, where it may allocate.

A task is an array of integers. It names the code and the tables that the work needs, a matrix to
fill with a row for each output, and some vectors. A vector has one element, or one for each column.
"""

from collections.abc import Sequence

import numpy as np
from numba import carray, types
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.numerics.simd.native import call, pointer

# The addresses of code, 0 if it is not needed, and then those of tables, with their size.
CODE, DENSITY, TAIL, CELLS, CURVES, SHARED, TABLE, TABLE_SIZE = range(8)
LINKS = TABLE_SIZE + 1
# With the option, rows that no curve serves get the value NaN, and are left to the caller.
IS_PARTIAL, SIZE, OUTPUT, COUNT, _VECTORS = range(LINKS, LINKS + 5)


@register_jitable
def submit(code: int, links: NDArray, is_partial: int, vectors: Sequence, out: NDArray) -> None:
    """The arrays must be contiguous. ``links`` may be another task."""
    task = np.empty(_VECTORS + 2 * len(vectors), np.int64)
    for k in range(LINKS):
        task[k] = links[k]
    task[IS_PARTIAL], task[SIZE] = is_partial, out.shape[1]
    task[OUTPUT], task[COUNT] = out.ctypes.data, len(vectors)
    for k, x in enumerate(vectors):
        task[_VECTORS + 2 * k], task[_VECTORS + 2 * k + 1] = x.ctypes.data, len(x)
    _start(code, task, vectors, out)


@register_jitable
def _start(code: int, task: NDArray, *kept: object) -> None:
    """Numba frees an array at its last mention, and an address is none. A call is one."""
    call(code, task.ctypes.data)


@register_jitable
def task_at(address: int) -> NDArray:
    count = carray(pointer(address), _VECTORS, types.int64)[COUNT]
    return carray(pointer(address), _VECTORS + 2 * count, types.int64)


@register_jitable
def vector(task: NDArray, k: int) -> NDArray:
    return carray(pointer(task[_VECTORS + 2 * k]), task[_VECTORS + 2 * k + 1], types.float64)


@register_jitable
def output(task: NDArray, rows: int) -> NDArray:
    return carray(pointer(task[OUTPUT]), (rows, task[SIZE]), types.float64)


@register_jitable
def element(x: NDArray, i: int) -> float:
    return x[i if len(x) > 1 else 0]


def run(links: NDArray, may_be_single: int, vectors: tuple, out: NDArray) -> bool:
    """`submit` for code from outside. It does nothing, and says so, if the lengths do not match.

    ``may_be_single`` has a bit for each vector.
    """
    for k, x in enumerate(vectors):
        if len(x) != out.shape[1] and not (len(x) == 1 and (may_be_single >> k) & 1):
            return False
    submit(links[CODE], links, 0, [np.ascontiguousarray(x) for x in vectors], out)
    return True
