"""The log-posterior of any regression, from one compiled function that reads the model as data.

The function makes the linear predictors, and calls compiled pieces for the priors and for the rows.
So other rows, terms and values of priors compile nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.core.ccallback import CFunc
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.numerics.simd.lanes import WIDTH, load, splat, store
from pymc_xbx.sampling import native
from pymc_xbx.sampling.native import FAILED, Memory, NativeDensity, call, finish, floats, integers
from pymc_xbx.sampling.partials import in_partials, root_of

CENTRED, NONCENTRED, CORRELATED = range(3)  # the last are noncentred too
_LOG_ROOT = math.log(2 * math.pi) / 2


class PriorBlock(NamedTuple):
    """Its piece gives the log-density in ``z``, its gradient, the values, and their slopes."""

    places: NDArray  # next to one another
    piece: CFunc
    arguments: NDArray  # by argument and element


class NormalEffects(NamedTuple):
    """One column of a group-specific term, whose effects are normal around zero."""

    places: NDArray  # evenly spaced
    scale_place: int
    form: int
    groups: NDArray  # of each row
    column: NDArray


class LinearPredictor(NamedTuple):
    """It has one value for each row, or one for all."""

    places: NDArray
    columns: NDArray  # by coefficient and row
    offset: NDArray
    effects: list[NormalEffects]


def spacing(places: NDArray) -> tuple[int, int, int]:
    """The first of evenly spaced places, the step between them, and their number."""
    return places[0], places[1] - places[0] if len(places) > 1 else 1, len(places)


@register_jitable
def _dot(first: NDArray, second: NDArray) -> float:
    """Sums run side by side, in an order that no compiler may change."""
    whole, sums, lanes = len(first) // WIDTH * WIDTH, splat(0.0), np.empty(WIDTH)
    for i in range(0, whole, WIDTH):
        sums += load(first, i) * load(second, i)
    store(lanes, 0, sums)
    total = 0.0
    for lane in range(WIDTH):
        total += lanes[lane]
    for i in range(whole, len(first)):
        total += first[i] * second[i]
    return total


@register_jitable
def _priors(blocks: NDArray, z: int, slope: NDArray, x: NDArray, stretch: NDArray) -> float:
    """Fill in the variables ``x``, their slopes in ``z``, and the gradient of the priors."""
    logp = 0.0
    for b in range(len(blocks)):
        first, count, piece, arguments = blocks[b, 0], blocks[b, 1], blocks[b, 2], blocks[b, 3]
        out = np.empty(1 + 3 * count)
        if call(piece, count, z + 8 * first, z, arguments, out.ctypes.data):
            return np.nan
        logp += out[0]
        for k in range(count):
            slope[first + k] = out[1 + k]
            x[first + k], stretch[first + k] = out[1 + count + k], out[1 + 2 * count + k]
    return logp


@register_jitable
def _predict(predictors: NDArray, effects: NDArray, rows: int, x: NDArray, eta: NDArray) -> None:
    for p in range(len(predictors)):
        start, length, count = predictors[p, 0], predictors[p, 1], predictors[p, 2]
        places, columns = (
            integers(predictors[p, 3], count),
            floats(predictors[p, 4], (count, length)),
        )
        part, offset = eta[start : start + length], floats(predictors[p, 5], length)
        for i in range(length):
            part[i] = offset[i]
        for k in range(count):
            coefficient, column = x[places[k]], columns[k]
            for i in range(length):
                part[i] += coefficient * column[i]
    for e in range(len(effects)):
        part = eta[effects[e, 0] : effects[e, 0] + rows]
        places, column = integers(effects[e, 1], rows), floats(effects[e, 2], rows)
        factor = x[effects[e, 3]] if effects[e, 4] else 1.0
        for i in range(rows):
            part[i] += factor * x[np.uint64(places[i])] * column[i]


@register_jitable
def _pull_back(
    predictors: NDArray, effects: NDArray, rows: int, x: NDArray, score: NDArray, pull: NDArray
) -> float:
    """Turn the gradient in the predictors into that in ``x``, and add the effects' prior."""
    for p in range(len(predictors)):
        start, length, count = predictors[p, 0], predictors[p, 1], predictors[p, 2]
        places, columns = (
            integers(predictors[p, 3], count),
            floats(predictors[p, 4], (count, length)),
        )
        for k in range(count):
            pull[places[k]] += _dot(score[start : start + length], columns[k])
    logp = 0.0
    for e in range(len(effects)):
        part = score[effects[e, 0] : effects[e, 0] + rows]
        places, column = integers(effects[e, 1], rows), floats(effects[e, 2], rows)
        for i in range(rows):
            pull[np.uint64(places[i])] += part[i] * column[i]
        scale_place, first, step, count = effects[e, 3], effects[e, 5], effects[e, 6], effects[e, 7]
        scale, in_scale = x[scale_place], 0.0
        for k in range(first, first + step * count, step):
            if effects[e, 4] == CORRELATED:
                in_scale += pull[k] * x[k]
                pull[k] *= scale
            elif effects[e, 4] == NONCENTRED:
                in_scale += pull[k] * x[k]
                pull[k] = scale * pull[k] - x[k]
                logp -= x[k] * x[k] / 2
            else:
                standard = x[k] / scale
                in_scale += (standard * standard - 1) / scale
                pull[k] -= standard / scale
                logp -= standard * standard / 2
        pull[scale_place] += in_scale
        logp -= count * (_LOG_ROOT + (0.0 if effects[e, 4] else np.log(scale)))
    return logp


