"""The size, the coverage and the power of fit_ml's tests in small experiments.

    python -m benchmarks.small_samples [trials] [design ...]

Each trial is analysed once with no effect of the treatments, and every third once more with one.
The usual analysis is the F test of the normal model on the same responses.
"""

import sys
import warnings

import bambi as bmb
import joblib
import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_xbx as xbx
from benchmarks.common import show

FAMILIES = [("xbx", None), ("xbx", 0.1), ("ordered_beta", None), ("ordered_beta", 0.1)]


def layout(name: str) -> tuple[pd.DataFrame, str, str]:
    """The rows, and the right sides with the treatment and without."""
    k = np.arange
    if name == "4 blocks of 8":
        return (
            pd.DataFrame({"block": k(32) // 8, "trt": k(32) % 8}),
            "C(block) + C(trt)",
            "C(block)",
        )
    if name == "4 random blocks of 6":
        return pd.DataFrame({"g": k(24) // 6, "trt": k(24) % 6}), "C(trt) + (1|g)", "(1|g)"
    if name == "6 x 6 square":
        rows = pd.DataFrame(
            {"block": k(36) // 6, "side": k(36) % 6, "trt": (k(36) // 6 + k(36)) % 6}
        )
        return rows, "C(block) + C(side) + C(trt)", "C(block) + C(side)"
    if name == "split plot":
        rows = pd.DataFrame(
            {"block": k(48) // 12, "g": k(48) // 4, "trt": k(48) // 4 % 3, "side": k(48) % 4}
        )
        return rows, "C(block) + C(side) + C(trt) + (1|g)", "C(block) + C(side) + (1|g)"
    if name == "slopes in 5 groups":
        rows = pd.DataFrame({"g": k(60) // 12, "trt": k(60) % 12 / 11 - 0.5})
        return rows, "trt + (trt|g)", "(trt|g)"
    size = 10 * int(name.split()[0])
    return pd.DataFrame({"g": k(size) // 10, "trt": k(size) // 10 % 2}), "C(trt) + (1|g)", "(1|g)"


DESIGNS = [
    *("4 blocks of 8", "4 random blocks of 6", "6 x 6 square", "split plot"),
    *("6 clusters", "10 clusters", "slopes in 5 groups"),
]


def responses(name: str, family: tuple, effect: float, seed: int) -> pd.DataFrame:
    rows, rng = layout(name)[0], np.random.default_rng(seed)
    eta = -1.2 + 0.3 * rows.get("block", 1.5) + effect * rows["trt"] / np.ptp(rows["trt"])
    if "g" in rows:
        levels, slopes = 0.5 * rng.normal(size=(2, rows["g"].max() + 1))[:, rows["g"]]
        eta += levels + 2 * slopes * rows["trt"] * name.startswith("slopes")
    mu = special.expit(eta.to_numpy())
    law = xbx.stats.XBX(mu, 8, 0.1) if family[0] == "xbx" else xbx.stats.OrderedBeta(mu, 8, -3, 5)
    y = law.rvs(random_state=rng)
    return rows.assign(y=np.round(y / family[1]) * family[1] if family[1] else y)


def usual_pvalue(name: str, rows: pd.DataFrame) -> float:
    if name.startswith("slopes"):
        slopes = [np.polyfit(x["trt"], x["y"], 1)[0] for _, x in rows.groupby("g")]
        return stats.ttest_1samp(slopes, 0).pvalue
    if "random" in name:
        rows = rows.rename(columns={"g": "block"})
    elif "g" in rows:
        rows = rows.drop(columns="side", errors="ignore").groupby("g").mean()
    sums = []
    for left_out in (["y"], ["y", "trt"]):
        x = pd.get_dummies(rows.drop(columns=left_out).astype(str).assign(all="1"), dtype=float)
        residuals = rows["y"] - x @ np.linalg.lstsq(x, rows["y"])[0]
        sums.append((residuals @ residuals, len(rows) - np.linalg.matrix_rank(x)))
    (full, df), (smaller, more) = sums
    return stats.f.sf((smaller - full) / (more - df) / (full / df), more - df, df)


def trial(name: str, family: tuple, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    options = {"step": family[1]} if family[1] else {"exact": True}
    _, full, smaller = layout(name)
    term = "trt" if name.startswith("slopes") else "C(trt)"

    def fitted(right: str, rows: pd.DataFrame) -> xbx.MLFit:
        return xbx.fit_ml(bmb.Model(f"y ~ {right}", rows, family=xbx.family(family[0], **options)))

    fit = fitted(full, rows := responses(name, family, 0, seed))
    p = fit.wald_test_terms().loc[term, "pvalue"]
    found = {"gives a test": np.isfinite(p), "size": p < 0.05}
    try:
        found["size of lr_test"] = xbx.lr_test(fitted(smaller, rows), fit).pvalue < 0.05
    except ValueError:
        found["gives a test"] = False
    if seed % 3 == 0:
        fit = fitted(full, rows := responses(name, family, 1.2, seed + 10**6))
        last = [label for label in fit.params.index if label.startswith(term) and "|" not in label][
            -1
        ]
        if np.isfinite(fit.bse[last]):
            found["coverage"] = fit.wald_test(last, 1.2).pvalue > 0.05
        found["power"] = fit.wald_test_terms().loc[term, "pvalue"] < 0.05
        found["usual power"] = usual_pvalue(name, rows) < 0.05
    return found


def study(trials: int, designs: list[str]) -> None:
    with joblib.Parallel(-1) as parallel:
        for name in designs:
            table = []
            for k, family in enumerate(FAMILIES):
                seeds = range(k * trials, (k + 1) * trials)
                found = parallel(joblib.delayed(trial)(name, family, seed) for seed in seeds)
                means = pd.DataFrame(found).astype(float).mean().to_dict()
                table.append({"family": family[0], "step": family[1] or "-"} | means)
            show(name, table)


if __name__ == "__main__":
    study(int(sys.argv[1]) if sys.argv[1:] else 600, sys.argv[2:] or DESIGNS)
