"""Laws in three parts: a mass at each bound, and a beta variable between them."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.numerics.bounds import UNIT, Bounds, interior, logistic
from pymc_xbx.stats.extended import XB
from pymc_xbx.stats.inflated import ByOdds, ThreeParts
from pymc_xbx.stats.law import NONNEGATIVE, POSITIVE, PROBABILITY, REAL, Law

_NONE = np.zeros(())


def _log_expits(x: NDArray) -> tuple[NDArray, NDArray]:
    """Of ``x`` and of its negative."""
    shared = np.log1p(np.exp(-np.abs(x)))
    return np.minimum(x, 0) - shared, np.minimum(-x, 0) - shared


class _Beta(Law):
    """XB with no exceedance, as a law of two parameters."""

    domains: ClassVar = {"mu": PROBABILITY, "phi": POSITIVE}
    _extended = XB(0.5, 1, 0)

    def _score(self, x: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        is_end = (x == 0) | (x == 1)  # these get a value that has a curve
        value, *score = self._extended._score(np.where(is_end, 0.5, x), *params, _NONE)[:3]
        return np.where(is_end, -np.inf, value), *score

    def _logpdf(self, x: NDArray, *params: NDArray) -> NDArray:
        is_end = (x == 0) | (x == 1)
        value = self._extended._logpdf(np.where(is_end, 0.5, x), *params, _NONE)
        return np.where(is_end, -np.inf, value)

    def _cell_score(self, low: NDArray, high: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        return self._extended._cell_score(low, high, *params, _NONE)[:3]

    def _logcell(self, low: Any, high: Any, *params: NDArray) -> NDArray:
        return self._extended._logcell(low, high, *params, _NONE)

    def _logtail(self, above: bool, x: NDArray, *params: NDArray) -> NDArray:
        return self._extended._logtail(above, x, *params, _NONE)

    def _uncensored(self, *params: NDArray) -> tuple[NDArray, NDArray]:
        return self._extended._uncensored(*params, _NONE)

    def _rounded(self, power: int, steps: int, *params: NDArray) -> NDArray:
        return self._extended._rounded(power, steps, *params, np.zeros(len(params[0])))


class _AroundBeta(ThreeParts):
    """The parameters are ``mu``, ``phi``, and two that give the parts their probabilities."""

    _inner = _Beta(0.5, 1)

    def _draw_inner(self, rng: np.random.Generator, *params: NDArray) -> NDArray:
        mu, phi = params
        return np.clip(rng.beta(mu * phi, (1 - mu) * phi), *interior(*self.bounds))


class HurdleBeta(_AroundBeta, ByOdds):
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
    _sides = (0, 1)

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


class OrderedBeta(_AroundBeta):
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
        x = np.log(mu / (1 - mu)) - cut
        (above_lower, lower), (upper, below_upper) = _log_expits(x), _log_expits(x - width)
        # expit(x) - expit(x - width) as a product, in which nothing cancels.
        return lower, above_lower + below_upper + np.log(-np.expm1(-width)), upper

    def _part_slopes(self, *params: NDArray) -> list[tuple[Any, Any, Any]]:
        mu, _, cut, width = params
        x, stretch = np.log(mu / (1 - mu)) - cut, 1 / (mu * (1 - mu))
        (lower, of_lower), (upper, c) = logistic(-x), logistic(x - width)
        a, b = -of_lower, lower - upper
        by_width = 0, upper + 1 / np.expm1(width), -c
        return [(a * stretch, b * stretch, c * stretch), (0, 0, 0), (-a, -b, -c), by_width]
