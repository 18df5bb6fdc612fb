"""The transforms that learn from the fitted rows, such as ``scale`` and ``bs``.

Each is a pair. The first function takes what the user wrote, and returns the second with the
constants that it has learnt. The second is row-wise, and gives the values for any rows.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import interpolate

from pymc_xbx.formula.parser import MOST_COLUMNS

Learnt: TypeAlias = tuple[Callable, dict[str, Any]]


def _check_count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= MOST_COLUMNS:
        raise ValueError(
            f"{name} must be a whole number from {least} to {MOST_COLUMNS:,}, not {value!r}"
        )
    return int(value)


def center(x: Any) -> Learnt:
    return standardised, {"centre": float(np.mean(x)), "unit": 1.0}


def scale(x: Any) -> Learnt:
    if not np.std(x):
        raise ValueError("its argument is constant, and so has no scale")
    return standardised, {"centre": float(np.mean(x)), "unit": float(np.std(x))}


def standardised(x: Any, centre: float, unit: float) -> Any:
    return (x - centre) / unit


def binary(x: Any, success: Any = None) -> Learnt:
    """With no ``success``, it marks the value that sorts first."""
    success = min(pd.Series(x).unique().tolist()) if success is None else success
    if not np.any(x == success):
        raise ValueError(f"no row has the value {success!r}")
    return indicator, {"success": success}


def indicator(x: Any, success: Any) -> NDArray:
    return np.where(np.asarray(x, dtype=object) == success, 1, 0)


def bs(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Learnt:
    """B-splines, whose knots are by default at evenly spaced quantiles."""
    values = np.asarray(x, dtype=float)
    fewest = _check_count("degree", degree, 0) + bool(intercept)  # columns, with no inner knot
    if df is None and knots is None:
        raise ValueError("it needs df or knots")
    count = None if df is None else _check_count("df", df, max(fewest, 1)) - fewest
    if knots is None:
        knots = np.percentile(values, 100 * np.linspace(0, 1, (count or 0) + 2)[1:-1])
    inner = np.ravel(np.asarray(knots, dtype=float))
    if count not in (None, len(inner)):
        raise ValueError(f"df={df} goes with {count} knots, but there are {len(inner)}")
    lower = values.min() if lower_bound is None else lower_bound
    upper = values.max() if upper_bound is None else upper_bound
    if not (lower < upper and np.all((lower <= inner) & (inner <= upper))):
        raise ValueError(f"its knots {inner.tolist()} must lie between {lower:g} and {upper:g}")
    every_knot = np.sort(np.r_[[lower, upper] * (degree + 1), inner])
    return spline_basis, {"knots": every_knot, "degree": int(degree), "skipped": int(not intercept)}


def spline_basis(x: ArrayLike, knots: NDArray, degree: int, skipped: int) -> NDArray:
    values, units = np.asarray(x, dtype=float), np.eye(len(knots) - degree - 1)[skipped:]
    return np.column_stack([interpolate.splev(values, (knots, unit, degree)) for unit in units])


def ns(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Learnt:
    """Natural cubic splines. Each coefficient is the rise from the first knot to another."""
    if df is not None:
        _check_count("df", df, 1)
    every_knot = bs(x, df, knots, 1, False, lower_bound, upper_bound)[1]["knots"][1:-1]
    if not np.all(np.diff(every_knot) > 0):
        raise ValueError(f"its knots {every_knot.tolist()} must differ. Take a lower df")
    return natural_basis, {"knots": every_knot}


def cardinal_spline(knots: NDArray, values: NDArray, is_cyclic: bool) -> interpolate.CubicSpline:
    """Through these values at the knots: periodic, or with no curvature at its ends."""
    return interpolate.CubicSpline(knots, values, bc_type="periodic" if is_cyclic else "natural")


def natural_spline(x: ArrayLike, knots: NDArray, values: NDArray) -> NDArray:
    """Beyond its knots it is straight."""
    points, spline = np.asarray(x, dtype=float), cardinal_spline(knots, values, is_cyclic=False)
    inside = points.clip(knots[0], knots[-1])
    return np.asarray(spline(inside) + (points - inside)[:, None] * spline(inside, 1))


def natural_basis(x: ArrayLike, knots: NDArray) -> NDArray:
    return natural_spline(x, knots, np.eye(len(knots))[:, 1:])


def poly(x: ArrayLike, degree: int = 1, raw: bool = False) -> Learnt:
    """Polynomials that are orthonormal over the rows, by their three-term recurrence."""
    values, degree = np.asarray(x, dtype=float), _check_count("degree", degree, 1)
    if raw:
        return powers, {"exponents": np.arange(1.0, degree + 1)}
    if (distinct := len(np.unique(values))) <= degree:
        raise ValueError(f"its degree must be below the number of distinct values, {distinct}")
    centres, norms = [], [float(len(values))]
    before, current = np.zeros(len(values)), np.ones(len(values))
    for k in range(degree):
        centres.append(np.sum(values * current**2) / norms[k])
        following = (values - centres[k]) * current - norms[k] / norms[k - 1] * before
        before, current = current, following
        norms.append(np.sum(current**2))
    return orthogonal_polynomials, {"centres": np.array(centres), "norms": np.array(norms)}


def powers(x: ArrayLike, exponents: NDArray) -> NDArray:
    return np.power.outer(np.asarray(x, dtype=float), exponents)


def orthogonal_polynomials(x: ArrayLike, centres: NDArray, norms: NDArray) -> NDArray:
    values = np.asarray(x, dtype=float)
    columns = [np.zeros(len(values)), np.ones(len(values))]
    for k, centre in enumerate(centres):
        columns.append((values - centre) * columns[-1] - norms[k] / norms[k - 1] * columns[-2])
    return np.column_stack(columns[2:]) / np.sqrt(norms[1:])


def side_by_side(*columns: ArrayLike) -> NDArray:
    return np.column_stack(columns)


LEARNERS: dict[str, Callable[..., Learnt]] = {
    "center": center,
    "scale": scale,
    "standardize": scale,
    "binary": binary,
    "B": binary,
    "bs": bs,
    "ns": ns,
    "poly": poly,
}
# Saved files call these by their names, so those and their arguments must stay as they are.
ROW_WISE = (
    standardised,
    indicator,
    spline_basis,
    natural_basis,
    powers,
    orthogonal_polynomials,
    side_by_side,
)
