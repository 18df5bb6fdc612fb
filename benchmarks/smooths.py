"""The coverage of a smooth's band, and the growth of fit_ml's time with smooths, series and maps.

python -m benchmarks.smooths [trials]
"""

import sys
import time
import warnings

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import signal, special

import pymc_xbx as xbx
from benchmarks.common import show


def responses(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return xbx.stats.XBX(special.expit(eta), 10, 0.1).rvs(random_state=rng)


def trial(seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.uniform(size=(300, 2)), columns=["x", "inert"])
    eta = np.sin(8 * rows["x"].to_numpy()) - 0.5
    model = bmb.Model("y ~ cr(x) + cr(inert)", rows.assign(y=responses(rng, eta)), family="xbx")
    fit = xbx.fit_ml(model)
    band = xbx.predictions(model, fit, data=rows, target="link")
    covered = np.mean((band["lower"] < eta) & (eta < band["upper"]))
    found = {"coverage": covered, "inert edf": fit.edf["cr(inert)"]}
    return found | {"inert is significant": fit.wald_test_terms()["pvalue"]["cr(inert)"] < 0.05}


def seconds(term: str, side: int) -> float:
    """On a square grid of levels, with four rows at each."""
    rng, grid = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    effects = signal.lfilter([0.4], [1, -0.7], rng.normal(size=side**2))
    rows = pd.DataFrame({"level": grid.ravel().repeat(4), "x": rng.uniform(size=4 * side**2)})
    eta = np.sin(8 * rows["x"].to_numpy()) if term == "cr(x)" else effects[rows["level"]]
    pairs = np.vstack([np.c_[x[:-1].ravel(), x[1:].ravel()] for x in (grid, grid.T)])
    rows["y"], began = responses(rng, eta), time.process_time()
    model = bmb.Model(f"y ~ {term}", rows, family="xbx", extra_namespace={"pairs": pairs})
    assert xbx.fit_ml(model).converged
    return time.process_time() - began


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = pd.DataFrame(map(trial, range(int(sys.argv[1]) if sys.argv[1:] else 200)))
    show("95% bands on 300 rows of XBX", [found.astype(float).mean().to_dict()])
    terms = "cr(x)", "ar1(level)", "car(level, pairs)"
    table = [{"term": x} | {f"{4 * n**2} rows": seconds(x, n) for n in (22, 70)} for x in terms]
    show("CPU seconds", table)
