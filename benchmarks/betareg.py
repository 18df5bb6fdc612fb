"""fit_ml against R's betareg, the method's own package.

    python -m benchmarks.betareg [path of Rscript]

conda-forge has r-betareg, which needs r-statmod and r-numderiv for XBX. Times are of the CPU, over
all threads, from the data frame to the standard errors. Each package has its default likelihood.
Each time is the median of three turns, but ANES has one.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd

import pymc_xbx as xbx
from benchmarks.common import show
from tests import data

# The response, its upper bound, and the terms of the mean and of the precision.
MODELS = {
    "loss_aversion": (
        "invest",
        1,
        "grade * (arrangement + age) + male",
        "arrangement + male + grade",
    ),
    "401k": ("prate", 100, "mrate + age + ltotemp + sole", "1"),
    "anes_therm": ("therm_dem", 97, "party + age", "1"),
}
SCRIPT = """
suppressWarnings(library(betareg))
d <- read.csv("{file}")
used <- system.time(fit <- betareg(y ~ {mean} | {precision}, d, dist = "xbetax"))
cat(used[[1]] + used[[2]], format(logLik(fit), digits = 12))
"""


def rows_of(name: str) -> pd.DataFrame:
    rows, (response, upper, *_) = data.load(name), MODELS[name]
    if name == "anes_therm":
        rows = rows.dropna(subset=[response, "pid7", "age"])
        rows = rows.assign(party=rows["pid7"].map("party {}".format))
    return rows.assign(y=rows[response] / upper)


def in_r(rscript: str, rows: pd.DataFrame, mean: str, precision: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(file := Path(folder) / "rows.csv")
        command = [rscript, "-e", SCRIPT.format(file=file, mean=mean, precision=precision)]
        seconds, llf = subprocess.check_output(command, text=True).split()
    return float(seconds), float(llf)


def ours(rows: pd.DataFrame, mean: str, precision: str, **options: int) -> tuple[float, float]:
    began, formula = time.process_time(), bmb.Formula(f"y ~ {mean}", f"phi ~ {precision}")
    llf = xbx.fit_ml(bmb.Model(formula, rows, family=xbx.family(exact=True, **options))).llf
    return time.process_time() - began, llf


def line(rscript: str, name: str) -> dict:
    model = rows_of(name), *MODELS[name][2:]
    ours(*model)  # loads the compiled code
    count = 1 if name == "anes_therm" else 3
    turns = [(in_r(rscript, *model), ours(*model)) for _ in range(count)]
    (theirs, their_llf), (mine, _) = np.median(turns, axis=0)
    times = {"betareg, s": theirs, "fit_ml, s": mine, "times faster": theirs / mine}
    gap = ours(*model, quadrature=20)[1] - their_llf
    return {"data": name, "rows": len(model[0]), **times, "gap in log-likelihood, 20 nodes": gap}


if __name__ == "__main__":
    rscript = "".join(sys.argv[1:2]) or "Rscript"
    show("XBX by maximum likelihood", [line(rscript, name) for name in MODELS])
