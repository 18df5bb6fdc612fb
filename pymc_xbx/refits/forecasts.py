"""The mean and the CRPS of each held-out row, at a small part of the cost of its fit."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import row_blocks
from pymc_xbx.design.response import Observed
from pymc_xbx.fitted.fit import LawAtRows
from pymc_xbx.inputs import groups

_DRAWS, _STRATA = 1024, 32
_NEAR = 0.05  # in SDs of the mean: as bad as a surplus of one SD in another parameter


def _standardised(draws: NDArray) -> NDArray:
    return (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)


def _representatives(means: NDArray, others: list[NDArray]) -> NDArray:
    """For each row, a draw from each of some equal slices of its means.

    Draws differ mostly in the mean, so these few stand for them as well as hundreds taken blindly.
    Each lies near its slice's average, and offsets those before it in the other parameters.
    """
    means, rows = _standardised(means), np.arange(means.shape[1])
    scores = np.stack([np.zeros_like(means), *map(_standardised, others)], axis=2)
    chosen, surplus = [], np.zeros(scores.shape[1:])
    for draws in np.argsort(means, axis=0).reshape(_STRATA, -1, len(rows)):
        distance = means[draws, rows] - means[draws, rows].mean(axis=0)
        cost = (distance / _NEAR) ** 2 + np.sum((surplus + scores[draws, rows]) ** 2, axis=2)
        chosen.append(draws[cost.argmin(axis=0), rows])
        surplus += scores[chosen[-1], rows]
    return np.array(chosen)


def means_and_crps(fitted: LawAtRows, observed: Observed, of_new: Draws) -> tuple[NDArray, NDArray]:
    """A censored row has no CRPS. A row of a new group is set against the population's law."""
    if fitted.draws.size > 1:
        return _over_draws(fitted, observed)
    is_new, found = fitted.spec.is_in_new_group(fitted.rows), np.empty((2, fitted.rows.size))
    cases = (is_new, _over_draws, of_new), (~is_new, _of_estimate, fitted.draws)
    for is_chosen, method, draws in cases:
        if len(index := np.flatnonzero(is_chosen)):
            own = replace(fitted, draws=draws, rows=fitted.rows.take(index))
            found[:, index] = method(own, observed.take(index))
    return found[0], found[1]


def _of_estimate(fitted: LawAtRows, observed: Observed) -> tuple[NDArray, NDArray]:
    spec, (means, scores) = fitted.spec.guarded(), np.empty((2, fitted.rows.size))
    for piece, rows in row_blocks(fitted.draws, fitted.rows, "", progressbar=False):
        means[piece] = spec.asked(True, is_amount=True).law(fitted.draws, rows).mean()[0]
        scores[piece] = spec.law(fitted.draws, rows)._mixture_crps(observed.y[piece])
    return means, np.where(observed.is_censored, np.nan, scores)


def _over_draws(fitted: LawAtRows, observed: Observed) -> tuple[NDArray, NDArray]:
    if (size := fitted.draws.size) > 1:
        count = _DRAWS // 2 if groups.with_new_groups(fitted.spec, fitted.rows) else _DRAWS
        fitted = replace(fitted, draws=fitted.draws.take(np.arange(count) * size // count))
    spec, draws = fitted.spec.guarded(), fitted.row_by_row(_DRAWS).draws
    means, scores = np.empty((2, fitted.rows.size))
    for piece, rows in row_blocks(draws, fitted.rows, "", progressbar=False):
        values, shape = spec.parameter_values(draws, rows), (draws.size, rows.size)
        by_draw = spec.asked(True, is_amount=True).law_of(values, shape).mean()
        means[piece] = by_draw.mean(axis=0)
        if draws.size > 1:
            values = {name: np.broadcast_to(x, shape) for name, x in values.items()}
            others = [x for x in list(values.values())[1:] if np.any(x != x[0])]
            chosen = _representatives(by_draw, others)
            values = {name: np.take_along_axis(x, chosen, axis=0) for name, x in values.items()}
            shape = chosen.shape
        scores[piece] = spec.law_of(values, shape)._mixture_crps(observed.y[piece])
    return means, np.where(observed.is_censored, np.nan, scores)
