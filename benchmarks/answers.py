"""The seconds that each public answer takes on default fits of the pain trial.

python -m benchmarks.answers [exact | step | mixture ...]
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt

import pymc_xbx as xbx
from benchmarks.common import quiet, show
from tests import data

FAMILIES: dict[str, dict] = {"exact": {}, "step": {"step": 1}, "mixture": {"components": 2}}
AVERAGE = {"include_group_specific": "average"}


def effects(options: dict) -> dict[str, Callable]:
    def contrast(**more: Any) -> Callable:
        return lambda *fit: xbx.comparisons(*fit, "treatment", average_by=True, **options, **more)

    return {
        "mean contrast": contrast(),
        "mean contrast, recorded=False": contrast(recorded=False),
        "contrast of the mass at 0": contrast(target="mass_lower"),
        "contrast of the median": contrast(target="quantile", q=0.5),
        "mean slope": lambda *fit: xbx.slopes(*fit, "cycleno", average_by=True, **options),
        "prediction intervals": lambda *fit: xbx.predictions(
            *fit, {"cycleno": [1, 5, 10]}, target="response", **options
        ),
        "predictive: mean": lambda *fit: xbx.predictive(*fit, **options).mean(),
        "predictive: sf": lambda *fit: xbx.predictive(*fit, **options).sf(50),
        "pit": lambda *fit: xbx.pit(*fit, **options),
        "quantile_residuals": lambda *fit: xbx.quantile_residuals(*fit, **options),
        "plot_pit": lambda *fit: xbx.plot_pit(*fit, **options),
        "plot_predictions": lambda *fit: xbx.plot_predictions(*fit, "cycleno", **options),
    }


def answers() -> dict[str, Callable]:
    checks = xbx.ppc, xbx.rootogram, xbx.bound_shares, xbx.crps, xbx.bayes_r2, xbx.icc
    return {
        **effects({"include_group_specific": True}),
        **{f"population: {name}": call for name, call in effects(AVERAGE).items()},
        **{f.__name__: f for f in (*checks, xbx.loo, xbx.loo_pit)},
        "loo, leave_out": lambda *fit: xbx.loo(*fit, leave_out="randno"),
        "compute_log_likelihood": lambda m, idata: m.compute_log_likelihood(idata, inplace=False),
        "predict": lambda m, idata: m.predict(idata, kind="response", inplace=False),
        "fit_ml": lambda m, _: xbx.fit_ml(m) if m.family.components == 1 else None,
        "component_probabilities": lambda *fit: (
            xbx.component_probabilities(*fit) if fit[0].family.components > 1 else None
        ),
    }


def seconds(call: Callable, *fit: Any) -> float:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # of Pareto k
        result = call(*fit)
    plt.close("all")
    return float("nan") if result is None else time.perf_counter() - began


def main(names: list[str]) -> None:
    times = {}
    for name in names:
        model = data.model("anz_pain", **FAMILIES[name])
        idata = model.fit(chains=4, random_seed=1, progressbar=False)
        times[name] = {key: seconds(call, model, idata) for key, call in answers().items()}
    rows = [{"answer": key} | {name: times[name][key] for name in names} for key in answers()]
    show("Seconds for 4,000 draws of 2,473 rows", rows)


if __name__ == "__main__":
    quiet()
    main(sys.argv[1:] or list(FAMILIES))
