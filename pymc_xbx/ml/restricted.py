"""The restricted likelihood, which allows for the fitting of the mean's coefficients.

It takes half the log-determinant of their information from the log-likelihood. That information is
the one of a *working* model: a weighted linear model, whose weights are the rows' curvatures at a
first estimate, and follow the precision from there. For a normal law the result is REML.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from pymc_xbx.design.likelihood import Likelihood, inverse_link
from pymc_xbx.design.roots import inverse_roots
from pymc_xbx.inference.freedom import Freedom
from pymc_xbx.inference.inference import Inference
from pymc_xbx.inference.laws import HypothesisTest, f_test
from pymc_xbx.latent.integrals import Gradient
from pymc_xbx.latent.integrand import local_at
from pymc_xbx.latent.marginal import Marginal
from pymc_xbx.latent.precision import Precision
from pymc_xbx.latent.structures import Dependent
from pymc_xbx.ml import search
from pymc_xbx.ml.mixed.search import Secants, without_masses
from pymc_xbx.ml.search import Maximum
from pymc_xbx.sampling import newton
from pymc_xbx.sampling.newton import FLAT, Climb

_LEAST_WEIGHT, _LEAST_ELASTICITY = 0.05, 0.3
_DIFFERENCE, _MOST_STEPS = 1e-3, 50
_NEARLY_ONE = 0.999
_NEAR = 0.02  # a move on the scale of a link, which leaves the shape of the information as it was
_MOST_WORK = 2e9  # the products for Satterthwaite's approximation in a model with no effects


class Fitted(NamedTuple):
    """A predictor's columns, less what the effects can explain of them."""

    weights: NDArray
    residuals: NDArray
    regression: NDArray  # by effect and column
    information: NDArray


def absorbed(
    marginal: Marginal, theta: NDArray, place: int, weights: NDArray
) -> tuple[Fitted, Precision]:
    """For a predictor with effects, and with the precision of those under these weights."""
    layout, columns = marginal.layout, marginal.bases[place]
    integrand, weighted = marginal.integrand(theta, layout), weights[:, None] * columns
    loadings = integrand.loadings[layout.random == place]
    curvature = layout.curvature(loadings, weights[None, None], integrand.prior)
    precision, ((values,), (bases,)) = Precision(layout.sparsity, curvature), layout.parts(loadings)
    indexed = layout.pattern.matrix(values)
    regression = precision.solve(np.vstack([indexed.T @ weighted, bases.T @ weighted]))
    residuals = (
        columns - indexed @ regression[: layout.indexed] - bases @ regression[layout.indexed :]
    )
    information = weighted.T @ residuals
    return Fitted(weights, residuals, regression, (information + information.T) / 2), precision


class Working:
    def __init__(self, likelihood: Likelihood, theta: NDArray) -> None:
        self.likelihood, self.columns, etas = (
            likelihood,
            likelihood.bases[0],
            likelihood.etas(theta),
        )
        self.marginal = likelihood if isinstance(likelihood, Marginal) else None
        if self.marginal and (found := self.marginal.integral(theta)):
            integrand = self.marginal.integrand(theta, self.marginal.layout)
            etas = integrand.moved(integrand.shifts(found.modes))
        local, self.place = local_at(likelihood, etas, np.array([0])), likelihood.place_of_scatter
        each = np.nan_to_num(local.curvatures[0, 0]) / likelihood.weights
        least = 0 if likelihood.is_normal else _LEAST_WEIGHT * np.median(np.abs(each))
        self.weights = np.maximum(each, least) * likelihood.weights
        (self.first, slopes), self.elasticity = self._log_precision(theta), 1.0
        if not likelihood.is_normal:  # an exceedance or a bound takes a part of the scatter
            fitted = self.fitted(theta)
            variances = np.sum((fitted.residuals @ inverse_roots(fitted.information)) ** 2, axis=1)
            followed = variances @ np.nan_to_num(-local.thirds[self.place, 0, 0] / slopes)
            self.elasticity = np.clip(followed / (variances @ self.weights), _LEAST_ELASTICITY, 1)

    def _log_precision(self, theta: NDArray) -> tuple[NDArray, NDArray]:
        """In each row, minus the log-variance but for a constant; and its slope in the link."""
        own, k = self.likelihood, self.place
        eta = own.bases[k] @ theta[own.slices[k]] + own.predictors[k].offset
        value, slope = inverse_link(own.predictors[k].link, eta)
        if own.traits.deviation:
            return -2 * np.log(value), -2 * slope / value
        return np.log1p(value), slope / (1 + value)

    def fitted(self, theta: NDArray) -> Fitted:
        change = self._log_precision(theta)[0] - self.first
        weights = self.weights * np.exp(self.elasticity * change)
        if self.marginal and 0 in self.marginal.layout.random:
            return absorbed(self.marginal, theta, 0, weights)[0]
        size = self.columns.shape[1]
        information = (
            self.columns.T * weights @ self.columns + self.likelihood.penalty[:size, :size]
        )
        return Fitted(weights, self.columns, np.empty(0), information)

    def correction(self, theta: NDArray) -> tuple[float, NDArray]:
        """Minus half the log-determinant of the information, and its gradient."""
        own, (weights, residuals, regression, information) = self.likelihood, self.fitted(theta)
        root, gradient = inverse_roots(information), np.zeros(len(theta))
        residuals = residuals @ root
        if self.marginal and regression.size:
            layout, regression = self.marginal.layout, regression @ root
            of_indexed, of_bases = np.split(regression, [layout.indexed])
            indexed = np.einsum("np,nkp->nk", residuals, of_indexed[layout.places])
            in_loadings = np.zeros(layout.columns.shape)
            in_loadings[0] = weights[:, None] * np.hstack([indexed, residuals @ of_bases.T])
            in_prior = -np.einsum("ep,ep->e", *regression[layout.links]) / 2
            by_row = np.zeros((len(own.predictors), len(weights)))
            parts = Gradient(by_row, [(layout, in_loadings)], in_prior)
            gradient = self.marginal.chained(theta, parts, of_prior=0)
        leverages, k = weights * np.sum(residuals**2, axis=1), self.place
        slopes = self.elasticity * self._log_precision(theta)[1]
        gradient[own.slices[k]] -= own.bases[k].T @ (leverages * slopes) / 2
        return float(np.log(np.diag(root)).sum()), gradient


