"""fit_ml against R's glmmTMB, both with Laplace's approximation, and its growth with the rows.

    python -m benchmarks.mixed [path of Rscript | nested]

conda-forge has the R package as r-glmmtmb. Times are of the CPU, over all threads, from the data
frame to the standard errors. Each is the median of three turns, but ANES has one.
"""

import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd

import pymc_xbx as xbx
from benchmarks.common import in_new_process, peak_memory, show
from tests.ml.mixed_references import MODELS, model_of, rows_of

SCRIPT = """
suppressWarnings(library(glmmTMB))
d <- read.csv("{file}")
used <- system.time(fit <- suppressWarnings(glmmTMB(y ~ {right}, d, family = ordbeta())))
cat(used[[1]] + used[[2]], format(-fit$fit$objective, digits = 12))
"""


def in_r(rscript: str, name: str, rows: pd.DataFrame) -> tuple[float, float]:
    right, is_correlated = MODELS[name]
    right = re.sub(r"\bC\(", "factor(", right)
    right = right if is_correlated else right.replace("t|", "t||")
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(file := Path(folder) / "rows.csv")
        command = [rscript, "-e", SCRIPT.format(file=file, right=right)]
        seconds, llf = subprocess.check_output(command, text=True).split()
    return float(seconds), float(llf)


def ours(
    name: str, rows: pd.DataFrame, nodes: int | None, small_sample: bool = True
) -> tuple[float, float]:
    began = time.process_time()
    llf = xbx.fit_ml(model_of(name, rows), nodes=nodes, small_sample=small_sample).llf
    return time.process_time() - began, llf


def against_r(rscript: str) -> None:
    table = []
    ours("barley", rows_of("barley"), 1)
    for name in MODELS:
        rows = rows_of(name)
        count = 1 if name == "anes_therm" else 3
        turns = [(in_r(rscript, name, rows), ours(name, rows, 1)) for _ in range(count)]
        (theirs, their_llf), (mine, llf) = np.median(turns, axis=0)
        table.append(
            {"model": name, "glmmTMB, s": theirs, "nodes=1, s": mine, "ratio": mine / theirs}
            | {"gap in log-likelihood": llf - their_llf, "default, s": ours(name, rows, None)[0]}
            | {"small_sample=False, s": ours(name, rows, None, False)[0]}
        )
    show("Ordered beta mixed models", table)


def one_size(size: int) -> None:
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(size) // 5, "t": np.arange(size) % 5 / 4})
    level, trend = rng.normal(0, 0.7, (2, size // 5))[:, rows["id"]]
    mu = 1 / (1 + np.exp(-level - (0.3 + trend + 0.5 * level) * rows["t"]))
    rows["y"] = xbx.stats.XBX(mu, 12, 0.1).rvs(random_state=rng)
    family = xbx.family(correlated=True)
    xbx.fit_ml(bmb.Model("y ~ t + (1 + t|id)", rows[:500], family=family), nodes=1)
    before, began = peak_memory(), time.process_time()
    assert xbx.fit_ml(bmb.Model("y ~ t + (1 + t|id)", rows, family=family), nodes=1).converged
    print(time.process_time() - began, peak_memory() - before)


def nested() -> None:
    rng, person = np.random.default_rng(0), np.arange(200_000) // 4
    rows = pd.DataFrame({"id": person, "site": person // 50, "x": rng.normal(size=len(person))})
    eta = 0.3 * rows["x"] + sum(rng.normal(0, 0.5, 50_000)[rows[x]] for x in ("id", "site"))
    rows["y"] = xbx.stats.XBX(1 / (1 + np.exp(-eta)), 12, 0.1).rvs(random_state=rng)
    began = time.process_time()
    assert xbx.fit_ml(bmb.Model("y ~ x + (1|site) + (1|id)", rows, family="xbx")).converged
    table = [{"s": time.process_time() - began, "peak GB": peak_memory()}]
    show("The default fit of 200,000 rows in 50,000 groups within 1,000 sites", table)


def growth() -> None:
    table = []
    for size in (12_500, 50_000, 200_000):
        seconds, memory = map(float, in_new_process("-m", __spec__.name, str(size)).split())
        table.append({"rows": size, "s": seconds, "GB added": memory})
    show("XBX with correlated slopes, five rows in a group, nodes=1", table)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*cutpoint has no estimate")
    if (argument := "".join(sys.argv[1:2])).isdigit():
        one_size(int(argument))
    elif argument == "nested":
        nested()
    else:
        against_r(argument or "Rscript")
        growth()
