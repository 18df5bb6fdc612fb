"""Reading ``cr()``, ``cc()`` and ``tp()``: bases that are penalised for their curvature.

A basis is centred over the rows. Its straight part becomes common terms. The rest is turned so that
the penalty is the sum of the squared weights (Wood 2017, chapter 5), and scaled so that standard
normal weights give a curve of the size 1. So the predictor's units play no part.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from pymc_xbx.design.terms import SCALAR, Axis, Spline, thin_plates
from pymc_xbx.formula.expressions import Expression
from pymc_xbx.formula.parser import MOST_COLUMNS
from pymc_xbx.formula.transforms import cardinal_spline

MOST_DF, _MOST_CENTRES = 200, 512
# The arguments of each, which may be given in this order. The rest must be named.
SIGNATURES: dict[str, Callable] = {
    "cr": lambda x, df=None, knots=None, lower_bound=None, upper_bound=None, by=None, shared=None: (
        0
    ),
    "cc": lambda x, period, df=None, knots=None, lower_bound=None, by=None, shared=None: 0,
    "tp": lambda x, z=None, *, df=None, by=None, shared=None: 0,
}


@dataclass(frozen=True)
class Options:
    df: int | None = None
    knots: ArrayLike | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    period: float | None = None
    shared: bool = False


def _columns(options: Options, default: int, most: int, least: int) -> int:
    """The number after centring."""
    if most < least:
        raise ValueError("its predictor has too few distinct values for a curve. Use it as it is")
    if options.df is None:
        return min(default, most)
    if not isinstance(options.df, Integral) or not least <= options.df <= min(most, MOST_DF):
        raise ValueError(
            f"df must be a whole number from {least} to {min(most, MOST_DF)}, not {options.df!r}. "
            f"The limit is {MOST_DF}, or less if the predictor has few distinct values"
        )
    return int(options.df)


def _knots(x: NDArray, options: Options) -> NDArray:
    """With both ends. The inner ones are by default at quantiles of the distinct values."""
    lower, period = x.min() if options.lower_bound is None else options.lower_bound, options.period
    if period is None:
        upper = x.max() if options.upper_bound is None else options.upper_bound
    elif isinstance(period, Real) and 0 < period < np.inf:
        upper, x = lower + period, lower + (x - lower) % period
    else:
        raise ValueError(f"period must be a positive number, not {period!r}")
    distinct = np.unique(np.round((x - lower) / (upper - lower or 1), 12)) * (upper - lower) + lower
    if options.knots is not None:
        inner = np.sort(np.ravel(np.asarray(options.knots, dtype=float)))
        if not 1 + (period is not None) <= len(inner) < MOST_DF or options.df is not None:
            raise ValueError(f"it takes df, or from 2 to {MOST_DF - 1} inner knots")
    else:
        count = _columns(options, 10, len(distinct) - 1, 2) - (period is None)
        inner = np.quantile(distinct, np.linspace(0, 1, count + 2)[1:-1])
    knots = np.r_[lower, inner, upper]
    if not np.all(np.diff(knots) > 0):
        raise ValueError(f"its knots {inner.tolist()} must lie between {lower:g} and {upper:g}")
    return knots


def _cubic_penalty(knots: NDArray, values: NDArray, is_cyclic: bool) -> NDArray:
    """The integral of the squared second derivative, which is straight between the knots."""
    unit_knots = (knots - knots[0]) / np.ptp(knots)
    bends, gaps = cardinal_spline(unit_knots, values, is_cyclic)(unit_knots, 2), np.diff(unit_knots)
    masses = (
        np.diag(np.r_[gaps, 0] + np.r_[0, gaps]) / 3 + (np.diag(gaps, 1) + np.diag(gaps, -1)) / 6
    )
    return np.asarray(bends.T @ masses @ bends)


def _centres(points: NDArray, least: int) -> NDArray:
    """The means of small sets of neighbouring points, so that a model holds no row's own place."""
    cells = [points]
    while len(cells) < _MOST_CENTRES and (min(map(len, cells)) >= 4 or len(cells) < least):
        by_length = (x[np.argsort(x[:, np.ptp(x, axis=0).argmax()], kind="stable")] for x in cells)
        cells = [half for x in by_length for half in np.array_split(x, 2) if len(half)]
    return np.array([x.mean(axis=0) for x in cells])


