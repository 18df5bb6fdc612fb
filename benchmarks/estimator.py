"""XBXRegressor: its time against logistic regression's, and its forecasts against two rivals'.

python -m benchmarks.estimator [speed] [forecasts]
"""

import sys
import time

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special, stats
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

import pymc_xbx as xbx
from benchmarks.common import in_new_process, peak_memory, quiet, show
from pymc_xbx.sklearn import XBXRegressor
from tests import data

LEVELS = (np.arange(20) + 0.5) / 20
# The response, its upper bound, the numbers and the factors.
SETS = {
    "401k": ("prate", 100, ["mrate", "age", "ltotemp"], ["sole"]),
    "tobacco": ("stobacco", 1, ["lnx", "age", "nadults", "nkids"], ["occupation", "region"]),
    "anes_therm": ("therm_dem", 97, ["age", "year"], ["pid7"]),
}


def one_timing(seed: int, precision: str | None) -> tuple[float, float, float]:
    """Seconds for ours and for logistic regression, and the peak memory."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(100_000, 100))
    y = xbx.stats.XBX(special.expit(x @ rng.normal(0, 0.1, 100)), 6, 0.2).rvs(random_state=rng)
    ours, seconds = XBXRegressor(precision_features=precision), []
    for estimator, target in ((ours, y), (LogisticRegression(solver="newton-cholesky"), y > 0.5)):
        estimator.fit(x[:5000, :5], target[:5000])  # loads the compiled code
        began = time.perf_counter()
        estimator.fit(x, target)
        seconds.append(time.perf_counter() - began)
    return seconds[0], seconds[1], peak_memory()


def speed() -> None:
    rows = []
    for precision in (None, "all"):
        code = "from benchmarks.estimator import *; print(*one_timing({}, {!r}))"
        lines = [in_new_process("-c", code.format(seed, precision)).split() for seed in range(5)]
        ours, logistic, memory = np.array(lines, dtype=float).T
        ratios = ours / logistic
        rows.append(
            {"precision_features": precision, "seconds": np.median(ours)}
            | {"ratio": np.median(ratios), "worst": ratios.max(), "peak GB": memory.max()}
        )
    show("100,000 rows of 100 features, against LogisticRegression, over five seeds", rows)


def forecast_quantiles(x: NDArray, y: NDArray, new: NDArray, upper: float) -> dict[str, NDArray]:
    """Each contender's quantiles for the new rows. The rivals' are sorted and kept in bounds."""
    line = LinearRegression().fit(x, y)
    normal = stats.norm(line.predict(new)[:, None], np.std(y - line.predict(x)))
    boosters = (
        HistGradientBoostingRegressor(
            loss="quantile", quantile=q, max_iter=300, max_depth=3, early_stopping=True
        ).set_params(random_state=0)
        for q in LEVELS
    )
    boosted = np.column_stack([booster.fit(x, y).predict(new) for booster in boosters])
    quantiles = {
        "linear": normal.ppf(LEVELS).clip(0, upper),
        "boosting": np.sort(boosted, axis=1).clip(0, upper),
    }
    options = {"bounds": (0, upper), "alpha": 1, "exact": True}
    pipelines = {
        "XBX": make_pipeline(StandardScaler(), XBXRegressor(**options)),
        "with splines and precision": make_pipeline(
            SplineTransformer(4), XBXRegressor(precision_features="all", **options)
        ),
    }
    for name, pipeline in pipelines.items():
        pipeline.fit(x, y)
        quantiles[name] = pipeline[-1].predict_quantiles(pipeline[0].transform(new), LEVELS)
    return quantiles


def forecasts(name: str) -> dict:
    """The CRPS is twice the mean pinball loss. All contenders get it from the same 20 levels."""
    response, upper, numbers, factors = SETS[name]
    rows = data.load(name)[[response, *numbers, *factors]].dropna()
    x = pd.get_dummies(rows.drop(columns=response), columns=factors).to_numpy(float)
    y, parts = rows[response].to_numpy(float), []
    for train, test in KFold(5, shuffle=True, random_state=0).split(x):
        quantiles = forecast_quantiles(x[train], y[train], x[test], upper)
        errors = {key: y[test, None] - q for key, q in quantiles.items()}
        losses = {key: 2 * (e * (LEVELS - (e < 0))).mean(axis=1) for key, e in errors.items()}
        parts.append(pd.DataFrame(losses))
    scores = pd.concat(parts)
    ours = scores.pop("XBX")
    change = 100 * scores.sub(ours, axis=0) / ours.mean()
    cells = {key: f"{x.mean():+.1f}% ({x.sem():.1f})" for key, x in change.items()}
    return {"data": name, "rows": len(y), "XBX": ours.mean(), **cells}


if __name__ == "__main__":
    quiet()
    chosen = sys.argv[1:] or ["speed", "forecasts"]
    if "speed" in chosen:
        speed()
    if "forecasts" in chosen:
        show("Held-out CRPS, and each rival's change from it", [*map(forecasts, SETS)])
