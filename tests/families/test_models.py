import json
from pathlib import Path

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from bambi.defaults.families import BUILTIN_FAMILIES
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import pymc_xbx as xbx
from pymc_xbx import _compat
from pymc_xbx.adapter import registry
from tests import helpers, reference

FAMILIES = ["xbx", "xb", "tobit", "hurdle_beta", "ordered_beta"]


def stop(**kwargs):
    raise StopIteration(kwargs.get("target_accept"))


def backend_loglik(model, idata):
    """The pointwise log-likelihood that the sampler saw, at the first draw."""
    model.build()
    backend, draw = model.backend.model, _compat.group(idata, "posterior")
    draw = draw.isel(chain=0, draw=0)
    values = {rv.name: draw[rv.name].values for rv in backend.free_RVs}
    plain = pm.model.transform.conditioning.remove_value_transforms(backend)
    return plain.compile_logp(plain.observed_RVs, sum=False)(values)[0]


@pytest.mark.parametrize("response", ["y", "weighted(y, w)"])
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_on_the_users_scale(rows, name, response):
    rows["y"] = np.where(rows["y"] == 1, 0.3, -0.1 + 0.4 * rows["y"])
    family = xbx.family(name, bounds=(-0.1, 0.3))
    model = bmb.Model(f"{response} ~ x", rows, family=family, center_predictors=False)
    idata = helpers.approximate(model, 200)  # as many draws as rows
    model.compute_log_likelihood(idata)
    loglik = idata["log_likelihood"][response]
    assert_allclose(loglik[0, 0], backend_loglik(model, idata), atol=1e-9)
    weights = rows["w"] if "w" in response else 1
    assert_allclose(
        loglik, xbx.predictive(model, idata).logpdf(rows["y"]).values * np.asarray(weights)
    )

    model.predict(idata, kind="response", random_seed=1)
    prior = model.prior_predictive(100, random_seed=1)
    for draws in (idata["posterior_predictive"][response], prior["prior_predictive"][response]):
        assert (draws.min(), draws.max()) == (-0.1, 0.3)
        assert 0.05 < draws.isin([-0.1, 0.3]).mean() < 0.7


@pytest.mark.parametrize(
    ("link", "inverse"),
    [
        ("logit", special.expit),
        ("probit", special.ndtr),
        ("cloglog", lambda x: 1 - np.exp(-np.exp(x))),
    ],
)
def test_links_formulas_and_offsets(rows, link, inverse):
    formula = bmb.Formula("y ~ x + offset(z)", "phi ~ z", "nu ~ x")
    family = xbx.family()
    model = bmb.Model(formula, rows, family=family, link={"mu": link}, center_predictors=False)
    assert family.link["mu"].name == "logit"
    idata = helpers.point(
        Intercept=-0.1, x=0.3, phi_Intercept=1.5, phi_z=0.5, nu_Intercept=-2.0, nu_x=0.4
    )
    y, x, z = (rows[name].to_numpy() for name in "yxz")
    params = inverse(-0.1 + 0.3 * x + z), np.exp(1.5 + 0.5 * z), np.exp(-2 + 0.4 * x)
    expected = reference.logpdf_and_score(y, *params)[0]
    assert_allclose(backend_loglik(model, idata), expected, atol=1e-7)
    model.compute_log_likelihood(idata, data=rows.iloc[[5]])
    assert_allclose(idata["log_likelihood"]["y"][0, 0], expected[[5]], atol=1e-7)


