"""The coverage of answers for the population and for new groups, in simulation.

python -m benchmarks.groups [--trials 100]
"""

import argparse

import bambi as bmb
import numpy as np
from scipy import special, stats

import pymc_xbx as xbx
from benchmarks.common import quiet, show
from tests.groups.panels import trial

AVERAGE = {"include_group_specific": "average", "progressbar": False}
SAMPLER = {"chains": 4, "progressbar": False}


def coverage(trials: int) -> None:
    """Trials of 60 patients with four rows each, and 90% intervals at the last visit."""
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    truth = xbx.stats.XBX(special.expit(np.array([-1.7, -0.8]) + z), 8, 0.05)
    mean, zeros = truth.mean().mean(axis=0), truth.mass_lower().mean(axis=0)
    rows = []
    for seed in range(trials):
        model = bmb.Model("y ~ arm * t + (1|id)", trial(seed, 60), family="xbx")
        fit = model, model.fit(500, 500, chains=2, random_seed=seed, progressbar=False)
        new, last = trial(10**6 + seed, 100, 2, 1000).query("t == 1"), {"t": 1.0}
        ask = AVERAGE | {"prob": 0.9}
        found = {
            "an arm's mean": (xbx.predictions(*fit, last | {"arm": 0}, **ask), mean[0]),
            "a difference": (xbx.comparisons(*fit, "arm", last, **ask), mean[1] - mean[0]),
            "a risk ratio": (
                xbx.comparisons(
                    *fit, "arm", last, comparison="ratioavg", target="mass_lower", **ask
                ),
                zeros[1] / zeros[0],
            ),
        }
        row = {name: t["lower"][0] <= x <= t["upper"][0] for name, (t, x) in found.items()}
        treated = new.query("arm == 1")
        limits = xbx.predictions(*fit, last | {"arm": 1}, target="response", **ask | {"prob": 0.8})
        row["a new response (80%)"] = (
            treated["y"].between(*limits.loc[0, ["lower", "upper"]]).mean()
        )
        shares = xbx.bound_shares(*fit, new, prob=0.9).iloc[0]
        row["new patients' zeros"] = shares["lower"] <= shares["observed"] <= shares["upper"]
        residuals = xbx.quantile_residuals(*fit, include_group_specific="average")
        rows.append(row | {"SD of residuals": float(residuals.std())})
    show(f"Coverage in {trials} trials", [{k: np.mean([r[k] for r in rows]) for k in rows[0]}])


if __name__ == "__main__":
    quiet()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    coverage(parser.parse_args().trials)
