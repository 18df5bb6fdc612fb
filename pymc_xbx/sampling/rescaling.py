"""The scale on which the default sampler works.

Each coordinate is shifted to the mode and divided by its spread there, so units do not matter.
Group effects get the scale of `joint_rescaling`.
"""

from collections.abc import Sequence

import numpy as np
from numba.core.ccallback import CFunc
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_xbx.sampling import native
from pymc_xbx.sampling.joint_rescaling import Joint
from pymc_xbx.sampling.native import Memory, NativeDensity, call, finish, floats, integers


@register_jitable
def _unfold(w: NDArray, z: NDArray, head: NDArray) -> float:
    """Fill in the model's own vector, and give the log-Jacobian of the groups' scales."""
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


def _log_density(size: int, w: int, gradient: int, value: int, data: int) -> int:
    head, z, slope = integers(data, 6), np.empty(size), floats(gradient, size)
    jacobian = _unfold(floats(w, size), z, head)
    status = call(head[0], size, z.ctypes.data, gradient, value, head[1])
    if status:
        return status
    _pull_back(floats(w, size), z, slope, head)
    return finish(floats(value, 1)[0] + jacobian, slope, value)


def _store(size: int, stored_size: int, w: int, stored: int, data: int) -> int:
    out = floats(stored, stored_size)
    out[size] = _unfold(floats(w, size), out, integers(data, 6))
    return 0


class Rescaled:
    """A density of ``z``, as one of the sampler's ``w``."""

    def __init__(
        self, density: NativeDensity, centre: NDArray, spread: NDArray, joints: Sequence[Joint] = ()
    ) -> None:
        self._centre, self._spread, self._joints = centre, spread, joints
        memory = Memory([density])
        head = [density.code.address, density.data.ctypes.data]
        head += [memory.address(centre), memory.address(spread)]
        head += memory.table([joint.addresses(memory, density.size) for joint in joints])
        code = native.compiled(_log_density)
        self.density = NativeDensity(density.size, code, np.array(head, np.int64), memory)
        # For each draw, this stores z and then the log-Jacobian.
        self.store: CFunc = native.compiled(_store)

    def fold(self, z: NDArray) -> NDArray:
        """The sampler's vector for a point of the model."""
        w = (z - self._centre) / self._spread
        for joint in self._joints:
            w[joint.places] = joint.folded(z)
        return w