def test_bounds_change_densities_and_not_masses(rows):
    idata, logliks = helpers.point(Intercept=0.1, phi=4.0, nu=0.2), []
    for upper in (1, 100):
        model = bmb.Model(
            "y ~ 1", rows.assign(y=upper * rows["y"]), family=xbx.family(bounds=(0, upper))
        )
        logliks.append(
            model.compute_log_likelihood(idata, inplace=False)["log_likelihood"]["y"][0, 0]
        )
    assert_allclose(logliks[0] - logliks[1], np.log(100) * ~rows["y"].isin([0, 1]), atol=1e-9)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_groups_splines_aliases_and_a_fixed_parameter(rows):
    rows["site"] = np.arange(len(rows)) % 8
    formula = bmb.Formula("y ~ bs(x, df=4) + (1 + z | site)", "phi ~ z + (1 | site)")
    model = bmb.Model(formula, rows, family="xbx", priors={"nu": 0.15})
    model.set_alias(
        {"y": "score", "mu": {"mu": "m", "1|site": "by_site"}, "phi": {"phi": "precision"}}
    )
    idata = helpers.sample(model, 200, 300)
    assert "nu" not in idata["posterior"]
    assert float(idata["posterior"]["phi_z"].mean()) == pytest.approx(1.2, abs=0.5)

    new = rows.head(4).assign(site=[0, 99, 3, 98]).drop(columns="y")
    before = _compat.group(idata, "posterior").copy(deep=True)
    mean = xbx.predictive(model, idata, new, random_seed=1).mean()
    table = xbx.comparisons(model, idata, {"site": [0, 99]}, average_by=True)
    assert table["lower"][0] < 0 < table["upper"][0]
    assert _compat.group(idata, "posterior").identical(before)
    with pytest.raises(ValueError, match="new groups"):
        xbx.predictive(model, idata, new, sample_new_groups=False)

    model.predict(idata, "response", new, sample_new_groups=True, random_seed=1)
    posterior = idata["posterior"]
    assert_allclose(mean, xbx.stats.XBX(posterior["m"], posterior["precision"], 0.15).mean())
    assert_allclose(
        idata["posterior_predictive"]["score"].mean(helpers.SAMPLES),
        mean.mean(helpers.SAMPLES),
        atol=0.06,
    )
    model.compute_log_likelihood(idata)
    assert az.loo(idata).n_data_points == len(rows)


@pytest.mark.parametrize("name", ["tobit", "hurdle_beta"])
@pytest.mark.slow
def test_rivals_sample(rows, name):
    model = bmb.Model(
        "y ~ x", rows.assign(y=100 * rows["y"]), family=xbx.family(name, bounds=(0, 100))
    )
    idata = helpers.sample(model)
    assert helpers.divergences(idata) == 0
    assert helpers.gaps(idata, xbx.fit_ml(model)).max() < 0.5


@pytest.mark.parametrize("method", [{}, {"inference_method": "pymc"}])
@pytest.mark.slow
def test_predictors_in_the_millions(method):
    rows = helpers.simulate(400)
    rows = rows.assign(x=1e6 * rows["x"] + 5e6, z=3e6 * rows["z"])
    model = bmb.Model(bmb.Formula("y ~ x", "phi ~ z"), rows, family="xbx")
    idata = helpers.sample(model, **method)
    assert helpers.divergences(idata) == 0
    assert helpers.gaps(idata, xbx.fit_ml(model)).max() < 0.6


def awkward(case):
    rng = np.random.default_rng(2)
    n = 10 if case == "ten rows" else 400
    x = np.resize([0.0, 1.0], n)
    mu, phi, nu = {
        "ten rows": (0.5, 4, 0.3),
        "no value on a bound": (0.5, 30, 0),
        "zeros only": (0.1, 20, 0.05),
        "ones only": (0.9, 20, 0.05),
        "a level of zeros": (0.4, 6, 0.1),
        "95% on a bound": (0.5, 0.04, 0.3),
        "precision in the thousands": (0.02, 4000, 0.01),
    }[case]
    y = reference.draw(rng, mu, phi, nu, n)
    return pd.DataFrame({"x": x, "y": np.where(x == 1, 0, y) if case == "a level of zeros" else y})


@pytest.mark.parametrize(
    "case",
    [
        "ten rows",
        "no value on a bound",
        "zeros only",
        "ones only",
        "a level of zeros",
        "95% on a bound",
        "precision in the thousands",
    ],
)
@pytest.mark.slow
def test_awkward_data(case):
    rows = awkward(case)
    model = bmb.Model("y ~ x", rows, family="xbx")
    idata = helpers.sample(model, 500, 700)
    assert helpers.divergences(idata) == 0
    assert max(float(x.max()) for x in az.rhat(idata).data_vars.values()) < 1.03
    law, error = xbx.predictive(model, idata), 3 / np.sqrt(len(rows))
    assert float(law.mean().mean()) == pytest.approx(rows["y"].mean(), abs=error * rows["y"].std())
    for mass, bound in ((law.mass_lower(), 0), (law.mass_upper(), 1)):
        assert float(mass.mean()) == pytest.approx(np.mean(rows["y"] == bound), abs=error / 3)
    if case == "no value on a bound":
        assert float(idata["posterior"]["nu"].median()) < 0.05


