import bambi as bmb
import numpy as np
import pandas as pd
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import pymc_xbx as xbx
from pymc_xbx.adapter import objects


def prior(model, parameter, term):
    return objects.parameters(model)[parameter].terms[term].prior


@pytest.mark.parametrize("parameter", ["mu", "phi", "nu"])
def test_priors_scale_with_the_predictors(rows, parameter):
    formula = bmb.Formula("y ~ x + (x|g)", "phi ~ x + (x|g)", "nu ~ x + (x|g)")
    plain, large = (
        bmb.Model(formula, rows.assign(x=k * rows["x"] + k), family="xbx") for k in (1, 1e6)
    )
    for model, k in ((plain, 1), (large, 1e6)):
        unit = k * rows["x"].std(ddof=0)
        assert prior(model, parameter, "x").args["sigma"] * unit == pytest.approx(
            1.5 if parameter == "mu" else 1
        )
        group = prior(model, parameter, "x|g").args["sigma"].args["sigma"]
        assert group * unit == pytest.approx(0.5 if parameter == "nu" else 1)
    assert str(prior(plain, parameter, "Intercept")) == str(prior(large, parameter, "Intercept"))


def standardised(model, parameter, term):
    return prior(model, parameter, term).args["sigma"] * model.data[term].std(ddof=0)


@pytest.mark.parametrize(("count", "expected"), [(1, 1.5), (4, 0.75), (15, 0.5)])
def test_uncorrelated_slopes_share_one_variance(count, expected):
    frame = pd.DataFrame(linalg.hadamard(16)[:, 1 : count + 1] * 7.0).add_prefix("x")
    right = " + ".join(frame.columns)
    formula = bmb.Formula(f"y ~ {right}", f"phi ~ {right}")
    model = bmb.Model(formula, frame.assign(y=np.linspace(0, 1, 16)), family="xbx")
    assert_allclose([standardised(model, "mu", name) for name in frame], expected)
    assert_allclose([standardised(model, "phi", name) for name in frame], 1)


@pytest.mark.parametrize("noise", [2, 0.8, 0.01, 0])
def test_collinear_slopes_are_wider(rows, noise):
    rows["twin"] = rows["x"] + noise * rows["z"]
    model = bmb.Model(bmb.Formula("y ~ x + twin", "phi ~ x + twin"), rows, family="xbx")
    unexplained = max(1 - rows["x"].corr(rows["twin"]) ** 2, 1e-9)
    for parameter, alone in (("mu", 1.5), ("phi", 1)):
        expected = min(alone / np.sqrt(2 * unexplained), 2.5)
        expected = max(expected, 1 if parameter == "phi" else 0.5)
        assert standardised(model, parameter, "twin") == pytest.approx(expected)


def test_slopes_beside_levels_that_stand_for_the_intercept(rows):
    rows["x"] += rows["g"] == "a"
    within = (rows["x"] - rows.groupby("g")["x"].transform("mean")).std(ddof=0)
    model = bmb.Model("y ~ 0 + g + x", rows, family="xbx")
    assert prior(model, "mu", "x").args["sigma"] == pytest.approx(1.5 / within)


@pytest.mark.parametrize("family", ["xbx", "xb", "hurdle_beta", "ordered_beta"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + z + g + w"])
def test_prior_data_sets_are_mostly_between_the_bounds(rows, family, formula):
    model = bmb.Model(formula, rows, family=family)
    model.build()
    y = model.prior_predictive(1000, random_seed=1)["prior_predictive"]["y"].to_numpy()[0]
    low, median, high = np.quantile(np.isin(y, (0, 1)).mean(axis=1), [0.05, 0.5, 0.95])
    assert low < 0.05 and 0.1 < median < 0.5 and high > 0.8


def test_levels_without_an_intercept_get_the_intercepts_prior(rows):
    model = bmb.Model(bmb.Formula("y ~ x", "phi ~ 0 + g"), rows, family="xbx")
    assert_allclose(
        [prior(model, "phi", "g").args[k] for k in ("mu", "sigma")], np.outer([2.5, 2], np.ones(3))
    )


@pytest.mark.parametrize(("family", "name"), [("xbx", "nu"), ("xb", "u")])
def test_the_scale_for_few_values_on_a_bound_keeps_the_prior(rows, family, name):
    model = bmb.Model("y ~ x", rows.query("0 < y < 1"), family=family)
    model.build()
    backend = model.backend.model
    rv = backend[name]
    value, transform = backend.rvs_to_values[rv], backend.rvs_to_transforms[rv]
    assert transform.name != "log"
    outputs = [backend.logp(vars=[rv]), transform.backward(value)]
    both = pytensor.function([value], [*outputs, transform.forward(outputs[1])])
    x = np.linspace(-30, 35, 6501)
    logp, exceedance, back = np.transpose([both(point) for point in x])
    mass = integrate.cumulative_simpson(np.exp(logp), x=x, initial=0)
    assert_allclose(mass, stats.gamma(0.3).cdf(exceedance), atol=1e-7)
    assert_allclose(back, x, atol=1e-9)


def test_the_users_priors_win(rows):
    narrow = bmb.Prior("Normal", mu=7, sigma=0.001)
    nested = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("Exponential", lam=1000))
    priors = {
        "x": narrow,
        "1|g": nested,
        "phi": {"z": narrow},
        "nu": bmb.Prior("Uniform", lower=1, upper=1.01),
    }
    model = bmb.Model(bmb.Formula("y ~ x + (1|g)", "phi ~ z"), rows, family="xbx", priors=priors)
    model.set_priors({"phi": {"Intercept": narrow}})
    model.build()
    draws = model.prior_predictive(20, random_seed=1)["prior"]
    names, intercept = ["x", "phi_z", "phi_Intercept", "nu", "1|g"], 7 - 7 * rows["z"].mean()
    assert_allclose([draws[name].mean() for name in names], [7, 7, intercept, 1, 0], atol=0.02)


def test_a_default_that_the_user_set_on_the_family_wins(rows):
    family = xbx.family()
    family.set_default_priors({"nu": bmb.Prior("Exponential", lam=7)})
    assert "nu ~ Exponential(lam: 7.0)" in str(bmb.Model("y ~ x", rows, family=family))


def test_printing_shows_every_prior(rows):
    text = str(bmb.Model(bmb.Formula("y ~ x", "phi ~ z"), rows, family="xbx"))
    assert "nu ~ Gamma(alpha: 0.3, beta: 1.0)" in text
    assert "phi_Intercept ~ Normal(mu: 2.5, sigma: 2.0)" in text


def test_auto_scale_off_gives_bambis_flat_priors(rows):
    assert prior(bmb.Model("y ~ x", rows, family="xbx", auto_scale=False), "mu", "x").name == "Flat"
