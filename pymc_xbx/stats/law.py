"""What all laws on an interval share: rescaling, quantiles, censored moments and the CRPS."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.numerics import quantile
from pymc_xbx.numerics.bounds import UNIT, Bounds, check_bounds, from_unit, to_unit
from pymc_xbx.numerics.kernels import values_on_curves
from pymc_xbx.numerics.quadrature.integrate import integrate
from pymc_xbx.stats import crps, discrete, rounded
from pymc_xbx.stats.recording import BELOW, Recording

_CHUNK = 2**15
DOMAINS: dict[str, Callable[[Any], Any]] = {
    "strictly between 0 and 1": lambda x: (x > 0) & (x < 1),
    "positive and finite": lambda x: (x > 0) & (x < np.inf),
    "zero or positive, and finite": lambda x: (x >= 0) & (x < np.inf),
    "finite": np.isfinite,
}
PROBABILITY, POSITIVE, NONNEGATIVE, REAL = DOMAINS


def check_parameter(name: str, value: ArrayLike, domain: str) -> NDArray:
    array = np.asarray(value, dtype=float)
    valid = DOMAINS[domain](array)
    if not valid.all():
        raise ValueError(f"'{name}' must be {domain}, but it has the value {array[~valid][0]:g}.")
    return array


def check_probability(name: str, value: ArrayLike) -> NDArray:
    array = np.asarray(value, dtype=float)
    wrong = (array < 0) | (array > 1)
    if wrong.any():
        raise ValueError(f"'{name}' must lie in [0, 1], but it has the value {array[wrong][0]:g}.")
    return array


def by_chunk(function: Callable[..., NDArray], *arrays: Any) -> NDArray:
    """Apply a function of vectors to arrays that broadcast, a piece at a time."""
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    modes: Any = [["readonly"]] * len(arrays) + [["writeonly", "allocate"]]
    with np.nditer([*arrays, None], flags, modes, buffersize=_CHUNK) as chunks:
        for *inputs, out in chunks:
            out[...] = function(*inputs)
        return chunks.operands[-1]


def beyond_bounds(above: bool, x: NDArray, logtail: NDArray) -> NDArray:
    """A log-tail on [0, 1), extended to the whole line."""
    ends = [0.0, -np.inf] if above else [-np.inf, 0.0]
    return np.select([np.isnan(x), x < 0, x >= 1], [np.nan, *ends], logtail)


class Law(ABC):
    """A law on an interval, with a density inside and a mass at each end.

    Parameters and arguments broadcast. A subclass works on [0, 1], with its parameters passed in.
    """

    domains: ClassVar[dict[str, str]]
    is_bounded = True  # if not, it is on the whole line, and has no masses
    recording: Recording | None = None  # if it has one, its values are those alone
    _TOLERANCE = 1e-11  # of a quantile's logit

    def __init__(self, *params: ArrayLike, bounds: Bounds = UNIT) -> None:
        self.bounds = check_bounds(bounds)
        self._width = self.bounds[1] - self.bounds[0]
        self._params = tuple(
            check_parameter(name, value, domain)
            for (name, domain), value in zip(self.domains.items(), params, strict=True)
        )
        self.shape = np.broadcast_shapes(*(p.shape for p in self._params))

    @abstractmethod
    def _logpdf(self, x: NDArray, *params: NDArray) -> NDArray: ...

    @abstractmethod
    def _logtail(self, above: bool, x: NDArray, *params: NDArray) -> NDArray: ...

    def _score(self, x: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        """For a law that is fitted: the log-density, and its derivative in each parameter."""
        raise NotImplementedError

    def _cell_score(self, low: NDArray, high: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        """The same for the log-probability of a cell, as in `numerics.quadrature.cells`."""
        raise NotImplementedError

    def _logcell(self, low: Any, high: Any, *params: NDArray) -> NDArray:
        return self._cell_score(np.asarray(low), np.asarray(high), *params)[0]

    def _draw(self, rng: np.random.Generator, *params: NDArray) -> NDArray:
        """For a law that keeps this class's `rvs`: a draw before censoring."""
        raise NotImplementedError

    @abstractmethod
    def _uncensored(self, *params: NDArray) -> tuple[NDArray, NDArray]: ...

    def _overshoot(self, bound: int, power: int, *params: NDArray) -> Any:
        """``E[d ** power]``, with ``d`` the distance beyond a bound before censoring, or zero."""
        return 0.0

    def _rounded(self, power: int, steps: int, *params: NDArray) -> NDArray:
        """For vectors: the mean (1) or the variance (2) after rounding to so many equal steps."""
        return rounded.summed(power, steps, self._logtail, *params)

    def _log_structural(self, end: int, *params: NDArray) -> NDArray:
        """The log-probability of being on a bound for a cause of that bound's own."""
        return np.full((), -np.inf)

    def _without_odds(self, *params: NDArray) -> tuple[NDArray, ...]:
        """The parameters at which no value is structural."""
        return params

    def _log_ordinary(self, x: NDArray, *params: NDArray) -> NDArray:
        """The part of `_logpdf` that is not structural."""
        structural = sum(np.exp(self._log_structural(end, *params)) for end in (0, 1))
        with np.errstate(divide="ignore"):
            share = np.log(np.maximum(1 - structural, 0))
        return share + self._logpdf(x, *self._without_odds(*params))

    def _parts(self) -> list[tuple[Any, "Law"]]:
        """The probability and the law of each of its components."""
        return [(1.0, self)]

    def _jacobian(self, x: NDArray) -> NDArray:
        return np.where((x > 0) & (x < 1) & (self.recording is None), np.log(self._width), 0.0)

    def logpdf(self, y: ArrayLike) -> NDArray:
        """The log-density inside the interval, and the log-mass on a bound."""
        x = to_unit(y, self.bounds)
        result = self._logpdf(x, *self._params)
        result -= self._jacobian(x)
        return result[()]

    def pdf(self, y: ArrayLike) -> NDArray:
        """The density inside the interval, and the mass on a bound."""
        return np.exp(self.logpdf(y))

    def logcdf(self, y: ArrayLike) -> NDArray:
        """``log P(Y <= y)``."""
        return self._logtail(False, to_unit(y, self.bounds), *self._params)[()]

    def cdf(self, y: ArrayLike) -> NDArray:
        """``P(Y <= y)``."""
        return np.exp(self.logcdf(y))

    def logsf(self, y: ArrayLike) -> NDArray:
        """``log P(Y > y)``."""
        return self._logtail(True, to_unit(y, self.bounds), *self._params)[()]

    def sf(self, y: ArrayLike) -> NDArray:
        """``P(Y > y)``, which is zero at the upper bound."""
        return np.exp(self.logsf(y))

    def mass_lower(self) -> NDArray:
        """The probability of the lower bound."""
        return self._mass(0)

    def mass_upper(self) -> NDArray:
        """The probability of the upper bound."""
        return self._mass(1)

    def structural_lower(self) -> NDArray:
        """The probability of a structural value at the lower bound."""
        return np.exp(self._log_structural(0, *self._params)) + np.zeros(self.shape)

    def structural_upper(self) -> NDArray:
        """The probability of a structural value at the upper bound."""
        return np.exp(self._log_structural(1, *self._params)) + np.zeros(self.shape)

    def prob_structural(self, y: ArrayLike) -> NDArray:
        """The probability that a row with this response is structural."""
        x = to_unit(y, self.bounds)
        ordinary, whole = (f(x, *self._params) for f in (self._log_ordinary, self._logpdf))
        is_possible = np.isin(y, self.bounds) | (self.recording is not None)
        with np.errstate(invalid="ignore"):
            share = -np.expm1(np.minimum(ordinary - whole, 0))
        return np.where(np.isnan(x), np.nan, np.where(is_possible & (share > 1e-12), share, 0.0))[
            ()
        ]

    def _mass(self, end: int) -> NDArray:
        if self.recording is not None:
            return self.pdf(self.recording.ends[end])
        return self.pdf(self.bounds[end]) if self.is_bounded else np.zeros(self.shape)

    def _tails(self, params: Any) -> discrete.Tail:
        return lambda above, t, i: self._tail(above, params)(t, i)

    def _ppf(self, q: NDArray, *params: NDArray) -> NDArray:
        at_lower, at_upper = (np.exp(self._logpdf(np.array(end), *params)) for end in UNIT)
        # A mass may round to 1, yet the quantile at 1 is the upper end of the support.
        x = np.select([q == 1, q <= at_lower, 1 - q <= at_upper], [1.0, 0.0, 1.0], np.nan)
        for above in (False, True):  # solve in the smaller tail
            rows = np.flatnonzero(np.isnan(x) & (q > 0.5 if above else q <= 0.5))
            own = [p[rows] for p in params]
            x[rows] = self._solve(above, np.log(1 - q[rows] if above else q[rows]), own)
        return x

    def _solve(self, above: bool, target: NDArray, params: list[NDArray]) -> NDArray:
        def residual(x: NDArray, i: NDArray) -> tuple[NDArray, NDArray]:
            own = [p[i] for p in params]
            tail = self._logtail(above, x, *own)
            gap = target[i] - tail if above else tail - target[i]
            return gap, np.exp(self._logpdf(x, *own) - tail)

        return quantile.solve(residual, self._guess(above, target, params), self._TOLERANCE)

    def _guess(self, above: bool, target: NDArray, params: list[NDArray]) -> NDArray:
        return np.clip(self._uncensored(*params)[0], 0.01, 0.99)

    def ppf(self, q: ArrayLike) -> NDArray:
        """The quantile: exactly a bound where ``q`` falls within that bound's mass."""
        if (recording := self.recording) is not None:
            index = by_chunk(
                lambda q, *own: discrete.quantile(recording, self._tails(own), q),
                check_probability("q", q),
                *self._params,
            )
            return np.where(np.isnan(q), np.nan, recording.record(index.astype(int)))[()]
        x = by_chunk(self._ppf, check_probability("q", q), *self._params)
        return from_unit(x, self.bounds)[()]

    def median(self) -> NDArray:
        """The quantile at one half."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[NDArray, NDArray]:
        """The equal-tailed interval that holds at least this probability."""
        tail = (1 - check_probability("confidence", confidence)) / 2
        return self.ppf(tail), self.ppf(1 - tail)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> NDArray:
        """Random draws, in which the bounds are exact."""
        rng = np.random.default_rng(random_state)
        params = [np.broadcast_to(p, self.shape if size is None else size) for p in self._params]
        return by_chunk(
            lambda *own: from_unit(np.clip(self._draw(rng, *own), 0, 1), self.bounds), *params
        )[()]

    def _tail(self, above: bool, params: Any) -> Callable[[NDArray, NDArray], NDArray]:
        return lambda t, i: np.exp(self._logtail(above, t, *(p[i] for p in params)))

    def _quick_mean(self, *params: NDArray) -> tuple[NDArray, NDArray]:
        """The mean, and the term of its sum that may cancel."""
        below = self._overshoot(0, 1, *params)
        return self._uncensored(*params)[0] + below - self._overshoot(1, 1, *params), below

    def _mean(self, *params: NDArray) -> NDArray:
        mean, below = self._quick_mean(*params)
        rows = np.flatnonzero(mean < 1e-3 * below)  # nearly all mass is at 0, and the sum cancels
        sf = self._tail(True, [p[rows] for p in params])
        mean[rows] = integrate(sf, np.zeros(len(rows)), np.ones(len(rows)), 1e-8)
        return np.minimum(mean, 1)

    def _var(self, *params: NDArray) -> NDArray:
        centre, spread = self._uncensored(*params)
        below, beyond = (self._overshoot(end, 1, *params) for end in (0, 1))
        squares = self._overshoot(0, 2, *params) + self._overshoot(1, 2, *params)
        var = (
            spread - squares - 2 * (below * centre + beyond * (1 - centre)) - (below - beyond) ** 2
        )
        for above in (False, True):  # where that cancels, measure from the bound with the mass
            rows = np.flatnonzero((var < 1e-3 * (spread + squares)) & ((centre < 0.5) == above))
            var[rows] = self._var_near_bound(above, [p[rows] for p in params])
        return var

    def _var_near_bound(self, above: bool, params: list[NDArray]) -> NDArray:
        tail, ends = self._tail(above, params), (np.zeros(len(params[0])), np.ones(len(params[0])))

        def beyond(distance: NDArray, i: NDArray) -> NDArray:
            return tail(distance if above else np.minimum(1 - distance, 1 - 1e-16), i)

        second = integrate(lambda square, i: beyond(np.sqrt(square), i), *ends, 1e-8)
        return np.maximum(second - integrate(beyond, *ends, 1e-8) ** 2, 0)

    def mean(self) -> NDArray:
        """The expected response."""
        mean = by_chunk(self._mean, *self._params)
        return (from_unit(mean, self.bounds) if self.is_bounded else mean)[()]

    def var(self) -> NDArray:
        """The variance of the response."""
        return self._width**2 * by_chunk(self._var, *self._params)

    def std(self) -> NDArray:
        """The standard deviation of the response."""
        return np.sqrt(self.var())

    def uncensored_mean(self) -> NDArray:
        """The mean of the variable that is censored at the bounds to give the response."""
        centre = np.broadcast_to(self._uncensored(*self._params)[0], self.shape)
        return self.bounds[0] + self._width * centre

    def uncensored_var(self) -> NDArray:
        """The variance of the variable that is censored at the bounds to give the response."""
        return self._width**2 * np.broadcast_to(self._uncensored(*self._params)[1], self.shape)

    def _crps(self, x: NDArray, *params: NDArray) -> NDArray:
        if self.recording is not None:
            return discrete.crps(self.recording, self._tails(params), x)
        return crps.from_tails(self._tail(False, params), self._tail(True, params), x)

    def crps(self, y: ArrayLike) -> NDArray:
        """The continuous ranked probability score of an outcome, in its units. Lower is better."""
        x = (np.asarray(y, dtype=float) - self.bounds[0]) / self._width
        return self._width * by_chunk(self._crps, x, *self._params)

    def _mixture_crps(self, y: NDArray) -> NDArray:
        """The CRPS of equal mixtures, for parameters with a column for each element of ``y``."""
        params, x = np.broadcast_arrays(*self._params), (y - self.bounds[0]) / self._width

        @values_on_curves()
        def cdfs(points: NDArray, index: NDArray) -> NDArray:
            """The rows of one draw share each point, and so lie on a curve."""
            own = [p if p.shape[-1:] != y.shape else p[..., index] for p in self._params]
            if self.recording is None:
                logs = (self._logcell(BELOW, t, *own) for t in points)
            else:
                logs = (self._logtail(False, t, *own) for t in points)
            shape = len(params[0]), len(index)
            return np.array([np.broadcast_to(np.exp(log), shape).mean(axis=0) for log in logs]).T

        def tail(above: bool, index: NDArray) -> Callable[[NDArray, NDArray], NDArray]:
            def mixed(t: NDArray, i: NDArray) -> NDArray:
                own = (p.T[index[i]] for p in params)
                return np.exp(self._logtail(above, t[..., None], *own)).mean(axis=-1)

            return mixed

        if self.recording is not None:
            return self._width * discrete.crps(
                self.recording, lambda _, t, i: cdfs(t[0], i[:, 0]), x
            )
        scores = crps.on_shared_points(cdfs, x)
        left = np.flatnonzero(np.isnan(scores))
        for index in np.array_split(left, 1 + 4 * len(left) * len(params[0]) // _CHUNK):
            scores[index] = crps.from_tails(tail(False, index), tail(True, index), x[index])
        return self._width * scores

    def _loglik_and_score(self, y: NDArray) -> tuple[NDArray, ...]:
        x = to_unit(y, self.bounds)
        value, *score = self._score(x, *self._params)
        return value - self._jacobian(x), *score
