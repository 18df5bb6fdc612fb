"""Whatever is passed to ``fit`` or added to the model gives a fit, or a refusal before sampling."""

import functools
import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import bambi as bmb
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytest

import pymc_xbx as xbx
from pymc_xbx.sampling import gradient
from pymc_xbx.sampling.modes import Starts
from tests import helpers

ROWS = helpers.wide()
QUICK = {"draws": 20, "tune": 30, "compute_convergence_checks": False}


def make(*formulas, **options):
    return bmb.Model(bmb.Formula(*formulas or ["y ~ x"]), ROWS, family="xbx", **options)


def test_variables_of_the_users_are_kept():
    def lasso(name, dims=None):
        return pm.Laplace(name, 0, pm.HalfNormal("tau", 1), dims=dims)

    model = make(priors={"x": bmb.Prior("Lasso", dist=lasso)})
    model.build()
    with model.backend.model:
        pm.Deterministic("mean_x", pm.Data("values", ROWS["x"].to_numpy()).mean())
    posterior = helpers.sample(model, **QUICK, include_response_params=True)["posterior"]
    assert posterior.attrs["inference_library"] == "nutpie" and {"tau", "mu"} < set(posterior)
    assert posterior["mean_x"].values == pytest.approx(np.full((2, 20), ROWS["x"].mean()))


def test_a_prior_that_is_no_distribution_is_refused():
    with pytest.raises((TypeError, ValueError), match=r"'phi' is Data.*give a number"):
        make(priors={"phi": bmb.Prior("Data", value=8.0)})


def test_bambis_sparse_setting_changes_nothing():
    plain, before = helpers.sample(make("y ~ x + (1|g)"), **QUICK), bmb.config["SPARSE_DOT"]
    bmb.config["SPARSE_DOT"] = True
    try:
        sparse = helpers.sample(make("y ~ x + (1|g)"), **QUICK, target_accept=None)
    finally:
        bmb.config["SPARSE_DOT"] = before
    assert np.array_equal(sparse["posterior"]["1|g"], plain["posterior"]["1|g"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_names": ["x"]}, "Select from the fit"),
        ({"return_inferencedata": False}, "bare trace"),
        ({"target_accept": 1.5}, "between 0 and 1"),
        ({"nuts_sampler": "nutpie", "inference_method": "pymc"}, "Pass only one"),
        ({"inference_method": "gibbs"}, "Must be one of"),
    ],
)
def test_arguments_that_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        make().fit(**options)


def test_a_bug_in_compiling_is_not_taken_for_a_limit(monkeypatch):
    monkeypatch.setattr(gradient, "_jitted", lambda *_: {}["bug"])
    with pytest.raises(KeyError, match="bug"):
        make(potentials=[("x", lambda x: -(x**2))]).fit()


@pytest.mark.parametrize(
    "aliases",
    [{"x": "dose", "phi_z": "noise"}, {"mu": {"x": "dose"}, "phi": {"z": "noise"}}],
)
def test_aliases_with_two_formulas(aliases):
    model = make("y ~ x", "phi ~ x + z")
    model.set_alias(aliases)
    assert {"dose", "noise", "phi_x"} < set(xbx.fit_ml(model).params.index)


def test_fits_in_threads_equal_those_in_turn_and_leave_the_settings_alone():
    def settings():
        linker = type(pytensor.compile.get_default_mode().linker)
        return linker, pytensor.config.numba__fastmath, list(warnings.filters)

    def slopes(formula):
        return helpers.sample(make(formula), **QUICK)["posterior"]["x"].values

    formulas = ["y ~ x + (1|g)", "y ~ x + z", "y ~ x + (z|h)", "y ~ x"]
    expected, before = list(map(slopes, formulas)), settings()
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(slopes, formulas)), expected)
    assert settings() == before


def test_a_coefficient_that_nothing_determines_is_named():
    rows = ROWS.assign(z=np.where(ROWS["d"] == "u", ROWS["z"], 0))
    model = bmb.Model("y ~ d:z", rows, family="xbx", priors={"d:z": bmb.Prior("Flat")})
    with pytest.raises(ValueError, match=r"flat or undefined in \['d:z'\]"):
        model.fit()


def test_a_start_that_fails_never_reaches_nutpie(monkeypatch):
    """Only the first point that is drawn is of any use."""
    draw, calls = Starts.draw, itertools.count()
    monkeypatch.setattr(Starts, "draw", lambda *x: draw(*x) * (np.nan if next(calls) else 1))
    assert np.isfinite(helpers.sample(make(), **QUICK)["posterior"]["x"]).all()
    monkeypatch.setattr(nutpie, "sample", functools.wraps(nutpie.sample)(lambda *_, **__: 1 / 0))
    with pytest.raises(ValueError, match="No chain can start"):
        make().fit()
