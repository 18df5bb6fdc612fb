"""Smooths, series and maps: the coverage of a band, the growth of fit_ml, and default sampling.

python -m benchmarks.smooths [trials | sampling]
"""

import sys
import time
import tracemalloc
import warnings

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import signal, special

import pymc_xbx as xbx
from benchmarks.common import diagnose, show
from tests import data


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


def model_of(term: str, side: int, rows_each: int = 4) -> bmb.Model:
    """On a square grid of levels, with so many rows at each."""
    rng, grid = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    effects = signal.lfilter([0.4], [1, -0.7], rng.normal(size=side**2))
    rows = pd.DataFrame({"level": grid.ravel().repeat(rows_each)})
    rows[["x", "z"]] = rng.uniform(size=(len(rows), 2))
    rows["id"], rows["visit"] = np.divmod(rows["level"], side)
    eta = np.sin(2 * np.pi * rows["x"].to_numpy()) if "(x" in term else effects[rows["level"]]
    pairs = np.vstack([np.c_[x[:-1].ravel(), x[1:].ravel()] for x in (grid, grid.T)])
    rows["y"] = responses(rng, eta)
    return bmb.Model(f"y ~ {term}", rows, family="xbx", extra_namespace={"pairs": pairs})


def costs(term: str, side: int) -> np.ndarray:
    """The CPU seconds of fit_ml, and the megabytes that Python and NumPy allocate for it."""
    model = model_of(term, side)
    tracemalloc.start()
    assert xbx.fit_ml(model).converged
    peak, began = tracemalloc.get_traced_memory()[1] / 1e6, time.process_time()
    tracemalloc.stop()
    xbx.fit_ml(model)
    return np.array([time.process_time() - began, peak])


def sampling() -> None:
    terms = "cr(x)", "cc(x, period=1)", "tp(x, z)", "ar1(level)", "ar1(visit, by=id)"
    models = {term: model_of(term, 10) for term in (*terms, "car(level, pairs)")}
    models["ar1(level), with one row a level"] = model_of("ar1(level)", 15, 1)
    names = {"pairs": pd.read_csv(data.FOLDER / "georgia_neighbours.csv")}
    rows, family = pd.read_csv(data.FOLDER / "georgia.csv"), xbx.family(bounds=(0, 100))
    formula = "rural ~ log(population) + car(county, pairs)"
    models["Georgia"] = bmb.Model(formula, rows, family=family, extra_namespace=names)
    for name, model in models.items():
        fit = model.fit(random_seed=1, progressbar=False)
        found = {"seconds": fit["posterior"].attrs["sampling_time"]} | diagnose(fit)
        show(name, [found | {"R-hat": f"{found['R-hat']:.3f}"}])


def main(trials: int) -> None:
    found = pd.DataFrame(map(trial, range(trials)))
    show("95% bands on 300 rows of XBX", [found.astype(float).mean().to_dict()])
    terms = "cr(x)", "ar1(level)", "car(level, pairs)"
    ratios = {term: costs(term, 70) / costs(term, 22) for term in terms}
    table = [{"term": term, "time": x[0], "memory": x[1]} for term, x in ratios.items()]
    show("19,600 rows against 1,936", table)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sampling() if sys.argv[1:] == ["sampling"] else main(int("".join(sys.argv[1:]) or 200))
