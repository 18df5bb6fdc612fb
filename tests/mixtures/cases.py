"""Mixtures by their definition, with no code of the package's."""

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx
from tests import reference

TWO = {"Intercept": -1.2, "x": 0.4, "phi": 20.0, "nu": 0.1, "gap2": 2.2, "phi2": 60.0, "odds2": 0.6}
THREE = TWO | {"Intercept": -2.0, "gap3": 1.8, "phi3": 30.0, "odds3": 1.3}


def parts(p, x):
    """Each component's probability, mu and phi."""
    later = [k for k in "23" if f"gap{k}" in p]
    odds = np.array([np.ones_like(x), *(p[f"odds{k}"] + 0 * x for k in later)])
    gaps = np.cumsum([0 * x, *(p[f"gap{k}"] + 0 * x for k in later)], axis=0)
    phi = np.array([p[f"phi{k}"] + 0 * x for k in ["", *later]])
    return odds / odds.sum(axis=0), special.expit(p["Intercept"] + p["x"] * x + gaps), phi


def simulate(p, n, seed=0, x=None):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n) if x is None else x
    weights, mu, phi = parts(p, x)
    own = (rng.random(n) > weights.cumsum(axis=0)).sum(axis=0), np.arange(n)
    y = reference.draw(rng, mu[own], phi[own], p["nu"], n)
    return pd.DataFrame({"y": y, "x": x, "k": own[0] + 1, "w": np.arange(n) % 3, "id": own[1] // 3})


def log_joint(p, rows):
    y, nu = rows["y"].to_numpy(), np.full(len(rows), p["nu"])
    return np.array(
        [
            np.log(w) + reference.logpdf_and_score(y, mu, phi, nu, 2.0**-4)[0]
            for w, mu, phi in zip(*parts(p, rows["x"].to_numpy()), strict=True)
        ]
    )


def make(rows, *formulas, components=2, priors=None, **options):
    family = xbx.family(components=components, **options)
    formula = bmb.Formula(*formulas or ["y ~ x"])
    return bmb.Model(formula, rows, family=family, priors=priors, center_predictors=False)
