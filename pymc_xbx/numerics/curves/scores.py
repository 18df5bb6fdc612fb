"""The log-likelihood of rows with its gradient: along curves where that is quicker, else exactly.

The task's vectors are ``low, high, mu, phi, nu``. Without code for cells, it is the density at
``low``. The outputs are the value and its derivatives in the three parameters.
"""

import math

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.numerics import limits
from pymc_xbx.numerics.curves import series, sets
from pymc_xbx.numerics.simd import native, tasks
from pymc_xbx.numerics.simd.lanes import merged, routine

_run = register_jitable(native.run)

_BLOCK = 2**16  # rows whose outputs stay in the cache while they are written out of order
# The most nodes that all the tries for a set may take, for each of its rows. A mixture's caller has
# a quicker way than the plain kernels for the rows that it gets back.
_SHARE, _SHARE_IF_PARTIAL = 0.7, 0.3
# A piece has rows from START to STOP. Its ORDER is negative if its nodes are the rows' own values,
# and zero if it is still to be chosen. BUDGET is the number of nodes that it may yet take.
_START, _STOP, _ORDER, _BUDGET, _CENTRE, _RADIUS = range(6)


@routine
def _exact(task: NDArray, inputs: tuple, out: NDArray) -> None:
    if task[tasks.CELLS]:
        tasks.submit(task[tasks.CELLS], task, 0, inputs, out)
    else:
        code, table, size = task[tasks.DENSITY], task[tasks.TABLE], task[tasks.TABLE_SIZE]
        _run(code, 0, table, size, inputs[0], inputs[2], inputs[3], inputs[4], out)


@routine
def _halve(mu: NDArray, places: NDArray, start: int, stop: int, centre: float) -> int:
    """Move the rows below the centre to the front, and give the place of the first other one."""
    middle = 1.0 / (1.0 + math.exp(-centre))
    for i in range(start, stop):
        x, row = mu[i], places[i]
        mu[i], places[i] = mu[start], places[start]
        mu[start], places[start] = x, row
        start += x < middle
    return start


@routine
def _put(pieces: NDArray, k: int, start: int, stop: int, order: int, budget: float) -> int:
    pieces[k, _START], pieces[k, _STOP] = start, stop
    pieces[k, _ORDER], pieces[k, _BUDGET] = order, budget
    return k + 1


@routine
def _leave(places: NDArray, start: int, stop: int, rest: NDArray, count: int) -> int:
    for i in range(start, stop):
        rest[count + i - start] = places[i]
    return count + stop - start