@register_jitable
def _correlate(joints: NDArray, point: NDArray, x: NDArray, pull: NDArray, is_back: bool) -> float:
    """Mix each group's normal scores into ``x``, or else pull the gradient back and add priors."""
    logp = 0.0
    for b in range(len(joints)):
        size, first = joints[b, 2], joints[b, 3]
        places, partials = (
            integers(joints[b, 0], (joints[b, 1], size)),
            np.empty(size * (size - 1) // 2),
        )
        for k in range(len(partials)):
            partials[k] = 2 * x[first + k] - 1
        root, in_root = root_of(partials, size), np.zeros((size, size))
        for g in range(len(places)):
            for j in range(size):
                place, total = places[g, j], 0.0
                if is_back:
                    for i in range(j, size):
                        total += root[i, j] * pull[places[g, i]]
                        in_root[i, j] += pull[places[g, i]] * point[place]
                    pull[place] = total - point[place]
                    logp -= point[place] ** 2 / 2
                else:
                    for i in range(j + 1):
                        total += root[j, i] * point[places[g, i]]
                    x[place] = total
        if is_back:
            in_each = in_partials(partials, root, in_root)
            for k in range(len(partials)):
                pull[first + k] += 2 * in_each[k]
    return logp


def _log_posterior(size: int, z: int, gradient: int, value: int, data: int) -> int:
    head = integers(data, 13)
    blocks, predictors = integers(head[0], (head[1], 4)), integers(head[2], (head[3], 6))
    effects, piece, responses = integers(head[4], (head[5], 8)), head[6], head[7]
    rows, shared_start, length = head[8], head[9], head[10]
    joints = integers(head[11], (head[12], 4))

    point, slope = floats(z, size), floats(gradient, size)
    x, stretch, pull = np.empty(size), np.empty(size), np.empty(size)
    for k in range(size):
        x[k], stretch[k], pull[k], slope[k] = point[k], 1.0, 0.0, 0.0
    logp = _priors(blocks, z, slope, x, stretch)
    _correlate(joints, point, x, pull, False)
    # One array, since numba frees an array at its last mention, and an address is no mention.
    work = np.empty(2 * length + 1)
    _predict(predictors, effects, rows, x, work)
    eta = np.int64(work.ctypes.data)
    if call(piece, rows, eta, eta + 8 * shared_start, responses, eta + 8 * length):
        return FAILED
    logp += work[length] + _pull_back(predictors, effects, rows, x, work[length + 1 :], pull)
    logp += _correlate(joints, point, x, pull, True)
    for k in range(size):
        slope[k] += stretch[k] * pull[k]
    return finish(logp, slope, value)


def density(
    size: int,
    priors: list[PriorBlock],
    predictors: list[LinearPredictor],
    joints: list[tuple[NDArray, int]],
    row_piece: CFunc,
    responses: NDArray,
) -> NativeDensity:
    """The row piece takes the predictors that vary, then the others, and then the responses.

    It gives the log-likelihood, and its gradient in the same order. Each joint has the places of
    correlated effects by group and effect, and the first place of their partial correlations.
    """
    memory, rows = Memory(), responses.shape[1]
    blocks = [
        [b.places.flat[0], b.places.size, b.piece.address, memory.address(b.arguments)]
        for b in priors
    ]
    linear, effects, start = [], [], 0
    for p in sorted(predictors, key=lambda p: len(p.offset) == 1):
        addresses = (
            memory.address(p.places, np.int64),
            memory.address(p.columns),
            memory.address(p.offset),
        )
        linear.append([start, len(p.offset), len(p.places), *addresses])
        for e in p.effects:
            by_row = memory.address(e.places[e.groups], np.int64), memory.address(e.column)
            effects.append([start, *by_row, e.scale_place, e.form, *spacing(e.places)])
        start += len(p.offset)
    shared_start = start - sum(len(p.offset) == 1 for p in predictors)
    head: list = [*memory.table(blocks), *memory.table(linear), *memory.table(effects)]
    head += [row_piece.address, memory.address(responses), rows, shared_start, start]
    head += memory.table([[memory.address(x, np.int64), *x.shape, first] for x, first in joints])
    return NativeDensity(size, native.compiled(_log_posterior), np.array(head, np.int64), memory)
