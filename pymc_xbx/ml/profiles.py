"""Tracing the profile likelihood of the parameters that are estimated near zero."""

import copy
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, linalg, special

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.ml.approximation import Approximation, Profile
from pymc_xbx.ml.search import Maximum
from pymc_xbx.sampling import newton

NEAR_ZERO = 0.5  # the standard error of a logarithm, so an estimate within two of zero
_VAGUE_CUT = 1.0  # a standard error, which one value on the bound would give
_MOST_SPREAD = 3.0
_SPACING, _REACH = 0.6, 3.5  # of the scores
_MOST_KNOTS, _MOST_STEPS = 20, 20
_FIRST_OFF_ZERO, _LARGEST = 1e-3, 10.0


def _may_vanish(likelihood: Likelihood) -> list[int]:
    """The predictors. A gap is left out, as the components swap where it is zero."""
    traits = likelihood.traits
    names = set(traits.vanishing).difference(traits.of_components)
    return [k for k in likelihood.free if likelihood.predictors[k].name in names]


def _is_constant(likelihood: Likelihood, k: int) -> bool:
    predictor = likelihood.predictors[k]
    return predictor.link == "log" and bool(np.all(predictor.design == 1))


def _is_blown_up(logarithms: NDArray, slopes: NDArray, covariance: NDArray, error: float) -> bool:
    """Whether normal draws raise a mean over the rows by more than this standard error would."""
    variances = np.einsum("rk,rk->r", slopes @ covariance, slopes)
    gain = np.logaddexp.reduce(logarithms + variances / 2) - np.logaddexp.reduce(logarithms)
    return bool(gain > error**2 / 2)


def has_wild_draws(likelihood: Likelihood, maximum: Maximum, approximation: Approximation) -> bool:
    """Whether something with no profile is near zero: an exceedance, some odds or a cutpoint's."""

    def linear(k: int) -> tuple[NDArray, NDArray]:
        predictor, slopes = likelihood.predictors[k], np.zeros((len(likelihood.y), size))
        slopes[:, likelihood.slices[k]] = predictor.design
        return slopes @ maximum.coefficients + predictor.offset, slopes

    size, covariance = len(maximum.coefficients), maximum.covariance
    profiled = [profile.place for profile in approximation.profiles]
    others = (k for k in _may_vanish(likelihood) if likelihood.slices[k].start not in profiled)
    if any(_is_blown_up(*linear(k), covariance, NEAR_ZERO) for k in others):
        return True
    if likelihood.traits.cutpoints is None:
        return False
    (cut, of_cut), (log, of_log) = (
        linear(likelihood.place(x)) for x in likelihood.traits.cutpoints
    )
    width = np.exp(np.minimum(log, 10))
    ends = (cut, of_cut), (-cut - width, of_cut + width[:, None] * of_log)
    return any(_is_blown_up(x, slopes, covariance, _VAGUE_CUT) for x, slopes in ends)


def _errors(likelihood: Likelihood, coefficients: NDArray, held: NDArray) -> NDArray:
    """Of the coefficients, at a point of a profile and with its parameter held."""
    theta = np.linalg.solve(likelihood.to_coefficients, coefficients)
    free = linalg.null_space(held)
    curvatures, axes = np.linalg.eigh(free.T @ np.nan_to_num(likelihood.information(theta)) @ free)
    is_curved = curvatures > newton.FLAT
    root = free @ axes[:, is_curved] / np.sqrt(curvatures[is_curved])
    return np.linalg.norm(likelihood.to_coefficients @ root, axis=1)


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
        if score > _REACH or (step < 0 and gain < 0.02) or value > _LARGEST:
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
    held: list = [] if maximum.held is None else list(maximum.held)
    profiles = []
    is_near_zero = maximum.runaway | (variances > NEAR_ZERO**2)
    constants = [k for k in _may_vanish(likelihood) if _is_constant(likelihood, k)]
    places = [x for k in constants if is_near_zero[x := likelihood.slices[k].start]]
    for k in constants:
        if (place := likelihood.slices[k].start) not in places:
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
        errors = np.array([_errors(likelihood, point, np.array(held)) for point in points])
        at_estimate = errors[scores == 0]
        spreads = np.minimum((errors + 1e-100) / (at_estimate + 1e-100), _MOST_SPREAD)
        spreads[:, places] = 1  # these move on their own scale, and not on their logarithm's
        profiles.append(Profile(place, scores, points, spreads, direction))
    ratios = np.diag(maximum.covariance)[variances > 0] / variances[variances > 0]
    inflation = float(np.sqrt(np.median(ratios))) if ratios.size else 1.0
    return Approximation(maximum.coefficients, maximum.covariance, tuple(profiles), inflation)
