"""The PyMC model of a design: its density, its intercepts and its groups."""

import tracemalloc

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial import distance

import pymc_xbx as xbx
from pymc_xbx import _compat
from pymc_xbx.design import smooths
from tests import helpers
from tests.graph import cases, earlier_defaults

ROWS = helpers.wide()
QUICK = {"draws": 30, "tune": 60, "compute_convergence_checks": False}
# From the graphs that Bambi built for release 2f9d925. They must never be made anew.
BAMBIS = pd.read_csv(helpers.ROOT / "tests" / "graph" / "log_posteriors.csv", index_col="seed")
NOT_AS_IN_R = [4, 7]  # Bambi codes x:z + c:z and 0 + x + b, for a logical b, in another way


@pytest.mark.filterwarnings("ignore::UserWarning")  # the random rows can look coarse
@pytest.mark.parametrize("seed", BAMBIS.index.drop(NOT_AS_IN_R))
def test_the_log_posterior_and_the_names_are_those_of_bambis_graph(seed, monkeypatch):
    earlier_defaults.install(monkeypatch)
    got, major = cases.summary(cases.random_model(seed)), _compat.release("pymc")[0]
    # On PyMC 5, Bambi's probit has the root of 2 in single precision.
    tolerance = 1e-7 if major == 5 else 1e-11
    assert got["logp"] == pytest.approx(BAMBIS[f"pymc_{major}"][seed], rel=tolerance)
    assert got["form"] == BAMBIS["form"][seed]


@pytest.mark.usefixtures("interpreted")
def test_prior_draws_have_the_intercepts_of_the_formulas():
    unit = bmb.Prior("Normal", mu=0, sigma=0.3)
    priors = {"Intercept": unit, "x": unit, "phi": {"Intercept": unit, "z": unit}}
    model = bmb.Model(bmb.Formula("y ~ x", "phi ~ z"), ROWS, family="xbx", priors=priors)
    model.build()
    prior = _compat.group(model.prior_predictive(2000, random_seed=1), "prior")
    assert not [name for name in prior.data_vars if "centered" in name]
    for name, column in (("Intercept", "x"), ("phi_Intercept", "z")):
        law = stats.norm(0, 0.3 * np.hypot(1, ROWS[column].mean()))
        assert stats.kstest(prior[name].values[0], law.cdf).pvalue > 0.01
    assert_allclose(xbx.predictive(model, prior.drop_dims("__obs__")).params["mu"], prior["mu"])


@pytest.mark.usefixtures("interpreted")
def test_a_potential_sees_the_intercept_of_the_formula():
    model = bmb.Model("y ~ x", ROWS, family="xbx", potentials=[("Intercept", lambda a: 3 * a)])
    model.build()
    graph = model.backend.model
    got = graph["pot_0"].eval({graph["Intercept_centered"]: 0.5, graph["x"]: 2.0})
    assert got == pytest.approx(3 * (0.5 - 2 * ROWS["x"].mean()))


def test_warm_up_draws_have_the_intercept_of_the_formula():
    model = bmb.Model("y ~ x", ROWS, family="xbx")
    fit = helpers.sample(model, **QUICK, discard_tuned_samples=False)
    late, best = _compat.group(fit, "warmup_posterior").isel(draw=slice(30, 60)), xbx.fit_ml(model)
    assert set(late.data_vars) == set(fit["posterior"].data_vars) == {"Intercept", "x", "phi", "nu"}
    assert abs(late["Intercept"].mean() - best.params["Intercept"]) < 2 * best.bse["Intercept"]
    eta = late["Intercept"] + late["x"] * ROWS["x"][0]
    assert_allclose(xbx.predictive(model, late).params["mu"][..., 0], 1 / (1 + np.exp(-eta)))


@pytest.mark.skipif(not hasattr(bmb.Model, "_re_center_intercept"), reason="a later Bambi's method")
@pytest.mark.parametrize("mean", [1.0, bmb.Prior("Normal", mu=1, sigma=1)])
def test_arviz_gets_back_the_graphs_own_variables(mean):
    prior = bmb.Prior("Normal", mu=mean, sigma=bmb.Prior("HalfNormal", sigma=1))
    model = bmb.Model("y ~ x + (c|g)", ROWS, family="xbx", priors={"1|g": prior, "c|g": prior})
    drawn = helpers.graph_draws(model)
    hidden = ["1|g_offset", "c|g_offset", "Intercept_centered"]
    completed = model._re_center_intercept(helpers.fit_of(drawn.drop_vars(hidden)))
    for name in hidden:
        assert_allclose(completed["posterior"][name], drawn[name], atol=1e-9)


def test_only_combinations_that_occur_get_an_effect():
    rows = ROWS.assign(room=np.arange(90) // 3, school=np.arange(90) // 15)
    model = bmb.Model("y ~ x + (x|school/room)", rows, family="xbx")
    drawn = helpers.graph_draws(model)
    assert list(drawn["school:room__factor_dim"].values) == [f"{k // 5}:{k}" for k in range(30)]
    fit = helpers.fit_of(drawn)
    assert_allclose(xbx.predictive(model, fit, rows[::-1]).params["mu"], drawn["mu"][..., ::-1])


def test_memory_does_not_grow_with_rows_times_groups_or_rows():
    rng, size = np.random.default_rng(1), 20_000
    rows = pd.DataFrame({"id": np.arange(size) // 4, "t": rng.normal(size=size)})
    rows = rows.assign(y=np.resize(ROWS["y"], size), site=rows["id"] // 10)
    tracemalloc.start()
    try:
        family = xbx.family(exact=True)
        bmb.Model("y ~ hsgp(t, m=5, c=2) + (t|id) + (1|site:id)", rows, family=family).build()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < size * 5000 / 2  # half a byte for each row and group


@pytest.mark.parametrize("columns", [1, 2, 3])
def test_the_diameter_is_the_greatest_distance(columns):
    points = np.random.default_rng(columns).lognormal(size=(500, columns))
    assert smooths.diameter(points) == pytest.approx(distance.pdist(points).max(), rel=1e-14)


def test_other_families_keep_bambis_groups():
    rows = ROWS.assign(room=np.arange(90) // 3, school=np.arange(90) // 15)
    model = bmb.Model("y ~ (1|school:room)", rows, family="gaussian")
    model.build()
    assert len(model.backend.model.coords["school:room__factor_dim"]) == 6 * 30


@pytest.mark.usefixtures("interpreted")
def test_the_model_can_be_drawn_and_printed():
    model = bmb.Model(bmb.Formula("y ~ x + (1|g)", "phi ~ z"), ROWS, family="xbx")
    model.build()
    assert '"1|g_sigma" -> "1|g"' in model.graph().source
    axes = model.plot_priors(200, var_names=["Intercept", "x"], random_seed=1)
    assert axes is not None and isinstance(model.backend.model, pm.Model)
    assert list(
        az.summary(model.prior_predictive(9, ["x"]), group="prior", kind="stats").index
    ) == ["x"]
