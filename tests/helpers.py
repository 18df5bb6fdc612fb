import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from scipy import special

import pymc_xbx as xbx
from pymc_xbx import _compat
from tests import reference

ROOT = Path(__file__).parents[1]
SAMPLES = ("chain", "draw")


def simulate(n=200, seed=1, nu=0.15):
    rng = np.random.default_rng(seed)
    x, z, g = rng.normal(size=n), rng.uniform(-1, 1, n), rng.choice(["a", "b", "c"], n)
    mu = special.expit(0.2 + 0.7 * x - 0.5 * (g == "b"))
    y = reference.draw(rng, mu, np.exp(1.8 + 1.2 * z), nu, n)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "w": rng.integers(1, 4, n)})


def sample(model, draws=500, tune=500, **options):
    defaults = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return model.fit(draws, tune, **defaults | options)


def approximate(model, draws=50):
    """A fit made without sampling, from the normal approximation at the maximum."""
    return _compat.make_fit(posterior=xbx.fit_ml(model)._posterior(draws, 1))


def point(**values):
    """A fit with one draw of the given scalars."""
    variables = {name: (SAMPLES, [[value]]) for name, value in values.items()}
    return _compat.make_fit(posterior=xr.Dataset(variables, {"chain": [0], "draw": [0]}))


def divergences(idata):
    return int(idata["sample_stats"]["diverging"].sum())


def gaps(idata, fit):
    """How far each posterior mean is from its ML estimate, in standard errors."""
    means = [idata["posterior"][name].mean(SAMPLES).values for name in fit._posterior()]
    return np.abs(np.hstack(means) - fit.params) / fit.bse


def run_python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=600, **{"cwd": ROOT} | options
    )
    assert done.returncode == 0, done.stderr
    return done


def wide(n=90, seed=0):
    """Rows with a column of every kind."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(3, 1, n), "z": rng.uniform(1, 5, n)})
    rows["o"], rows["b"] = rng.normal(0, 0.3, n), rng.random(n) < 0.5
    for name, levels in {"c": "pqr", "d": "uv", "g": "abcde", "h": range(8, 12)}.items():
        rows[name] = rng.permutation(np.resize(list(levels), n))
    rows["e"] = pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"], True)
    mu = special.expit(0.6 * (rows["x"] - 3) + 0.2 * (rows["z"] - 3))
    return rows.assign(y=reference.draw(rng, mu.to_numpy(), 6, 0.15, n))


def graph_draws(model, draws=3, seed=1):
    """Every variable of the model's PyMC graph, drawn from the prior by the graph itself."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        model.build()
    graph = model.backend.model
    variables, plain = graph.unobserved_RVs, pytensor.compile.Mode("py", None)
    found = pm.draw(variables, 2 * draws, random_seed=seed, mode=plain)
    arrays = {}
    for variable, values in zip(variables, found, strict=True):
        dims = graph.named_vars_to_dims.get(variable.name, ())
        shape = [len(graph.coords[dim]) for dim in dims]
        arrays[variable.name] = (*SAMPLES, *dims), values.reshape(2, draws, *shape)
    coords = {dim: list(labels) for dim, labels in graph.coords.items()}
    coords |= {"chain": [0, 1], "draw": np.arange(draws)}
    return xr.Dataset(arrays, coords, {"inference_library": "pymc"})


def fit_of(posterior, **groups):
    return _compat.make_fit(posterior=posterior, **groups)
