"""Simulation-based calibration of the default family, with its default priors.

    python -m benchmarks.sbc [replications] [exact | step | heaps | correlated | inflated]

Each replication draws parameters from the prior and responses from the model, then ranks the true
parameters among posterior draws. If the likelihood matches the simulator, the ranks are uniform.
"""

import sys
import warnings
from pathlib import Path
from unittest import mock

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from rich.progress import track
from scipy import stats

import pymc_xbx as xbx
from benchmarks.common import quiet, show
from pymc_xbx.inputs import responses

ROWS, KEPT, THINNING, BINS = 100, 99, 10, 10
RECORDINGS = {
    "exact": {},
    "step": {"step": 0.1},
    "heaps": {"step": 0.01, "heaps": (0.05, 0.1), "spike": 0.5},
    "inflated": {"inflated": "both", "exact": True},
    "correlated": {"correlated": True, "exact": True},  # of intercepts and slopes in 12 groups
}


def refitted(model: bmb.Model, y: np.ndarray) -> bmb.Model:
    """The priors can give rows that a model refuses, such as all on a bound. They count too."""
    with mock.patch.object(responses, "check_informative"):
        return bmb.Model(model.formula, model.data.assign(y=y), family=model.family)


def scalar(variable: xr.DataArray) -> np.ndarray:
    """The draws of one chain. Of a correlation matrix, those of its corner."""
    values = variable.to_numpy()[0]
    return values if values.ndim == 1 else values[:, 0, 1]


def ranks(replications: int, recording: dict) -> tuple[pd.DataFrame, int]:
    # The default priors do not depend on the response, so any values serve to build the model.
    rows = pd.DataFrame({"x": np.linspace(-1, 1, ROWS), "y": np.linspace(0, 1, ROWS)})
    rows["y"] = rows["y"].round(1 if "step" in recording else 12)
    rows["g"], formula = (
        np.arange(ROWS) % 12,
        "y ~ x + (1 + x|g)" if "correlated" in recording else "y ~ x",
    )
    family = xbx.family(**recording or {"exact": True})
    model, names = (
        bmb.Model(formula, rows, family=family),
        [
            "Intercept",
            "x",
            "phi",
            "nu",
            *family.definition.added(),
            *family.odds,
            *["1|g_sigma", "x|g_sigma", "g_corr"] * bool(family.correlated),
        ],
    )
    model.build()
    prior = model.prior_predictive(replications, random_seed=1)

    found, diverged = [], 0
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    for k in track(range(replications), "Replications"):
        y = prior["prior_predictive"]["y"].to_numpy()[0, k]
        fit = refitted(model, y).fit(KEPT * THINNING, random_seed=k, **options)
        diverged += bool(fit["sample_stats"]["diverging"].any())
        draws = {name: scalar(fit["posterior"][name])[::THINNING] for name in names}
        found.append({n: np.sum(draws[n] < scalar(prior["prior"][n])[k]) for n in names})
    return pd.DataFrame(found), diverged


def main(replications: int, recording: str) -> None:
    found, diverged = ranks(replications, RECORDINGS[recording])
    fig, axes = plt.subplots(
        1, found.shape[1], figsize=(11, 2.8), sharey=True, layout="constrained"
    )
    edges, table = np.linspace(0, KEPT + 1, BINS + 1), []
    for ax, name in zip(axes, found, strict=True):
        ax.axhspan(*stats.binom.interval(0.99, replications, 1 / BINS), color="0.88")
        counts = ax.hist(found[name], edges, edgecolor="white", alpha=0.8)[0]
        ax.set(title=name, xlabel=f"rank among {KEPT} draws")
        table.append({"parameter": name, "p-value of uniformity": stats.chisquare(counts).pvalue})
    axes[0].set_ylabel("replications (grey: 99% range)")
    Path("build").mkdir(exist_ok=True)
    fig.savefig("build/sbc.png", dpi=100)
    show(f"{replications} replications, {diverged} with a divergence", table)


if __name__ == "__main__":
    quiet()
    warnings.filterwarnings("ignore", "The data hardly tell")
    main(int(sys.argv[1]) if sys.argv[1:] else 500, "".join(sys.argv[2:3]) or "exact")
