"""Newton's method, which finds every maximum and every mode in this package."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

_LONGEST_STRIDE = 3.0
_DEEP_CUT, _MOST_STALLS = 10, 4  # so many steps in a row that are halved so often are at a cliff
FLAT = 1e-5  # information this small means a standard error above 300


class Surface(Protocol):
    """A log-likelihood or a log-posterior, in coordinates whose sizes are alike."""

    tolerance: float  # a step that promises to gain less than this is the last

    def evaluate(self, theta: NDArray) -> tuple[float, NDArray]:
        """The value, which is minus infinity where there is none, and the gradient."""

    def information(self, theta: NDArray) -> NDArray:
        """Minus the Hessian."""

    def stride(self, step: NDArray) -> float:
        """The length of a step on the scale of the links, where a long one can overshoot by far."""

    def is_lost(self, theta: NDArray) -> bool:
        """Whether the climb is on its way to a point that is of no use."""


class Climb(NamedTuple):
    value: float
    arrived: bool
    theta: NDArray
    held: NDArray | None = None  # directions in which it did not move
    steps: int = 0

    @property
    def free(self) -> NDArray:
        """The other directions."""
        if self.held is None:
            return np.eye(len(self.theta))
        return linalg.null_space(np.atleast_2d(self.held))


def climb(surface: Surface, theta: NDArray, max_iter: int, held: NDArray | None = None) -> Climb:
    """Curvatures are made positive, and steps are cut back until they gain."""
    free = Climb(np.nan, False, theta, held).free
    (value, gradient), stalls, steps = surface.evaluate(theta), 0, 0
    for steps in range(1, 1 + (max_iter if np.isfinite(value) else 0)):
        information = surface.information(theta)
        if not np.isfinite(information).all():
            break
        curvatures, axes = np.linalg.eigh(free.T @ information @ free)
        axes = free @ axes
        step = axes @ (axes.T @ gradient / np.maximum(np.abs(curvatures), 1e-11))
        gain = gradient @ step
        step *= _LONGEST_STRIDE / max(surface.stride(step), _LONGEST_STRIDE)
        # A last step may gain less than the error of the quadrature.
        slack = 100 * min(surface.tolerance, 1e-5) + 1e-13 * abs(value)
        for cuts in range(40):  # noqa: B007 (the last is kept)
            trial_value, trial_gradient = surface.evaluate(theta + step)
            if trial_value > value - slack:
                break
            step /= 2
        else:
            break
        theta, value, gradient = theta + step, trial_value, trial_gradient
        if gain < surface.tolerance:
            return Climb(value, bool(np.all(curvatures > -FLAT)), theta, held, steps)
        stalls = stalls + 1 if cuts > _DEEP_CUT else 0
        if surface.is_lost(theta) or stalls == _MOST_STALLS:
            break
    return Climb(value, False, theta, held, steps)