class Restricted:
    """A `newton.Surface`, which is in all else the likelihood that it wraps.

    The restricted likelihood pulls an exceedance towards zero, so in a small sample its logarithm
    gets a ``push``.
    """

    def __init__(self, likelihood: Likelihood, theta: NDArray, needs_level: bool) -> None:
        self.likelihood, self.working = likelihood, Working(likelihood, theta)
        self.push, self.needs_level = push_of(likelihood), needs_level
        self.tolerance = (1e-9 if likelihood.is_normal else 1e-4) / likelihood.weight_unit
        scatter = likelihood.slices[self.working.place]
        # The coordinates that the information depends on.
        self.spreads = np.r_[scatter.start : scatter.stop, likelihood.slices[-1].stop : len(theta)]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.likelihood, name)

    def has_lost_level(self, theta: NDArray) -> bool:
        """This surface is blind to the level of a series or a map.

        So its correlation may run to 1, which would leave the intercept with an endless error.
        """
        marginal = self.working.marginal
        frees = marginal.frees(theta) if marginal and self.needs_level else []
        return any(isinstance(x, Dependent) and x.rho(free) > _NEARLY_ONE for x, free in frees)

    def is_lost(self, theta: NDArray) -> bool:
        return self.likelihood.is_lost(theta) or self.has_lost_level(theta)

    def evaluate(self, theta: NDArray) -> tuple[float, NDArray]:
        own = self.likelihood
        value, gradient = own.evaluate(theta)
        if not np.isfinite(value):
            return value, gradient
        with np.errstate(all="ignore"):
            added, slopes = self.working.correction(theta)
        if self.push:
            k = own.place(str(own.traits.exceedance))
            eta = own.etas(theta)[k]
            added += self.push * special.log_expit(eta).mean()
            slopes[own.slices[k]] += self.push * own.bases[k].T @ special.expit(-eta) / len(eta)
        if not np.isfinite(added + slopes.sum()):
            return -np.inf, gradient
        return value + added / own.weight_unit, gradient + slopes / own.weight_unit

    def information(self, theta: NDArray) -> NDArray:
        return self.with_correction(self.likelihood.information(theta), theta)

    def with_correction(self, information: NDArray, theta: NDArray) -> NDArray:
        """Without effects the correction is all but straight."""
        added = np.zeros_like(information)
        for k in self.spreads if self.working.marginal else ():
            step = _DIFFERENCE * np.eye(len(theta))[k]
            below, above = (self.working.correction(x)[1] for x in (theta - step, theta + step))
            added[k] += (below - above) / (2 * _DIFFERENCE)
        return information + (added + added.T) / 2

    def freedom(self, theta: NDArray, information: NDArray, root: NDArray) -> Freedom:
        """The spreads' errors are taken with the law's other parameters known."""
        own, size = self.likelihood, self.working.columns.shape[1]
        most, count = max(own.sample_size - size, 1), len(self.spreads)
        scatter = own.slices[self.working.place]
        is_beta = own.traits.exceedance is None and not own.traits.deviation
        is_logged = own.predictors[self.working.place].link == "log"
        if is_beta and is_logged and scatter.stop - scatter.start == 1:
            # Its values on a bound say nothing of the precision, whose error tells how many do.
            variance = np.sum((own.bases[self.working.place][0] @ root[scatter]) ** 2)
            most = float(np.clip(2 / max(variance, 1e-300), 1, most))
        if not self.working.marginal and (count < 2 or count * size**2 * len(own.y) > _MOST_WORK):
            return Freedom(most, size)
        kept = np.r_[:size, self.spreads]
        sizes, axes = np.linalg.eigh(information[np.ix_(kept, kept)] * own.weight_unit)
        errors = axes[size:, sizes > FLAT] / np.sqrt(sizes[sizes > FLAT])
        whitening, changes = inverse_roots(self.working.fitted(theta).information), []
        for k in self.spreads:
            step = _DIFFERENCE / 10 * np.eye(len(theta))[k]
            below, above = (
                self.working.fitted(x).information for x in (theta - step, theta + step)
            )
            changes.append(whitening.T @ (above - below) @ whitening / (_DIFFERENCE / 5))
        combined = np.einsum("kj,kpq->jpq", np.transpose(np.linalg.qr(errors.T, mode="r")), changes)
        return Freedom.of(most, combined, root[:size], whitening)


