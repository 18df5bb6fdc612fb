"""Smooths and a series on a year of hourly cloud cover: beside R, and on held-out weeks.

    python -m benchmarks.cloud [path of Rscript]

It needs mgcv 1.9 or later, and glmmTMB. Times are of the CPU, and medians of three turns.
"""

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
from benchmarks.common import show
from tests import data

SMOOTHS = "cover ~ cr(humidity) + cr(temperature) + cc(hour, period=24) + cc(day, period=365)"
BY_HAND = "cover ~ ns(humidity, df=4) + ns(temperature, df=4) + ns(hour, df=4) + ns(day, df=6)"
# A tobit with a step of 1. It prints its time, and the log-probability of each held-out hour.
MGCV = """
suppressMessages(library(mgcv))
low <- ifelse(d$cover == 0, -Inf, d$cover - 0.5); high <- ifelse(d$cover == 10, Inf, d$cover + 0.5)
d$y <- cbind(ifelse(d$cover == 0, high, low), ifelse(d$cover == 0, low, high))
used <- system.time(fit <- gam(
  y ~ s(humidity, bs = "cr", k = 11) + s(temperature, bs = "cr", k = 11) +
    s(hour, bs = "cc", k = 12) + s(day, bs = "cc", k = 12),
  cnorm(), d[d$held == 0, ], knots = list(hour = c(0, 24), day = c(0, 365)), method = "REML"))
mu <- predict(fit, d); sigma <- fit$family$getTheta(TRUE)
cat(used[[1]] + used[[2]], log(pnorm(high, mu, sigma) - pnorm(low, mu, sigma))[d$held == 1])
"""
GLMMTMB = """
suppressWarnings(library(glmmTMB))
d <- transform(d, y = cover / 10, h = humidity / 100, day = factor(day), all = factor(1))
used <- system.time(fit <- glmmTMB(y ~ h + ar1(day + 0|all), d, family = ordbeta()))
cat(used[[1]] + used[[2]])
"""


def in_r(script: str, rows: pd.DataFrame) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(file := Path(folder) / "rows.csv")
        command = [*(sys.argv[1:] or ["Rscript"]), "-e", f'd <- read.csv("{file}"){script}']
        return np.array(subprocess.check_output(command, text=True).split(), float)


def fitted(formula: str, rows: pd.DataFrame, name: str, **options: object) -> tuple:
    model = bmb.Model(formula, rows, family=xbx.family(name, bounds=(0, 10), **options))
    return model, xbx.fit_ml(model)


def seconds(*arguments: object, **options: object) -> float:
    began = time.process_time()
    fitted(*arguments, **options)
    return time.process_time() - began


def times(rows: pd.DataFrame) -> None:
    series = "cover ~ humidity + ar1(day)"
    turns = [
        {
            "smooths: mgcv": in_r(MGCV, rows.assign(held=0))[0],
            "tobit": seconds(SMOOTHS, rows, "tobit", step=1),
            "XBX": seconds(SMOOTHS, rows, "xbx", step=1),
            "series: glmmTMB": in_r(GLMMTMB, rows)[0],
            "ordered beta": seconds(series, rows, "ordered_beta", exact=True),
        }
        for _ in range(3)
    ]
    show("CPU seconds for 8,760 hours", [pd.DataFrame(turns).median().to_dict()])


def scores(rows: pd.DataFrame) -> None:
    """Every fourth week is held out, in four turns."""
    week, parts = (rows["day"] - 1) // 7, []
    models = {"XBX, smooths": (SMOOTHS, "xbx"), "XBX, splines by hand": (BY_HAND, "xbx")}
    models["tobit, smooths"] = SMOOTHS, "tobit"
    for fold in range(4):
        held = rows[is_held := week % 4 == fold]
        logs = {"mgcv's cnorm": in_r(MGCV, rows.assign(held=1 * is_held))[1:]}
        for name, (formula, family) in models.items():
            law = xbx.predictive(*fitted(formula, rows[~is_held], family, step=1), held)
            logs[name] = law.logpdf(held["cover"]).to_numpy().ravel()
        parts.append(pd.DataFrame(logs, held.index))
    by_week = pd.concat(parts).groupby(week).sum()
    gaps = by_week.sub(by_week["XBX, smooths"], axis=0)
    table = [
        {"model": name, "log score": by_week[name].sum(), "difference": gaps[name].sum()}
        | {"its error": gaps[name].std() * np.sqrt(len(gaps))}
        for name in by_week
    ]
    show("Held-out weeks", table)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cloud = pd.read_csv(data.FOLDER / "greensboro_cloud.csv")
    scores(cloud)
    times(cloud)
