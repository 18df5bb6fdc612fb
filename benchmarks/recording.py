"""Recorded responses: the cost of a gradient, and the bias from ignoring a step.

python -m benchmarks.recording [bias]
"""

import sys

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import interleave, quiet, show
from benchmarks.gradient import built, gradient_at_mode
from tests import data

LAWS = {"0, 8, 0.1": (0, 8, 0.1), "-1.5, 8, 0.02": (-1.5, 8, 0.02), "1, 3, 0.3": (1, 3, 0.3)}


def simulated(rows: int, steps: int, intercept: float, phi: float, nu: float) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    x = rng.normal(size=rows)
    y = xbx.stats.XBX(special.expit(intercept + 0.6 * x), phi, nu).rvs(random_state=rng)
    return pd.DataFrame({"x": x, "y": np.round(steps * y)})


def cost() -> None:
    pew, heaps = data.load("pew_therm"), data.RECORDINGS["pew_therm"]
    pew = pew.assign(x=np.random.default_rng(1).normal(size=len(pew)))
    cover = simulated(2000, 100, -1.5, 2, 0.05)
    cover["code"] = np.searchsorted([0, 1, 5, 25, 50, 75, 95], cover["y"]).astype(float)
    classes = dict(enumerate(dict.fromkeys(data.COVER.values())))
    cases = {
        "0 to 10, no two rows alike": ("y ~ x", simulated(2000, 10, 0, 8, 0.1), 10, {"step": 1}),
        "0 to 100, no two rows alike": ("y ~ x", simulated(2000, 100, 0, 8, 0.1), 100, {"step": 1}),
        "classes, no two rows alike": ("y ~ x", cover, 100, {"classes": classes}),
        "Pew, step": ("therm ~ party", pew, 100, {"step": 1}),
        "Pew, heaps and spike": ("therm ~ party", pew, 100, heaps),
        "the same, no two rows alike": ("therm ~ party + x", pew, 100, heaps),
    }
    rows = []
    for name, (formula, frame, upper, recording) in cases.items():
        calls = {}
        for kind, options in {"exact": {"exact": True}, "recorded": recording}.items():
            own = formula.replace("y ~", "code ~") if "classes" in options else formula
            family = xbx.family(bounds=(0, upper), **options)
            calls[kind] = gradient_at_mode(built(bmb.Model(own, frame, family=family, dropna=True)))
        t = interleave(calls, rounds=9, seconds=0.05)
        rows.append({"model": name, "µs": 1e6 * t["recorded"], "ratio": t["recorded"] / t["exact"]})
    show("One gradient, against the same model taken as exact", rows)


def bias() -> None:
    """Maximum likelihood on 20,000 rows, against the same rows with their step modelled."""
    rows = []
    for steps in (10, 20, 30, 50, 100):
        row: dict = {"steps": steps}
        for name, law in LAWS.items():
            frame = simulated(20_000, steps, *law)
            ignored, right = (
                xbx.fit_ml(bmb.Model("y ~ x", frame, family=xbx.family(bounds=(0, steps), **own)))
                for own in ({"exact": True}, {"step": 1})
            )
            row[name] = f"{ignored.params['x'] / right.params['x'] - 1:+.1%}"
        rows.append(row)
    show("Bias of the slope when the step is ignored, by intercept, phi and nu", rows)


if __name__ == "__main__":
    quiet()
    bias() if sys.argv[1:] == ["bias"] else cost()
