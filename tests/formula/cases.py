"""Formulas beside what R makes of them.

`maxima.csv` has the maxima of lm and lmer. `designs.csv` has summaries of the columns of
model.matrix and of lme4, for random formulas: python -m benchmarks.formulas prints more.
"""

from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd

import pymc_xbx as xbx
from pymc_xbx.adapter.reader import read

HERE = Path(__file__).parent
ROWS = pd.read_csv(HERE / "rows.csv").eval("flag = z > w")
ROWS["h"] = [f"h{k % 7}" for k in range(len(ROWS))]
ROWS["e"] = pd.Categorical(np.resize(list("mlhhlmmhlml"), len(ROWS)), ["none", "m", "l", "h"])
# Far from its bounds, the tobit is the normal linear model.
NORMAL = xbx.family("tobit", bounds=(-100, 100), correlated=False)


def model_of(formula, rows=ROWS, **options):
    return bmb.Model(formula, rows, family=NORMAL, **options)


def summary_of(formula):
    """The count of the common columns and their residual sum of squares, then the count of each
    group's effects and y'ZZ'y, which no order or sign of the columns changes."""
    design = read(model_of(formula))
    (mu,), rows, y = design.regressions, design.rows, ROWS["y"].to_numpy()
    x = np.hstack([np.empty((len(y), 0)), *(term.matrix(rows) for term in mu.coefficients)])
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    effects, squares = 0, 0.0
    for term in mu.groups:
        sums = pd.DataFrame(term.matrix(rows) * y[:, None]).groupby(term.factor.index(rows)).sum()
        effects, squares = effects + sums.shape[1], squares + np.sum(sums.to_numpy() ** 2)
    return x.shape[1], residuals @ residuals, effects, squares
