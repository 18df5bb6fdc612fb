"""The search for the maximum of a mixed model, with a rule that is fine enough there."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.design.model import Design
from pymc_xbx.design.population import triangular_root
from pymc_xbx.design.starts import mixture_starts, plain_starts
from pymc_xbx.latent.effect import split_effects
from pymc_xbx.latent.marginal import Marginal, Rule
from pymc_xbx.latent.structures import Groups
from pymc_xbx.ml import search
from pymc_xbx.ml.mixed import rules
from pymc_xbx.ml.mixed.correction import correction_at, unmended_error
from pymc_xbx.numerics.bounds import UNIT
from pymc_xbx.sampling import newton
from pymc_xbx.sampling.newton import FLAT, Climb

_EM_STEPS = 3
_SUSPECT_CUT, _INFINITE_CUT = 9.0, 20.0
_SETBACK, _MOST_SETBACKS = 1e-3, 20  # a fall of the log-likelihood; how many one climb may have
_MOST_RULES = 3  # after which propagation, or a climb that stalls, is given up
_CORRECTING_STEPS = 10
_ASTRAY = 4.0  # a change of the logarithm of the scatter
_FRESH = 15  # steps between true curvatures
_FIRST_SPREAD, _SOME_SPREAD, _OFF_ZERO = 0.4, 0.2, 0.01


class Secants:
    """A `newton.Surface` that updates its curvature by BFGS, as the true one is dear."""

    def __init__(self, marginal: Any, curvature: NDArray | None = None) -> None:
        """For a marginal likelihood or a restricted one, perhaps with a curvature to start from."""
        self.marginal, self.tolerance = marginal, marginal.tolerance
        self.stride, self._highest, self._setbacks = marginal.stride, -np.inf, 0
        self.age, self._gradient = _FRESH, np.empty(0)
        self.before: tuple[NDArray, NDArray] | None = None
        if curvature is not None:
            self._restart(curvature)

    def _restart(self, curvature: NDArray) -> None:
        sizes, axes = np.linalg.eigh(np.nan_to_num(curvature))
        least = max(1e-9, 1e-14 * np.abs(sizes).max())
        self.curvature, self.age = (axes * np.maximum(np.abs(sizes), least)) @ axes.T, 0
        self._bfgs = optimize.BFGS(init_scale=(self.curvature + self.curvature.T) / 2)
        self._bfgs.initialize(len(curvature), "hess")

    def evaluate(self, theta: NDArray) -> tuple[float, NDArray]:
        value, self._gradient = self.marginal.evaluate(theta)
        self._highest = max(self._highest, value)
        self._setbacks += value < self._highest - _SETBACK
        return value, self._gradient

    def is_lost(self, theta: NDArray) -> bool:
        """Where its nodes are too few, a rule's gradient leads downhill."""
        has_stalled = self._setbacks > _MOST_SETBACKS and not self.marginal.has_exact_gradient
        return has_stalled or bool(self.marginal.is_lost(theta))

    def information(self, theta: NDArray) -> NDArray:
        """It is asked for at the point that was evaluated last."""
        if self.before is not None:
            step, change = theta - self.before[0], self.before[1] - self._gradient
            self.age += 1
            if step @ change > 0:
                self._bfgs.update(step, change)
                self.curvature = self._bfgs.get_matrix()
            else:
                self.age += _FRESH // 3
        if self.age >= _FRESH:
            self._restart(self.marginal.information(theta))
        self.before = theta, self._gradient
        return self.curvature

    def climb(self, start: Climb, max_iter: int) -> Climb:
        self.before, self.tolerance = None, self.marginal.tolerance
        self._highest, self._setbacks = -np.inf, 0
        return newton.climb(self, start.theta, max_iter, start.held)

    def finish(self, climb: Climb, max_iter: int) -> Climb:
        """Until the true curvature agrees that this is a maximum."""
        for _ in range(0 if self.marginal.is_lost(climb.theta) else 3):
            value, gradient = self.marginal.evaluate(climb.theta)
            information = self.marginal.information(climb.theta)
            if not np.isfinite(value + information.sum()):
                break
            sizes, axes = np.linalg.eigh(climb.free.T @ information @ climb.free)
            gain = np.sum((gradient @ climb.free @ axes) ** 2 / np.maximum(np.abs(sizes), FLAT))
            if sizes[0] < -100 * FLAT:  # a variance of zero has no slope, even in a valley
                climb = climb._replace(theta=climb.theta + _SOME_SPREAD * climb.free @ axes[:, 0])
            elif gain < 100 * self.tolerance:
                return climb._replace(value=value, arrived=True)
            self.age = _FRESH
            climb = self.climb(climb, max_iter)
        return climb._replace(arrived=False)


