"""The likelihood with the effects integrated out, as a surface to climb."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.latent import integrals, propagation
from pymc_xbx.latent.effect import Effect, effects_of, split_free
from pymc_xbx.latent.integrals import Evaluation, Gradient
from pymc_xbx.latent.integrand import Integrand, Peak
from pymc_xbx.latent.layout import Layout
from pymc_xbx.latent.pairs import Pairs
from pymc_xbx.latent.precision import Precision
from pymc_xbx.latent.quadrature import Effort, Points, terms
from pymc_xbx.latent.two_levels import Nesting, TwoLevels

_DIFFERENCE, _SMALL_DIFFERENCE, _TINY_DIFFERENCE = 1e-3, 5e-4, 1e-5
_WEAK = 1e-2  # of the largest curvature


class Rule(NamedTuple):
    """How the effects are integrated out. One node is Laplace's approximation."""

    nodes: int  # for each effect of the first factor, or if propagated, for each row's predictor
    is_propagated: bool = False


class Correction(NamedTuple):
    """What propagation with so many nodes adds to a rule's value, as seen from one point."""

    nodes: int
    theta: NDArray
    value: float
    slopes: NDArray
    reach: float  # the change at which it levels off, as slopes say nothing of points far away

    def at(self, theta: NDArray) -> tuple[float, NDArray]:
        change = np.tanh(self.slopes @ (theta - self.theta) / self.reach)
        return self.value + self.reach * change, self.slopes * (1 - change**2)


class _Guess(NamedTuple):
    """Of the effects' modes, as a linear function of the parameters near one point."""

    theta: NDArray
    modes: NDArray
    slopes: NDArray

    def at(self, theta: NDArray) -> NDArray:
        change = self.slopes @ (theta - self.theta)
        return self.modes + change if np.abs(change).max() < 1 else self.modes

    def learn(self, theta: NDArray, modes: NDArray) -> None:
        """From the true modes a short step away, by Broyden's update."""
        step = theta - self.theta
        self.slopes[:] += np.outer(modes - self.modes - self.slopes @ step, step / (step @ step))


