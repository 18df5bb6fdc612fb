"""Tracing the profile likelihood of the parameters that are estimated near a limit."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, linalg, special

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.inference.inference import Inference, Profile
from pymc_xbx.ml.mixed.effects import link_slopes, on_links
from pymc_xbx.ml.mixed.search import Secants
from pymc_xbx.ml.search import Maximum
from pymc_xbx.sampling import newton
from pymc_xbx.sampling.lock import single_blas_thread
from pymc_xbx.sampling.newton import Climb

NEAR_ZERO = 0.5  # the standard error of a logarithm, so an estimate within two of zero
# The standard errors on the links, from which a parameter of each kind gets a profile.
_VAGUE = {"vanishing": NEAR_ZERO, "spread": 0.15, "cutpoint": 0.3, "width": 0.3}
_VAGUE_CUT = 1.0  # a standard error, which one value on the bound would give
_MOST_SPREAD = 3.0
_AT_LIMIT = 5.0  # the standard error of a logarithm
_SPACING, _REACH = 0.6, 3.5  # of the scores
_MOST_KNOTS, _MOST_STEPS = 20, 20
_FIRST_OFF_ZERO, _LARGEST = 1e-3, 10.0


def _may_vanish(likelihood: Likelihood) -> list[int]:
    """The predictors. A gap is left out, as the components swap where it is zero."""
    traits = likelihood.traits
    names = set(traits.vanishing).difference(traits.of_components)
    return [k for k in likelihood.free if likelihood.predictors[k].name in names]


def _is_constant(likelihood: Likelihood, k: int) -> bool:
    design = likelihood.predictors[k].design
    return design.shape[1] == 1 and bool(np.all(design == 1))


def _is_blown_up(logarithms: NDArray, slopes: NDArray, error: float) -> bool:
    """Whether normal draws raise a mean over the rows by more than this standard error would."""
    variances = np.sum(slopes**2, axis=1)
    gain = np.logaddexp.reduce(logarithms + variances / 2) - np.logaddexp.reduce(logarithms)
    return bool(gain > error**2 / 2)


def has_wild_draws(likelihood: Likelihood, inference: Inference, followed: list[int]) -> bool:
    """Whether draws take something near zero as normal: an exceedance, odds or a cutpoint's."""

    def linear(k: int) -> tuple[NDArray, NDArray]:
        predictor, places = likelihood.predictors[k], likelihood.slices[k]
        rows = slice(None, None, 1 + len(likelihood.y) // 5000)
        eta = predictor.design @ inference.centre[places] + predictor.offset
        return eta[rows], predictor.design[rows] @ inference.root[places]

    others = (k for k in _may_vanish(likelihood) if likelihood.slices[k].start not in followed)
    if any(_is_blown_up(*linear(k), NEAR_ZERO) for k in others):
        return True
    if likelihood.traits.cutpoints is None:
        return False
    (cut, of_cut), (log, of_log) = (
        linear(likelihood.place(x)) for x in likelihood.traits.cutpoints
    )
    width = np.exp(np.minimum(log, 10))
    ends = (cut, of_cut), (-cut - width, of_cut + width[:, None] * of_log)
    return any(_is_blown_up(x, slopes, _VAGUE_CUT) for x, slopes in ends)


def to_value(kind: str, link: Any) -> Any:
    """A parameter on the scale of its profile, from that of its link."""
    with np.errstate(over="ignore"):
        return 1 / np.expm1(np.exp(link)) if kind == "width" else np.exp(link)


def to_link(kind: str, value: NDArray) -> NDArray:
    with np.errstate(divide="ignore"):
        return np.log(np.log1p(1 / value)) if kind == "width" else np.log(value)


def _with_room_above(scores: NDArray, values: NDArray) -> NDArray:
    """Where few rows show a parameter, the profile's upper limit is too low.

    With no event in n rows, its 95% limit is 1.35 / n. That of Jeffreys's prior, which is flat in
    the parameter's root, is 1.92 / n. The higher of the two is taken.
    """
    roots = np.sqrt(values)
    grid = np.linspace(roots[0], roots[-1], 500)
    below = integrate.cumulative_trapezoid(np.exp(-(np.interp(grid, roots, scores) ** 2) / 2))
    with np.errstate(invalid="ignore"):
        jeffreys = special.ndtri(np.interp(roots, grid[1:], below / below[-1]))
    return np.where(scores > 0, np.clip(jeffreys, scores / 2, np.abs(scores)), scores)


@dataclass(frozen=True)
class _Tracer:
    surface: Any  # the likelihood, or the restricted one
    maximum: Maximum  # of that
    kinds: dict[int, str]

    @property
    def structures(self) -> list:
        return getattr(self.surface, "structures", [])

    def _value(self, place: int, theta: NDArray) -> float:
        links = on_links(self.structures, self.surface.to_coefficients @ theta)
        return float(to_value(self.kinds[place], links[place]))

    def _gradient(self, place: int, theta: NDArray) -> NDArray:
        """Of the parameter's link, in the coefficients."""
        return link_slopes(self.structures, self.surface.to_coefficients @ theta)[place]

    def _moved(self, place: int, theta: NDArray, value: float) -> NDArray:
        """With the parameter at a value, and the law otherwise changed as little as may be."""
        own, kind, theta = self.surface, self.kinds[place], theta.copy()
        link = float(to_link(kind, np.array(value)))
        if kind == "spread":
            first = own.slices[-1].stop
            for structure, free in own.frees(theta):
                if first <= place < (first + len(free)):
                    free[:] = structure.with_spread(free, place - first, value)
                first += len(free)
            return theta
        scales = np.diag(own.to_coefficients)  # a constant has one coordinate
        if kind != "vanishing":
            cut, width = (own.slices[own.place(name)].start for name in own.traits.cutpoints)
            lower, upper = np.cumsum(
                [scales[cut] * theta[cut], np.exp(scales[width] * theta[width])]
            )
            if kind == "cutpoint":
                theta[width] = np.log(max(upper - link, 0.05)) / scales[width]
            else:  # the cutpoint that lies farther out gives way
                middle, gap = own.etas(theta)[0].mean(), np.exp(link)
                nearer = min(middle - lower, upper - middle, gap / 2)
                is_lower_near = middle - lower < upper - middle
                theta[cut] = (middle - (nearer if is_lower_near else gap - nearer)) / scales[cut]
        theta[place] = link / scales[place]
        return theta

    def _errors(self, theta: NDArray, held: NDArray) -> NDArray:
        """Of the coefficients, at a point of a profile and with its parameter held."""
        free = linalg.null_space(held)
        information = np.nan_to_num(self.surface.information(theta))
        curvatures, axes = np.linalg.eigh(free.T @ information @ free)
        is_curved = curvatures > newton.FLAT
        root = free @ axes[:, is_curved] / np.sqrt(curvatures[is_curved])
        return np.linalg.norm(self.surface.to_coefficients @ root, axis=1)

    def _side(
        self, place: int, held: list[NDArray], step: float, climber: Callable[[Climb], Climb]
    ) -> Iterator[tuple[float, float, NDArray]]:
        """Scores, values and coordinates, from the estimate outwards."""
        theta, score, own = self.maximum.theta, 0.0, self.surface
        value, top = self._value(place, theta), own.evaluate(theta)[0]
        largest = _LARGEST * max(1.0, 10 * value * (self.kinds[place] != "vanishing"), 300 * step)
        for _ in range(_MOST_KNOTS):
            start = self._moved(place, theta, trial := max(value + step, value / 8))
            normal = self._gradient(place, start) @ own.to_coefficients
            climb = climber(Climb(np.nan, False, start, np.array([*held, normal])))
            gain = np.sqrt(2 * max((top - climb.value) * own.weight_unit, 0.0)) - score
            if gain > 2 * _SPACING:
                step = (trial - value) * max(_SPACING / gain, 0.1) ** 1.5
                continue
            step = (trial - value) * _SPACING / max(gain, _SPACING / 5)
            theta, value = climb.theta, self._value(place, climb.theta)
            if gain > 0:  # on the way to a second peak, there is none
                score += gain
                yield np.sign(step) * score, value, theta
            if score > _REACH or (step < 0 and gain < 0.02 and trial < -step) or value > largest:
                return

    def _direction(self, place: int) -> tuple[NDArray, NDArray]:
        """Its gradient, and what a score of 1 adds, given the earlier parameters of its kind."""
        root, kind = self.maximum.root, self.kinds[place]
        for other in (k for k in self.kinds if k <= place and self.kinds[k] == kind):
            gradient = self._gradient(other, self.maximum.theta)
            normal = gradient @ root
            normal = normal / size if (size := np.linalg.norm(normal)) > 0 else normal
            root = root - np.outer(direction := root @ normal, normal)
        return gradient, direction

    def profile(self, place: int) -> Profile:
        """That of a vanishing parameter has the earlier ones held, as draws follow them in turn."""
        own, kind, theta = self.surface, self.kinds[place], self.maximum.theta
        vanishing = [k for k, x in self.kinds.items() if x == "vanishing"]
        held = [own.to_coefficients[k] for k in vanishing if k < place and kind == "vanishing"]
        if self.maximum.held is not None and kind not in ("cutpoint", "width"):
            held += list(self.maximum.held)
        gradient, direction = self._direction(place)
        value, error = self._value(place, theta), gradient @ direction
        if kind == "width":
            error *= np.log1p(1 / value) * (1 + value)
        step = _SPACING * min(error, 100) * value
        is_off_limit = 0 < error < (np.inf if kind == "vanishing" else _AT_LIMIT)
        first_steps = (-step, step) if is_off_limit else (self._first_off_zero(place),)
        with single_blas_thread:
            knots = [(0.0, value, theta)]
            for first in first_steps:
                knots += self._side(place, held, first, self._climber())
        scores, values, thetas = map(np.array, zip(*sorted(knots, key=lambda x: x[0]), strict=True))
        spreads = np.ones(thetas.shape)
        if kind == "vanishing" and not self.structures:
            errors = np.array(
                [self._errors(x, np.array([*held, own.to_coefficients[place]])) for x in thetas]
            )
            spreads = np.minimum((errors + 1e-100) / (errors[scores == 0] + 1e-100), _MOST_SPREAD)
            spreads[:, vanishing] = 1  # these move on their own scale, and not on their logarithm's
        if kind != "spread":
            scores = _with_room_above(scores, values)
        points = thetas @ own.to_coefficients.T
        return Profile(scores, values, points, spreads, direction, gradient)

    def _first_off_zero(self, place: int) -> float:
        if self.kinds[place] != "spread":
            return _FIRST_OFF_ZERO
        starts = np.concatenate(
            [
                self.maximum.theta[: self.surface.slices[-1].stop],
                *(x.start(0.1) for x in self.structures),
            ]
        )
        return self._value(place, starts)

    def _climber(self) -> Callable[[Climb], Climb]:
        surface = self.surface
        surface.tolerance = 1e-3 / surface.weight_unit
        if not self.structures:
            return lambda start: newton.climb(surface, start.theta, _MOST_STEPS, start.held)
        root = self.maximum.theta_root
        secants = Secants(
            surface, np.linalg.inv(root @ root.T + 0.1 * np.eye(len(root)) * root[0].std() ** 2)
        )
        return functools.partial(secants.climb, max_iter=_MOST_STEPS)


def _kinds(likelihood: Any) -> dict[int, str]:
    """By its place among the coefficients, each parameter that can have a profile."""
    kinds = {
        likelihood.slices[k].start: "vanishing"
        for k in _may_vanish(likelihood)
        if _is_constant(likelihood, k) and likelihood.predictors[k].link == "log"
    }
    cuts = [likelihood.place(name) for name in likelihood.traits.cutpoints or ()]
    if (
        cuts
        and all(_is_constant(likelihood, k) for k in cuts)
        and likelihood.predictors[cuts[1]].link == "log"
    ):
        kinds |= {
            likelihood.slices[k].start: x for k, x in zip(cuts, ("cutpoint", "width"), strict=True)
        }
    first = likelihood.slices[-1].stop
    for structure in getattr(likelihood, "structures", ()):
        # A smooth's scale is only a means to its curve, and that of a series trades with its rho.
        if structure.is_exchangeable:
            kinds |= {first + k: "spread" for k in range(len(structure.spreads))}
        first += structure.count
    return kinds


def with_profiles(inference: Inference, surface: Any, maximum: Maximum) -> Inference:
    """Given the surface that the inference is from, and its maximum."""
    if maximum.status not in ("converged", "boundary"):
        return inference
    slopes = link_slopes(getattr(surface, "structures", []), maximum.coefficients)
    plain, robust = (np.linalg.norm(slopes @ x.root, axis=1) for x in (maximum, inference))
    kinds = _kinds(surface)
    errors = {
        k: plain[k] * (np.exp(maximum.coefficients[k]) if x == "width" else 1)
        for k, x in kinds.items()
    }
    kinds = {k: x for k, x in kinds.items() if maximum.runaway[k] or not 0 < errors[k] < _VAGUE[x]}
    ratios = robust[plain > 0] / plain[plain > 0]
    inflation = float(np.median(ratios)) if ratios.size else 1.0
    profile = functools.cache(_Tracer(surface, maximum, kinds).profile)
    return replace(inference, inflation=inflation, profiled=kinds, profile=profile)