def _with_spread_of_modes(marginal: Marginal, theta: NDArray) -> NDArray:
    """A step of EM. Far from its peak, the likelihood of a small variance is not concave."""
    if (peak := marginal.peak(theta)[1]) is None:
        return theta
    theta, moments = theta.copy(), marginal.covariances(peak.precision)
    parts = marginal.frees(theta), split_effects(marginal.structures, peak.scores), moments
    for (structure, free), scores, covariances in zip(*parts, strict=True):
        if isinstance(structure, Groups):
            moment = (scores.T @ scores / len(scores) + covariances.mean(axis=0)) * structure.joined
            free[:] = structure.free_of(structure.root(free) @ triangular_root(moment))
        for k in structure.spreads if structure.is_basis else ():  # by MacKay's quicker rule
            own = np.diag(structure.root(np.where(np.arange(len(free)) == k, 0, free))) == 0
            freedom = np.sum(1 - np.diag(covariances[0])[own])
            free[k] *= np.sqrt(np.clip(np.sum(scores[0, own] ** 2) / max(freedom, 1e-9), 0.2, 25))
    return theta


def _start(conditional: Likelihood, marginal: Marginal, design: Design, max_iter: int) -> Climb:
    """From a rough fit with no group effects."""
    if design.family.components > 1:
        splits = mixture_starts(design, design.observed.counted)
        rough = search.best_mixture(conditional, splits, max_iter)[0]
    else:
        estimated = [conditional.predictors[k].name for k in conditional.free]
        starts = plain_starts(
            conditional.y, design.family.bounds or UNIT, conditional.traits, estimated
        )
        climbs = (newton.climb(conditional, conditional.coordinates(x), 3) for x in starts)
        rough = max(climbs, key=lambda climb: climb.value)
    spread = _FIRST_SPREAD / design.family.components
    entries = [structure.start(spread) for structure in marginal.structures]
    theta = np.concatenate([rough.theta, *entries])
    for _ in range(_EM_STEPS):
        theta = _with_spread_of_modes(marginal, theta)
    return search.without_empty_masses(marginal, design.family, Climb(-np.inf, False, theta))


def _off_zero(marginal: Marginal, climb: Climb) -> Climb:
    """Bring back a parameter that has run to zero, if the likelihood now rises with it."""
    theta, gradient = climb.theta, marginal.evaluate(climb.theta)[1]
    for k in marginal.free:
        name, top = marginal.predictors[k].name, marginal.etas(theta)[k].max()
        level = marginal.level(name) if name in marginal.traits.vanishing else None
        if level is not None and top < np.log(_OFF_ZERO) - 5 and gradient @ level > 0:
            theta = theta + level * (np.log(_OFF_ZERO) - top)
    return climb._replace(theta=theta)


def without_masses(secants: Secants, climb: Climb, max_iter: int) -> Climb:
    """A search stalls long before a cutpoint is at infinity, so a far one is tried there."""
    for side in range(2):
        reaches = search.cutpoint_reaches(secants.marginal, climb)
        is_far = [climb.held is not None and reach > _INFINITE_CUT for reach in reaches]
        if reaches[side] > _SUSPECT_CUT and not is_far[side]:
            is_far[side] = True
            start = search.with_far_cutpoints(secants.marginal, climb, *is_far)
            assert start is not None
            secants.age = _FRESH
            if (far := secants.climb(start, max_iter)).value > climb.value - 1e-5:
                climb = far
    return climb


