"""The logarithm of a weighted sum of XBX densities that share ``nu``, with its gradient.

`shared_nodes` settles most components of most rows, and the plain kernel takes the others.
"""

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.numerics.simd import native
from pymc_xbx.numerics.simd.elementary import exp, log
from pymc_xbx.numerics.simd.lanes import WIDTH, load, maximum, splat, store, where

_run = register_jitable(native.run)


@register_jitable
def _settle(density: int, table: int, table_size: int, given: NDArray, each: NDArray) -> None:
    count, size, found = len(each) // 4, each.shape[1], 0
    places = np.empty((2, count * size + 1), np.int64)
    for k in range(count):
        for i in range(size):
            places[0, found], places[1, found] = k, i
            found += each[4 * k, i] != each[4 * k, i]
    own, out = np.empty((4, found)), np.empty((5, found))
    for j in range(found):
        k, i = places[0, j], places[1, j]
        own[0, j], own[3, j] = given[0, i], given[1, i]
        own[1, j], own[2, j] = given[3 + 3 * k, i], given[4 + 3 * k, i]
    _run(density, 0, table, table_size, own[0], own[1], own[2], own[3], out)
    for j in range(found):
        k, i = 4 * places[0, j], places[1, j]
        each[k, i], each[k + 1, i] = out[0, j], out[4, j]
        each[k + 2, i], each[k + 3, i] = out[2, j], out[3, j]


@register_jitable
def _add(given: NDArray, each: NDArray, out: NDArray) -> None:
    count, size = len(each) // 4, each.shape[1]
    for i in range(0, size, WIDTH):
        top, total, dnu = splat(-1e300), splat(0.0), splat(0.0)
        for k in range(count):
            top = maximum(load(each, 4 * k * size + i), top)
        for k in range(count):
            density = exp(load(each, 4 * k * size + i) - top)
            store(out, (2 + 3 * k) * size + i, density)
            total += density * load(given, (2 + 3 * k) * size + i)
        over_total = where(total > 0.0, 1.0 / total, 0.0)
        for k in range(count):
            place, own = (2 + 3 * k) * size + i, 4 * k * size + i
            dweight = load(out, place) * over_total
            share = dweight * load(given, place)
            store(out, place, dweight)
            store(out, place + size, share * load(each, own + 2 * size))
            store(out, place + 2 * size, share * load(each, own + 3 * size))
            dnu += share * load(each, own + size)
        y = load(given, i)
        store(out, i, where(y == y, top + log(total), y))
        store(out, size + i, dnu)


def log_weighted_sum(
    shared: int, density: int, table: int, table_size: int, size: int, inputs: tuple
) -> NDArray:
    """From vectors in the order of `shared_nodes`, each of the size or of one element, to a matrix.

    That has the value in the place of ``y``, and a derivative in that of each parameter.
    """
    count, padded = (len(inputs) - 2) // 3, -(-size // WIDTH) * WIDTH
    given = np.empty((len(inputs) + 1, padded))  # the spare row is for reads past the end
    for row, x in enumerate(inputs):
        if len(x) != size and len(x) != 1:
            raise ValueError("The value and the parameters have lengths that do not match.")
        for i in range(min(len(x), size)):
            given[row, i] = x[i]
        for i in range(len(x), padded):
            given[row, i] = x[len(x) - 1]
    each, out = np.empty((4 * count, padded)), np.empty((len(inputs), padded))
    _run(shared, count, table, table_size, given[0], given[0], given[0], given[0], each)
    _settle(density, table, table_size, given, each)
    _add(given, each, out)
    return out if padded == size else np.ascontiguousarray(out[:, :size])
