"""Integrals over any number of standard normal effects, by importance sampling around their peak.

Each integral is that of a *unit* of rows. Its rows fall into *blocks*, each with a few *inner*
effects of its own, as the pupils of a class. All its other effects are *outer*, as the school's.
Given the outer effects the blocks are independent, so each is averaged by itself, and the error
grows only slowly with their number. Some points come from the normal law itself, which bounds the
weights and finds any second peak (Hesterberg, 1995).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special, stats

from pymc_xbx.numerics.quadrature.hermite import stencil

# From effects by sample, point, row and effect, and each sample's draw: the rows' log-likelihoods.
Function = Callable[[NDArray, NDArray], NDArray]

BATCH = 16  # samples, of which one takes its outer effects from the normal law
_WIDER = 0.15
_DIFFERENCE, _ITERATIONS, _LONGEST_STEP = 0.02, 40, 2.0
_ELEMENTS = 2**19


@dataclass(frozen=True)
class Layout:
    """The rows are in the order of their blocks, and those in the order of their units."""

    blocks: NDArray  # of each row
    units: NDArray  # of each block
    inner: int  # the effects of a block, which are the first of each row's
    places: NDArray  # by row: where its other effects are among the outer ones of its unit

    @property
    def outer(self) -> int:
        return int(self.places.max(initial=-1)) + 1

    @property
    def count(self) -> int:
        return int(self.units[-1]) + 1

    def by_block(self, values: NDArray, axis: int = 1) -> NDArray:
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.blocks, prepend=-1)), axis)

    def by_unit(self, values: NDArray) -> NDArray:
        """The sums over the blocks, which are along the second axis."""
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.units, prepend=-1)), 1)

    def of_rows(self, inner: NDArray, outer: NDArray) -> NDArray:
        """From the effects by sample, point and block, and by sample and unit."""
        inner = inner[:, :, self.blocks]
        outer = outer[:, None, self.units[self.blocks, None], self.places]
        return np.concatenate(
            [inner, np.broadcast_to(outer, (*inner.shape[:3], outer.shape[3]))], 3
        )

    @cached_property
    def _gatherers(self) -> list[sparse.csr_array]:
        size, in_unit = self.outer, self.units[self.blocks, None] * self.outer + self.places
        in_block = self.blocks[:, None] * self.inner + np.arange(self.inner)
        targets = (
            (in_unit, self.count * size),
            (
                in_block[..., None] * size + self.places[:, None],
                len(self.units) * self.inner * size,
            ),
            (in_unit[..., None] * size + self.places[:, None], self.count * size**2),
        )
        return [
            sparse.csr_array((np.ones(x.size), (np.arange(x.size), x.ravel())), (x.size, total))
            for x, total in targets
        ]

    def outer_sums(self, gradient: NDArray, hessian: NDArray) -> list[NDArray]:
        """Of the rows' derivatives: in an outer effect, in one of each kind, and in two outer."""
        k, size, draws = self.inner, self.outer, len(gradient)
        parts = gradient[..., k:], hessian[..., :k, k:], hessian[..., k:, k:]
        shapes = (self.count, size), (len(self.units), k, size), (self.count, size, size)
        return [
            (x.reshape(draws, -1) @ gatherer).reshape(draws, *shape)
            for x, gatherer, shape in zip(parts, self._gatherers, shapes, strict=True)
        ]


class _Peak(NamedTuple):
    """A normal law for each draw: that of the outer effects, and of the inner ones given those."""

    inner: NDArray
    outer: NDArray
    inner_root: NDArray  # of the covariance
    outer_root: NDArray
    drift: NDArray  # minus the slopes of the inner effects in the outer ones


def _root(precision: NDArray) -> NDArray:
    """Of the covariance. The normal law alone has a precision of 1."""
    if precision.shape[-1] == 1:
        return np.maximum(precision, 0.5) ** -0.5
    scales, axes = np.linalg.eigh(precision)
    return axes / np.sqrt(np.maximum(scales, 0.5))[..., None, :]


