"""The log-probability of an interval, with its gradient, from the kernels for tails and densities.

A cell runs from ``low`` to ``high`` on the unit scale. It holds the mass at 0 if ``low < 0``, and
that at 1 if ``high > 1``. Three rules share the work: three Gauss nodes for a narrow cell, a
difference of tails for the others, and adaptive integration where that difference cancels.

The arrays of cells have the rows ``low, high, mu, phi, nu``, and the results have the value and its
derivatives in the three parameters.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.numerics.quadrature.tables import unit_legendre
from pymc_xbx.numerics.simd import native, tasks

_run = register_jitable(native.run)

_CANCELS = math.log(0.02)  # a cell with less of its smaller tail loses too many digits
_TOLERANCE, _MOST_PANELS = 2e-8, 300
_BUCKETS = 64


_NODES_3, _WEIGHTS_3 = unit_legendre(3)
_FINE = 9  # a panel has these nodes, and then those of a rougher rule
_NODES, _WEIGHTS = (
    np.concatenate(x) for x in zip(unit_legendre(_FINE), unit_legendre(7), strict=True)
)


@register_jitable
def _distinct(task: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """The cells that are not empty, each once, and every input's place among them or -1.

    Recorded responses have few values, so with categorical predictors most rows are repeats.
    """
    cells, places = np.empty((size + 1, 5)), np.full(size, -1)
    bits, mask, count = cells.view(np.uint64), 15, 0
    while mask < 2 * size:
        mask = 2 * mask + 1
    slots = np.full(mask + 1, -1, np.int32)
    for i in range(size):
        key = np.uint64(0)
        for k in range(5):
            cells[count, k] = tasks.element(tasks.vector(task, k), i)
            key = (key ^ (key >> np.uint64(29)) ^ bits[count, k]) * np.uint64(0x9E3779B97F4A7C15)
        if not cells[count, 1] > cells[count, 0]:
            continue
        slot = np.int64(key >> np.uint64(32)) & mask
        while slots[slot] >= 0:
            is_same = True
            for k in range(5):
                is_same &= bits[slots[slot], k] == bits[count, k]
            if is_same:
                break
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            slots[slot] = count
            count += 1
        places[i] = slots[slot]
    return cells[:count], places


@register_jitable
def _at(kernel: Any, option: int, y: NDArray, cells: NDArray, index: NDArray) -> NDArray:
    """A kernel at points that each belong to a cell. Its second output is the slope in ``y``."""
    own, out = np.empty((3, len(y))), np.empty((5, len(y)))
    for i in range(len(y)):
        for k in range(3):
            own[k, i] = cells[index[i], 2 + k]
    if len(y):
        _run(kernel[0], option, kernel[1], kernel[2], y, own[0], own[1], own[2], out)
    return out


@register_jitable
def _narrow(density: Any, cells: NDArray, found: NDArray) -> NDArray:
    """Settle the cells in which the log-density is nearly straight and flat, and mark them."""
    y, index, count = np.empty(3 * len(cells)), np.empty(3 * len(cells), np.int64), 0
    for j in range(len(cells)):
        low, high, mu, phi = cells[j, 0], cells[j, 1], cells[j, 2], cells[j, 3]
        if low > 0 and high < 1:
            bend = (2.7 + mu * phi) / low**2 + (2.7 + (1 - mu) * phi) / (1 - high) ** 2
            if (high - low) ** 2 * bend < 0.06:
                for n in range(3):
                    y[count], index[count] = low + (high - low) * _NODES_3[n], j
                    count += 1
    out, done = _at(density, 0, y[:count], cells, index), np.zeros(len(cells), np.bool_)
    for i in range(0, count, 3):
        if abs(out[0, i + 2] - out[0, i]) < 0.27:
            j, middle = index[i], _WEIGHTS_3[1]
            first = _WEIGHTS_3[0] * math.exp(out[0, i] - out[0, i + 1])
            last = _WEIGHTS_3[2] * math.exp(out[0, i + 2] - out[0, i + 1])
            total = first + middle + last
            found[j, 0] = out[0, i + 1] + math.log(total * (cells[j, 1] - cells[j, 0]))
            for k in range(2, 5):
                mean = first * out[k, i] + middle * out[k, i + 1] + last * out[k, i + 2]
                found[j, k - 1] = mean / total
            done[j] = True
    return done


@register_jitable
def _by_place(cells: NDArray, done: NDArray) -> NDArray:
    """The open cells, roughly from left to right. A vector's lanes then finish together."""
    buckets, starts = np.empty(len(cells), np.int64), np.zeros(_BUCKETS + 3, np.int64)
    for j in range(len(cells)):
        place = int(min(max(cells[j, 0], 0.0), 1.0) * _BUCKETS)
        buckets[j] = _BUCKETS + 1 if done[j] else place
        starts[buckets[j] + 1] += 1
    for k in range(_BUCKETS + 2):
        starts[k + 1] += starts[k]
    order = np.empty(len(cells), np.int64)
    for j in range(len(cells)):
        order[starts[buckets[j]]] = j
        starts[buckets[j]] += 1
    return order[: starts[_BUCKETS]]


