"""The log predictive density of held-out rows, as a mean over the draws."""

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design import blocks
from pymc_xbx.design.draws import Draws
from pymc_xbx.latent.cubature import log_mean
from pymc_xbx.latent.held_out import PILOT, HeldOut

_TRIES = (256, 1024, 4096)  # the draws that each takes, where new groups make those dear
_BATCH = 16
_ROWS, _MOST_NODES = 500, 130
# Of a unit's score. Its own spread grows with the root of its rows, and so may this.
_TOLERANCE, _MOST_TOLERANCE = 0.02, 0.25


def _log_mean_with_error(logs: NDArray) -> tuple[NDArray, NDArray]:
    """Along the first axis. The error comes from batches, as neighbours may be alike."""
    total, count = log_mean(logs), len(logs) // _BATCH
    if count < 2:
        return total, np.zeros_like(total)
    with np.errstate(invalid="ignore"):
        shares = np.exp(logs[: count * _BATCH] - total).reshape(count, _BATCH, -1).mean(axis=1)
    return total, np.nan_to_num(shares.std(axis=0, ddof=1)) / np.sqrt(count)


def _integrated(held: HeldOut, draws: Draws) -> tuple[NDArray, NDArray]:
    tolerance = np.minimum(_TOLERANCE * np.sqrt(np.bincount(held.units)), _MOST_TOLERANCE)
    levels, of_rules = held.levels(draws, tolerance / 2, _MOST_NODES, is_pooled=True)
    scores, errors = np.zeros(held.count), np.full(held.count, np.inf)
    for count in _TRIES if draws.size > 1 else (PILOT,):
        some, is_left = draws.take(np.arange(count) * draws.size // count), errors > tolerance
        for level in np.unique(levels[is_left]):
            units = np.flatnonzero(is_left & (levels == level))
            logs = held.of_units(units).log_likelihood(some, level, _MOST_NODES)
            scores[units], errors[units] = _log_mean_with_error(logs)
        if count >= draws.size:
            break
    return scores, np.maximum(errors, of_rules)


def log_scores(held: HeldOut, of_fitted: Draws, of_new: Draws) -> tuple[NDArray, NDArray]:
    """Each unit's log predictive density, and whether that is still rough.

    The second draws are for units that have a new group.
    """
    is_new = np.bincount(held.units, held.spec.is_in_new_group(held.rows)) > 0
    scores, errors = np.zeros((2, held.count))
    for units, part in held.batches(np.flatnonzero(~is_new), 16 * blocks.BLOCK // of_fitted.size):
        scores[units], errors[units] = _log_mean_with_error(part.log_likelihood(of_fitted, 0, 0))
    for units, part in held.batches(np.flatnonzero(is_new), _ROWS):
        scores[units], errors[units] = _integrated(part, of_new)
    return scores, errors > _MOST_TOLERANCE
