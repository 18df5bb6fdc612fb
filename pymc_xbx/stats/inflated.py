"""Any law with further masses on its bounds, which have a cause of their own."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.stats import rounded
from pymc_xbx.stats.law import NONNEGATIVE, Law, beyond_bounds, check_parameter

ENDS = ("lower", "upper")
Sides = tuple[int, ...]  # the inflated bounds, with 0 for the lower and 1 for the upper
_SIDES = {"lower": (0,), "upper": (1,), "both": (0, 1)}


def sides_of(inflated: object) -> Sides:
    """From the user's argument."""
    if inflated is None or inflated is False:
        return ()
    if not isinstance(inflated, str) or inflated not in _SIDES:
        raise ValueError(f'inflated must be "lower", "upper" or "both", not {inflated!r}.')
    return _SIDES[inflated]


def odds_names(sides: Sides) -> list[str]:
    return [f"odds_{ENDS[side]}" for side in sides]


def by_side(sides: Sides, odds: Any) -> list:
    """The odds of both bounds, as arrays or as graphs."""
    given = dict(zip(sides, odds, strict=True))
    return [given.get(side, np.float64(0)) for side in (0, 1)]


def _with_masses(at_lower: Any, inner: NDArray, at_upper: Any, log_parts: tuple) -> NDArray:
    lower, inside, upper = log_parts
    shape = np.broadcast_shapes(*map(np.shape, (at_lower, inner, at_upper, *log_parts)))
    with np.errstate(invalid="ignore"):
        total = np.add(inside, inner, out=np.empty(shape))
        for mass, is_there in ((lower, at_lower), (upper, at_upper)):
            np.logaddexp(total, mass, out=total, where=is_there)
    return total


