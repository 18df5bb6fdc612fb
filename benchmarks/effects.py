"""Time and peak memory of effects and checks on large data. Each call has a process of its own."""

import json
import sys
import time
from collections.abc import Callable

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import in_new_process, peak_memory, quiet, show

DRAWS = 400
ML: dict[str, Callable] = {
    "average slope": lambda *f: xbx.slopes(*f, "x", average_by=True),
    "average contrast": lambda *f: xbx.comparisons(*f, "g", average_by=True),
    "average slope of the median": lambda *f: xbx.slopes(
        *f, "x", average_by=True, target="quantile", q=0.5
    ),
}
BAYESIAN: dict[str, Callable] = {
    "average slope": ML["average slope"],
    "the same, draws=40": lambda *f: xbx.slopes(*f, "x", average_by=True, draws=40),
    "bayes_r2": xbx.bayes_r2,
    "pit": xbx.pit,
    "bound_shares": xbx.bound_shares,
}


def model_of(rows: int) -> bmb.Model:
    rng = np.random.default_rng(rows)
    data = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["x", "z"])
    data["g"] = rng.choice(["a", "b", "c"], rows)
    mu = special.expit(0.5 * data["x"] - 0.4 * (data["g"] == "b"))
    data["y"] = xbx.stats.XBX(mu, np.exp(1.8 + 0.3 * data["z"]), 0.1).rvs(random_state=rng)
    return bmb.Model(bmb.Formula("y ~ x + z + g", "phi ~ z"), data, family="xbx")


def measure(rows: int, kind: str, name: str) -> dict:
    def timed(call: Callable, *arguments: object) -> tuple:
        began = time.perf_counter()
        return call(*arguments), time.perf_counter() - began

    def fit_of(model: bmb.Model) -> tuple:
        fit, seconds = timed(xbx.fit_ml, model)
        # At this size the normal approximation stands in for a posterior.
        return fit if kind == "fit_ml" else fit._posterior(DRAWS, 1), seconds

    call, small, model = (ML if kind == "fit_ml" else BAYESIAN)[name], model_of(200), model_of(rows)
    call(small, fit_of(small)[0])  # loads the kernels
    fit, fitting = fit_of(model)
    seconds = timed(call, model, fit)[1]
    return {
        "rows": f"{rows:,}",
        "fit": kind,
        "call": name,
        "seconds": seconds,
        "against fit_ml": seconds / fitting,
        "peak memory, GB": peak_memory(),
    }


def main() -> None:
    cases = [("fit_ml", name) for name in ML] + [(f"{DRAWS:,} draws", name) for name in BAYESIAN]
    table = [
        json.loads(in_new_process("-m", __spec__.name, str(rows), *case))
        for case in cases
        for rows in (20_000, 200_000)
    ]
    show("Effects and checks on large data", table)


if __name__ == "__main__":
    quiet()
    if sys.argv[1:]:
        print(json.dumps(measure(int(sys.argv[1]), *sys.argv[2:])))
    else:
        main()
