"""The scale on which the default sampler works.

Each coordinate is shifted to the mode and divided by its spread there, so units do not matter.

Group effects are sampled on a scale that suits any standard deviation ``s``. If a group's rows
alone give its effect the log-likelihood ``h b - I b**2 / 2``, then given ``s`` the noncentred
effect ``b / s`` has the precision ``P = 1 + s**2 I`` and the mean ``s h / P``. The sampler works on
its standard score. That is the noncentred form where the rows say little, and the centred form
where they say much. It is a change of variables: a rough ``I`` and ``h`` cost time, not accuracy.
In a large model, the ``h`` of the largest term also follows the coefficients, to first order, so
that its effects do not trade off against them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba.core.ccallback import CFunc
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.sampling import native
from pymc_xbx.sampling.joint_rescaling import Joint
from pymc_xbx.sampling.native import Memory, NativeDensity, call, finish, floats, integers
from pymc_xbx.sampling.regression import spacing

_STEP = 1e-4


class Curve(NamedTuple):
    """What the rows say about one column of a term's effects."""

    places: NDArray
    scale_place: int
    log_scale: NDArray  # log(s) as a line in its coordinate: the slope, then the intercept
    information: NDArray
    pull: NDArray
    followed: NDArray  # the places of the parameters that the pull follows
    cross: NDArray  # by group and followed parameter


@register_jitable
def _unfold(w: NDArray, z: NDArray, head: NDArray) -> float:
    """Fill in the model's own vector, and give the log-Jacobian of the groups' scales."""
    centre, spread, curves = (
        floats(head[2], len(w)),
        floats(head[3], len(w)),
        integers(head[4], (head[5], 10)),
    )
    for k in range(len(w)):
        z[k] = centre[k] + spread[k] * w[k]
    jacobian = 0.0
    for c in range(len(curves)):
        first, step, count, line = curves[c, 0], curves[c, 1], curves[c, 2], floats(curves[c, 4], 2)
        information, pulls = floats(curves[c, 5], count), floats(curves[c, 6], count)
        followed, cross = (
            integers(curves[c, 7], curves[c, 8]),
            floats(curves[c, 9], (count, curves[c, 8])),
        )
        s = np.exp(line[0] * z[curves[c, 3]] + line[1])
        for j in range(count):
            pull, precision = pulls[j], 1 + s * s * information[j]
            for k in range(len(followed)):
                pull += cross[j, k] * z[followed[k]]
            z[first + step * j] = w[first + step * j] / np.sqrt(precision) + s * pull / precision
            jacobian -= np.log(precision) / 2
    joints, part = integers(head[6], (head[7], 2)), np.empty(1)
    for k in range(len(joints)):
        call(joints[k, 0], joints[k, 1], w.ctypes.data, z.ctypes.data, part.ctypes.data, 0)
        jacobian += part[0]
    return jacobian


@register_jitable
def _pull_back(w: NDArray, z: NDArray, slope: NDArray, head: NDArray) -> None:
    """Turn the gradient in ``z`` into that in ``w``, with the Jacobian's."""
    spread, curves = floats(head[3], len(w)), integers(head[4], (head[5], 10))
    for c in range(len(curves)):
        first, step, count, line = curves[c, 0], curves[c, 1], curves[c, 2], floats(curves[c, 4], 2)
        information = floats(curves[c, 5], count)
        followed, cross = (
            integers(curves[c, 7], curves[c, 8]),
            floats(curves[c, 9], (count, curves[c, 8])),
        )
        s, in_log_scale = np.exp(line[0] * z[curves[c, 3]] + line[1]), 0.0
        for j in range(count):
            place, variance = first + step * j, 1 / (1 + s * s * information[j])
            sd, share = np.sqrt(variance), 1 - variance
            mean = z[place] - w[place] * sd
            in_log_scale += slope[place] * (mean * (1 - 2 * share) - w[place] * sd * share) - share
            for k in range(len(followed)):
                slope[followed[k]] += slope[place] * s * variance * cross[j, k]
            slope[place] *= sd
        slope[curves[c, 3]] += line[0] * in_log_scale
    joints = integers(head[6], (head[7], 2))
    for k in range(len(joints)):
        call(joints[k, 0], joints[k, 1], w.ctypes.data, z.ctypes.data, slope.ctypes.data, 1)
    for k in range(len(w)):
        slope[k] *= spread[k]


