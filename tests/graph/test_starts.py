"""Where chains start, and what happens if they cannot."""

import threading

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import special

import pymc_xbx as xbx
from pymc_xbx.adapter import samplers
from pymc_xbx.adapter.backend import graph_of
from pymc_xbx.graph.density import any_density
from pymc_xbx.graph.starts import find_starts
from pymc_xbx.sampling.vector import Vector
from tests import helpers, reference

QUICK = {"draws": 20, "tune": 100, "compute_convergence_checks": False}


def in_units(unit, shift, prior=None):
    rng = np.random.default_rng(1)
    x = rng.normal(size=300)
    y = reference.draw(rng, special.expit(0.7 * x - 1), np.exp(2 + 0.3 * x), 0.1, len(x))
    priors = prior and {"x": prior, "phi": {"x": prior}}
    rows = pd.DataFrame({"x": unit * (x + shift), "y": y})
    return bmb.Model(bmb.Formula("y ~ x", "phi ~ x"), rows, family="xbx", priors=priors)


@pytest.mark.parametrize(
    ("unit", "shift", "prior"),
    [
        (15, 3, None),
        (1e-7, 0, None),
        (3, 700, None),
        (2e4, 2, bmb.Prior("Normal", mu=0, sigma=1)),
        (1e6, 2, bmb.Prior("HalfNormal", sigma=10)),
        (1e3, 2, bmb.Prior("Uniform", lower=-5, upper=7)),
    ],
)
def test_starts_surround_the_mode_and_are_wider_than_the_posterior(unit, shift, prior):
    model = in_units(unit, shift, prior)
    best, target = xbx.fit_ml(model), samplers.target_of(graph_of(model))
    rng = np.random.default_rng(1)
    starts = target.vector.variables(np.array([target.starts.draw(rng) for _ in range(200)]))
    for name in ("x", "phi_x"):
        scores = (starts[name] - best.params[name]) / best.bse[name]
        assert abs(np.median(scores)) < 1 and 1.3 < scores.std() < 3


def test_pymcs_sampler_starts_there_too_unless_told_otherwise(monkeypatch):
    def stop(initvals, **options):
        raise StopIteration(initvals, options["init"])

    monkeypatch.setattr(pm, "sample", stop)
    model = in_units(1, 3)
    best = xbx.fit_ml(model)
    with pytest.raises(StopIteration) as stopped:
        model.fit(inference_method="pymc", chains=4, random_seed=1)
    points, init = stopped.value.args
    assert init == "adapt_diag" and len({float(point["x"]) for point in points}) == 4
    assert all(abs(point["x"] - best.params["x"]) < 7 * best.bse["x"] for point in points)
    with pytest.raises(StopIteration) as stopped:
        model.fit(initvals={"Intercept": -3, "x": 0.5})
    centred = pytest.approx(-3 + 0.5 * model.data["x"].mean())
    assert stopped.value.args[0] == {"Intercept_centered": centred, "x": 0.5}


def starts_with(constraint):
    model = bmb.Model("y ~ x", helpers.simulate(), family="xbx", potentials=[("x", constraint)])
    graph = graph_of(model)
    vector = Vector(graph.model, graph.kept)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return vector, find_starts(graph, vector, any_density(graph, vector))


def test_starts_keep_to_what_a_potential_allows():
    vector, starts = starts_with(lambda x: pm.math.switch(x > 1.5, 0, -np.inf))
    rng = np.random.default_rng(1)
    assert all(1.5 < vector.variables(starts.draw(rng))["x"] < 3 for _ in range(5))


def test_with_no_start_the_error_names_the_variable_and_no_thread_is_left():
    threads = threading.active_count()
    with pytest.raises(ValueError, match=r"No chain can start.*potential 'pot_0' on \['x'\]"):
        starts_with(lambda x: pm.math.switch(x**2 < 0, 0, -np.inf))
    assert threading.active_count() == threads
