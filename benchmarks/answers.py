"""The CPU time of each public answer, against that of the default fit with four chains.

    python -m benchmarks.answers [intercepts | slopes | step ...]

The data are 2,400 simulated rows in 300 groups, and no two are alike.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import quiet, show

MEDIAN = {"target": "quantile", "q": 0.5}
OWN = {"include_group_specific": True}


def model_of(name: str) -> bmb.Model:
    rng, group = np.random.default_rng(0), np.arange(2400) // 8
    rows = pd.DataFrame({"g": group, "x": rng.normal(size=2400), "t": rng.random(2400)})
    rows["arm"], (level, trend) = np.where(group % 2, "a", "b"), rng.normal(size=(2, 300))[:, group]
    eta = 0.6 * rows["x"] + 0.3 * (group % 2) + 0.7 * level
    eta += 0.5 * rows["t"] * trend if name == "slopes" else 0
    y = xbx.stats.XBX(special.expit(eta), 8, 0.15).rvs(random_state=rng)
    if name == "step":
        family = xbx.family(bounds=(0, 63), step=1)
        return bmb.Model("y ~ x + arm + (1|g)", rows.assign(y=np.round(63 * y)), family=family)
    right = "t + (t|g)" if name == "slopes" else "(1|g)"
    return bmb.Model(f"y ~ x + arm + {right}", rows.assign(y=y), family="xbx")


def contrast(**options: Any) -> Callable:
    return lambda *fit: xbx.comparisons(*fit, "arm", average_by=True, **options)


def plot(**options: Any) -> Callable:
    return lambda *fit: plt.close(xbx.plot_predictions(*fit, "x", **options).figure)


ANSWERS = {
    "the population's mean": contrast(),
    "the same, recorded=False": contrast(recorded=False),
    "its median": contrast(**MEDIAN),
    "its mass at 0": contrast(target="mass_lower"),
    "its slope": lambda *fit: xbx.slopes(*fit, "x", average_by=True),
    "the fitted groups' mean": contrast(**OWN),
    "their median": contrast(**MEDIAN, **OWN),
    "leave_out": lambda *fit: xbx.loo(*fit, leave_out="g"),
    **{f.__name__: f for f in (xbx.crps, xbx.loo, xbx.icc, xbx.ppc, xbx.pit, xbx.bayes_r2)},
}
PLOTS = {"mean": plot(), "median": plot(**MEDIAN), "prediction interval": plot(target="response")}


def timed(call: Callable, *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return call(*arguments, **options), time.process_time() - began


def measured(name: str) -> dict[str, float]:
    model, options = model_of(name), {"random_seed": 1, "progressbar": False}
    short = model.fit(30, 100, chains=1, **options)
    for answer in ANSWERS.values():  # this compiles what is needed
        answer(model, short)
    idata, unit = timed(model.fit, chains=4, **options)
    found = {"the fit, s": unit}
    found |= {key: timed(answer, model, idata)[1] / unit for key, answer in ANSWERS.items()}
    few = [timed(contrast(draws=40, recorded=x), model, idata)[1] for x in (True, False)]
    found["with 40 draws, recorded against underlying"] = few[0] / few[1]
    fit, found["fit_ml, s"] = timed(xbx.fit_ml, model)
    return found | {
        f"its plot of the {key}, s": timed(f, model, fit)[1] for key, f in PLOTS.items()
    }


if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore")
    table = pd.DataFrame({x: measured(x) for x in sys.argv[1:] or ["intercepts", "slopes", "step"]})
    show("Answers for 4,000 draws", table.reset_index(names="answer").to_dict("records"))