def _refined(
    secants: Secants, choice: rules.Choice, design: Design, climb: Climb, max_iter: int
) -> tuple[Climb, float | None]:
    """Under the best rule at that point, and then under any better one. With the last's error."""
    marginal, tried = choice.marginal, set[Rule]()
    if design.family.components == 1 and marginal.is_lost(climb.theta):
        # The rule is then for the restricted likelihood.
        rule, error = choice.best(search.rough_start(marginal, design.family).theta, Rule(1))
        marginal.set_rule(rule)
        return climb._replace(arrived=False), error
    can_compare = climb.arrived and choice.has_propagation and not choice.has_quadrature
    is_near = can_compare and choice.is_laplace_near(climb.theta, secants.curvature)
    rule, error = (Rule(1), rules.TOLERANCE) if is_near else choice.best(climb.theta, Rule(1))
    while rule not in tried and not (rule.is_propagated and len(tried) > _MOST_RULES):
        tried.add(rule)
        marginal.set_rule(rule)
        climb = secants.climb(_off_zero(marginal, climb), max_iter)
        climb = without_masses(secants, climb, max_iter)
        secants.age = min(secants.age, _FRESH // 3)
        if not (is_near or marginal.is_lost(climb.theta)):
            # Two rules can agree by chance in their values, while the gradient is still too rough.
            has_stalled = not (climb.arrived or marginal.has_exact_gradient)
            least = choice.finer(rule) if has_stalled and len(tried) <= _MOST_RULES else rule
            rule, error = choice.best(climb.theta, least)
    marginal.set_rule(rule)
    is_settled = climb.arrived and rule in tried and (error or 0) < rules.NOTABLE_ERROR
    if rule.is_propagated and not is_settled:
        return climb._replace(arrived=False), error
    return secants.finish(climb, max_iter), error


def _corrected(choice: rules.Choice, climb: Climb, max_iter: int) -> Climb:
    """From the maximum of a rule, to that of the rule with its correction."""
    marginal = choice.marginal
    information = marginal.information(climb.theta)
    marginal.correction = correction = correction_at(choice, climb, marginal.rule, information)
    if correction is None:
        return climb
    if correction.slopes.any():
        secants, steps = Secants(marginal, information), min(max_iter, _CORRECTING_STEPS)
        moved = secants.climb(climb, steps)
        if moved.arrived and (moved := secants.finish(moved, steps)).arrived:
            return moved
        # It slid along a ridge, far from where those slopes hold.
        marginal.correction = correction._replace(slopes=0 * correction.slopes)
    return climb._replace(value=climb.value + correction.value)


def _is_poor_start(choice: rules.Choice, start: Climb, rough: Climb) -> bool:
    """With few rows for each effect, Laplace's ``rough`` maximum can leave the law no scatter."""
    marginal = choice.marginal
    if not choice.has_propagation:
        return False
    if marginal.is_lost(rough.theta):
        return choice.best(start.theta, Rule(1))[0].is_propagated
    before, after = (marginal.etas(x.theta)[marginal.place_of_scatter] for x in (start, rough))
    return not rough.arrived or np.abs(after - before).max() > _ASTRAY


def maximise(
    marginal: Marginal, design: Design, nodes: int | None, max_iter: int
) -> tuple[search.Maximum, float | None]:
    """With the error of the rule that the marginal is left with, if that was checked."""
    secants, choice = Secants(marginal), rules.Choice(marginal, nodes, design.family.components)
    start = _start(marginal.conditional, marginal, design, max_iter)
    rough = secants.climb(start, min(max_iter, 40) if choice.can_refine else max_iter)
    for structure, free in marginal.frees(rough.theta) if choice.can_refine else ():
        # Laplace's approximation understates variances, and a search would not leave one of zero.
        free[[k for k in structure.spreads if abs(free[k]) < _OFF_ZERO]] = _SOME_SPREAD
    is_poor = _is_poor_start(choice, start, rough)
    secants.age = _FRESH if is_poor else min(secants.age, _FRESH // 3)
    first = start if is_poor else rough
    climb, error = _refined(secants, choice, design, first, max_iter)
    if marginal.rule.is_propagated and not climb.arrived:  # as for a law with hardly any scatter
        choice.has_propagation = False
        climb, error = _refined(Secants(marginal), choice, design, first, max_iter)
        error = max(error or 0, choice.shortfall)
    if choice.has_propagation and climb.arrived and not marginal.is_lost(climb.theta):
        error = max(error or 0, unmended_error(choice, climb.theta, marginal.rule))
        climb = _corrected(choice, climb, max_iter)
    if name := marginal.collapsed(marginal.etas(climb.theta)):
        maximum = search.assessed(marginal, climb._replace(arrived=False))
        return replace(maximum, flaw=search.SHARP_EDGE.format(name), is_flawed=True), error
    return search.assessed(marginal, climb), error
