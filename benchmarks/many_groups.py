"""The time and the peak memory that a large model takes to reach its first gradient."""

import json
import sys
import time

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import in_new_process, peak_memory, quiet, show
from pymc_xbx.adapter import samplers
from pymc_xbx.adapter.backend import graph_of

ROWS, GROUPS = 200_000, 50_000
FORMULAS = ["y ~ t + (t|id)", "y ~ t + (t|site/id)", "y ~ hsgp(x, m=20, c=1.5)"]


def measure(formula: str) -> dict[str, float]:
    rng, k = np.random.default_rng(1), np.arange(ROWS)
    rows = pd.DataFrame({"id": k % GROUPS, "t": k // GROUPS, "x": rng.normal(size=ROWS)})
    rows["site"], effects = rows["id"] // 50, rng.normal(0, [1, 0.2], (GROUPS, 2))[rows["id"]]
    mu = special.expit(effects[:, 0] + (0.3 + effects[:, 1]) * rows["t"] + np.sin(rows["x"]) / 4)
    rows["y"] = xbx.stats.XBX(mu, 8, 0.2).rvs(random_state=rng)
    began = time.perf_counter()
    model = bmb.Model(formula, rows, family="xbx")
    graph = graph_of(model)
    built = time.perf_counter() - began
    target = samplers.target_of(graph)
    assert np.isfinite(target.density(target.starts.draw(rng))[1]).all()
    seconds = {"model, s": built, "starts, s": time.perf_counter() - began - built}
    return {"parameters": target.vector.size, **seconds, "peak memory, GB": peak_memory()}


def main() -> None:
    rows = [
        {"model": x.replace("|", r"\|"), **json.loads(in_new_process("-m", __spec__.name, x))}
        for x in FORMULAS
    ]
    show(f"{ROWS:,} rows in {GROUPS:,} groups", rows)


if __name__ == "__main__":
    quiet()
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
