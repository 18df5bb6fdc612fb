"""The gradient's cost for each row, from a thousand rows to a million."""

import os
from collections.abc import Callable

import numpy as np
import pymc as pm
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import interleave, quiet, show
from benchmarks.gradient import gradient_at_mode
from pymc_xbx.numerics.simd import native


def gradient(rows: int) -> Callable:
    rng = np.random.default_rng(rows)
    x = rng.normal(size=rows)
    y = xbx.stats.XBX(special.expit(0.5 * x), 5, 0.1).rvs(random_state=rng)
    with pm.Model() as model:
        mu = pm.math.sigmoid(pm.Normal("a") + pm.Normal("b") * x)
        xbx.XBX("y", mu, pm.LogNormal("phi"), pm.LogNormal("nu"), observed=y)
    truth = {"a": 0.0, "b": 0.5, "phi_log__": np.log(5), "nu_log__": np.log(0.1)}
    return gradient_at_mode(model, truth)


def with_threads(call: Callable, threads: str) -> Callable:
    def ten_calls() -> None:
        os.environ[native.THREADS_VARIABLE] = threads
        native.configure_threads()
        for _ in range(10):
            call()

    return ten_calls


def main() -> None:
    functions = {rows: gradient(rows) for rows in (1_000, 10_000, 100_000, 1_000_000)}
    calls = {f"{n} {t}": with_threads(f, t) for n, f in functions.items() for t in ("1", "")}
    t = interleave(calls, rounds=7)
    table = [
        {
            "rows": f"{n:,}",
            "ns a row, one thread": 1e8 * t[f"{n} 1"] / n,
            "against 1,000 rows": t[f"{n} 1"] / n / (t["1000 1"] / 1000),
            "speed-up from threads": t[f"{n} 1"] / t[f"{n} "],
        }
        for n in functions
    ]
    show("Scaling with the rows", table)


if __name__ == "__main__":
    quiet()
    main()
