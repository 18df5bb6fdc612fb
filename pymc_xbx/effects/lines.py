"""Estimates with their errors, as functions of independent standard normal variables."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from pymc_xbx.effects.effect import REAL, Range
from pymc_xbx.effects.summaries import Summary
from pymc_xbx.inference.freedom import Freedom
from pymc_xbx.inference.inference import knot_weights
from pymc_xbx.inference.laws import FARTHEST, Largest, Reference, Student, first_true

_TINY = 1e-300
_ANGLES = np.linspace(0, 2 * np.pi, 96, endpoint=False)


@dataclass(frozen=True)
class Scale:
    """The logit's between two limits, the logarithm's above one, and otherwise the plain one."""

    limits: Range

    def to(self, x: NDArray) -> NDArray:
        low, high = self.limits
        if np.isinf(low):
            return x
        above = np.log(np.maximum(x - low, _TINY))
        return above if np.isinf(high) else above - np.log(np.maximum(high - x, _TINY))

    def back(self, t: NDArray) -> NDArray:
        low, high = self.limits
        if np.isinf(low):
            return t
        if np.isinf(high):
            return low + np.exp(np.minimum(t, 700))
        return np.minimum(low + (high - low) * special.expit(t), high)

    def slope(self, x: NDArray) -> NDArray:
        """Zero on a limit, where nothing moves."""
        low, high = self.limits
        if np.isinf(low):
            return np.ones(len(x))
        above, below = x - low, high - x
        inverses = 1 / np.maximum(above, _TINY) + 1 / np.maximum(below, _TINY)
        return np.where((above > _TINY) & (below > 0), inverses, 0.0)


class Bend(NamedTuple):
    """What some estimates do as a parameter follows its profile."""

    loadings: NDArray  # what each normal variable adds to the profile's score
    scores: NDArray
    shifts: NDArray  # by estimate and score

    def at(self, scores: NDArray) -> NDArray:
        """For a score for each estimate."""
        return np.sum(self.shifts * knot_weights(self.scores, scores), axis=1)

    def reach(self, distance: NDArray) -> NDArray:
        """The most that each estimate falls and rises within so many standard errors."""
        distance = distance * np.linalg.norm(self.loadings)
        within = self.shifts * (np.abs(self.scores) <= distance[:, None])
        shifts = np.column_stack([within, self.at(-distance), self.at(distance)])
        return np.array([-shifts.min(axis=1), shifts.max(axis=1)])

    @property
    def slopes(self) -> NDArray:
        """Those of a straight line in its place."""
        size = np.linalg.norm(self.loadings) or 1.0
        reach = np.full(len(self.shifts), size)
        return np.outer((self.at(reach) - self.at(-reach)) / 2, self.loadings / size)


@dataclass(frozen=True)
class Lines:
    """Each estimate follows a t law on the ``scale``, and any bends add to its error.

    A difference keeps the ``pair`` that it is of. Its interval holds the differences of all the
    values in their joint region, so it excludes zero just when they differ on their own scale.
    """

    scale: Scale
    limits: Range
    estimate: NDArray
    # By estimate and variable. The last is the distance from the centre of the inference.
    slopes: NDArray
    stretches: NDArray  # the slope of the scale, where those were taken
    bends: list[Bend]
    freedom: Freedom
    pair: tuple["Lines", "Lines"] | None = None

    @classmethod
    def stacked(cls, parts: list["Lines"]) -> "Lines":
        pairs = [x.pair for x in parts if x.pair]
        return replace(
            parts[0],
            estimate=np.concatenate([x.estimate for x in parts]),
            slopes=np.vstack([x.slopes for x in parts]),
            stretches=np.concatenate([x.stretches for x in parts]),
            bends=[
                own[0]._replace(shifts=np.vstack([bend.shifts for bend in own]))
                for own in zip(*(x.bends for x in parts), strict=True)
            ],
            pair=(cls.stacked([x for x, _ in pairs]), cls.stacked([x for _, x in pairs]))
            if pairs
            else None,
        )

    def take(self, index: NDArray) -> "Lines":
        return replace(
            self,
            estimate=self.estimate[index],
            slopes=self.slopes[index],
            stretches=self.stretches[index],
            bends=[bend._replace(shifts=bend.shifts[index]) for bend in self.bends],
            pair=self.pair and (self.pair[0].take(index), self.pair[1].take(index)),
        )

    def combined(self, matrix: sparse.csr_array) -> "Lines":
        """With a row of weights for each."""
        pair = None
        if np.all(np.diff(matrix.indptr) == 2) and np.isfinite(self.scale.limits[0]):
            weights, places = matrix.data.reshape(-1, 2), matrix.indices.reshape(-1, 2)
            order = np.argsort(weights, axis=1)
            if np.all(np.take_along_axis(weights, order, 1) == [-1, 1]):
                first, second = np.take_along_axis(places, order, 1).T
                pair = self.take(first), self.take(second)
        bends = [bend._replace(shifts=matrix @ bend.shifts) for bend in self.bends]
        is_mean = matrix.data.min() > 0 and np.allclose(matrix.sum(axis=1), 1)  # it keeps the range
        scale, limits = (self.scale, self.limits) if is_mean else (Scale(REAL), REAL)
        estimate, slopes = matrix @ self.estimate, matrix @ self.slopes
        return Lines(
            scale, limits, estimate, slopes, scale.slope(estimate), bends, self.freedom, pair
        )

    @property
    def _on_scale(self) -> tuple[NDArray, NDArray]:
        """What is tested against zero or a null value, and its slopes."""
        if self.pair is None:
            return self.scale.to(self.estimate), self.slopes * self.stretches[:, None]
        (first, of_first), (second, of_second) = (x._on_scale for x in self.pair)
        return second - first, of_second - of_first

    @property
    def _total(self) -> NDArray:
        """The slopes, with straight lines for the bends."""
        return sum((bend.slopes for bend in self.bends), self.slopes)

    def _straight_ends(self) -> "_Ends":
        centre, slopes = self._on_scale
        size = np.linalg.norm(slopes, axis=1)
        if self.pair is None:
            return _Ends(self.scale, [centre], [np.outer(size, [-1, 1])])
        # One axis of the ellipse is that of the difference, and along the other the two move alike.
        (first, of_first), (second, _) = (x._on_scale for x in self.pair)
        along = np.sum(of_first * slopes, axis=1) / np.maximum(size, _TINY)
        across = np.sqrt(np.maximum(np.sum(of_first**2, axis=1) - along**2, 0))
        moves = np.outer(along, np.cos(_ANGLES)) + np.outer(across, np.sin(_ANGLES))
        return _Ends(
            self.pair[0].scale, [second, first], [moves + np.outer(size, np.cos(_ANGLES)), moves]
        )

    def _ends(self, straight: "_Ends", distance: NDArray) -> NDArray:
        """The errors of the bends add to that of the line as squares (Zou and Donner, 2008)."""
        ends = np.where(self.slopes.any(axis=1), straight.at(distance), self.estimate)
        if self.bends:
            apart = sum(
                np.sum(x**2, axis=1) for x in (self.slopes, *(x.slopes for x in self.bends))
            )
            distance = distance * np.sqrt(np.sum(self._total**2, axis=1) / np.maximum(apart, _TINY))
            sides = (
                np.where(self.slopes.any(axis=1), straight.at(distance), self.estimate)
                - self.estimate
            )
            squares = sides**2 + sum(bend.reach(distance) ** 2 for bend in self.bends)
            ends = self.estimate + np.sqrt(squares) * np.array([[-1], [1]])
        return np.clip(ends, *self.limits)

    def _distance(self, straight: "_Ends", null: float) -> NDArray:
        """In standard errors, from which the interval holds the null value."""
        if self.bends:

            def holds(distance: NDArray) -> NDArray:
                low, high = self._ends(straight, distance)
                return (low <= null) & (null <= high)

            return first_true(holds, len(self.estimate))
        centre, slopes = self._on_scale
        gaps = np.abs(centre - self.scale.to(np.array(null)))
        with np.errstate(all="ignore"):
            return np.where(
                gaps == 0, 0, np.minimum(gaps / np.linalg.norm(slopes, axis=1), FARTHEST)
            )

    @property
    def _df(self) -> NDArray:
        return self.freedom(self._on_scale[1][:, :-1])

    def values(self, count: int, seed: int) -> NDArray:
        """Each estimate, and then its draws. All lines that get one seed are drawn together."""
        if self.pair is not None:
            return self.pair[1].values(count, seed) - self.pair[0].values(count, seed)
        rng, df, slopes = np.random.default_rng(seed), self._df, self._on_scale[1]
        normals, chances = rng.normal(size=(slopes.shape[1], count)), rng.random(count)
        noise = slopes @ normals
        if np.isfinite(self.freedom.most):
            distinct, places = np.unique(df.round(1), return_inverse=True)
            noise *= np.sqrt(distinct[:, None] / special.chdtri(distinct[:, None], chances))[places]
        bent = self.estimate[:, None]
        for bend in self.bends:
            bent = bent + bend.shifts @ knot_weights(bend.scores, bend.loadings @ normals).T
        total = self.scale.back(self.scale.to(bent) + noise)
        return np.column_stack([self.estimate, np.clip(total, *self.limits)])

    def summary(self, summary: Summary) -> NDArray:
        """By column and estimate."""
        single, straight = Student(self._df), self._straight_ends()
        law: Reference = single
        if summary.is_simultaneous:
            law = Largest(single.df, self._total if self.bends else self._on_scale[1])
        ends = self._ends(straight, law.critical(summary.prob))
        numbers = {"estimate": self.estimate, "lower": ends[0], "upper": ends[1]}
        numbers["se"] = np.linalg.norm(self._total, axis=1)
        if summary.is_tested:
            distance = self._distance(straight, summary.null)
            half, is_above = single.tail(distance) / 2, self.estimate > summary.null
            numbers |= {
                "p": law.tail(distance),
                summary.chance: np.where(is_above, 1 - half, half * (numbers["se"] > 0)),
            }
        return np.array([numbers[name] for name in summary.columns])


class _Ends(NamedTuple):
    """The edge of a region of one estimate, or of two whose difference is wanted."""

    scale: Scale
    centres: list[NDArray]
    moves: list[NDArray]  # by estimate and point, at one standard error

    def at(self, distance: NDArray) -> NDArray:
        first, *others = (
            self.scale.back(centre[:, None] + distance[:, None] * moves)
            for centre, moves in zip(self.centres, self.moves, strict=True)
        )
        values = first - sum(others)
        return np.array([values.min(axis=1), values.max(axis=1)])
