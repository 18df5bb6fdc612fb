"""The known interval of a response: checking it, and moving between it and [0, 1]."""

from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Bounds: TypeAlias = tuple[float, float]
UNIT: Bounds = (0.0, 1.0)
BELOW_ONE = float(np.nextafter(1.0, 0.0))


def check_bounds(bounds: Any) -> Bounds:
    """The user's ``bounds`` argument as two floats."""
    allowed = (
        "bounds must be two finite numbers (lower, upper) with lower < upper, such as (0, 100)"
    )
    if (
        not isinstance(bounds, tuple | list | np.ndarray)
        or len(bounds) != 2
        or not all(isinstance(end, Real) for end in bounds)
    ):
        raise TypeError(f"{allowed}. Got {bounds!r}.")
    lower, upper = float(bounds[0]), float(bounds[1])
    if not 0 < upper - lower < np.inf:
        raise ValueError(f"{allowed}. Got ({lower:g}, {upper:g}).")
    return lower, upper


def to_unit(y: ArrayLike, bounds: Bounds) -> NDArray:
    """Rescale, so that only the bounds themselves become 0 and 1."""
    y = np.asarray(y, dtype=float)
    if bounds == UNIT:
        return y
    lower, upper = bounds
    x = (y - lower) / (upper - lower)
    return np.where((x == 1) & (y != upper), np.where(y < upper, BELOW_ONE, 2.0), x)


def from_unit(x: NDArray, bounds: Bounds) -> NDArray:
    """Rescale values in [0, 1], giving the bounds exactly."""
    lower, upper = bounds
    return np.where(x == 1, upper, np.minimum(lower + (upper - lower) * x, upper))


def interior(lower: Any, upper: Any) -> tuple[Any, Any]:
    """On the unit scale, the outermost values that rounding does not take for a bound."""
    slack = 32 * np.finfo(np.float64).eps * (abs(lower) + abs(upper)) / (upper - lower)
    return slack * (abs(lower) > 0) + np.float64(1e-300), 1 - slack


def snap_to_bounds(y: NDArray, bounds: Bounds) -> NDArray:
    """Put on a bound the values that only rounding keeps off it."""
    lower, upper = bounds
    size, cap = max(abs(lower), abs(upper)), 1e-5 * (upper - lower)
    with np.errstate(over="ignore"):
        single = np.all(y.astype(np.float32) == y) and np.any(y != np.round(y))
        copies = np.array(bounds, dtype=np.float32).astype(float)
    double_slack = 16 * np.finfo(np.float64).eps * size
    single_eps = 4 * float(np.finfo(np.float32).eps) if single else 0.0
    for bound, copy, inwards in zip(bounds, copies, (1, -1), strict=True):
        # A tiny value inside a bound of 0 is stored accurately, whatever the precision.
        inside = min(max(double_slack, single_eps * abs(bound)), cap)
        outside = min(max(double_slack, single_eps * size), cap)
        gap = inwards * (y - bound)
        is_copy = (y == copy) & (abs(copy - bound) <= 100 * cap)
        y = np.where(((gap >= -outside) & (gap <= inside)) | is_copy, bound, y)
    return y


def logistic(x: NDArray) -> tuple[NDArray, NDArray]:
    """The inverse of the logit, and its derivative."""
    small = np.exp(-np.abs(x))
    large = 1 / (1 + small)
    return np.where(x > 0, large, small * large), small * large**2
