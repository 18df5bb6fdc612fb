"""The smallest bulk ESS for each second of warm-up and sampling, against Stan with latent u.

The seconds are summed over four chains of 1,000 + 1,000 iterations. Compilation is not counted.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.common import diagnose, quiet, show
from pymc_xbx.adapter import objects
from tests import data

SEEDS = (1,)
HERE = Path(__file__).parent


def stan_data(model: Any) -> str:
    y = model.data["invest"].to_numpy()
    order = np.argsort(np.select([y == 0, y == 1], [0, 1], 2), kind="stable")
    values = {"n": len(y), "n_low": np.sum(y == 0), "n_high": np.sum(y == 1), "y": y[order]}
    for name, (matrix, size, prefix) in {
        "mu": ("X", "p", "beta"),
        "phi": ("Z", "q", "gamma"),
    }.items():
        terms = list(objects.parameters(model)[name].terms.values())
        x = np.column_stack([objects.columns(term) for term in terms])[order]
        x[:, 1:] -= x[:, 1:].mean(axis=0)
        values |= {matrix: x, size: x.shape[1]}
        values[f"{prefix}_mean"] = np.hstack([term.prior.args["mu"] for term in terms])
        values[f"{prefix}_sd"] = np.hstack([term.prior.args["sigma"] for term in terms])
    nu = objects.parameters(model)["nu"].prior.args
    values |= {"nu_shape": nu["alpha"], "nu_rate": nu["beta"]}

    def dump(x: np.ndarray) -> str:
        listed = ", ".join(map(str, x.ravel(order="F")))
        return [listed, f"c({listed})", f"structure(c({listed}), .Dim = c{x.shape})"][x.ndim]

    return "".join(f"{name} <- {dump(np.asarray(x))}\n" for name, x in values.items())


def stan_runs(model: Any) -> Iterator[dict]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data.R").write_text(stan_data(model))
        command = ["Rscript", HERE / "latent.R", HERE / "latent.stan", folder]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as r:
            for seed in SEEDS:
                print(seed, file=r.stdin, flush=True)
                line = next(line for line in r.stdout if line.startswith("seconds"))
                draws = pd.read_csv(Path(folder, "draws.csv")).to_numpy().reshape(4, 1000, -1)
                ess = az.ess(xr.Dataset({"x": (("chain", "draw", "k"), draws)}))["x"]
                yield {
                    "seconds": float(line.split()[1]),
                    "ESS": float(ess.min()),
                    "nu": draws[..., -1].mean(),
                }


def main() -> None:
    model = data.model("loss_aversion")

    def sample(seed: int, **options: Any) -> tuple[Any, float]:
        idata = model.fit(chains=4, cores=1, random_seed=seed, progressbar=False, **options)
        return idata, idata["posterior"].attrs["sampling_time"]

    contenders = {"default": {}, "PyMC's NUTS": {"inference_method": "pymc"}}
    stan = stan_runs(model) if shutil.which("Rscript") else None
    runs = []
    for seed in SEEDS:
        if stan:
            runs.append({"sampler": "Stan, latent u", **next(stan)})
        for name, options in contenders.items():
            idata, seconds = sample(seed, **options)
            nu = float(idata["posterior"]["nu"].mean())
            runs.append(
                {"sampler": name, "seconds": seconds, "ESS": diagnose(idata)["ESS"], "nu": nu}
            )
    table = pd.DataFrame(runs).groupby("sampler", sort=False).mean()
    table["ESS / s"] = table["ESS"] / table["seconds"]
    if stan:
        table["against Stan"] = table["ESS / s"] / table["ESS / s"].iloc[0]
    else:
        print("Stan was left out: it needs R and rstan (on Debian, r-cran-rstan).")
    show("Effective draws", table.reset_index().to_dict("records"))


if __name__ == "__main__":
    quiet()
    main()