class Marginal(Likelihood):
    """Its coordinates are those of the rows' likelihood, then the structures' free numbers."""

    tolerance = 1e-7

    def __init__(self, conditional: Likelihood, effects: list[Effect]) -> None:
        vars(self).update(vars(conditional))
        self.weights, self.weight_unit = self.weights * self.weight_unit, 1.0
        self.conditional, self.layout = conditional, Layout(effects)
        self.structures: list = self.layout.structures
        self.common = len(self.to_coefficients)
        count = sum(structure.count for structure in self.structures)
        self.to_coefficients = linalg.block_diag(self.to_coefficients, np.eye(count))
        self.rule, self.pairs = Rule(1), Pairs(self.layout)
        self.correction: Correction | None = None
        self.is_normal = conditional.is_normal and list(self.layout.random) == [0]
        # Each search for the mode starts from a guess around the highest point so far.
        theta, modes = np.zeros(len(self.to_coefficients)), np.zeros(self.layout.size)
        self._start = _Guess(theta, modes, np.zeros((len(modes), len(theta))))
        self._highest = -np.inf
        self._sizes = np.ones(count)  # of the free numbers there, against which a step is long
        self._last: tuple[tuple, Evaluation | None] | None = None
        self._curved: tuple[tuple, NDArray, NDArray] | None = None

    @cached_property
    def nesting(self) -> Nesting:
        return Nesting(self.layout.effects)

    def frees(self, theta: NDArray) -> list[tuple]:
        """Each structure with its free numbers, which are a view of ``theta``."""
        return list(zip(self.structures, split_free(self.structures, theta), strict=True))

    def integrand(self, theta: NDArray, layout: Layout) -> Integrand:
        """For a layout of all the effects, or of some."""
        own = [pair for pair in self.frees(theta) if any(pair[0] is x for x in layout.structures)]
        loadings = layout.loadings([structure.root(free) for structure, free in own])
        priors = [x.precision(free) for x, free in own if not x.is_basis]
        prior = np.concatenate([np.empty(0), *priors])
        return Integrand(self, layout, self.etas(theta), loadings, prior)

    def peak(self, theta: NDArray) -> tuple[Integrand, Peak | None]:
        """That of all the effects together."""
        integrand = self.integrand(theta, self.layout)
        start = self._start.at(theta)
        return integrand, integrand.peak(start) or integrand.peak(0 * start)

    def _evaluated(self, theta: NDArray) -> Evaluation | None:
        nodes, is_propagated = self.rule
        if nodes > 1 and len(self.structures) > 1 and not is_propagated:
            inner = self.integrand(theta, self.nesting.inner)
            outer = self.integrand(theta, self.nesting.outer)
            return TwoLevels(self.nesting, inner, outer, nodes).evaluate(self._start.at(theta))
        integrand, peak = self.peak(theta)
        if peak is None:
            return None
        if is_propagated:
            return propagation.evaluate(integrand, peak, nodes, self.pairs)
        if nodes == 1:
            return integrals.evaluate(integrand, peak)
        points = Points(self.layout, peak.precision, Effort(nodes))
        return integrals.evaluate(integrand, peak, terms(integrand, points, peak.scores))

    def integral(self, theta: NDArray) -> Evaluation | None:
        """None if the likelihood is zero, or the rule fails there."""
        key = self.rule, theta.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = None  # which frees its memory first
            with np.errstate(all="ignore"):
                self._last = key, self._evaluated(theta)
        if (found := self._last[1]) is not None and found.value > self._highest:
            self._start = self._start._replace(theta=theta.copy(), modes=found.modes)
            self._highest = found.value
            self._sizes = np.maximum(np.abs(theta[self.common :]), 1)
        return self._last[1]

    def covariances(self, precision: Precision) -> list[NDArray]:
        """For each structure, those of each level's standard effects, given the rows."""
        parts = []
        for structure, start in zip(self.structures, self.layout.starts, strict=False):
            places = start + np.arange(structure.size).reshape(structure.shape)
            first, second = np.broadcast_arrays(places[:, :, None], places[:, None])
            parts.append(precision.covariances(first.ravel(), second.ravel()).reshape(first.shape))
        return parts

    def set_rule(self, rule: Rule) -> None:
        self.rule, self._highest = rule, -np.inf
        self.tolerance = Marginal.tolerance if self.has_exact_gradient else 1e-5

    @property
    def has_exact_gradient(self) -> bool:
        """Beyond a single factor's quadrature, it is only as exact as the nodes make it."""
        return self.rule.nodes == 1 or (len(self.structures) == 1 and not self.rule.is_propagated)

    def chained(self, theta: NDArray, gradient: Gradient, of_prior: float = 0.5) -> NDArray:
        """In the coordinates, with so many times the log-determinant of the prior added."""
        slopes = [self.bases[k].T @ gradient.by_row[k] for k in self.free]
        in_roots = [
            np.sum(layout.columns[..., own].mT @ x[..., own], axis=0)
            for layout, x in gradient.in_loadings
            for own in layout.blocks
        ]
        first = 0  # of the structure's entries in the prior
        for (structure, free), in_root in zip(self.frees(theta), in_roots, strict=True):
            steps = _TINY_DIFFERENCE * np.eye(len(free))
            change = structure.root(free + steps) - structure.root(free - steps)
            changes = np.einsum("fij,ij->f", change, in_root)
            last = first + structure.shape[1] * len(structure.level_law.links[0])
            for k in structure.of_precision:
                above, below = free + steps[k], free - steps[k]
                change = structure.precision(above) - structure.precision(below)
                changes[k] += change @ gradient.in_prior[first:last]
                change = structure.log_determinant(above) - structure.log_determinant(below)
                changes[k] += of_prior * change
            first = last
            slopes.append(changes / (2 * _TINY_DIFFERENCE))
        return np.concatenate(slopes)

    def evaluate(self, theta: NDArray) -> tuple[float, NDArray]:
        if (found := self.integral(theta)) is None:
            return -np.inf, np.zeros(len(theta))
        slopes = self.chained(theta, found.gradient)
        of_priors = sum(x.log_determinant(free) for x, free in self.frees(theta)) / 2
        added, tilt = self.correction.at(theta) if self.correction else (0.0, 0.0)
        value, slopes = found.value + of_priors + added, slopes + tilt
        return value if np.isfinite(value + slopes.sum()) else -np.inf, slopes

    def scores(self, theta: NDArray) -> NDArray:
        """By row. For independent groups, their sums over each group are its gradient."""
        found = self.integral(theta)
        assert found is not None
        parts = [self.bases[k] * found.gradient.by_row[k][:, None] for k in self.free]
        frees = iter(self.frees(theta))
        for layout, in_loadings in found.gradient.in_loadings:
            for own, (structure, free) in zip(layout.blocks, frees, strict=False):
                slopes = structure.root(np.eye(len(free)))  # as the root of groups is linear
                pairs = np.einsum("rni,rnj->nij", layout.columns[..., own], in_loadings[..., own])
                parts.append(np.einsum("nij,fij->nf", pairs, slopes))
        return np.hstack(parts)

    def _with_effects(self, theta: NDArray) -> NDArray:
        """The gradient, and then the modes of the effects."""
        gradient, found = self.evaluate(theta)[1], self.integral(theta)
        modes = np.full(self.layout.size, np.nan) if found is None else found.modes
        return np.concatenate([gradient, effects_of(self.structures, theta, modes)])

    def _beside(self, theta: NDArray, step: NDArray) -> NDArray:
        """The same a short step from the point that the guess of the modes is for."""
        guess, there = self._start, self._with_effects(theta + step)
        if (found := self.integral(theta + step)) is not None and np.all(guess.theta == theta):
            guess.learn(theta + step, found.modes)
        self._start = guess
        return there

    def _central_difference(self, theta: NDArray, direction: NDArray) -> NDArray:
        step = _SMALL_DIFFERENCE * direction
        return (self._beside(theta, step) - self._beside(theta, -step)) / (2 * _SMALL_DIFFERENCE)

    def curved(self, theta: NDArray) -> tuple[NDArray, NDArray]:
        """The information, and the slopes of the effects' modes by effect and coordinate.

        One-sided differences are too rough for a small standard deviation, which bends the
        likelihood sharply, and for any direction that the data hardly determine.
        """
        key, size = (self.rule, theta.tobytes()), len(theta)
        if self._curved is None or self._curved[0] != key:
            self._highest = -np.inf  # so that the guess is for this point
            here, axes = self._with_effects(theta), np.eye(size)
            forward = (self._beside(theta, _DIFFERENCE * x) for x in axes[: self.common])
            slopes = [(there - here) / _DIFFERENCE for there in forward]
            slopes += [self._central_difference(theta, x) for x in axes[self.common :]]
            hessian, drift = np.split(np.array(slopes).T, [size])
            information = -(hessian + hessian.T) / 2
            sizes, directions = np.linalg.eigh(np.nan_to_num(information))
            for x in directions.T[np.abs(sizes) < _WEAK * sizes[-1]]:
                error = -self._central_difference(theta, x)[:size] - information @ x
                information += np.outer(error, x) + np.outer(x, error - (error @ x) * x)
            self._curved = key, information, drift
        return self._curved[1:]

    def information(self, theta: NDArray) -> NDArray:
        return self.curved(theta)[0]

    def stride(self, step: NDArray) -> float:
        return max(super().stride(step), 3 * np.abs(step[self.common :] / self._sizes).max())
