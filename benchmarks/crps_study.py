"""The paper's simulation study: held-out CRPS of XBX against tobit, beta and linear regression.

    python -m benchmarks.crps_study --replications 100
    python -m benchmarks.crps_study --dask local        # or the address of a scheduler

Results are appended to a file as they arrive, and a new run does only what is missing.
"""

import argparse
import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from rich.progress import track
from scipy import special

import pymc_xbx as xbx
from benchmarks.crps_report import report
from pymc_xbx.design.likelihood import LINKS, Likelihood, Predictor
from pymc_xbx.design.response import Observed
from pymc_xbx.families.extended import XBXDefinition
from pymc_xbx.families.familiar import BETA, GAUSSIAN
from pymc_xbx.families.rivals import TobitDefinition
from pymc_xbx.ml.search import maximise_plain
from pymc_xbx.stats import rivals

SEED = 2024
ROWS = 500
MEANS = list(itertools.combinations([0.05, 0.25, 0.5, 0.75, 0.95], 2))
PRECISIONS = [(0.5, 10), (0.5, 20), (0.5, 50), (5, 100), (10, 20), (20, 50), (50, 100)]
EXCEEDANCES = [2.0**k for k in range(-6, 2)]
DESIGN = np.column_stack([np.ones(ROWS), np.linspace(-1, 1, ROWS)])
# Each model's law and traits, and each parameter's link and number of columns of the design.
MODELS = {
    "xbx": (
        xbx.stats.XBX,
        XBXDefinition.TRAITS,
        [("mu", "logit", 2), ("phi", "log", 2), ("nu", "log", 1)],
    ),
    "tobit": (rivals.Tobit, TobitDefinition.TRAITS, [("mu", "identity", 2), ("sigma", "log", 2)]),
    "beta": (rivals.Beta, BETA.traits, [("mu", "logit", 2), ("kappa", "log", 2)]),
    "linear": (rivals.Gaussian, GAUSSIAN.traits, [("mu", "identity", 2), ("sigma", "log", 1)]),
}


class Cell(NamedTuple):
    cell: int
    mu_1: float
    mu_n: float
    phi_1: float
    phi_n: float
    u: float

    def truth(self) -> xbx.stats.XB:
        mu = special.expit(np.linspace(*special.logit([self.mu_1, self.mu_n]), ROWS))
        return xbx.stats.XB(mu, np.geomspace(self.phi_1, self.phi_n, ROWS), self.u)


def grid() -> list[Cell]:
    """The settings in which more than 5% of the responses lie between the bounds."""
    settings = itertools.product(MEANS, PRECISIONS, EXCEEDANCES)
    cells = [Cell(k, *mu, *phi, u) for k, (mu, phi, u) in enumerate(settings)]
    return [c for c in cells if np.mean(c.truth().mass_lower() + c.truth().mass_upper()) < 0.95]


def score(name: str, y: np.ndarray, held_out: np.ndarray) -> tuple[float, str]:
    """Fit by the engine of ``fit_ml``, without parsing a formula for each of 200,000 fits."""
    law, traits, parts = MODELS[name]
    predictors = [Predictor(parameter, link, DESIGN[:, :size]) for parameter, link, size in parts]
    observed = Observed(xbx.squeeze(y) if name == "beta" else y)
    maximum = maximise_plain(Likelihood(law, predictors, observed, traits), (0, 1))
    own = np.split(maximum.coefficients, np.cumsum([size for *_, size in parts])[:-1])
    params = [LINKS[p.link][0](p.design @ b)[0] for p, b in zip(predictors, own, strict=True)]
    return float(law(*params).crps(held_out).sum()), maximum.status


def replicate(cell: Cell, replication: int) -> dict:
    rng = np.random.default_rng([SEED, cell.cell, replication])
    y, held_out = cell.truth().rvs((2, ROWS), rng)
    row = cell._asdict() | {"replication": replication}
    for name in MODELS:
        row[name], row[f"{name}_status"] = score(name, y, held_out)
    return row


def load(path: Path) -> pd.DataFrame:
    """The results so far, less any last line that an interruption cut short."""
    text = path.read_bytes() if path.exists() else b""
    whole = text.rfind(b"\n") + 1
    if whole < len(text):
        os.truncate(path, whole)
    return pd.read_csv(path) if whole else pd.DataFrame(columns=["cell", "replication"])


@contextlib.contextmanager
def workers(dask: str | None, jobs: int) -> Iterator[None]:
    if dask is None:
        with joblib.parallel_config("loky", n_jobs=jobs, inner_max_num_threads=1):
            yield
        return
    from distributed import Client

    local = {"n_workers": joblib.effective_n_jobs(jobs), "threads_per_worker": 1}
    client = Client(**local, dashboard_address=None) if dask == "local" else Client(dask)
    with client, joblib.parallel_config("dask", n_jobs=-1):
        yield


def run(cells: list[Cell], replications: int, path: Path, dask: str | None, jobs: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    done = set(load(path)[["cell", "replication"]].itertuples(index=False, name=None))
    # Replication by replication, so that an interrupted run covers the grid evenly.
    todo = [(c, r) for r in range(replications) for c in cells if (c.cell, r) not in done]
    with workers(dask, jobs), path.open("a") as file:
        tasks = (joblib.delayed(replicate)(*task) for task in todo)
        rows = joblib.Parallel(return_as="generator")(tasks)
        for row in track(rows, f"{len(done)} done, {len(todo)} to do", total=len(todo)):
            if not file.tell():
                print(*row, sep=",", file=file)
            print(*row.values(), sep=",", file=file, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--results", type=Path, default=Path("build/crps_study.csv"))
    parser.add_argument("--dask", help='"local", or the address of a Dask scheduler')
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    run(grid(), options.replications, options.results, options.dask, options.jobs)
    results = load(options.results)
    report(results[results["replication"] < options.replications], options.results.parent)


if __name__ == "__main__":
    main()
