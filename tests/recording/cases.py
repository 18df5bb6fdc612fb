"""Recordings, and data recorded in each way by a simulator that shares no code with the package."""

import numpy as np
import pandas as pd
from scipy import special

from tests import reference

COVER = {"none": (0, 0), "r": (0, 0), "+": (0, 5), "b": (5, 25), "a": (25, 100), "all": (100, 100)}
HEAPS = {"step": 1, "heaps": (5, 25), "spike": 50}
ODDS = {"heap_5": 2.0, "heap_25": 0.7, "spike": 0.3}


def heaped(rng, y):
    weights = np.array([1, *ODDS.values()])
    step = rng.choice([1, 5, 25, 0], len(y), p=weights / weights.sum())
    return np.where(step == 0, 50, np.round(y / np.maximum(step, 1)) * step)


def coded(y):
    return np.select([y == 0, y <= 5, y <= 25, y < 100], ["none", "+", "b", "a"], "all")


def rows(n, seed=0, intercept=-0.8, phi=4.0, nu=0.1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = 100 * reference.draw(rng, special.expit(intercept + 0.6 * x), phi, nu, n)
    status = np.select([y <= 10, y >= 70], ["left", "right"], "none")
    columns = {"exact": y, "tens": y.round(-1), "heaped": heaped(rng, y), "code": coded(y)}
    return pd.DataFrame(columns | {"x": x, "seen": y.clip(10, 70), "status": status})
