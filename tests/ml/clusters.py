"""A cluster-randomised trial whose rows, taken one at a time, follow an XBX regression."""

import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx

TRUTH = {"Intercept": -0.6, "arm": 0.5, "x": 0.4, "phi": 5.0, "nu": 0.15}


def law(arm, x):
    eta = TRUTH["Intercept"] + TRUTH["arm"] * arm + TRUTH["x"] * x
    return xbx.stats.XBX(special.expit(eta), TRUTH["phi"], TRUTH["nu"])


def true_contrast():
    return law(1, 0).mean() - law(0, 0).mean()


def clustered(seed, clusters, size=10, correlation=0.4):
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    x, own = rng.normal(size=(2, len(labels)))
    z = correlation**0.5 * rng.normal(size=clusters)[labels] + (1 - correlation) ** 0.5 * own
    y = law(labels % 2, x).ppf(special.ndtr(z))
    return pd.DataFrame({"y": y, "x": x, "arm": labels % 2, "id": labels})
