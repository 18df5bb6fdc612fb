"""Default fits with four chains: their diagnostics, and their distance from maximum likelihood.

python -m benchmarks.defaults [name ...]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import diagnose, quiet, show, squeezed_beta
from tests import data


def simulated(mu: float, phi: float, nu: float, rows: int = 500, slope: float = 0.3) -> Callable:
    def build() -> bmb.Model:
        rng = np.random.default_rng(1)
        x = rng.normal(size=rows)
        law = xbx.stats.XBX(special.expit(special.logit(mu) + slope * x), phi, nu)
        return bmb.Model(
            "y ~ x", pd.DataFrame({"x": x, "y": law.rvs(random_state=rng)}), family="xbx"
        )

    return build


CASES: dict[str, Callable] = {name: lambda name=name: data.model(name) for name in data.MODELS} | {
    # The mean response is about 0.02 in each of these three.
    "budget, 2% zeros": simulated(0.022, 300, 0.0035),
    "budget, 25% zeros": simulated(0.037, 300, 0.025),
    "budget, 60% zeros": simulated(0.1, 300, 0.27),
    "nu 0.005, phi 1": simulated(0.4, 1, 0.005),
    "nu 0.005, phi 500": simulated(0.015, 500, 0.005),
    "nu 1, phi 1": simulated(0.4, 1, 1, rows=2000, slope=1),
    "nu 1, phi 5": simulated(0.5, 5, 1),
    "nu 1, phi 500": simulated(0.4, 500, 1),
    "no values on a bound": simulated(0.5, 30, 0),
}


def distance_from_ml(model: bmb.Model, idata: Any) -> float:
    """The largest gap between a posterior mean and its ML estimate, in posterior SDs."""
    if "|" in model.formula.main:
        return np.nan
    with warnings.catch_warnings(action="ignore", category=xbx.ConvergenceWarning):
        fit = xbx.fit_ml(model)
    if not fit.converged:
        return np.nan
    posterior, samples = idata["posterior"], ("chain", "draw")
    gaps = [
        abs(posterior[name].mean(samples) - estimate.values.squeeze())
        / posterior[name].std(samples)
        for name, estimate in fit._posterior().items()
    ]
    return max(float(gap.max()) for gap in gaps)


def examine(name: str) -> dict:
    model = CASES[name]()
    options = {"chains": 4, "cores": 2, "random_seed": 1, "progressbar": False}
    idata = model.fit(**options)
    response = model.formula.main.split("~")[0].strip()
    prior = model.prior_predictive(200, var_names=[response], random_seed=1)["prior_predictive"]
    ours = diagnose(idata)
    row = {
        "data": name,
        "rows": len(model.data),
        "on a bound": f"{model.data[response].isin(model.family.bounds).mean():.0%}",
        "in the prior": f"{float(prior[response].isin(model.family.bounds).mean()):.0%}",
        "nu": float(idata["posterior"]["nu"].mean()),
        **ours,
        "R-hat": f"{ours['R-hat']:.3f}",
        "gap to ML": distance_from_ml(model, idata),
        "beta family": "",
    }
    if ours["divergences"] or ours["R-hat"] > 1.01 or ours["ESS"] <= 600:
        theirs = diagnose(squeezed_beta(model).fit(**options))
        row["beta family"] = "{divergences}; {R-hat:.3f}; {ESS:.0f}".format_map(theirs)
    print(row, file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    quiet()
    show("Default fits", [examine(name) for name in sys.argv[1:] or CASES])
