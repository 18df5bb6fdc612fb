"""What the benchmarks share: the contenders, interleaved timing, and printing tables."""

import logging
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd

import pymc_xbx as xbx
from tests import data


def quiet() -> None:
    warnings.filterwarnings(
        "ignore", "PyTensor could not link|DataTree.ds is deprecated|`find_MAP`"
    )
    logging.getLogger("pymc").setLevel(logging.CRITICAL)


def squeezed_beta(model: bmb.Model) -> bmb.Model:
    """Bambi's beta family on the same rows and formulas, with the response squeezed."""
    formulas = [f.replace("phi ~", "kappa ~") for f in model.formula.get_all_formulas()]
    name = formulas[0].split("~")[0].strip()
    rows = model.data.assign(**{name: xbx.squeeze(model.data[name], bounds=model.family.bounds)})
    return bmb.Model(bmb.Formula(*formulas), rows, family="beta")


def contender(name: str, family: str) -> bmb.Model:
    model = data.model(name)
    return squeezed_beta(model) if family == "beta" else model


def interleave(calls: dict[str, Callable], rounds: int = 15, seconds: float = 0.1) -> dict:
    """The median seconds for one call of each, timed in turns."""
    repeats = {}
    for name, call in calls.items():
        call()
        began = time.perf_counter()
        call()
        repeats[name] = max(1, int(seconds / (time.perf_counter() - began)))
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            began = time.perf_counter()
            for _ in range(repeats[name]):
                call()
            times[name].append((time.perf_counter() - began) / repeats[name])
    return {name: float(np.median(seen)) for name, seen in times.items()}


def diagnose(idata: Any) -> dict[str, float]:
    return {
        "divergences": int(idata["sample_stats"]["diverging"].sum()),
        "R-hat": max(float(x.max()) for x in az.rhat(idata).data_vars.values()),
        "ESS": min(float(x.min()) for x in az.ess(idata).data_vars.values()),
    }


def in_new_process(*arguments: str, env: dict | None = None) -> str:
    """The last line that Python prints when given these arguments."""
    done = subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout.splitlines()[-1]


def peak_memory() -> float:
    """The most that this process has held, in GB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def show(title: str, rows: list[dict]) -> None:
    """Print a Markdown table."""
    table = pd.DataFrame(rows)

    def text(x: Any) -> str:
        if isinstance(x, float):
            return "" if np.isnan(x) else f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}"
        return str(x)

    lines = [list(table.columns), ["---"] * table.shape[1], *table.map(text).to_numpy()]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
