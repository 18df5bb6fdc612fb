"""Simulated studies with groups, made without `simulate`."""

import numpy as np
import pandas as pd
from scipy import special

from tests import reference


def schools(count=8, rooms=3, pupils=4, seed=0):
    """Rooms within schools, and raters who are crossed with both."""
    rng, size = np.random.default_rng(seed), count * rooms * pupils
    room, rater = np.arange(size) // pupils, rng.integers(5, size=size)
    rows = pd.DataFrame({"school": room // rooms, "room": room, "rater": rater})
    rows["x"] = rng.normal(size=size)
    eta = 0.5 * rows["x"] + 0.7 * rng.normal(size=count)[rows["school"]]
    eta += 0.6 * rng.normal(size=count * rooms)[room] + 0.4 * rng.normal(size=5)[rater]
    eta += 0.4 * rng.normal(size=count * rooms)[room] * rows["x"]
    return rows.assign(y=reference.draw(rng, special.expit(eta.to_numpy()), 12, 0.1, size))
