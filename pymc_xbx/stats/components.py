"""A mixture of ordered components of any law whose first parameters are ``mu`` and ``phi``."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.numerics.bounds import BELOW_ONE
from pymc_xbx.stats import rounded
from pymc_xbx.stats.law import POSITIVE, Law, check_parameter

_KINDS = ("gap", "phi", "odds")


def added_names(count: int) -> list[str]:
    """The parameters that the components after the first bring."""
    return [f"{kind}{k}" for k in range(2, count + 1) for kind in _KINDS]


def split(params: Any, count: int, exp: Callable, minimum: Callable) -> list[tuple[Any, tuple]]:
    """Each component's odds and parameters, as arrays or as graphs. The law has ``count``."""
    mu, shared = params[0], params[2:count]
    found: list[tuple[Any, tuple]] = [(1.0, tuple(params[:count]))]
    total = 0.0
    for k in range(count, len(params), len(_KINDS)):
        gap, phi, odds = params[k : k + len(_KINDS)]
        total = total + gap
        shifted = minimum(mu / (mu + (1 - mu) * exp(-total)), BELOW_ONE)  # expit(logit(mu) + total)
        found.append((odds, (shifted, phi, *shared)))
    return found


class Components(Law):
    """Each further component has a gap in ``logit(mu)``, a ``phi``, and odds against the first."""

    def __init__(self, first: Law, *added: ArrayLike) -> None:
        self.bounds, self._width, self._first = first.bounds, first._width, first
        pairs = zip(added_names(1 + len(added) // len(_KINDS)), added, strict=True)
        self._params = (*first._params, *(check_parameter(*pair, POSITIVE) for pair in pairs))
        self.shape = np.broadcast_shapes(*(p.shape for p in self._params))

    def _each(self, params: tuple) -> list[tuple[NDArray, tuple]]:
        """Each component's probability and parameters."""
        found = split(params, len(self._first._params), np.exp, np.minimum)
        total = sum(odds for odds, _ in found)
        return [(odds / total, own) for odds, own in found]

    def _parts(self) -> list[tuple[Any, Law]]:
        found: list[tuple[Any, Law]] = []
        for weight, own in self._each(self._params):
            law = copy.copy(self._first)
            law._params, law.shape = (np.broadcast_to(own[0], self.shape), *own[1:]), self.shape
            found.append((weight, law))
        return found

    def _log_sum(self, function: Callable[..., NDArray], params: tuple) -> NDArray:
        terms = (np.log(weight) + function(*own) for weight, own in self._each(params))
        with np.errstate(invalid="ignore", divide="ignore"):
            return functools.reduce(np.logaddexp, terms)

    def _logpdf(self, x: NDArray, *params: NDArray) -> NDArray:
        return np.asarray(self._log_sum(functools.partial(self._first._logpdf, x), params))

    def _logtail(self, above: bool, x: NDArray, *params: NDArray) -> NDArray:
        tail = self._log_sum(functools.partial(self._first._logtail, above, x), params)
        return np.where(x < 0 if above else x >= 1, 0.0, np.minimum(tail, 0))

    def _logcell(self, low: Any, high: Any, *params: NDArray) -> NDArray:
        return self._log_sum(functools.partial(self._first._logcell, low, high), params)

    def _mixed_score(self, function: Callable[..., tuple], params: tuple) -> tuple[NDArray, ...]:
        each = self._each(params)
        scores = [function(*own) for _, own in each]
        with np.errstate(all="ignore"):
            logs = [np.log(w) + score[0] for (w, _), score in zip(each, scores, strict=True)]
            value = functools.reduce(np.logaddexp, logs)
            shares = [np.nan_to_num(np.exp(x - value)) for x in logs]
            slopes = [
                [np.where(share > 0, share * x, 0.0) for x in score[1:]]
                for share, score in zip(shares, scores, strict=True)
            ]
        by_logit = [s[0] * own[0] * (1 - own[0]) for s, (_, own) in zip(slopes, each, strict=True)]
        found = [value, sum(by_logit) / (params[0] * (1 - params[0])), slopes[0][1]]
        found += [sum(own) for own in list(zip(*slopes, strict=True))[2:]]
        for k, (weight, _) in enumerate(each[1:], 1):
            found += [sum(by_logit[k:]), slopes[k][1], (shares[k] / weight - 1) * each[0][0]]
        return tuple(found)

    def _score(self, x: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        return self._mixed_score(functools.partial(self._first._score, x), params)

    def _cell_score(self, low: NDArray, high: NDArray, *params: NDArray) -> tuple[NDArray, ...]:
        return self._mixed_score(functools.partial(self._first._cell_score, low, high), params)

    def _draw(self, rng: np.random.Generator, *params: NDArray) -> NDArray:
        (weight, chosen), *others = self._each(params)
        left = rng.random(params[0].shape) - weight
        for weight, own in others:
            chosen = tuple(np.where(left > 0, *pair) for pair in zip(own, chosen, strict=True))
            left = left - weight
        return self._first._draw(rng, *chosen)

    def _uncensored(self, *params: NDArray) -> tuple[Any, Any]:
        moments = [(w, *self._first._uncensored(*own)) for w, own in self._each(params)]
        mean = sum(w * centre for w, centre, _ in moments)
        return mean, sum(w * (spread + (centre - mean) ** 2) for w, centre, spread in moments)

    def _rounded(self, power: int, steps: int, *params: NDArray) -> NDArray:
        def moment(own: tuple) -> Callable[[int], NDArray]:
            return lambda power: self._first._rounded(power, steps, *own)

        return rounded.mixed(power, ((w, moment(own)) for w, own in self._each(params)))

    def _overshoot(self, bound: int, power: int, *params: NDArray) -> Any:
        return sum(w * self._first._overshoot(bound, power, *own) for w, own in self._each(params))
