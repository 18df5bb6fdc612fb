"""Correlated slopes: default fits against independent ones, and the coverage of fit_ml.

python -m benchmarks.correlated [seeds] [trials]
"""

import sys
import time
import warnings

import arviz as az
import bambi as bmb
import joblib
import numpy as np
import pandas as pd

import pymc_xbx as xbx
from benchmarks.common import quiet, show
from tests.groups.panels import with_dropout
from tests.ml.mixed_references import MODELS, rows_of

PATIENTS = 150


def default_fit(name: str, correlated: bool, seed: int, **options: int) -> dict:
    family = xbx.family(exact=True, correlated=correlated)
    began = time.perf_counter()
    model = bmb.Model(f"y ~ {MODELS[name][0]}", rows_of(name), family=family)
    idata = model.fit(random_seed=seed, progressbar=False, **options)
    seconds, posterior = time.perf_counter() - began, idata["posterior"]
    # A correlation matrix has a constant diagonal.
    draws = {
        k: x[..., 0, 1].reset_coords(drop=True) if x.ndim == 4 else x
        for k, x in posterior.data_vars.items()
    }
    ess = min(float(az.ess(x.to_dataset(name="x"))["x"].min()) for x in draws.values())
    rhat = max(float(az.rhat(x.to_dataset(name="x"))["x"].max()) for x in draws.values())
    divergences = int(idata["sample_stats"]["diverging"].sum())
    return {
        "s": seconds,
        "divergences": divergences,
        "R-hat": f"{rhat:.3f}",
        "ESS": ess,
        "ESS/s": ess / seconds,
    }


def sampling(seeds: int) -> None:
    table = []
    for name in ("anz_correlated", "mathpnl"):
        for correlated in (False, True):
            default_fit(name, correlated, 0, draws=10, tune=10)  # which compiles it
            for seed in range(1, seeds + 1):
                table.append(
                    {"data": name, "correlated": correlated} | default_fit(name, correlated, seed)
                )
    show("Default fits of XBX, with the least ESS of any variable", table)


def trial(seed: int, truth: dict[str, float]) -> dict[str, bool]:
    warnings.simplefilter("ignore", xbx.ConvergenceWarning)
    model = bmb.Model(
        "y ~ t + arm:t + (1 + t|id)", with_dropout(seed, PATIENTS), xbx.family(correlated=True)
    )
    fit, options = (
        xbx.fit_ml(model),
        {"include_group_specific": "average", "prob": 0.9, "draws": 1000},
    )
    if fit.status in ("not converged", "separation"):
        return {"no effects": True}
    tables = {
        "mean": xbx.predictions(model, fit, {"t": 1, "arm": 0}, **options),
        "difference": xbx.comparisons(model, fit, "arm", {"t": 1}, **options),
        "zeros": xbx.predictions(model, fit, {"t": 1, "arm": 0}, target="mass_lower", **options),
    }
    covers = {name: x["lower"][0] < truth[name] < x["upper"][0] for name, x in tables.items()}
    return covers | {"on the boundary": fit.status == "boundary", "no effects": False}


def coverage(trials: int) -> None:
    last = with_dropout(0, 1_000_000, leaves=False).query("t == 1").groupby("arm")["y"]
    truth = {"mean": last.mean()[0], "difference": np.diff(last.mean())[0]}
    truth["zeros"] = np.mean(last.get_group(0) == 0)
    jobs = (joblib.delayed(trial)(seed, truth) for seed in range(1, trials + 1))
    shares = pd.DataFrame(joblib.Parallel(n_jobs=2)(jobs)).astype(float).mean()
    show(f"90% intervals at the last visit, in % of {trials} trials", [(100 * shares).to_dict()])


if __name__ == "__main__":
    quiet()
    seeds = int(sys.argv[1]) if sys.argv[1:] else 2
    trials = int(sys.argv[2]) if sys.argv[2:] else 300
    if seeds:
        sampling(seeds)
    if trials:
        coverage(trials)
