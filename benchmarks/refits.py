"""What ten folds cost, how they agree with LOO, and a simulated power against a known one.

python -m benchmarks.refits [power]
"""

import sys
import time
import warnings

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import stats

import pymc_xbx as xbx
from benchmarks.common import quiet, show
from tests import data

CASES = [("loss_aversion", None), ("401k", None), ("alcohol_use", None), ("anz_pain", "randno")]


def cross_validation(name: str, groups: str | None) -> dict:
    model, lines = data.model(name), []
    model.fit(100, 100, progressbar=False)  # so that nothing below compiles
    for seed in (1, 2, 3):
        began = time.perf_counter()
        idata = model.fit(random_seed=seed, progressbar=False)
        fit, began = time.perf_counter() - began, time.perf_counter()
        result = xbx.kfold(model, 10, groups, random_seed=seed, progressbar=False)
        folds, loo = time.perf_counter() - began, xbx.loo(model, idata, leave_out=groups)
        pointwise = np.ravel(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)
        lines.append(
            {
                "seconds": folds,
                "in sampling times": folds / idata["posterior"].attrs["sampling_time"],
                "in whole fits": folds / fit,
                "elpd less LOO's": result.elpd - pointwise.sum(),
                "its se": np.sqrt(pointwise.size) * np.std(result.elpd_i.values - pointwise),
                "folds that converged": float(result.folds["converged"].sum()),
            }
        )
    return {"data": name, "held out": groups or "rows", **pd.DataFrame(lines).mean()}


def power(size: int, effect: float, replications: int = 4000) -> dict:
    """With bounds far away the tobit is normal, and its default test is Student's."""
    normal = xbx.family("tobit", bounds=(-100, 100))
    planned = pd.DataFrame({"arm": np.arange(size) % 2, "y": np.nan})
    p_values = xbx.simulate(
        bmb.Model("y ~ arm", planned, family=normal),
        {"Intercept": 0, "arm": effect, "sigma": 1},
        replications=replications,
        analysis=lambda x: xbx.fit_ml(bmb.Model("y ~ arm", x, normal)).wald_test("arm").pvalue,
        random_seed=size,
        n_jobs=-1,
        progressbar=False,
    )["value"]
    law = stats.nct(size - 2, effect * np.sqrt(size / 4))
    limit = stats.t.isf(0.025, size - 2)
    known = law.sf(limit) + law.cdf(-limit)
    return {
        "rows": size,
        "effect in SDs": effect,
        "known": known,
        "simulated": (p_values < 0.05).mean(),
        "se": np.sqrt(known * (1 - known) / replications),
    }


if __name__ == "__main__":
    quiet()
    warnings.filterwarnings("ignore", ".*(Pareto k|Estimated shape)")
    if sys.argv[1:] == ["power"]:
        show("Power", [power(*case) for case in ((40, 0.7), (128, 0.5), (200, 0.0))])
    else:
        show("Ten folds, as a mean of three seeds", [cross_validation(*case) for case in CASES])
