"""Tracing the profile likelihood of the parameters that are estimated near zero."""

import copy
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, special

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.ml.approximation import Approximation, Profile
from pymc_xbx.ml.search import Maximum
from pymc_xbx.sampling import newton

NEAR_ZERO = 0.5  # the standard error of a logarithm, so an estimate within two of zero
_SPACING, _REACH = 0.6, 3.5  # of the scores
_MOST_KNOTS, _MOST_STEPS = 20, 20
_FIRST_OFF_ZERO = 1e-3


def _may_vanish(likelihood: Likelihood) -> list[int]:
    """The predictors. A gap is left out, as the components swap where it is zero."""
    traits = likelihood.traits
    names = set(traits.vanishing).difference(traits.of_components)
    return [k for k in likelihood.free if likelihood.predictors[k].name in names]


def _is_constant(likelihood: Likelihood, k: int) -> bool:
    predictor = likelihood.predictors[k]
    return predictor.link == "log" and bool(np.all(predictor.design == 1))


def has_vague_formula(likelihood: Likelihood, maximum: Maximum) -> bool:
    """Whether normal draws would blow up a parameter near zero that has terms, and no profile."""
    for k in _may_vanish(likelihood):
        if _is_constant(likelihood, k):
            continue
        x, places = likelihood.predictors[k].design, likelihood.slices[k]
        eta = x @ maximum.coefficients[places]
        variances = np.einsum("rk,rk->r", x @ maximum.covariance[places, places], x)
        if np.logaddexp.reduce(eta + variances / 2) - np.logaddexp.reduce(eta) > NEAR_ZERO**2 / 2:
            return True
    return False


def _side(
    likelihood: Likelihood, maximum: Maximum, place: int, held: NDArray, step: float
) -> Iterator[tuple[float, NDArray]]:
    """Scores and coefficients, from the estimate outwards. The last held direction is its own."""
    theta = np.linalg.solve(likelihood.to_coefficients, maximum.coefficients)
    value, score = np.exp(maximum.coefficients[place]), 0.0
    for _ in range(_MOST_KNOTS):
        trial = max(value + step, value / 8)
        start = theta + held[-1] * (np.log(trial) - likelihood.to_coefficients[place] @ theta)
        climb = newton.climb(likelihood, start, _MOST_STEPS, held)
        loss = max(maximum.llf - climb.value * likelihood.weight_unit, 0.0)
        gain = np.sqrt(2 * loss) - score
        if gain > 2 * _SPACING:
            step = (trial - value) * max(_SPACING / gain, 0.1) ** 1.5
            continue
        step = (trial - value) * _SPACING / max(gain, _SPACING / 5)
        theta, value = climb.theta, trial
        if gain > 0:  # on the way to a second peak, there is none
            score += gain
            yield np.sign(step) * score, likelihood.to_coefficients @ theta
        if score > _REACH or (step < 0 and gain < 0.02) or value > 1e4:
            return


def _with_room_above(scores: NDArray, logarithms: NDArray) -> NDArray:
    """Where few rows show a parameter, the profile's upper limit is too low.

    With no event in n rows, its 95% limit is 1.35 / n. That of Jeffreys's prior, which is flat in
    the parameter's root, is 1.92 / n. The higher of the two is taken.
    """
    roots = np.exp(logarithms / 2)
    grid = np.linspace(roots[0], roots[-1], 500)
    below = integrate.cumulative_trapezoid(np.exp(-(np.interp(grid, roots, scores) ** 2) / 2))
    jeffreys = special.ndtri(np.interp(roots, grid[1:], below / below[-1]))
    return np.where(scores > 0, np.clip(jeffreys, scores / 2, np.abs(scores)), scores)


def approximation(likelihood: Likelihood, maximum: Maximum) -> Approximation:
    if maximum.plain_covariance is None or maximum.status == "separation":
        return Approximation(maximum.coefficients, maximum.covariance)
    likelihood, left = copy.copy(likelihood), maximum.plain_covariance
    likelihood.tolerance = 1e-3 / likelihood.weight_unit
    variances = np.diag(left)
    held: list = [] if maximum.held is None else [maximum.held]
    profiles = []
    for k in (k for k in _may_vanish(likelihood) if _is_constant(likelihood, k)):
        place = likelihood.slices[k].start
        if not (maximum.runaway[place] or variances[place] > NEAR_ZERO**2):
            continue
        held.append(likelihood.level(likelihood.predictors[k].name))
        error = np.sqrt(max(left[place, place], 0))
        direction = left[place] / error if error else np.zeros(len(left))
        left = left - np.outer(direction, direction)
        step = _SPACING * error * np.exp(maximum.coefficients[place])
        knots = [(0.0, maximum.coefficients)]
        for first in (-step, step) if error else (_FIRST_OFF_ZERO,):
            knots += _side(likelihood, maximum, place, np.array(held), first)
        knots.sort(key=lambda knot: knot[0])
        scores, points = (np.array(x) for x in zip(*knots, strict=True))
        scores = _with_room_above(scores, points[:, place])
        profiles.append(Profile(place, scores, points, direction))
    ratios = np.diag(maximum.covariance)[variances > 0] / variances[variances > 0]
    inflation = float(np.sqrt(np.median(ratios))) if ratios.size else 1.0
    return Approximation(maximum.coefficients, maximum.covariance, tuple(profiles), inflation)
