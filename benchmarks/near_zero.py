"""Coverage of fit_ml's 90% intervals with a parameter near zero.

python -m benchmarks.near_zero [trials] [case ...]
"""

import sys
import warnings
from typing import NamedTuple

import bambi as bmb
import joblib
import numpy as np
import pandas as pd
import xarray as xr

import pymc_xbx as xbx
from benchmarks.common import show

ROWS, PROB = 300, 0.9


class Case(NamedTuple):
    family: str
    options: dict
    truth: dict[str, float]
    small: str
    formulas: tuple[str, ...] = ()


BETA, TEN = {"Intercept": -0.8, "x": 0.6, "phi": 6.0}, {"bounds": (0, 10), "step": 1}
TOBIT, SPIKE = {"Intercept": 3.5, "x": 2.0, "sigma": 2.0}, TEN | {"spike": 5}
HEAPS = {"bounds": (0, 20), "step": 1, "heaps": (5,), "spike": 10}
CASES = {
    "step, nu 0": Case("xbx", TEN, BETA | {"nu": 1e-9}, "nu"),
    "step, nu 0.02": Case("xbx", TEN, BETA | {"nu": 0.02}, "nu"),
    "step, nu 0.06": Case("xbx", TEN, BETA | {"nu": 0.06}, "nu"),
    "step, nu 0.15": Case("xbx", TEN, BETA | {"nu": 0.15}, "nu"),
    "step, xb, u 0.03": Case("xb", TEN, BETA | {"u": 0.03}, "u"),
    "exact, nu 0.005": Case("xbx", {}, BETA | {"nu": 0.005}, "nu"),
    "tobit, spike 0": Case("tobit", SPIKE, TOBIT | {"spike": 1e-9}, "spike"),
    "tobit, spike 0.02": Case("tobit", SPIKE, TOBIT | {"spike": 0.02}, "spike"),
    "nu, heap and spike 0.02": Case(
        "xbx", HEAPS, BETA | dict.fromkeys(("nu", "heap_5", "spike"), 0.02), "spike"
    ),
    **{
        f"hurdle, odds {odds}": Case(
            "hurdle_beta", {}, BETA | {"odds_lower": odds, "odds_upper": 0.1}, "odds_lower"
        )
        for odds in (0.002, 0.005, 0.01, 0.02)
    },
    "step, ordered beta, cutpoint -5": Case(
        "ordered_beta", TEN, BETA | {"cut_lower": -5.0, "cut_width": 6.0}, "cut_lower"
    ),
    "step, nu 0.06 with a formula": Case(
        "xbx", TEN, BETA | {"nu_Intercept": np.log(0.06), "nu_x": 0.0}, "nu_Intercept", ("nu ~ x",)
    ),
}
QUESTIONS = {
    "mean at x = 1.5": (xbx.predictions, {"conditional": {"x": 1.5}}),
    "mass at x = -1": (xbx.predictions, {"conditional": {"x": -1}, "target": "mass_lower"}),
    "average mass": (xbx.predictions, {"average_by": True, "target": "mass_lower"}),
    "average slope": (xbx.slopes, {"wrt": "x", "average_by": True}),
}


def trial(case: Case, seed: int) -> dict[str, float]:
    """Whether each interval holds the truth. A fit that gives no effects has none."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    family = xbx.family(case.family, **case.options or {"exact": True})
    formula = bmb.Formula("y ~ x", *case.formulas)
    rows = pd.DataFrame({"x": rng.normal(size=ROWS), "y": np.resize([0, 1, 2], ROWS)})
    planned = bmb.Model(formula, rows if case.options else rows.eval("y = y / 2"), family=family)
    truth = xr.Dataset(case.truth, attrs={"pymc_xbx_centred": 0})
    rows["y"] = xbx.predictive(planned, truth).rvs(rng).squeeze()
    model = bmb.Model(formula, rows, family=family)
    fit = xbx.fit_ml(model)
    outcome = {"on the boundary": float(fit.status == "boundary")}
    outcome["no effects"] = float(fit.status in ("separation", "not converged"))
    if outcome["no effects"]:
        return outcome
    for name, (ask, options) in QUESTIONS.items():
        right = ask(model, truth, use_hdi=False, **options)["estimate"][0]
        interval = ask(model, fit, prob=PROB, **options).iloc[0]
        outcome[name] = float(interval["lower"] <= right <= interval["upper"])
    for name, parameter in (("coefficient", "x"), ("the parameter", case.small)):
        low, high = fit.conf_int(1 - PROB).loc[parameter]
        outcome[name] = float(low <= case.truth[parameter] <= high)
    return outcome


def main() -> None:
    trials, rows = int(sys.argv[1]) if sys.argv[1:] else 400, []
    for name in sys.argv[2:] or CASES:
        jobs = (joblib.delayed(trial)(CASES[name], seed) for seed in range(trials))
        shares = pd.DataFrame(joblib.Parallel(n_jobs=2)(jobs)).mean()
        rows.append({"case": name} | {key: f"{100 * x:.0f}" for key, x in shares.items()})
    show(f"Coverage of {PROB:.0%} intervals, in % of {trials} trials of {ROWS} rows", rows)


if __name__ == "__main__":
    main()
