"""The laws that XBX is compared with: tobit, plain beta and normal."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from pymc_xbx.numerics.bounds import UNIT, Bounds
from pymc_xbx.stats import rounded
from pymc_xbx.stats.extended import XB
from pymc_xbx.stats.law import (
    POSITIVE,
    REAL,
    Law,
    beyond_bounds,
    check_probability,
)


def _normal_logpdf(z: NDArray) -> NDArray:
    return -(z**2 + np.log(2 * np.pi)) / 2


def _mean_distance(mu: NDArray, sigma: NDArray) -> NDArray:
    """The mean absolute value of a normal variable."""
    z = mu / sigma
    return mu * special.erf(z / np.sqrt(2)) + 2 * sigma * np.exp(_normal_logpdf(z))


class _Normal(Law):
    """A normal variable, before any censoring."""

    domains: ClassVar = {"mu": REAL, "sigma": POSITIVE}

    def _score(self, x: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        mu, sigma = params
        z = (x - mu) / sigma
        return _normal_logpdf(z) - np.log(sigma), z / sigma, (z**2 - 1) / sigma

    def _logpdf(self, x: NDArray, *params: NDArray) -> NDArray:
        return self._score(x, *params)[0]

    def _logtail(self, above: bool, x: NDArray, *params: NDArray) -> NDArray:
        z = (x - params[0]) / params[1]
        return special.log_ndtr(-z if above else z)

    def _draw(self, rng: np.random.Generator, *params: NDArray) -> NDArray:
        return rng.normal(params[0], params[1])

    def _uncensored(self, *params: NDArray) -> tuple[NDArray, NDArray]:
        return params[0], params[1] ** 2


class Gaussian(_Normal):
    """The law of Bambi's ``gaussian`` family, on the whole line."""

    is_bounded = False

    def _mean(self, *params: NDArray) -> NDArray:
        return params[0]

    def _var(self, *params: NDArray) -> NDArray:
        return params[1] ** 2

    def ppf(self, q: ArrayLike) -> NDArray:
        return self._params[0] + self._params[1] * special.ndtri(check_probability("q", q))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> NDArray:
        return np.random.default_rng(random_state).normal(self._params[0], self._params[1], size)

    def _crps(self, x: NDArray, *params: NDArray) -> NDArray:
        return _mean_distance(x - params[0], params[1]) - params[1] / np.sqrt(np.pi)

    def _mixture_crps(self, y: NDArray) -> NDArray:
        scores, params = [], (p.T for p in np.broadcast_arrays(*self._params))
        for x, mu, sigma in zip(y, *params, strict=True):  # E|X - y| - E|X - X'| / 2
            apart = _mean_distance(mu - mu[:, None], np.hypot(sigma, sigma[:, None]))
            scores.append(_mean_distance(x - mu, sigma).mean() - apart.mean() / 2)
        return np.array(scores)


class Tobit(_Normal):
    """A normal variable censored at both bounds. ``mu`` and ``sigma`` are in the user's units."""

    def __init__(self, mu: ArrayLike, sigma: ArrayLike, *, bounds: Bounds = UNIT) -> None:
        super().__init__(mu, sigma, bounds=bounds)
        mu, sigma = self._params
        self._params = (mu - self.bounds[0]) / self._width, sigma / self._width

    def _score(self, x: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        mu, sigma = params
        value, d_mu, d_sigma = super()._score(x, mu, sigma)
        sign = np.where(x == 0, 1.0, -1.0)
        z = sign * (x - mu) / sigma
        hazard = np.sqrt(2 / np.pi) / (special.erfcx(-z / 2**0.5) * sigma)
        at_bound = (x == 0) | (x == 1)
        return (
            np.select([at_bound, (x < 0) | (x > 1)], [special.log_ndtr(z), -np.inf], value),
            np.where(at_bound, -sign * hazard, d_mu) / self._width,
            np.where(at_bound, -z * hazard, d_sigma) / self._width,
        )

    def _cell_score(self, low: NDArray, high: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        mu, sigma = params
        left, right = ((x - mu) / sigma for x in (low, high))
        left = np.where((low < 0) | (high <= low), np.minimum(right, 0) - 40, left)
        right = np.where((high > 1) | (high <= low), np.maximum(left, 0) + 40, right)
        is_above = left + right > 0  # then take the mirror image, in which nothing cancels
        outer, inner = (
            special.log_ndtr(np.where(is_above, -a, b)) for a, b in ((left, right), (right, left))
        )
        value = outer + np.log(-np.expm1(inner - outer))
        at_left, at_right = (
            (high > low) * np.exp(_normal_logpdf(z) - value) / (sigma * self._width)
            for z in (left, right)
        )
        value = np.where(high > low, value, -np.inf)
        return value, at_left - at_right, left * at_left - right * at_right

    def _logtail(self, above: bool, x: NDArray, *params: NDArray) -> NDArray:
        return beyond_bounds(above, x, super()._logtail(above, x, *params))

    def _rounded(self, power: int, steps: int, *params: NDArray) -> NDArray:
        def parameters(lean: NDArray, narrowness: NDArray, _: NDArray) -> tuple[NDArray, ...]:
            return 0.5 - lean / 4, np.exp(2 - narrowness / 2)

        (mu, sigma), like = params, Tobit(0, 1)
        chart = rounded.Chart("tobit", (24, 12, 1), parameters, like._logtail)
        coordinates = 4 * (0.5 - mu), 2 * (2 - np.log(sigma)), np.zeros(len(mu))
        return rounded.tabled(power, steps, chart, coordinates, params)

    def _overshoot(self, bound: int, power: int, *params: NDArray) -> NDArray:
        mu, sigma = params
        z = (mu - 1 if bound else -mu) / sigma
        mass, height = special.ndtr(z), np.exp(_normal_logpdf(z))
        return (
            sigma * (z * mass + height)
            if power == 1
            else sigma**2 * ((z**2 + 1) * mass + z * height)
        )


class Beta(XB):
    """The law of Bambi's ``beta`` family."""

    def __init__(self, mu: ArrayLike, kappa: ArrayLike) -> None:
        super().__init__(mu, kappa, 0.0)

    def _score(self, x: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        return super()._score(x, *params)[:3]

    def _fisher(self) -> list[list[NDArray]]:
        """The expected information of one observation, in ``mu`` and ``kappa``."""
        mu, kappa, _ = self._params
        a, b, total = (special.polygamma(1, x * kappa) for x in (mu, 1 - mu, 1))
        mixed = kappa * (mu * a - (1 - mu) * b)
        return [[kappa**2 * (a + b), mixed], [mixed, mu**2 * a + (1 - mu) ** 2 * b - total]]
