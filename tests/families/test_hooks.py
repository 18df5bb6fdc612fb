"""Names, priors and options that Bambi would drop, and the side effects of the hooks."""

import copy
import inspect
import warnings

import arviz as az
import bambi as bmb
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_xbx as xbx
from pymc_xbx.adapter import objects
from tests import helpers

ROWS = helpers.wide()
NARROW = bmb.Prior("Normal", mu=7, sigma=1e-3)


def make(*formulas, rows=ROWS, **options):
    return bmb.Model(bmb.Formula(*formulas), rows, **{"family": "xbx"} | options)


@pytest.mark.parametrize(
    "name",
    [
        "c_dim",
        "g__factor_dim",
        "1|g_sigma",
        "__obs__",
        "1|g_offset",
        "nu_log__",
    ],
)
def test_a_name_that_clashes_is_refused_until_it_has_an_alias(name):
    model = make(f"y ~ c + `{name}` + (1|g)", rows=ROWS.rename(columns={"x": name}))
    with pytest.raises(ValueError, match=r"Rename.*set_alias") as refusal:
        model.fit()
    assert str(refusal.value).startswith(f"'{name}'")
    model.set_alias({name: "slope"})
    assert "slope" in helpers.graph_draws(model)


@pytest.mark.parametrize("name", ["sample", "summary", "metric"])
def test_a_name_that_only_arviz_stumbles_over_gets_a_warning(name):
    with pytest.warns(UserWarning, match=f"'{name}'.*ArviZ.*Rename"):
        make(f"y ~ {name}", rows=ROWS.rename(columns={"x": name})).build()


def test_names_that_bambi_would_drop_or_could_not_store(tmp_path):
    rows = ROWS.rename(columns={"x": "time_offset", "g": "zone_offset"})
    model = make("y ~ time_offset + I(z / 2) + (1|zone_offset)", "phi ~ 1", rows=rows)
    model.set_alias({"phi": {"phi": "precision"}})
    helpers.sample(model, 5, 5, compute_convergence_checks=False).to_netcdf(tmp_path / "fit.nc")
    names = set(az.from_netcdf(tmp_path / "fit.nc")["posterior"].data_vars)
    assert {"time_offset", "I(z over 2)", "1|zone_offset", "precision"} <= names
    assert "1|zone_offset_offset" not in names


def test_other_clashes():
    with pytest.raises(ValueError, match="'draw' has the name of a dimension"):
        make("draw ~ x", rows=ROWS.rename(columns={"y": "draw"})).build()
    with pytest.raises(ValueError, match="have the name 'Intercept'"):
        make("y ~ Intercept", rows=ROWS.rename(columns={"x": "Intercept"}))
    model = make("y ~ x + z")
    model.set_alias({"x": "z"})
    for ask in (model.build, lambda: xbx.fit_ml(model)):
        with pytest.raises(ValueError, match=r"'z'.*alias"):
            ask()


def test_maximum_likelihood_needs_no_dimensions():
    clashing, plain = make("y ~ c + c_dim", rows=ROWS.assign(c_dim=ROWS["x"])), make("y ~ c + x")
    assert_allclose(*(xbx.predictions(m, xbx.fit_ml(m), "c")["upper"] for m in (clashing, plain)))


@pytest.mark.parametrize("noncentered", [True, False])
@pytest.mark.parametrize("mean", [7, NARROW])
def test_a_group_effects_mean_is_in_the_model(mean, noncentered):
    prior = bmb.Prior("Normal", mu=mean, sigma=bmb.Prior("HalfNormal", sigma=0.01))
    priors = {"1|g": prior, "phi": {"c|h": prior}}
    model = make("y ~ 0 + (1|g)", "phi ~ (c|h)", priors=priors, noncentered=noncentered)
    drawn = helpers.graph_draws(model)
    for name in ("1|g", "phi_c|h"):
        assert_allclose(drawn[name], 7, atol=0.2)
    assert ("1|g_offset" in drawn) == noncentered
    assert objects.parameters(model)["mu"].terms["1|g"].prior.dist is None


def test_a_group_prior_that_has_no_noncentred_form_is_centred():
    prior = bmb.Prior("StudentT", nu=50, mu=7, sigma=bmb.Prior("HalfNormal", sigma=0.01))
    assert_allclose(
        helpers.graph_draws(make("y ~ (1|g)", priors={"1|g": prior}))["1|g"], 7, atol=0.2
    )


def test_a_hyperprior_on_a_constant_parameter():
    rate = bmb.Prior("Gamma", alpha=bmb.Prior("Uniform", lower=99, upper=101), beta=10)
    model = make("y ~ x", priors={"nu": bmb.Prior("Exponential", lam=rate)})
    drawn = helpers.graph_draws(model, 500)
    assert float(drawn["nu_lam"].mean()) == pytest.approx(10, abs=0.15)
    assert stats.kstest((drawn["nu"] * drawn["nu_lam"]).values.ravel(), "expon").pvalue > 0.01
    assert_allclose(xbx.predictive(model, drawn).params["nu"], drawn["nu"])


