"""The logarithm of a weighted sum of XBX laws that share ``nu``, with its gradient.

The task's vectors are ``low, high, nu``, and then each component's weight, ``mu`` and ``phi``.
Without code for cells, it is the density at ``low``. The outputs are the value, and its derivative
in each vector from ``nu`` on.

A component's rows go first to its curves, then to `shared_nodes`, and what is left to the plain
kernels. Its results have four rows: the logarithm, or NaN while that is open, and the derivatives
in ``mu``, ``phi`` and ``nu``.
"""

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.numerics import limits
from pymc_xbx.numerics.simd import native, tasks
from pymc_xbx.numerics.simd.elementary import exp, log
from pymc_xbx.numerics.simd.lanes import WIDTH, load, maximum, routine, splat, store, where

_run = register_jitable(native.run)

_LOW, _HIGH, _NU, _FIRST = range(4)  # the rows of the inputs


@routine
def _padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


@routine
def _settle(task: NDArray, given: NDArray, each: NDArray) -> None:
    """Give the open results to the code for cells, or else to the density's kernel."""
    count, size, found = len(each) // 4, each.shape[1], 0
    places = np.empty((2, count * size + 1), np.int64)
    for k in range(count):
        for i in range(size):
            places[0, found], places[1, found] = k, i
            found += each[4 * k, i] != each[4 * k, i]
    own, out = np.empty((5, found)), np.empty((4, found))
    for j in range(found):
        first, i = _FIRST + 3 * places[0, j], places[1, j]
        own[0, j], own[1, j], own[4, j] = given[_LOW, i], given[_HIGH, i], given[_NU, i]
        own[2, j], own[3, j] = given[first + 1, i], given[first + 2, i]
    if task[tasks.CELLS]:
        tasks.submit(task[tasks.CELLS], task, 0, (own[0], own[1], own[2], own[3], own[4]), out)
    else:
        density, table = task[tasks.DENSITY], task[tasks.TABLE]
        _run(density, 0, table, task[tasks.TABLE_SIZE], own[0], own[2], own[3], own[4], out)
    for j in range(found):
        for output in range(4):
            each[4 * places[0, j] + output, places[1, j]] = out[output, j]


@routine
def _points_for(task: NDArray, given: NDArray, i: int) -> int:
    """Those of `shared_nodes` that a row is likely to need, or 0. It bears on the speed alone."""
    if not task[tasks.CELLS]:
        return 1
    low, high, phi = given[_LOW, i], given[_HIGH, i], 0.0
    for k in range(_FIRST + 2, len(given), 3):
        phi = max(phi, given[k, i])
    width, room = high - low, min(low, 1.0 - high)
    is_easy = 10.0 * width < room and phi * width * width < 0.012
    return 0 if not 0.0 < 4.0 * width < room else 3 if is_easy else 4


@routine
def _together(task: NDArray, given: NDArray, each: NDArray) -> None:
    """Do the rows in which a component is open on nodes that all share, as far as these serve."""
    size, code, table = each.shape[1], task[tasks.SHARED], task[tasks.TABLE]
    rows, counts = np.empty((5, size), np.int64), np.zeros(5, np.int64)
    for i in range(size):
        is_open = False
        for k in range(0, len(each), 4):
            is_open |= each[k, i] != each[k, i]
        points = _points_for(task, given, i) if is_open else 0
        rows[points, counts[points]] = i
        counts[points] += 1
    for points in range(1, 5):
        count, taken, found = counts[points], given, each
        if count < size:  # the last row fills the last vector
            taken, found = (
                np.empty((len(given), _padded(count))),
                np.empty((len(each), _padded(count))),
            )
            for k in range(len(given) - 1):
                for j in range(taken.shape[1]):
                    taken[k, j] = given[k, rows[points, min(j, count - 1)]]
        if count:
            y = taken[_LOW]
            _run(code, points, table, task[tasks.TABLE_SIZE], y, y, y, y, found)
        for k in range(len(each) if count < size else 0):
            for j in range(count):
                each[k, rows[points, j]] = found[k, j]


@routine
def _add(given: NDArray, each: NDArray, out: NDArray) -> None:
    count, size = len(each) // 4, each.shape[1]
    for i in range(0, size, WIDTH):
        top, total, dnu = splat(-1e300), splat(0.0), splat(0.0)
        for k in range(count):
            top = maximum(load(each, 4 * k * size + i), top)
        for k in range(count):
            density = exp(load(each, 4 * k * size + i) - top)
            store(out, (2 + 3 * k) * size + i, density)
            total += density * load(given, (_FIRST + 3 * k) * size + i)
        over_total = where(total > 0.0, 1.0 / total, 0.0)
        for k in range(count):
            place, own = (2 + 3 * k) * size + i, 4 * k * size + i
            dweight = load(out, place) * over_total
            share = dweight * load(given, (_FIRST + 3 * k) * size + i)
            store(out, place, dweight)
            store(out, place + size, share * load(each, own + size))
            store(out, place + 2 * size, share * load(each, own + 2 * size))
            dnu += share * load(each, own + 3 * size)
        y = load(given, i)
        store(out, i, where(y == y, top + log(total), y))
        store(out, size + i, dnu)


def log_weighted_sum(address: int) -> None:
    """Do the task at an address."""
    task = tasks.task_at(address)
    size, inputs = task[tasks.SIZE], task[tasks.COUNT]
    count, padded = (inputs - _FIRST) // 3, _padded(size)
    given = np.empty((inputs + 1, padded))  # the spare row is for reads past the end
    for row in range(inputs):
        x, target = tasks.vector(task, row), given[row]
        for i in range(min(len(x), size)):
            target[i] = x[i]
        for i in range(len(x), padded):
            target[i] = x[len(x) - 1]

    each, open_rows = np.empty((4 * count, padded)), padded
    for k in range(count):
        for i in range(padded):
            each[4 * k, i] = np.nan
    for k in range(count if size >= limits.FEWEST_FOR_CURVES[int(task[tasks.CELLS] != 0)] else 0):
        first = _FIRST + 3 * k
        n = [padded if len(tasks.vector(task, j)) > 1 else 1 for j in (_HIGH, first + 2, _NU)]
        own = given[_LOW], given[_HIGH, : n[0]], given[first + 1], given[first + 2, : n[1]]
        vectors = own[0], own[1], own[2], own[3], given[_NU, : n[2]]
        tasks.submit(task[tasks.CURVES], task, 1, vectors, each[4 * k : 4 * k + 4])
        open_rows = 0
        for i in range(padded):
            open_rows += each[4 * k, i] != each[4 * k, i]
        if open_rows == padded:  # then every row goes to the shared nodes anyway
            break
    if open_rows == padded and not task[tasks.CELLS]:
        y, table = given[_LOW], task[tasks.TABLE]
        _run(task[tasks.SHARED], 1, table, task[tasks.TABLE_SIZE], y, y, y, y, each)
    else:
        _together(task, given, each)
    _settle(task, given, each)

    result, out = np.empty((inputs - 1, padded)), tasks.output(task, inputs - 1)
    _add(given, each, result)
    for row in range(inputs - 1):
        for i in range(size):
            out[row, i] = result[row, i]
