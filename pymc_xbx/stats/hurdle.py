"""Laws in three parts: a mass at each bound, and a beta variable between them."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from pymc_xbx.numerics.bounds import UNIT, Bounds, interior
from pymc_xbx.numerics.kernels import Kernel, Scores, log_cell, log_density
from pymc_xbx.stats import rounded
from pymc_xbx.stats.extended import XB
from pymc_xbx.stats.law import NONNEGATIVE, POSITIVE, PROBABILITY, REAL, Law, beyond_bounds


class _ThreeParts(Law):
    """The parameters are ``mu``, ``phi``, and two that give the parts their probabilities."""

    @abstractmethod
    def _log_parts(self, *params: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The log-probabilities of the lower bound, the interior and the upper bound."""

    @abstractmethod
    def _part_slopes(self, *params: NDArray) -> list[tuple[Any, Any, Any]]:
        """For each parameter, the derivatives of those three."""

    def _joined(self, at_lower: NDArray, beta: list, at_upper: NDArray, params: tuple) -> tuple:
        """The log-probability and score of some bounds, and of a value or a cell of the beta."""
        with np.errstate(all="ignore"):
            lower, inside, upper = self._log_parts(*params)
            logs = (
                np.where(at_lower, lower, -np.inf),
                inside + beta[0],
                np.where(at_upper, upper, -np.inf),
            )
            value = functools.reduce(np.logaddexp, logs)
            shares, score = [np.exp(x - value) for x in logs], []
            for (a, b, c), own in zip(self._part_slopes(*params), [*beta[1:], 0, 0], strict=True):
                terms = zip(shares, (a, b + own, c), strict=True)
                score.append(sum(np.where(share > 0, share * x, 0.0) for share, x in terms))
        return value, *score

    def _score(self, x: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        is_mass = (x == 0) | (x == 1)
        inner = np.where(is_mass, 0.5, x)  # any value that has a curve
        value, d_mu, d_phi, _ = Scores(False, 1).with_gradient(inner, 0.0, *params[:2], 0.0)
        value = np.where(is_mass, -np.inf, value)
        return self._joined(x == 0, [value, d_mu, d_phi], x == 1, params)

    def _cell_score(self, low: NDArray, high: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        beta = [*Scores(True, 1).with_gradient(low, high, *params[:2], 0.0)[:3]]
        return self._joined((low < 0) & (high > low), beta, (high > 1) & (high > low), params)

    def _logcell(self, low: Any, high: Any, *params: NDArray) -> NDArray:
        lower, inside, upper = self._log_parts(*params)
        at_lower, at_upper = (
            x & np.greater(high, low) for x in (np.less(low, 0), np.greater(high, 1))
        )
        masses = np.logaddexp(
            np.where(at_lower, lower, -np.inf), np.where(at_upper, upper, -np.inf)
        )
        return np.logaddexp(masses, inside + log_cell(1, low, high, *params[:2], 0.0))

    def _logpdf(self, x: NDArray, *params: NDArray) -> NDArray:
        lower, inside, upper = self._log_parts(*params)
        beta = log_density(1, np.where((x == 0) | (x == 1), 0.5, x), *params[:2], 0.0)
        return np.select([x == 0, x == 1], [lower, upper], inside + beta)

    def _logtail(self, above: bool, x: NDArray, *params: NDArray) -> NDArray:
        lower, inside, upper = self._log_parts(*params)
        beta = Kernel("logsf" if above else "logcdf", 1)(x, params[0], params[1], 0.0)
        with np.errstate(invalid="ignore"):
            tail = np.logaddexp(upper if above else lower, inside + beta)
        return beyond_bounds(above, x, np.minimum(tail, 0))

    def _draw(self, rng: np.random.Generator, *params: NDArray) -> NDArray:
        (mu, phi), (lower, _, upper) = params[:2], map(np.exp, self._log_parts(*params))
        part = rng.random(mu.shape)
        inside = np.clip(rng.beta(mu * phi, (1 - mu) * phi), *interior(*self.bounds))
        return np.select([part < lower, part < lower + upper], [0.0, 1.0], inside)

    def _rounded(self, power: int, steps: int, *params: NDArray) -> NDArray:
        def of_beta(power: int) -> NDArray:
            return XB(0.5, 1, 0)._rounded(power, steps, *params[:2], np.zeros(len(params[0])))

        moments: list[Callable] = [rounded.point(0.0), of_beta, rounded.point(1.0)]
        return rounded.mixed(
            power, zip(map(np.exp, self._log_parts(*params)), moments, strict=True)
        )

    def _uncensored(self, *params: NDArray) -> tuple[NDArray, NDArray]:
        (mu, phi), (lower, inside, upper) = params[:2], map(np.exp, self._log_parts(*params))
        mean = inside * mu + upper
        spread = mu * (1 - mu) / (1 + phi) + (mu - mean) ** 2
        return mean, inside * spread + lower * mean**2 + upper * (1 - mean) ** 2


class HurdleBeta(_ThreeParts):
    """A beta variable, or one of the bounds, each with given odds against the interior.

    Parameters
    ----------
    mu : array_like
        Mean of the beta variable, strictly between 0 and 1.
    phi : array_like
        Its precision, positive.
    odds_lower, odds_upper : array_like
        The probability of each bound, divided by that of the interior. Either may be zero.
    bounds : tuple of float
        The interval of the response.
    """

    domains: ClassVar = {
        "mu": PROBABILITY,
        "phi": POSITIVE,
        "odds_lower": NONNEGATIVE,
        "odds_upper": NONNEGATIVE,
    }

    def __init__(
        self,
        mu: ArrayLike,
        phi: ArrayLike,
        odds_lower: ArrayLike,
        odds_upper: ArrayLike,
        *,
        bounds: Bounds = UNIT,
    ) -> None:
        super().__init__(mu, phi, odds_lower, odds_upper, bounds=bounds)

    def _log_parts(self, *params: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        lower, upper = params[2:]
        inside = -np.log1p(lower + upper)
        with np.errstate(divide="ignore"):
            return np.log(lower) + inside, inside, np.log(upper) + inside

    def _part_slopes(self, *params: NDArray) -> list[tuple[Any, Any, Any]]:
        lower, upper = params[2:]
        d = -1 / (1 + lower + upper)
        return [(0, 0, 0), (0, 0, 0), (d + 1 / lower, d, d), (d, d, d + 1 / upper)]


class OrderedBeta(_ThreeParts):
    """The ordered beta law of Kubinec (2023), in which `mu` also decides the masses.

        P(lower bound) = expit(cut_lower - logit(mu))
        P(upper bound) = expit(logit(mu) - cut_lower - cut_width)

    Parameters
    ----------
    mu : array_like
        Mean of the beta variable, strictly between 0 and 1.
    phi : array_like
        Its precision, positive.
    cut_lower : array_like
        The lower cutpoint, on the logit scale.
    cut_width : array_like
        The distance from there to the upper cutpoint, positive.
    bounds : tuple of float
        The interval of the response.
    """

    domains: ClassVar = {
        "mu": PROBABILITY,
        "phi": POSITIVE,
        "cut_lower": REAL,
        "cut_width": POSITIVE,
    }

    def __init__(
        self,
        mu: ArrayLike,
        phi: ArrayLike,
        cut_lower: ArrayLike,
        cut_width: ArrayLike,
        *,
        bounds: Bounds = UNIT,
    ) -> None:
        super().__init__(mu, phi, cut_lower, cut_width, bounds=bounds)

    def _log_parts(self, *params: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        mu, _, cut, width = params
        x, log = special.logit(mu) - cut, special.log_expit
        # expit(x) - expit(x - width) as a product, in which nothing cancels.
        return log(-x), log(x) + log(width - x) + np.log(-np.expm1(-width)), log(x - width)

    def _part_slopes(self, *params: NDArray) -> list[tuple[Any, Any, Any]]:
        mu, _, cut, width = params
        x, stretch = special.logit(mu) - cut, 1 / (mu * (1 - mu))
        lower, upper = special.expit(-x), special.expit(x - width)
        a, b, c = -special.expit(x), lower - upper, special.expit(width - x)
        by_width = 0, upper + 1 / np.expm1(width), -c
        return [(a * stretch, b * stretch, c * stretch), (0, 0, 0), (-a, -b, -c), by_width]