@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize(
    ("priors", "names"),
    [
        ({"phi_z": NARROW}, ["phi_z"]),
        ({"phi": {"phi_Intercept": NARROW}}, ["phi_Intercept_centered"]),
        ({"x": NARROW, "mu": {"z": NARROW}}, ["x", "z"]),
        ({"phi": {"common": NARROW}, "x": NARROW}, ["phi_z", "x"]),
    ],
)
def test_every_way_of_naming_a_prior(priors, names, later):
    model = make("y ~ x + z", "phi ~ z", priors=None if later else priors)
    if later:
        model.set_priors(priors)
    drawn = helpers.graph_draws(model)
    assert_allclose([drawn[name] for name in names], 7, atol=0.01)


@pytest.mark.parametrize("priors", [{"kappa": NARROW}, {"phi": {"x": NARROW}}])
def test_a_prior_that_fits_nothing_is_refused(priors):
    with pytest.raises(ValueError, match=r"priors names.*'(kappa|phi\.x)'.*'phi_z'"):
        make("y ~ x", "phi ~ z", priors=priors)


@pytest.mark.parametrize(
    ("priors", "message"),
    [({"phi": NARROW}, "dict"), ({"phi": 3}, "dict"), ({"nu": {"Intercept": NARROW}}, "nu ~ 1")],
)
def test_a_prior_of_the_wrong_shape_is_refused(priors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make("y ~ x", "phi ~ z", priors=priors)
    with pytest.raises((TypeError, ValueError), match=message):
        make("y ~ x", "phi ~ z").set_priors(priors)


def test_maximum_likelihood_refuses_potentials():
    with pytest.raises(ValueError, match=r"potentials.*model\.fit"):
        xbx.fit_ml(make("y ~ x", potentials=[("x", lambda x: -(x**2))]))


@pytest.mark.skipif(not hasattr(bmb.Model, "compute_log_prior"), reason="a later Bambi's method")
def test_the_log_prior_is_that_of_the_graph():
    spread = bmb.Prior("HalfNormal", sigma=1)
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=2)}
    priors["e|c"] = bmb.Prior("Normal", mu=0, sigma=spread)
    model = make("y ~ x + (0 + e||c)", priors=priors, noncentered=False)
    raw = helpers.graph_draws(model).drop_dims("__obs__")
    written = raw.drop_vars("Intercept_centered").assign_attrs(pymc_xbx_centred=0)
    written, centred = written.transpose(..., "c__factor_dim"), raw["Intercept_centered"]
    for posterior in (raw, written):
        got = model.compute_log_prior(helpers.fit_of(posterior), inplace=False)["log_prior"]
        assert_allclose(got["Intercept"], stats.norm(0, 2).logpdf(centred))
        assert_allclose(
            got["e|c"], stats.norm(0, raw["e|c_sigma"].values[:, :, None]).logpdf(raw["e|c"])
        )


class StoppedError(Exception):
    pass


def stop(**options):
    options.get("nuts", {}).update(target_accept=0.5)  # as PyMC does
    raise StoppedError


def test_the_users_sampler_options_are_left_alone(monkeypatch):
    monkeypatch.setattr(pm, "sample", stop)
    nuts = {"max_treedepth": 12}
    with pytest.raises(StoppedError):
        make("y ~ x").fit(inference_method="pymc", nuts=nuts)
    assert nuts == {"max_treedepth": 12}


@pytest.mark.parametrize("family", ["xbx", "gaussian"])
def test_bambis_warnings_name_the_users_line(monkeypatch, family):
    monkeypatch.setattr(pm, "sample", stop)
    with warnings.catch_warnings(record=True) as caught, pytest.raises(StoppedError):
        warnings.simplefilter("always")
        make("y ~ x", family=family).fit(inference_method="pymc", nuts_sampler_kwargs={})
    places = [w.filename for w in caught if "nuts_sampler_kwargs" in str(w.message)]
    assert places == [__file__] * ("nuts" in inspect.signature(bmb.Model.fit).parameters)


def test_other_families_get_bambis_own_methods():
    model = make("y ~ x", family="gaussian")
    for method in (model.predict, model.build, model.compute_log_likelihood, model.fit):
        assert method.__func__.__code__.co_filename == inspect.getfile(bmb.Model)
    assert list(inspect.signature(bmb.Model).parameters)[:3] == ["formula", "data", "family"]


def test_a_subclass_a_copy_and_an_unbound_call():
    class Percent(bmb.Model):
        def __init__(self, rows):
            super().__init__("y ~ I(x / 10)", rows, family="xbx")

    model = Percent(ROWS)
    drawn = helpers.graph_draws(model)
    idata = helpers.fit_of(drawn.drop_dims("__obs__"))
    bmb.Model.predict(copy.copy(model), idata)
    assert_allclose(idata["posterior"]["mu"], drawn["mu"])


def test_laplace_with_no_value_on_a_bound():
    rows = ROWS.query("0 < y < 1")
    model = make("y ~ x", rows=rows)
    first, again = (model.fit(2000, inference_method="laplace", random_seed=1) for _ in range(2))
    assert np.array_equal(first["posterior"]["x"], again["posterior"]["x"])
    beta = xbx.fit_ml(make("y ~ x", rows=rows, priors={"nu": 0}))
    assert float(first["posterior"]["nu"].quantile(0.9)) < 0.05
    assert float(first["posterior"]["x"].mean()) == pytest.approx(beta.params["x"], abs=0.03)
    assert float(first["posterior"]["x"].std()) == pytest.approx(beta.bse["x"], rel=0.1)