def _plates(x: NDArray, options: Options) -> tuple[NDArray, NDArray, NDArray]:
    """The knots, the leading eigenvectors of their plates (Wood 2003), and the penalty."""
    distinct, inputs = np.unique(x, axis=0), x.shape[1]
    count = 1 + _columns(options, 10 if inputs == 1 else 30, len(distinct) - 1, inputs + 1)
    knots = _centres(distinct, min(3 * count // 2, len(distinct)))
    plates, lines = np.split(thin_plates(knots, knots), [len(knots)], axis=1)
    if np.linalg.matrix_rank(lines, 1e-8) <= inputs:
        raise ValueError("its points lie on one line. Give it one of the two predictors")
    sizes, axes = np.linalg.eigh(plates)
    kept = np.argsort(-np.abs(sizes))[:count]
    bending = axes[:, kept] @ linalg.null_space(lines.T @ axes[:, kept])
    penalty = linalg.block_diag(bending.T @ plates @ bending, np.zeros((inputs + 1, inputs + 1)))
    return knots, linalg.block_diag(bending, np.eye(inputs + 1)), penalty


def spline_of(
    name: str,
    kind: str,
    inputs: Expression,
    by: Expression | None,
    x: NDArray,
    frequencies: NDArray,
    given: dict[str, Any],
) -> Spline:
    """``x`` has the inputs' values, and ``given`` the constant arguments."""
    if inputs.levels is not None or not np.isfinite(x).all():
        raise ValueError("its predictors must be finite numbers. A factor goes in as by=")
    if x.shape[1] > (2 if kind == "tp" else 1):
        raise ValueError("it takes one column, and tp() takes one or two")
    options, counted = Options(**given), x[frequencies > 0]
    if kind == "tp":
        knots, values, penalty = _plates(counted, options)
    else:
        knots = _knots(counted[:, 0], options)
        values = np.eye(len(knots))
        if kind == "cc":  # its last knot is its first
            values = np.vstack([np.eye(len(knots) - 1), values[0, :-1]])
        penalty = _cubic_penalty(knots, values, kind == "cc")
    levels = SCALAR if by is None else Axis(f"{name}_by", by.levels or ())
    spline = Spline(
        name, name, inputs, by, (levels, SCALAR), bool(options.shared), kind, knots, values
    )
    shares, columns = frequencies / frequencies.sum(), spline.basis(x)
    centring = linalg.null_space((shares @ columns)[None])
    sizes, axes = np.linalg.eigh(centring.T @ penalty @ centring)
    straight = 0 if kind == "cc" else x.shape[1]
    mapping = centring @ axes[:, straight:] / np.sqrt(sizes[straight:].clip(1e-14 * sizes[-1]))
    # A turn leaves the penalty as it is. This one makes the columns orthogonal, for the sampler.
    bent = columns @ mapping
    squares, turn = np.linalg.eigh(bent.T * shares @ bent)
    mapping = mapping @ turn[:, ::-1] / np.sqrt(squares.sum())
    mapping *= np.sign(np.cos(np.arange(len(mapping))) @ mapping)  # as on any other machine
    if mapping.shape[1] * len(levels.labels) > MOST_COLUMNS:
        raise ValueError(f"it may have {MOST_COLUMNS:,} columns over all levels. Take a lower df")
    weights = Axis(f"{name}_weights_dim", tuple(range(mapping.shape[1])))
    return replace(spline, values=values @ mapping, axes=(levels, weights))