class ThreeParts(Law):
    """The lower bound, a draw from an inner law, or the upper bound.

    The inner law's parameters come first. It may have masses of its own.
    """

    _inner: Law

    @abstractmethod
    def _log_parts(self, *params: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The log-probabilities of the three."""

    @abstractmethod
    def _part_slopes(self, *params: NDArray) -> list[tuple[Any, Any, Any]]:
        """For each parameter: the derivatives of the outer two probabilities, and of the logarithm
        of the inner one."""

    def _of_inner(self, params: tuple) -> tuple:
        return params[: len(self._inner._params)]

    def _joined(self, at_lower: Any, inner: NDArray, at_upper: Any, params: tuple) -> NDArray:
        """The log-probability of some bounds, and of a value or a cell of the inner law."""
        return _with_masses(at_lower, inner, at_upper, self._log_parts(*params))

    def _joined_score(self, at_lower: Any, inner: tuple, at_upper: Any, params: tuple) -> tuple:
        parts = self._log_parts(*params)
        value, score = _with_masses(at_lower, inner[0], at_upper, parts), []
        with np.errstate(all="ignore"):
            share, over = np.exp(parts[1] + inner[0] - value), np.exp(-value)
            slopes = [*inner[1:], *[0.0] * (len(params) + 1 - len(inner))]
            for (a, b, c), slope in zip(self._part_slopes(*params), slopes, strict=True):
                of_masses = at_lower * a + at_upper * c
                of_inner = np.where(share > 0, share * (b + slope), 0.0)
                score.append(of_inner + np.where(of_masses != 0, of_masses * over, 0.0))
        return value, *score

    def _logpdf(self, x: NDArray, *params: NDArray) -> NDArray:
        inner = self._inner._logpdf(x, *self._of_inner(params))
        return self._joined(x == 0, inner, x == 1, params)

    def _score(self, x: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        inner = self._inner._score(x, *self._of_inner(params))
        return self._joined_score(x == 0, inner, x == 1, params)

    def _logcell(self, low: Any, high: Any, *params: NDArray) -> NDArray:
        inner, is_open = self._inner._logcell(low, high, *self._of_inner(params)), high > low
        return self._joined((low < 0) & is_open, inner, (high > 1) & is_open, params)

    def _cell_score(self, low: NDArray, high: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        inner, is_open = self._inner._cell_score(low, high, *self._of_inner(params)), high > low
        return self._joined_score((low < 0) & is_open, inner, (high > 1) & is_open, params)

    def _logtail(self, above: bool, x: NDArray, *params: NDArray) -> NDArray:
        inner = self._inner._logtail(above, x, *self._of_inner(params))
        return beyond_bounds(above, x, np.minimum(self._joined(not above, inner, above, params), 0))

    def _draw(self, rng: np.random.Generator, *params: NDArray) -> NDArray:
        lower, _, upper = map(np.exp, self._log_parts(*params))
        part, inner = rng.random(params[0].shape), self._draw_inner(rng, *self._of_inner(params))
        return np.select([part < lower, part < lower + upper], [0.0, 1.0], inner)

    def _draw_inner(self, rng: np.random.Generator, *params: NDArray) -> NDArray:
        return self._inner._draw(rng, *params)

    def _moment(self, power: int, of_inner: Callable[[int], NDArray], params: tuple) -> NDArray:
        moments: list[Callable] = [rounded.point(0.0), of_inner, rounded.point(1.0)]
        weights = map(np.exp, self._log_parts(*params))
        return rounded.mixed(power, zip(weights, moments, strict=True))

    def _uncensored(self, *params: NDArray) -> tuple[NDArray, NDArray]:
        inner = self._inner._uncensored(*self._of_inner(params))
        mean, var = (self._moment(k, lambda power: inner[power - 1], params) for k in (1, 2))
        return mean, var

    def _overshoot(self, bound: int, power: int, *params: NDArray) -> Any:
        inside = np.exp(self._log_parts(*params)[1])
        return inside * self._inner._overshoot(bound, power, *self._of_inner(params))

    def _rounded(self, power: int, steps: int, *params: NDArray) -> NDArray:
        inner = self._of_inner(params)
        return self._moment(power, lambda k: self._inner._rounded(k, steps, *inner), params)


class ByOdds(ThreeParts):
    """Its last parameters are the odds of some bounds against the inner law."""

    _sides: Sides

    def _odds(self, params: tuple) -> list[NDArray]:
        return by_side(self._sides, params[len(self._inner._params) :])

    def _log_parts(self, *params: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        lower, upper = self._odds(params)
        inside = -np.log1p(lower + upper)
        with np.errstate(divide="ignore"):
            return np.log(lower) + inside, inside, np.log(upper) + inside

    def _part_slopes(self, *params: NDArray) -> list[tuple[Any, Any, Any]]:
        lower, upper = self._odds(params)
        p = 1 / (1 + lower + upper)
        slopes = (
            ((1 + upper) * p * p, -p, -upper * p * p),
            (-lower * p * p, -p, (1 + lower) * p * p),
        )
        return [(0.0, 0.0, 0.0)] * len(self._inner._params) + [slopes[k] for k in self._sides]

    def _log_structural(self, end: int, *params: NDArray) -> NDArray:
        return self._log_parts(*params)[2 * end]

    def _without_odds(self, *params: NDArray) -> tuple[NDArray, ...]:
        return (*self._of_inner(params), *[np.zeros(())] * len(self._sides))


class Inflated(ByOdds):
    def __init__(self, law: Law, sides: Sides, *odds: ArrayLike) -> None:
        self.bounds, self._width, self._inner, self._sides = law.bounds, law._width, law, sides
        pairs = zip(odds_names(sides), odds, strict=True)
        self._params = (*law._params, *(check_parameter(*pair, NONNEGATIVE) for pair in pairs))
        self.shape = np.broadcast_shapes(*(p.shape for p in self._params))

    def _parts(self) -> list[tuple[Any, Law]]:
        """A structural value says nothing of the component."""
        odds = self._params[len(self._inner._params) :]
        return [(w, Inflated(law, self._sides, *odds)) for w, law in self._inner._parts()]