def push_of(likelihood: Likelihood) -> float:
    """It is 1, as under a Gamma(2) prior, if there are three rows for each coefficient."""
    name = likelihood.traits.exceedance
    push = 3 * likelihood.bases[0].shape[1] / likelihood.sample_size
    is_estimated = name is not None and likelihood.place(name) in likelihood.free
    return (
        min(push, 1.0) if is_estimated and push > 0.1 and not likelihood.traits.collapsing else 0.0
    )


class Restriction(NamedTuple):
    surface: Restricted
    maximum: Maximum  # with the log-likelihood itself
    information: NDArray
    curved_at: NDArray  # where the likelihood's own information was worked out

    @property
    def llf(self) -> float:
        """The restricted one, with the constants of lme4."""
        own, size = self.surface.likelihood, self.surface.working.columns.shape[1]
        volume = np.linalg.slogdet(own.to_coefficients[:size, :size])[1]
        constant = size * np.log(2 * np.pi / own.weight_unit) / 2
        correction = self.surface.working.correction(self.maximum.theta)[0]
        return float(self.maximum.llf + correction + volume + constant)

    def inference(self, estimate: NDArray) -> Inference:
        own, theta, root = self.surface.likelihood, self.maximum.theta, self.maximum.theta_root
        size = self.surface.working.columns.shape[1]
        information = self.surface.working.fitted(theta).information * own.weight_unit
        if own.is_normal:  # its coefficients are independent of its variances
            root = linalg.block_diag(inverse_roots(information), root[size:])
        widening = own.level(own.predictors[own.place_of_scatter].name)
        if widening is not None:
            widening = (
                np.log(2) * (0.5 if own.traits.deviation else -1) * own.to_coefficients @ widening
            )
        return Inference(
            estimate,
            self.maximum.coefficients,
            self.maximum.root_of(own.to_coefficients @ root),
            self.surface.freedom(theta, self.information, root),
            own.is_normal,
            widening,
            self._scaling(root, information),
        )

    def _scaling(self, root: NDArray, information: NDArray) -> NDArray:
        """The slopes of the common factor by which the other parameters move the mean's slopes.

        It fades out where a coefficient has over ten rows, as it then decides no test.
        """
        own, size = self.surface.likelihood, len(information)
        slopes, level = self.maximum.theta[:size], own.level(own.predictors[0].name)
        if level is not None:
            pull = information @ level[:size]
            slopes = slopes - level[:size] * (pull @ slopes) / (pull @ level[:size])
        of_others = root[:size] @ np.linalg.pinv(root[size:], 1e-9) @ root[size:]
        scaling = slopes @ information @ of_others / (slopes @ information @ slopes + size)
        return np.asarray(scaling * min(10 * size / own.sample_size, 1))

    def deviance_test(self, matrix: NDArray, max_iter: int) -> HypothesisTest:
        """That some combinations of the mean's coefficients are zero, with the others known.

        For a normal law it is Wald's test. Unlike that, it holds where coefficients run off.
        """
        own, found = self.surface.likelihood, self.maximum
        size, held = own.bases[0].shape[1], matrix @ own.to_coefficients
        start = found.theta.copy()
        start[:size] -= (found.flat @ (found.flat.T @ start))[:size]
        start -= np.linalg.pinv(held) @ held @ start
        climb = newton.climb(own, start, max_iter, np.vstack([held, np.eye(len(start))[size:]]))
        inference = self.inference(found.coefficients)
        df = inference.freedom(held @ found.theta_root)
        deviance = max(2 * (found.llf - climb.value * own.weight_unit), 0)
        return f_test(deviance, len(matrix), float(np.median(df)))


