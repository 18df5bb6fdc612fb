"""Simulated panels, and fits whose draws are set by hand."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_xbx.adapter.reader import read
from tests import reference
from tests.helpers import SAMPLES

TRUTH = {"Intercept": -0.7, "arm": 0.4, "t": -1.0, "arm:t": 0.5, "phi": 8.0, "nu": 0.05}


def trial(seed, groups, rows=4, first=0, spread=1.0):
    rng = np.random.default_rng(seed)
    index, t = np.repeat(np.arange(groups), rows), np.tile(np.linspace(0, 1, rows), groups)
    arm = index % 2
    eta = -0.7 + 0.4 * arm - t + 0.5 * arm * t + rng.normal(0, spread, groups)[index]
    y = reference.draw(rng, special.expit(eta), 8, 0.05, len(t))
    more = {"site": rng.integers(6, size=len(t)), "w": rng.integers(1, 4, len(t))}
    return pd.DataFrame({"y": y, "arm": arm, "t": t, "id": first + index} | more)


def with_dropout(seed, patients, correlation=0.7, leaves=True):
    """Four visits. A patient's level and trend are correlated, and high scores make them leave."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 4)
    arm, (level, other) = np.arange(patients)[:, None] % 2, rng.normal(size=(2, patients, 1))
    trend = correlation * level + np.sqrt(1 - correlation**2) * other
    mu = special.expit(-0.5 + level + (trend - 0.3 - 0.5 * arm) * t)
    y = reference.draw(rng, mu.ravel(), 12, 0.12, mu.size).reshape(mu.shape)
    stays = rng.random((patients, 3)) > leaves * special.expit(5 * (y[:, :3] - 0.35) - 1.7)
    ids = np.repeat(np.arange(patients), 4)
    rows = pd.DataFrame({"id": ids, "arm": ids % 2, "t": np.tile(t, patients), "y": y.ravel()})
    return rows[np.c_[np.ones(patients), stays.cumprod(axis=1)].ravel() > 0].reset_index(drop=True)


def by_hand(model, values, draws=1):
    """A posterior with these values, by draw if they have that length. All others are zero."""
    design, arrays = read(model), {}
    axes = dict(design.variables)
    for term in design.groups:
        axes |= dict.fromkeys(term.prior.variables.values(), term.axes[1:])
    axes |= {grouping.label: grouping.axes for grouping in design.correlations}
    values = {x.label: np.eye(len(x.effects)) for x in design.correlations} | values
    for name, own in axes.items():
        named = [axis for axis in own if axis.name]
        shape = 1, draws, *(len(axis.labels) for axis in named)
        dims = *SAMPLES, *(axis.name for axis in named)
        arrays[name] = dims, np.broadcast_to(values.get(name, 0.0), shape).astype(float)
    assert set(values) <= set(arrays)
    return xr.Dataset(arrays, {"chain": [0], "draw": np.arange(draws)})