def _times(matrices: NDArray, vectors: NDArray) -> NDArray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _newton(
    function: Function, layout: Layout, draws: NDArray, inner: NDArray, outer: NDArray
) -> tuple[NDArray, NDArray, _Peak]:
    """By draw and unit, the log-integrand and what a step promises. Then the step, as a peak."""
    k, size = layout.inner, layout.inner + layout.places.shape[1]
    points, differences = stencil(size)
    z = layout.of_rows(inner[:, None], outer) + _DIFFERENCE * points[:, None]
    values = function(z, draws).mT
    with np.errstate(invalid="ignore"):
        slopes = np.nan_to_num(values @ differences, posinf=0, neginf=0)
    gradient = slopes[..., :size] / _DIFFERENCE
    hessian = slopes[..., size:].reshape(*gradient.shape, size) / _DIFFERENCE**2
    height = layout.by_unit(layout.by_block(values[..., 0]) - (inner**2).sum(axis=2) / 2)

    inner_slope = layout.by_block(gradient[..., :k]) - inner
    inner_root = _root(np.eye(k) - layout.by_block(hessian[..., :k, :k]))
    outer_slope, mixed, outer_hessian = layout.outer_sums(gradient, hessian)
    drift = -inner_root @ inner_root.mT @ mixed
    outer_root = _root(np.eye(layout.outer) - outer_hessian + layout.by_unit(mixed.mT @ drift))
    outer_slope = outer_slope - outer - layout.by_unit(_times(drift.mT, inner_slope))

    inner_scores = _times(inner_root.mT, inner_slope)
    outer_scores = _times(outer_root.mT, outer_slope)
    outer_step = _times(outer_root, outer_scores)
    inner_step = _times(inner_root, inner_scores) - _times(drift, outer_step[:, layout.units])
    gain = layout.by_unit((inner_scores**2).sum(axis=2)) + (outer_scores**2).sum(axis=2)
    step = _Peak(inner_step, outer_step, inner_root, outer_root, drift)
    return height - (outer**2).sum(axis=2) / 2, gain, step


def _peaks(
    function: Function, layout: Layout, draws: NDArray, inner: NDArray, outer: NDArray
) -> _Peak:
    """Each draw's, from one start for all. A unit whose step lost goes half of the way back."""
    here = [np.repeat(x[None], len(draws), axis=0) for x in (inner, outer)]
    kept, best = here, np.full((len(draws), layout.count), -np.inf)
    for _ in range(_ITERATIONS):
        height, gain, step = _newton(function, layout, draws, *here)
        is_worse = height < best - 0.1
        best, moved = np.where(is_worse, best, height), []
        masks = is_worse[:, layout.units, None], is_worse[..., None]
        kept = [np.where(*triple) for triple in zip(masks, kept, here, strict=True)]
        for mask, old, x, move in zip(masks, kept, here, step, strict=False):
            longest = np.abs(move).max(axis=2, keepdims=True, initial=_LONGEST_STEP)
            moved.append(np.where(mask, (x + old) / 2, x + move * _LONGEST_STEP / longest))
        here = moved
        if np.mean(is_worse | (gain > 1)) < 0.01:  # a few poor peaks only add to the error
            break
    return step._replace(inner=here[0], outer=here[1])


def _normals(count: int, size: int, rng: np.random.Generator) -> NDArray:
    """Points that are spread evenly over the standard normal law."""
    if not size:
        return np.empty((count, 0))
    points = stats.qmc.Sobol(size, seed=rng).random_base2(int(np.ceil(np.log2(count))))
    return special.ndtri(points[:count] + 2.0**-31)