def _log_density(size: int, w: int, gradient: int, value: int, data: int) -> int:
    head, z, slope = integers(data, 8), np.empty(size), floats(gradient, size)
    jacobian = _unfold(floats(w, size), z, head)
    status = call(head[0], size, z.ctypes.data, gradient, value, head[1])
    if status:
        return status
    _pull_back(floats(w, size), z, slope, head)
    return finish(floats(value, 1)[0] + jacobian, slope, value)


def _store(size: int, stored_size: int, w: int, stored: int, data: int) -> int:
    out = floats(stored, stored_size)
    out[size] = _unfold(floats(w, size), out, integers(data, 8))
    return 0


class Rescaled:
    """A density of ``z``, as one of the sampler's ``w``."""

    def __init__(
        self,
        density: NativeDensity,
        centre: NDArray,
        spread: NDArray,
        curves: Sequence[Curve] = (),
        joints: Sequence[Joint] = (),
    ) -> None:
        self._centre, self._spread, self._curves = centre, spread, curves
        self._joints, memory = joints, Memory([density])
        table = [
            [
                *spacing(c.places),
                c.scale_place,
                *map(memory.address, (c.log_scale, c.information, c.pull)),
                memory.address(c.followed, np.int64),
                len(c.followed),
                memory.address(c.cross),
            ]
            for c in curves
        ]
        head = [density.code.address, density.data.ctypes.data]
        head += [memory.address(centre), memory.address(spread), *memory.table(table)]
        head += memory.table([joint.addresses(memory, density.size) for joint in joints])
        code = native.compiled(_log_density)
        self.density = NativeDensity(density.size, code, np.array(head, np.int64), memory)
        # For each draw, this stores z and then the log-Jacobian.
        self.store: CFunc = native.compiled(_store)

    def fold(self, z: NDArray) -> NDArray:
        """The sampler's vector for a point of the model."""
        w = (z - self._centre) / self._spread
        for c in self._curves:
            s = np.exp(np.polyval(c.log_scale, z[c.scale_place]))
            precision, pull = 1 + s**2 * c.information, c.pull + c.cross @ z[c.followed]
            w[c.places] = (z[c.places] - s * pull / precision) * np.sqrt(precision)
        for joint in self._joints:
            w[joint.places] = joint.folded(z)
        return w


def log_line(coordinates: NDArray, scales: NDArray) -> NDArray:
    """The slope and the intercept of ``log(s)`` in its coordinate."""
    centred = coordinates - coordinates.mean()
    slope = centred @ np.log(scales) / (centred @ centred + 1e-20)
    return np.array([slope, np.log(scales).mean() - slope * coordinates.mean()])


def learn_curve(
    density: NativeDensity,
    points: NDArray,
    scales: NDArray,
    places: NDArray,
    scale_place: int,
    followed: NDArray,
    spread: NDArray,
) -> Curve:
    """From differences of the gradient at some draws, in which ``s`` is ``scales``."""

    def change(z: NDArray, slope: NDArray, moved: NDArray | int, step: float) -> NDArray:
        z = z.copy()
        z[moved] += step
        return (density(z)[1][places] - slope) / step

    sums = [np.zeros(len(places)) for _ in range(3)] + [np.zeros((len(places), len(followed)))]
    for z, s in zip(points, scales, strict=True):
        slope = density(z)[1][places]
        sums[0] += (-change(z, slope, places, _STEP) - 1) / s**2  # groups share no rows
        sums[1] += (slope + z[places]) / s
        sums[2] += s * z[places]
        for k, place in enumerate(followed):
            sums[3][:, k] += change(z, slope, place, 100 * _STEP * spread[place]) / s
    information, score, effect, cross = (
        np.nan_to_num(x / len(points), posinf=0, neginf=0) for x in sums
    )
    pull, known = (
        score + information * effect - cross @ points.mean(axis=0)[followed],
        information > 0,
    )
    line = log_line(points[:, scale_place], scales)
    return Curve(
        places,
        scale_place,
        line,
        information * known,
        pull * known,
        followed,
        cross * known[:, None],
    )