@pytest.mark.parametrize(
    ("formula", "size", "options", "expected"),
    [
        ("y ~ x", 400, {}, None),
        ("y ~ x", 50, {}, 0.99),
        ("y ~ x", 110, {}, 0.99),  # fewer than 100 of them between the bounds
        ("y ~ x + (1|g)", 400, {}, 0.99),
        ("y ~ x + (1|many)", 400, {}, 0.95),
        ("y ~ x", 50, {"target_accept": 0.7}, 0.7),
        ("y ~ x", 50, {"nuts": {"target_accept": 0.7}}, None),
    ],
)
def test_the_acceptance_target_yields_to_the_user(monkeypatch, formula, size, options, expected):
    rows = helpers.simulate(size).assign(many=np.arange(size) % 8)
    monkeypatch.setattr(pm, "sample", stop)
    with pytest.raises(StopIteration) as stopped:
        bmb.Model(formula, rows, family="xbx").fit(inference_method="pymc", **options)
    assert stopped.value.value == expected


@pytest.mark.parametrize(("empty", "expected"), [(0, 0.97), (1, 0.97), (None, None)])
def test_ordered_beta_steps_with_care_if_a_bound_is_empty(monkeypatch, empty, expected):
    rows = pd.DataFrame({"y": np.r_[np.linspace(0, 1, 200), [0, 1] * 30]})
    model = bmb.Model("y ~ 1", rows[rows["y"] != empty], family="ordered_beta")
    monkeypatch.setattr(pm, "sample", stop)
    with pytest.raises(StopIteration) as stopped:
        model.fit(inference_method="pymc")
    assert stopped.value.value == expected


def test_a_name_that_bambi_has_is_kept(monkeypatch):
    monkeypatch.setitem(BUILTIN_FAMILIES, "tobit", "Bambi's own")
    registry.register()
    assert BUILTIN_FAMILIES["tobit"] == "Bambi's own"


def test_other_families_are_left_alone(rows):
    model = bmb.Model(bmb.Formula("x ~ y", "sigma ~ z"), rows.astype({"y": "float32"}))
    assert model.data["y"].dtype == "float32"
    assert "sigma_z ~ Normal(mu: 0.0, sigma: 1.0)" in str(model)


@pytest.mark.slow
def test_a_saved_fit_works_in_a_new_process(fitted, tmp_path):
    model, idata = fitted
    idata.to_netcdf(tmp_path / "fit.nc")
    script = """if True:
        import sys, arviz as az, bambi as bmb, pymc_xbx as xbx
        from tests import helpers
        model = bmb.Model(bmb.Formula("y ~ x + g", "phi ~ z"), helpers.simulate(600), family="xbx")
        idata = az.from_netcdf(sys.argv[1])
        model.predict(idata, kind="response", random_seed=1)
        model.compute_log_likelihood(idata)
        k, mean = az.loo(idata, pointwise=True).pareto_k, xbx.predictive(model, idata).mean()
        print([float(x) for x in (idata["posterior_predictive"]["y"].mean(), k.sum(), mean.mean())])
    """
    got = json.loads(helpers.run_python("-c", script, tmp_path / "fit.nc").stdout.splitlines()[-1])
    copy = model.compute_log_likelihood(idata, inplace=False)
    model.predict(copy, kind="response", random_seed=1)
    expected = [
        copy["posterior_predictive"]["y"].mean(),
        az.loo(copy, pointwise=True).pareto_k.sum(),
        xbx.predictive(model, idata).mean().mean(),
    ]
    assert_allclose(got, expected)


def test_a_fit_of_format_1_still_opens():
    """The file must never be made anew: it stands for the fits that users have stored."""
    idata = az.from_netcdf(Path(__file__).with_name("format_1.nc"))
    y, x = idata["observed_data"]["y"].values, np.linspace(-1, 1, 40)
    family = xbx.family(bounds=(0, 100))
    model = bmb.Model(
        bmb.Formula("y ~ x", "phi ~ x"), pd.DataFrame({"x": x, "y": y}), family=family
    )
    stored = idata["log_likelihood"]["y"].values
    assert_allclose(
        model.compute_log_likelihood(idata, inplace=False)["log_likelihood"]["y"], stored, atol=1e-7
    )
    assert_array_equal(
        sorted(idata["posterior"].data_vars),
        ["Intercept", "mu", "nu", "phi", "phi_Intercept", "phi_x", "x"],
    )
    other = bmb.Model(model.formula, model.data.assign(x=-x), family=family)
    with pytest.raises(ValueError, match="other values of 'x'"):
        other.predict(idata)
