"""Coverage of 95% intervals on simulated clusters: python -m benchmarks.robust [trials]

Rows follow an XBX regression exactly, and a normal copula ties those of a cluster together.
"""

import sys
import warnings

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import quiet, show
from tests.ml.clusters import TRUTH, clustered, true_contrast

KINDS: dict[str, dict] = {"plain": {}, "cluster": {"cov_type": "cluster", "groups": "id"}}


def trial(seed: int, clusters: int) -> dict[str, bool]:
    model, found = bmb.Model("y ~ arm + x", clustered(seed, clusters), family="xbx"), {}
    for kind, options in KINDS.items():
        fit = xbx.fit_ml(model, **options)
        low, high = fit.conf_int().loc["arm"]
        found[f"{kind}: coefficient"] = low < TRUTH["arm"] < high
        effect = xbx.comparisons(model, fit, "arm", {"x": 0.0}, prob=0.95).iloc[0]
        found[f"{kind}: effect"] = effect["lower"] < true_contrast() < effect["upper"]
    return found


def with_groups(seed: int) -> dict[str, bool]:
    """Ten clusters differ in their slopes too, which the model leaves out."""
    rng, cluster = np.random.default_rng(seed), np.arange(200) // 20
    rows = pd.DataFrame({"id": cluster, "x": rng.normal(size=200)})
    level, slope = 0.4 * rng.normal(size=(2, 10))[:, cluster]
    rows["y"] = xbx.stats.XBX(special.expit(level + slope * rows["x"]), 8, 0.1).rvs(None, rng)
    model, found = bmb.Model("y ~ x + (1|id)", rows, family="xbx"), {}
    for kind, options in KINDS.items():
        with warnings.catch_warnings(action="ignore", category=xbx.ConvergenceWarning):
            found[kind] = xbx.fit_ml(model, **options).wald_test("x").pvalue > 0.05
    return found


def main() -> None:
    trials, rows = int(sys.argv[1]) if sys.argv[1:] else 400, []
    shares = pd.DataFrame(map(with_groups, range(trials))).mean().to_dict()
    show(f"Coverage with group effects, in {trials} trials", [shares])
    for clusters in (10, 20, 30, 100):
        runs = [trial(seed, clusters) for seed in range(trials)]
        shares = {name: f"{np.mean([run[name] for run in runs]):.0%}" for name in runs[0]}
        rows.append({"clusters": clusters} | shares)
    show(f"Coverage of 95% intervals, in {trials} trials", rows)


if __name__ == "__main__":
    quiet()
    warnings.filterwarnings("ignore", "There are few clusters")
    main()
