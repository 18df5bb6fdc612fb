"""How the time and the memory of each public call grow with each size of a study.

    python -m benchmarks.growth [size ...]

Each size in turn is made ten times as large. Time is that of the CPU, and memory is the peak of
what Python and NumPy allocate in the call. Draws around an estimate stand for a posterior.
"""

import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import show
from tests import helpers

USUAL = {"rows": 2000, "groups": 50, "crossed": 10, "levels": 4, "settings": 5, "unused": 20}
DRAWS = 200


def rows_of(size: dict[str, int]) -> pd.DataFrame:
    rng, count = np.random.default_rng(0), size["rows"]
    rows = pd.DataFrame(rng.normal(size=(count, size["unused"]))).add_prefix("unused")
    rows["x"] = rng.normal(size=count)
    eta = 0.5 * rows["x"]
    for name, kind in {"g": "groups", "h": "crossed", "c": "levels"}.items():
        rows[name] = rng.permutation(np.arange(count) % size[kind])
        eta += 0.4 * rng.normal(size=size[kind])[rows[name]]
    return rows.assign(y=xbx.stats.XBX(special.expit(eta), 8, 0.15).rvs(random_state=rng))


def calls(size: dict[str, int], folder: str) -> dict[str, Callable[[], Any]]:
    def model_of() -> bmb.Model:
        return bmb.Model("y ~ x + C(c) + (1|g) + (1|h)", rows, family="xbx")

    rows, grid = rows_of(size), {"x": np.linspace(-1, 1, size["settings"])}
    model = model_of()
    ml = model, xbx.fit_ml(model)
    drawn = model, helpers.fit_of(ml[1]._posterior(DRAWS, 1))
    effects = {
        "one row": lambda *x: xbx.predictions(*x, data=rows[:1]),
        "each row": xbx.predictions,
        "standardised means": lambda *x: xbx.predictions(*x, grid, data=rows, average_by="x"),
        "all pairs, averaged": lambda *x: xbx.comparisons(*x, "c", average_by=True),
        "slope, fitted groups": lambda *x: xbx.slopes(
            *x, "x", average_by=True, include_group_specific=True
        ),
        "plot_predictions": lambda *x: plt.close(xbx.plot_predictions(*x, grid).figure),
        "icc": xbx.icc,
    }
    checks = xbx.ppc, xbx.rootogram, xbx.bound_shares, xbx.pit, xbx.crps, xbx.bayes_r2, xbx.loo
    return {
        "Model": model_of,
        "fit_ml": lambda: xbx.fit_ml(model),
        "kfold, 2 folds": lambda: xbx.kfold(model, 2, method="ml", progressbar=False),
        **{f"ML: {name}": lambda f=f: f(*ml) for name, f in effects.items()},
        **{f"draws: {name}": lambda f=f: f(*drawn) for name, f in effects.items()},
        **{f.__name__: lambda f=f: f(*drawn) for f in checks},
        "loo, leave_out": lambda: xbx.loo(*drawn, leave_out="g"),
        "predictive": lambda: xbx.predictive(*drawn).mean(),
        "simulate": lambda: xbx.simulate(*ml),
        "save and load": lambda: xbx.save(f"{folder}/x.nc", *drawn) or xbx.load(f"{folder}/x.nc"),
    }


def costs(size: dict[str, int]) -> dict[str, np.ndarray]:
    """Seconds and megabytes."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, call in calls(size, folder).items():
            tracemalloc.start()  # this call also loads any compiled code
            call()
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            began = time.process_time()
            call()
            found[name] = np.array([time.process_time() - began, peak])
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    usual = costs(USUAL)
    table = [
        {"call": name, "usual: s; MB": "{:.2f}; {:.0f}".format(*x)} for name, x in usual.items()
    ]
    for kind in sys.argv[1:] or USUAL:
        larger = costs(USUAL | {kind: 10 * USUAL[kind]})
        for line, name in zip(table, usual, strict=True):
            line[kind] = "{:.1f}; {:.1f}".format(*larger[name] / usual[name])
    show("Time and memory at ten times each size, against the usual", table)
