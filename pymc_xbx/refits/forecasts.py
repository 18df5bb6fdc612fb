"""The mean and the CRPS of each held-out row, at a small part of the cost of its fit."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.model import row_blocks
from pymc_xbx.design.response import Observed
from pymc_xbx.fitted.door import Fitted
from pymc_xbx.inputs import groups

_DRAWS, _STRATA = 1024, 32


def _representatives(means: NDArray) -> NDArray:
    """For each row, a draw from each of some equal slices of its means: that nearest their average.

    Draws differ mostly in the mean, so these few stand for them as well as hundreds taken blindly.
    """
    order = np.argsort(means, axis=0).reshape(_STRATA, -1, means.shape[1])
    sliced = np.take_along_axis(means[None], order, axis=1)
    nearest = np.abs(sliced - sliced.mean(axis=1, keepdims=True)).argmin(axis=1, keepdims=True)
    return np.take_along_axis(order, nearest, axis=1)[:, 0]


def means_and_crps(fitted: Fitted, observed: Observed) -> tuple[NDArray, NDArray]:
    """A censored row has no CRPS. A row of a new group is set against the population's law."""
    if (size := fitted.draws.size) > 1:
        count = _DRAWS // 2 if groups.with_new_groups(fitted.design, fitted.rows) else _DRAWS
        fitted = replace(fitted, draws=fitted.draws.take(np.arange(count) * size // count))
    design, draws = fitted.design.guarded(), fitted.row_by_row(_DRAWS).draws
    means, scores = np.empty((2, fitted.rows.size))
    for piece, rows in row_blocks(draws, fitted.rows, "", progressbar=False):
        values, shape = design.parameter_values(draws, rows), (draws.size, rows.size)
        by_draw = design.asked(True, is_amount=True).law_of(values, shape).mean()
        means[piece] = by_draw.mean(axis=0)
        if draws.size > 1:
            chosen = _representatives(by_draw)
            values = {
                name: np.take_along_axis(np.broadcast_to(x, shape), chosen, axis=0)
                for name, x in values.items()
            }
            shape = chosen.shape
        scores[piece] = design.law_of(values, shape)._mixture_crps(observed.y[piece])
    return means, np.where(observed.is_censored, np.nan, scores)