@register_jitable
def _tails(density: Any, tail: Any, cells: NDArray, done: NDArray) -> NDArray:
    """For each cell: the tail that holds it and the tail beyond it, each with its gradient."""
    ends = np.zeros((len(cells), 2, 4))
    # The three kinds of point: lower tails, upper tails, and the mass at 1.
    y, counts = np.empty((3, 2 * len(cells))), np.zeros(3, np.int64)
    index, sides = np.empty(y.shape, np.int64), np.empty(y.shape, np.int64)
    order = _by_place(cells, done)
    for side in range(2):
        for j in order:
            low, high = cells[j, 0], cells[j, 1]
            above = high >= 1 or (low >= 0 and low + high > 2 * cells[j, 2])
            point = low if above == (side == 0) else high
            if 0 <= point <= 1:
                kind = 2 if point == 1 else int(above)
                i = counts[kind]
                y[kind, i], index[kind, i], sides[kind, i] = point, j, side
                counts[kind] += 1
            elif side:
                ends[j, side, 0] = -np.inf
    for kind in range(3):
        kernel = density if kind == 2 else tail
        out = _at(kernel, kind % 2, y[kind, : counts[kind]], cells, index[kind])
        for i in range(counts[kind]):
            for k in range(4):
                ends[index[kind, i], sides[kind, i], k] = out[k + (k > 0), i]
    return ends


@register_jitable
def _integrate(density: Any, cells: NDArray, j: int, hint: float, found: NDArray) -> None:
    """Split panels until two Gauss rules agree. ``hint`` is about the result, or minus infinity."""
    index, y, sums = np.full(len(_NODES), j), np.empty(len(_NODES)), np.zeros(4)
    stack, depth, shift = np.empty((_MOST_PANELS + 2, 2)), 1, max(hint, -1e300)
    stack[0, 0], stack[0, 1] = cells[j, 0], cells[j, 1]
    panels = 0
    while depth:
        depth, panels = depth - 1, panels + 1
        low, high = stack[depth, 0], stack[depth, 1]
        for n in range(len(y)):
            y[n] = min(low + (high - low) * _NODES[n], 1 - 2.0**-53)
        out = _at(density, 0, y, cells, index)
        top = max(shift, out[0].max() + math.log(high - low))
        scale, part, rough = math.exp(shift - top), np.zeros(4), 0.0
        for n in range(len(y)):
            term = _WEIGHTS[n] * math.exp(out[0, n] + math.log(high - low) - top)
            rough += term * (n >= _FINE)
            for k in range(4 if n < _FINE else 0):
                part[k] += term * (out[k + 1, n] if k else 1.0)
        size = max(sums[0] * scale + part[0], math.exp(hint - top))
        # A peak at a bound may lie before the first node, where both rules would miss it.
        steep = out[1, 0] if low == 0 else -out[1, _FINE - 1] if high == 1 else 0.0
        is_rough = abs(part[0] - rough) > _TOLERANCE * size or steep * (high - low) < -30
        if is_rough and panels < _MOST_PANELS and high - low > 1e-14 * high:
            cut = low + (high - low) * (0.1 if low == 0 else 0.9 if high == 1 else 0.5)
            later = int(out[0, 0] > out[0, _FINE - 1])  # the higher side goes first
            stack[depth + later, 0], stack[depth + later, 1] = low, cut
            stack[depth + 1 - later, 0], stack[depth + 1 - later, 1] = cut, high
            depth += 2
            continue
        shift = top
        for k in range(4):
            sums[k] = sums[k] * scale + part[k]
    found[j, 0] = shift + math.log(sums[0]) if sums[0] > 0 else -np.inf
    for k in range(1, 4):
        found[j, k] = sums[k] / sums[0] if sums[0] > 0 else 0.0


def log_cells(address: int) -> None:
    """Do the task at an address."""
    task = tasks.task_at(address)
    size, out = task[tasks.SIZE], tasks.output(task, 4)
    table = task[tasks.TABLE], task[tasks.TABLE_SIZE]
    density, tail = (task[tasks.DENSITY], *table), (task[tasks.TAIL], *table)
    cells, places = _distinct(task, size)
    found = np.zeros((len(cells), 4))
    done = _narrow(density, cells, found)
    ends = _tails(density, tail, cells, done)
    for j in range(len(cells)):
        if done[j]:
            continue
        outer, inner = ends[j, 0, 0], ends[j, 1, 0]
        share = -math.expm1(inner - outer) if outer > inner else 0.0
        value = outer + math.log(share) if share > 0 else -np.inf
        found[j, 0] = value
        for k in range(1, 4 if share > 0 else 0):
            found[j, k] = ends[j, 1, k] + (ends[j, 0, k] - ends[j, 1, k]) / share
        if cells[j, 0] >= 0 and cells[j, 1] <= 1 and -np.inf < inner < 0 and share < 0.03:
            smaller = min(outer, math.log(-math.expm1(inner)))
            if value < smaller + _CANCELS:
                _integrate(density, cells, j, value if value > smaller - 14 else -np.inf, found)
    for i in range(size):
        for k in range(4):
            out[k, i] = found[places[i], k] if places[i] >= 0 else (0.0 if k else -np.inf)
