"""Reading an ``hsgp()`` term, with the arguments that Bambi gives it."""

import ast
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import distance

from pymc_xbx.design.terms import SCALAR, Axis, Box, Smooth
from pymc_xbx.formula import calls
from pymc_xbx.formula.expressions import Expression
from pymc_xbx.formula.parser import MOST_COLUMNS

_COVARIANCES = {"ExpQuad": None, "Matern32": 1.5, "Matern52": 2.5}  # each with its smoothness


@dataclass(frozen=True)
class Options:
    """The named arguments of ``hsgp()``, apart from ``by``."""

    m: ArrayLike | None = None
    L: ArrayLike | None = None
    c: ArrayLike | None = None
    cov: str = "ExpQuad"
    share_cov: bool = True
    scale: bool | None = None
    iso: bool = True
    drop_first: bool = False
    centered: bool = False


def arguments_of(
    tree: ast.Call, learner: calls.Learner
) -> tuple[list[ast.expr], ast.expr | None, Options]:
    """The trees of the inputs and of ``by``, and the other arguments."""
    inputs, named = learner.arguments_of(tree)
    by = named.pop("by", None)
    options = Options(**{key: learner.constant(x) for key, x in named.items()})
    if not inputs or options.m is None or (options.L is None) == (options.c is None):
        raise ValueError("it needs its inputs, m, and one of c and L, as in hsgp(x, m=10, c=2)")
    if options.cov not in _COVARIANCES:
        raise ValueError(f"cov must be one of {list(_COVARIANCES)}, not {options.cov!r}")
    return inputs, None if isinstance(by, ast.Constant) and by.value is None else by, options


def log_spectral_density(covariance: str, frequencies: NDArray, lengths: Any, module: Any) -> Any:
    """For a variance of 1 (Rasmussen and Williams, 2006), with the inputs along the last axis.

    The ``module`` is NumPy or PyTensor's, as the lengths are arrays or a graph.
    """
    inputs, smoothness = frequencies.shape[-1], _COVARIANCES[covariance]
    squares = ((lengths * frequencies) ** 2).sum(axis=-1)
    volume = module.log(lengths * np.ones(inputs)).sum(axis=-1) + inputs * np.log(2 * np.pi) / 2
    if smoothness is None:
        return volume - squares / 2
    power = smoothness + inputs / 2
    constant = math.lgamma(power) - math.lgamma(smoothness) - inputs * np.log(smoothness) / 2
    return volume + constant - power * module.log1p(squares / (2 * smoothness))


def diameter(points: NDArray) -> float:
    """The greatest distance between two rows, found without all the distances."""
    points = np.unique(points, axis=0)
    radii = np.linalg.norm(points - (points.min(axis=0) + points.max(axis=0)) / 2, axis=1)
    order, longest = np.argsort(-radii), 0.0
    points, radii = points[order], radii[order]
    for start in range(0, len(points), 16):
        if 2 * radii[start] < longest:  # no two of the rest can be farther apart
            break
        far_enough = points[start:][radii[start:] + radii[start] >= longest * (1 - 1e-12)]
        longest = distance.cdist(points[start : start + 16], far_enough).max(initial=longest)
    return float(longest)


def _for_each(name: str, value: Any, shape: tuple[int, ...]) -> NDArray:
    array = np.asarray(value, dtype=float)
    if array.shape not in ((), shape[-1:], shape) or not np.all((array > 0) & (array < np.inf)):
        raise ValueError(
            f"{name} must be a positive number, or one for each of the {shape[-1]} input(s), not "
            f"{value!r}"
        )
    return np.broadcast_to(array, shape).copy()


def _box(x: NDArray, level: NDArray, count: int, options: Options, has_default_priors: bool) -> Box:
    by_level = [x[level == k] for k in range(count)]
    low, high = (np.array([end(part, axis=0) for part in by_level]) for end in (np.min, np.max))
    if options.c is None:
        half_width = _for_each("L", options.L, low.shape)
    else:
        farthest = np.array([np.abs(part - part.mean(axis=0)).max(axis=0) for part in by_level])
        half_width = farthest * _for_each("c", options.c, low.shape)
    if not (half_width.all() and np.ptp(x, axis=0).any()):
        raise ValueError("an input is constant, in all rows or in those of one level")
    is_scaled = has_default_priors if options.scale is None else bool(options.scale)
    bambis = Box((low + high) / 2, half_width, (high - low) / 2, diameter(x), is_scaled)
    if options.c is None:  # an L that cannot hold the raw rows was meant for scaled ones
        is_raw = options.scale is None and np.all(half_width >= bambis.reach)
        return replace(bambis, is_scaled=is_scaled and not is_raw, bambis=bambis)
    if options.scale:
        return replace(bambis, half_width=half_width / bambis.diameter, bambis=bambis)
    return replace(bambis, is_scaled=False, bambis=bambis)


def smooth_of(
    name: str,
    inputs: Expression,
    by: Expression | None,
    values: dict[Expression, NDArray],
    options: Options,
    has_default_priors: bool,
) -> Smooth:
    x = values[inputs]
    if inputs.levels is not None or not np.isfinite(x).all():
        raise ValueError("its inputs must be finite numbers")
    levels = SCALAR if by is None else Axis(f"{name}_by", by.levels or ())
    counts = _for_each("m", options.m, (x.shape[1],))
    if np.any(counts % 1) or math.prod(counts) * len(levels.labels) > MOST_COLUMNS:
        raise ValueError(f"m must be whole, and give at most {MOST_COLUMNS:,} columns in all")
    grid = np.meshgrid(*(np.arange(1, int(count) + 1) for count in counts))
    waves = np.column_stack([part.ravel() for part in grid])[int(options.drop_first) :]
    level = np.zeros(len(x), int) if by is None else values[by]
    return Smooth(
        name,
        name,
        inputs,
        by,
        box=_box(x, level, len(levels.labels), options, has_default_priors),
        waves=waves,
        axes=(levels, Axis(f"{name}_weights_dim", tuple(range(len(waves))))),
        covariance=options.cov,
        is_shared=bool(options.share_cov),
        is_isotropic=bool(options.iso),
        is_centred=bool(options.centered),
    )
