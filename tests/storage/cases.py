"""Rows that owe nothing to a random generator, whose stream may change, and answers about them."""

import bambi as bmb
import numpy as np
import pandas as pd

import pymc_xbx as xbx

RICH = bmb.Formula("y ~ bs(x, df=4) + dose*np.log(z) + (1 + z|site)", "phi ~ scale(x)")
SCALE = {"bounds": (0, 10), "step": 1, "correlated": True}


def rows_of(size=180, first=0):
    k = np.arange(first, first + size)
    rows = pd.DataFrame({"x": np.sin(k), "z": 2 + np.cos(0.7 * k), "is_old": k % 7 < 3})
    rows["site"] = [f"site {j}" for j in k % 12]
    rows["dose"] = pd.Categorical.from_codes(k // 5 % 3, ["none", "low", "high"])
    effects = 1.5 * np.sin(k % 12) + 2 * np.cos(3 * (k % 12)) * (rows["z"] - 2)
    rows["y"] = np.round(np.clip(5 + 3 * rows["x"] + effects + 2.5 * np.cos(k**2), 0, 10))
    return rows.set_axis([f"Patient {j}" for j in k])


NEW = rows_of(14, 1000).replace({"site": {"site 3": "a new site"}})


def rich_model():
    return bmb.Model(RICH, rows_of(), family=xbx.family(**SCALE))


def rows_in_time():
    rows = rows_of(120).assign(t=np.arange(120))
    return rows.assign(y=np.round(np.clip(rows["y"] + 3 * np.sin(rows["t"] / 4), 0, 10)))


def series_model():
    return bmb.Model("y ~ x + ar1(t)", rows_in_time(), family=xbx.family(**SCALE))


def answers(model, fit, new=NEW):
    """Numbers from each kind of question that needs no fitted row."""
    law = xbx.predictive(model, fit, new, random_seed=1)
    tables = [
        xbx.predictions(model, fit, "x", include_group_specific=False),
        xbx.comparisons(model, fit, "x", data=new, average_by=True),
        xbx.slopes(model, fit, "x", {"x": 0.1}, include_group_specific="average"),
    ]
    numbers = [law.mean(), law.cdf(5), xbx.pit(model, fit, new), xbx.crps(model, fit, new)]
    numbers += [table[["estimate", "lower", "upper"]] for table in tables]
    return np.hstack([np.ravel(x) for x in numbers])


# Models that release 6fe2d6b coded in another way than R. It misread the last three.
OLD_CODINGS = [
    "y ~ dose*x + (dose|site)",
    "y ~ 0 + is_old + x",
    "y ~ dose:site",
    "y ~ I(-x**2)",
    "y ~ (x + z - 1|site)",
    "y ~ (x + z)*(x + z)",
]


def old_model(formula):
    return bmb.Model(formula, rows_of(), family=xbx.family(**SCALE | {"correlated": False}))