def _mixture(
    normals: NDArray, is_plain: NDArray, share: float, centre: NDArray, root: NDArray
) -> tuple[NDArray, NDArray]:
    """Points from the peak or from the normal law, and the logarithms of their weights."""
    root = root * (1 + _WIDER / np.sqrt(max(root.shape[-1], 1)))
    z = np.where(is_plain[..., None], normals, centre + _times(root, normals))
    scores = _times(np.linalg.inv(root), z - centre)
    ratio = (z**2 - scores**2).sum(axis=-1) / 2 - np.linalg.slogdet(root)[1]
    return z, -np.logaddexp(np.log(share), np.log1p(-share) + ratio)


def log_integrals(
    function: Function, layout: Layout, draws: NDArray, points: int
) -> tuple[NDArray, NDArray]:
    """For each unit, the logarithm of its mean integral over these draws, and its standard error.

    The draws may repeat, and must fill several batches. Each gets one sample of the outer effects,
    and ``points`` from the peak of each block, with a quarter as many from the normal law.
    """
    rng, count, k = np.random.default_rng(0), len(draws), layout.inner
    sets = [_normals(count * n, k, rng).reshape(count, n, k) for n in (points, points // 4)]
    inner_normals = np.concatenate(sets, axis=1)[rng.permutation(count)]
    is_plain_point = np.arange(inner_normals.shape[1]) >= points
    shifts = rng.integers(count, size=len(layout.units))  # so that the blocks err independently
    is_plain_sample = np.arange(count) % BATCH == 0
    outer_normals = np.empty((count, layout.outer))
    for mask in (is_plain_sample, ~is_plain_sample):
        outer_normals[mask] = _normals(int(mask.sum()), layout.outer, rng)

    size = k + layout.places.shape[1]
    load = len(layout.blocks) * size * max(len(is_plain_point), size**2)
    step = max(1, _ELEMENTS // max(load, len(layout.units) * layout.outer**2))
    start = np.zeros((len(layout.units), k)), np.zeros((layout.count, layout.outer))
    peak, logs = _peaks(function, layout, draws[:1], *start), np.empty((count, layout.count))
    start = peak.inner[0], peak.outer[0]
    for samples in np.array_split(np.arange(count), -(-count // step)):
        distinct, index = np.unique(draws[samples], return_inverse=True)
        peak = _Peak(*(x[index] for x in _peaks(function, layout, distinct, *start)))
        outer, outer_weights = _mixture(
            outer_normals[samples, None],
            is_plain_sample[samples, None],
            1 / BATCH,
            peak.outer,
            peak.outer_root,
        )
        centre = peak.inner - _times(peak.drift, (outer - peak.outer)[:, layout.units])
        inner, inner_weights = _mixture(
            inner_normals[(samples[:, None] + shifts) % count].swapaxes(1, 2),
            is_plain_point[:, None],
            float(is_plain_point.mean()),
            centre[:, None],
            peak.inner_root[:, None],
        )
        by_point = layout.by_block(function(layout.of_rows(inner, outer), draws[samples]), axis=2)
        by_block = log_mean(by_point + inner_weights, axis=1)
        logs[samples] = layout.by_unit(by_block) + outer_weights
    return log_mean_with_error(logs)


def log_mean(logs: NDArray, axis: int = 0) -> NDArray:
    """The logarithm of the mean of the exponentials."""
    top = np.nan_to_num(logs.max(axis=axis, keepdims=True), posinf=0, neginf=0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).mean(axis=axis)) + top.squeeze(axis)


def log_mean_with_error(logs: NDArray) -> tuple[NDArray, NDArray]:
    """Along the first axis. The error comes from batches, as neighbours may be alike."""
    total, count = log_mean(logs), len(logs) // BATCH
    if count < 2:
        return total, np.zeros_like(total)
    with np.errstate(invalid="ignore"):
        shares = np.exp(logs[: count * BATCH] - total).reshape(count, BATCH, -1).mean(axis=1)
    return total, np.nan_to_num(shares.std(axis=0, ddof=1)) / np.sqrt(count)
