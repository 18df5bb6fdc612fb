"""Default fits with four chains: their diagnostics, and their distance from maximum likelihood.

    python -m benchmarks.defaults [--seeds 2] [name ...]

A seed makes the simulated data and starts the sampler. Each row has the worst over the seeds.
"""

import argparse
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
from pymc_xbx.adapter.reader import read
from tests import data
from tests.mixtures import cases as mixtures


def simulated(
    mu: float, phi: float, nu: float, rows: int = 500, slope: float = 0.3, predictors: int = 1
) -> Callable:
    def build(seed: int) -> bmb.Model:
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.normal(size=(rows, predictors))).add_prefix("x")
        law = xbx.stats.XBX(special.expit(special.logit(mu) + slope * frame["x0"]), phi, nu)
        formula = f"y ~ {' + '.join(frame.columns)}"
        return bmb.Model(formula, frame.assign(y=law.rvs(random_state=rng)), family="xbx")

    return build


CASES: dict[str, Callable] = {name: lambda _, name=name: data.model(name) for name in data.MODELS}
del CASES["nerve_block"], CASES["bryce_cover"]
CASES |= {
    f"{name}, recorded": lambda _, name=name, own=own: data.model(name, **own)
    for name, own in data.RECORDINGS.items()
}
CASES |= {
    # The mean response is about 0.02 in each of these three.
    "budget, 2% zeros": simulated(0.022, 300, 0.0035),
    "budget, 25% zeros": simulated(0.037, 300, 0.025),
    "budget, 60% zeros": simulated(0.1, 300, 0.27),
    "nu 0.005, phi 1": simulated(0.4, 1, 0.005),
    "nu 0.005, phi 500": simulated(0.015, 500, 0.005),
    "nu 1, phi 1": simulated(0.4, 1, 1, rows=2000, slope=1),
    "nu 1, phi 5": simulated(0.5, 5, 1),
    "nu 1, phi 500": simulated(0.4, 500, 1),
    "slope 2.5": simulated(0.5, 20, 0.1, slope=2.5),
    "slope 1.5 among 20 predictors": simulated(0.5, 20, 0.1, slope=1.5, predictors=20),
    "no values on a bound": simulated(0.5, 30, 0),
}


def mixed(values: dict, rows: int = 600, components: int = 2) -> Callable:
    def build(seed: int) -> bmb.Model:
        family = xbx.family(components=components)
        return bmb.Model("y ~ x", mixtures.simulate(values, rows, seed), family=family)

    return build


CASES |= {
    f"{name}, ordered beta": lambda _, name=name: data.model(name, family="ordered_beta")
    for name in ("loss_aversion", "reading_skills", "401k", "alcohol_use", "tobacco")
}
CASES |= {
    "pbs_eq5d by arm, two components": lambda _: data.model(
        "pbs_eq5d", ["utility ~ C(trt)"], components=2
    ),
    "two components": mixed(mixtures.TWO),
    "two, one of them 5%": mixed(mixtures.TWO | {"odds2": 0.05}),
    "three components": mixed(mixtures.THREE, components=3),
    "two fitted to one": mixed(mixtures.TWO | {"odds2": 1e-9, "phi": 8.0, "Intercept": 0.0}),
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


def prior_shares(model: bmb.Model, response: str) -> np.ndarray:
    """The share of responses on a bound, in each of 500 data sets drawn from the prior."""
    model.build()
    y = model.prior_predictive(500, var_names=[response], random_seed=1)["prior_predictive"]
    family = read(model).family
    ends = family.recording.written(np.array(family.ends)) if family.recording else family.ends
    return np.isin(y[response].to_numpy()[0], ends).mean(axis=1)


def examine(name: str, seed: int) -> dict:
    model = CASES[name](seed)
    options = {"chains": 4, "cores": 2, "random_seed": seed, "progressbar": False}
    idata = model.fit(**options)
    nu = float(idata["posterior"]["nu"].mean()) if "nu" in idata["posterior"] else np.nan
    row = {"nu": nu, **diagnose(idata)}
    row["gap"] = distance_from_ml(model, idata)
    row["seconds"] = idata["posterior"].attrs["sampling_time"]
    print(name, seed, row, file=sys.stderr, flush=True)
    is_poor = row["divergences"] or row["R-hat"] > 1.01 or row["ESS"] <= 600
    if is_poor and model.family.recording is None and model.family.components == 1:
        theirs = diagnose(squeezed_beta(model).fit(**options))
        row["beta"] = "{divergences}; {R-hat:.3f}; {ESS:.0f}".format_map(theirs)
        print("beta family:", row["beta"], file=sys.stderr, flush=True)
    return row


def summarise(name: str, seeds: int) -> dict:
    runs = pd.DataFrame([examine(name, seed) for seed in range(1, seeds + 1)])
    model = CASES[name](1)
    response = model.formula.main.split("~")[0].strip()
    low, median, high = 100 * np.quantile(prior_shares(model, response), [0.05, 0.5, 0.95])
    return {
        "data": name,
        "rows": len(model.data),
        "on a bound, %": round(100 * read(model).count_on_bounds / len(model.data)),
        "in the prior, %": f"{median:.0f} ({low:.0f} to {high:.0f})",
        "nu": f"{runs['nu'][0]:.2g}",
        "divergences": runs["divergences"].max(),
        "R-hat": f"{runs['R-hat'].max():.3f}",
        "ESS": runs["ESS"].min(),
        "gap to ML": runs["gap"].max().round(2),
        "seconds": round(runs["seconds"].max()),
        "beta family": " / ".join(runs["beta"].dropna()) if "beta" in runs else "",
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    rows = []
    try:
        rows.extend(summarise(name, options.seeds) for name in options.names)
    finally:  # an interruption loses nothing
        show("Default fits", rows)


if __name__ == "__main__":
    quiet()
    main()
