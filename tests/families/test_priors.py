import bambi as bmb
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_xbx import _compat


def prior(model, parameter, term):
    return _compat.components(model)[parameter].terms[term].prior


@pytest.mark.parametrize("parameter", ["mu", "phi", "nu"])
def test_priors_scale_with_the_predictors(rows, parameter):
    formula = bmb.Formula("y ~ x + (x|g)", "phi ~ x + (x|g)", "nu ~ x + (x|g)")
    plain, large = (
        bmb.Model(formula, rows.assign(x=k * rows["x"] + k), family="xbx") for k in (1, 1e6)
    )
    for model, k in ((plain, 1), (large, 1e6)):
        unit = k * rows["x"].std(ddof=0)
        assert prior(model, parameter, "x").args["sigma"] * unit == pytest.approx(
            2.5 if parameter == "mu" else 1
        )
        group = prior(model, parameter, "x|g").args["sigma"].args["sigma"]
        assert group * unit == pytest.approx(0.5 if parameter == "nu" else 1)
    assert str(prior(plain, parameter, "Intercept")) == str(prior(large, parameter, "Intercept"))


def test_levels_without_an_intercept_get_the_intercepts_prior(rows):
    model = bmb.Model(bmb.Formula("y ~ x", "phi ~ 0 + g"), rows, family="xbx")
    assert_allclose(
        [prior(model, "phi", "g").args[k] for k in ("mu", "sigma")], np.outer([2.5, 2], np.ones(3))
    )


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
    names = ["x", "phi_z", "phi_Intercept", "nu", "1|g"]
    assert_allclose([draws[name].mean() for name in names], [7, 7, 7, 1, 0], atol=0.02)


def test_printing_shows_every_prior(rows):
    text = str(bmb.Model(bmb.Formula("y ~ x", "phi ~ z"), rows, family="xbx"))
    assert "nu ~ Exponential(lam: 3.0)" in text
    assert "phi_Intercept ~ Normal(mu: 2.5, sigma: 2.0)" in text


def test_auto_scale_off_gives_bambis_flat_priors(rows):
    assert prior(bmb.Model("y ~ x", rows, family="xbx", auto_scale=False), "mu", "x").name == "Flat"
