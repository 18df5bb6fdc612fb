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


def by_hand(model, values, draws=1):
    """A posterior with these values, by draw if they have that length. All others are zero."""
    design, arrays = read(model), {}
    axes = dict(design.variables)
    for term in design.groups:
        axes |= dict.fromkeys(term.prior.variables.values(), term.axes[1:])
    for name, own in axes.items():
        named = [axis for axis in own if axis.name]
        shape = 1, draws, *(len(axis.labels) for axis in named)
        dims = *SAMPLES, *(axis.name for axis in named)
        arrays[name] = dims, np.broadcast_to(values.get(name, 0.0), shape).astype(float)
    assert set(values) <= set(arrays)
    return xr.Dataset(arrays, {"chain": [0], "draw": np.arange(draws)})