def _has_moved(likelihood: Likelihood, first: NDArray, second: NDArray) -> bool:
    scatter, common = likelihood.slices[likelihood.place_of_scatter], likelihood.slices[-1].stop
    step = np.zeros(len(first))
    step[scatter] = (second - first)[scatter]
    is_far = np.abs(second - first)[common:] > _NEAR * np.maximum(np.abs(first[common:]), 0.2)
    return bool(likelihood.stride(step) > _NEAR or is_far.any())


def _climbed(
    surface: Restricted, start: Climb, curvature: NDArray | None, max_iter: int
) -> tuple[Climb, NDArray, NDArray]:
    """With the information at its end, and the point that this is from.

    A mixed model's ``curvature`` may be guessed at the start. If that is
    the maximum of the likelihood, whose value is given as NaN, the guess is exact.
    """
    own = surface.likelihood
    if not isinstance(own, Marginal):
        climb = newton.climb(surface, start.theta, min(max_iter, _MOST_STEPS), start.held)
        climb = search.without_lower_mass(cast(Likelihood, surface), climb, max_iter)
        return climb, surface.information(climb.theta), climb.theta
    own.set_rule(own.rule)
    secants = Secants(surface, curvature)
    climb = secants.climb(start, min(max_iter, _MOST_STEPS))
    if climb.held is None or not climb.arrived:
        climb = without_masses(secants, climb, max_iter)
    if (
        own.is_normal
        or curvature is None
        or not np.isnan(start.value)
        or _has_moved(own, start.theta, climb.theta)
    ):
        climb = secants.finish(climb, max_iter)
        return climb, surface.information(climb.theta), climb.theta
    before, after = (
        inverse_roots(surface.working.fitted(x).information) for x in (start.theta, climb.theta)
    )
    scaling = linalg.block_diag(before @ np.linalg.inv(after), np.eye(len(curvature) - len(after)))
    return climb, surface.with_correction(scaling.T @ curvature @ scaling, climb.theta), start.theta


def restrict(
    likelihood: Likelihood,
    maximum: Maximum,
    rough: Climb | None,
    is_improper: bool,
    max_iter: int,
    needs_level: bool = False,
) -> Restriction | None:
    """From the maximum, or from a ``rough`` start if that is a poor guide. None if it fails."""
    start, curvature = Climb(np.nan, False, maximum.theta.copy(), maximum.held), None
    is_at_zero = push_of(likelihood) and maximum.runaway.any()
    if rough is not None and (is_improper or is_at_zero or likelihood.has_run_off(start.theta)):
        start = rough
    elif isinstance(likelihood, Marginal):
        curvature = likelihood.information(maximum.theta)
        for structure, free in likelihood.frees(start.theta):  # a search would not leave a zero
            if zeros := [k for k in structure.spreads if abs(free[k]) < 0.01]:
                free[zeros], curvature = 0.2, None
    if start is rough or push_of(
        likelihood
    ):  # the weights of the working model need a fair estimate
        surface = Restricted(likelihood, start.theta, needs_level)
        surface.tolerance = 1e-2 / likelihood.weight_unit
        climber = Secants(surface, curvature) if isinstance(likelihood, Marginal) else None
        start = (
            climber.climb(start, max_iter)
            if climber
            else newton.climb(surface, start.theta, max_iter, start.held)
        )
        curvature = climber.curvature if climber and start.steps else None
    surface = Restricted(likelihood, start.theta, needs_level)
    climb, information, curved_at = _climbed(surface, start, curvature, max_iter)
    if not climb.arrived or surface.has_lost_level(climb.theta):
        return None
    llf = likelihood.evaluate(climb.theta)[0] * likelihood.weight_unit
    found = replace(search.assessed(likelihood, climb, information), llf=llf)
    return Restriction(surface, found, information, curved_at)