@routine
def _along_curves(
    task: NDArray,
    inputs: tuple,
    places: NDArray,
    mu: NDArray,
    ends: NDArray,
    out: NDArray,
    rest: NDArray,
    left: int,
) -> int:
    """Do the sets in rounds, and add the rows that no curve serves to the ``left`` in ``rest``."""
    rows = len(places) - ends[0, 1]
    pieces, work = np.empty((rows // 8 + 32, 6)), np.empty(series.WORK_SIZE)
    planned, nodes = np.empty((rows // 8 + 2, 6)), np.empty((5, rows + series.MOST_NODES))
    waiting, share = 0, _SHARE_IF_PARTIAL if task[tasks.IS_PARTIAL] else _SHARE
    for k in range(1, ends.shape[1]):
        waiting = _put(
            pieces, waiting, ends[0, k], ends[1, k], 0, share * (ends[1, k] - ends[0, k])
        )

    while waiting:
        count, used = 0, 0
        while waiting:
            waiting -= 1
            start, stop = int(pieces[waiting, _START]), int(pieces[waiting, _STOP])
            order, budget = int(pieces[waiting, _ORDER]), pieces[waiting, _BUDGET]
            if stop - start < series.FEWEST_ROWS:
                left = _leave(places, start, stop, rest, left)
                continue
            centre, radius = series.span(mu, start, stop, work)
            row, listed = places[start], 0
            low, high = tasks.element(inputs[0], row), tasks.element(inputs[1], row)
            if task[tasks.CELLS] and high <= low:  # one node serves an empty cell
                nodes[2, used], listed = mu[start], 1
            elif not order:
                order = series.first_order(radius, tasks.element(inputs[3], row))
                limit = min(order, series.MOST_NODES, int(budget))
                listed = series.list_values(mu, start, stop, nodes[2, used:], limit)
            if not listed and order > series.MOST_NODES and budget > series.MOST_NODES:
                middle = _halve(mu, places, start, stop, centre)
                if start < middle < stop:
                    below = budget * (middle - start) / (stop - start)
                    waiting = _put(pieces, waiting, start, middle, 0, below)
                    waiting = _put(pieces, waiting, middle, stop, 0, budget - below)
                    continue
            if not listed and order > min(budget, series.MOST_NODES):
                left = _leave(places, start, stop, rest, left)
                continue
            for j in range(listed or order):
                for k in (0, 1, 3, 4):
                    nodes[k, used + j] = tasks.element(inputs[k], row)
                if not listed:
                    nodes[2, used + j] = series.node(centre, radius, order, j)
            planned[count, _CENTRE], planned[count, _RADIUS] = centre, radius
            count = _put(planned, count, start, stop, -listed or order, budget - order)
            used += listed or order

        exact, first = np.empty((4, used)), np.int64(0)  # a literal would compile twice
        at_nodes = nodes[0, :used], nodes[1, :used], nodes[2, :used], nodes[3, :used]
        if used:
            _exact(
                task, (at_nodes[0], at_nodes[1], at_nodes[2], at_nodes[3], nodes[4, :used]), exact
            )
        for k in range(count):
            start, stop = int(planned[k, _START]), int(planned[k, _STOP])
            order, centre, radius = (
                int(planned[k, _ORDER]),
                planned[k, _CENTRE],
                planned[k, _RADIUS],
            )
            column, first = first, first + abs(order)
            if order < 0:
                series.copy_listed(nodes, exact, column, -order, mu, places, start, stop, out)
                continue
            error = series.fit(nodes, exact, column, order, radius, work)
            if error < 1.0:
                series.evaluate(work, order, centre, radius, mu, places, start, stop, out)
            else:  # the terms fall geometrically, from about 1e7 times the tolerance
                higher = series.rounded_order(3.0 + order * 16.0 / max(16.0 - math.log(error), 1.0))
                waiting = _put(pieces, waiting, start, stop, higher, planned[k, _BUDGET])
    return left


@merged
def _block(task: NDArray, inputs: tuple, out: NDArray) -> None:
    size = out.shape[1]
    rest, rows, left = np.empty(size, np.int64), np.arange(size), np.int64(0)
    are_cells = task[tasks.CELLS] != 0
    is_worth_trying = size >= limits.FEWEST_FOR_CURVES[int(are_cells)]
    keys = sets.keys_of(inputs, size if is_worth_trying else 0)
    for turn in range(sets.TURNS if is_worth_trying else 0):
        ends = sets.runs_of(keys[: 0 if turn else size], inputs[2])
        if ends.size:
            places, mu, losers = rows, inputs[2].copy(), 0
        else:
            places, mu, ends, losers = sets.sort_into_sets(keys, inputs[2], rows, turn, are_cells)
        if not len(places):
            break
        left = _along_curves(task, inputs, places, mu, ends, out, rest, left)
        rows = places[: ends[1, 0]]
        if losers < max(64, len(rows) // 8):
            break
    left = (
        size
        if len(rows) == size and not task[tasks.IS_PARTIAL]
        else _leave(rows, 0, len(rows), rest, left)
    )

    if task[tasks.IS_PARTIAL]:
        for i in range(left):
            out[0, rest[i]] = np.nan
    elif left == size and out.strides[0] == 8 * size:
        _exact(task, inputs, tasks.output(task, 4))
    elif left == size:
        exact = np.empty((4, size))
        _exact(task, inputs, exact)
        for k in range(4):
            for i in range(size):
                out[k, i] = exact[k, i]
    elif left:
        taken, exact = np.empty((5, left)), np.empty((4, left))
        for k in range(5):
            x = inputs[k]
            for i in range(left if len(x) > 1 else 1):
                taken[k, i] = x[rest[i] if len(x) > 1 else 0]
        n = [left if len(x) > 1 else 1 for x in inputs]
        some = taken[0, : n[0]], taken[1, : n[1]], taken[2, : n[2]], taken[3, : n[3]]
        _exact(task, (some[0], some[1], some[2], some[3], taken[4, : n[4]]), exact)
        for i in range(left):
            for k in range(4):
                out[k, rest[i]] = exact[k, i]


@routine
def _part(task: NDArray, k: int, start: int, stop: int) -> NDArray:
    x = tasks.vector(task, k)
    return x[start:stop] if len(x) > 1 else x[:1]


def score_rows(address: int) -> None:
    task = tasks.task_at(address)
    size = task[tasks.SIZE]
    blocks = -(-size // _BLOCK)
    for block in range(blocks):
        start, stop = size * block // blocks, size * (block + 1) // blocks
        low, high, mu = (
            _part(task, 0, start, stop),
            _part(task, 1, start, stop),
            _part(task, 2, start, stop),
        )
        inputs = low, high, mu, _part(task, 3, start, stop), _part(task, 4, start, stop)
        _block(task, inputs, tasks.output(task, 4)[:, start:stop])
