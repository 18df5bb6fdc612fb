"""The scale on which the default sampler works.

Each coordinate is shifted to the mode and divided by its spread there, so units do not matter.
Group effects get the scale of `joint_rescaling`, and their `valleys` are stretched.
"""

from collections.abc import Sequence

import numpy as np
from numba.core.ccallback import CFunc
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.sampling import native
from pymc_xbx.sampling.joint_rescaling import Joint
from pymc_xbx.sampling.native import Memory, NativeDensity, call, finish, floats, integers
from pymc_xbx.sampling.valleys import Valleys, stretch


@register_jitable
def _stretch(vector: NDArray, head: NDArray) -> None:
    stretch(vector, floats(head[6], (head[8], len(vector))), floats(head[7], head[8]))


@register_jitable
def _unfold(w: NDArray, z: NDArray, head: NDArray) -> float:
    """Stretch ``w``, fill in the model's own vector, and give the groups' log-Jacobian."""
    _stretch(w, head)
    centre, spread = floats(head[2], len(w)), floats(head[3], len(w))
    for k in range(len(w)):
        z[k] = centre[k] + spread[k] * w[k]
    joints, part, jacobian = integers(head[4], (head[5], 2)), np.empty(1), 0.0
    for k in range(len(joints)):
        call(joints[k, 0], joints[k, 1], w.ctypes.data, z.ctypes.data, part.ctypes.data, 0)
        jacobian += part[0]
    return jacobian


@register_jitable
def _pull_back(w: NDArray, z: NDArray, slope: NDArray, head: NDArray) -> None:
    """Turn the gradient in ``z`` into that in ``w``, with the Jacobian's."""
    spread, joints = floats(head[3], len(w)), integers(head[4], (head[5], 2))
    for k in range(len(joints)):
        call(joints[k, 0], joints[k, 1], w.ctypes.data, z.ctypes.data, slope.ctypes.data, 1)
    for k in range(len(w)):
        slope[k] *= spread[k]
    _stretch(slope, head)


def _log_density(size: int, point: int, gradient: int, value: int, data: int) -> int:
    head, slope = integers(data, 9), floats(gradient, size)
    w, z = floats(point, size).copy(), np.empty(size)
    jacobian = _unfold(w, z, head)
    status = call(head[0], size, z.ctypes.data, gradient, value, head[1])
    if status:
        return status
    _pull_back(w, z, slope, head)
    return finish(floats(value, 1)[0] + jacobian, slope, value)


def _store(size: int, stored_size: int, point: int, stored: int, data: int) -> int:
    out = floats(stored, stored_size)
    out[size] = _unfold(floats(point, size).copy(), out, integers(data, 9))
    return 0


class Rescaled:
    """A density of ``z``, as one of the sampler's ``w``."""

    def __init__(
        self,
        density: NativeDensity,
        centre: NDArray,
        spread: NDArray,
        joints: Sequence[Joint] = (),
        valleys: Valleys | None = None,
    ) -> None:
        self._centre, self._spread, self._joints = centre, spread, joints
        self._valleys = valleys or Valleys(np.empty((0, density.size)), np.empty(0))
        memory = Memory([density])
        head = [density.code.address, density.data.ctypes.data]
        head += [memory.address(centre), memory.address(spread)]
        head += memory.table([joint.addresses(memory, density.size) for joint in joints])
        head += [*map(memory.address, self._valleys), len(self._valleys.lengths)]
        code = native.compiled(_log_density)
        self.density = NativeDensity(density.size, code, np.array(head, np.int64), memory)
        # For each draw, this stores z and then the log-Jacobian.
        self.store: CFunc = native.compiled(_store)

    def fold(self, z: NDArray) -> NDArray:
        """The sampler's vector for a point of the model."""
        w = (z - self._centre) / self._spread
        for joint in self._joints:
            w[joint.places] = joint.folded(z)
        directions, lengths = self._valleys
        return np.asarray(w + (1 / lengths - 1) * (directions @ w) @ directions)
