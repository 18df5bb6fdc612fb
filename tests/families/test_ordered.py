import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from tests import helpers

TRUTH = {"Intercept": 0.2, "x": 0.7, "phi_Intercept": 1.5, "phi_z": 0.5}
TRUTH |= {"cut_lower_Intercept": -2.0, "cut_lower_z": 0.6}
TRUTH |= {"cut_width_Intercept": 1.3, "cut_width_x": 0.2}


def simulate(n):
    """Kubinec's own account: a logistic variable falls below, between or above the cutpoints."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    eta, phi, cut = 0.2 + 0.7 * x, np.exp(1.5 + 0.5 * z), -2 + 0.6 * z
    mu, latent = special.expit(eta), rng.logistic(eta)
    inside = rng.beta(mu * phi, (1 - mu) * phi).clip(1e-12, 1 - 1e-12)
    y = np.select([latent < cut, latent > cut + np.exp(1.3 + 0.2 * x)], [0, 1], inside)
    return pd.DataFrame({"y": y, "x": x, "z": z})


def make(rows, *formulas, **options):
    return bmb.Model(bmb.Formula("y ~ x", *formulas), rows, family="ordered_beta", **options)


@pytest.mark.parametrize(
    ("name", "formulas", "llf", "estimates"),
    [
        ("jol", None, -16.2954, [3.3595, -4.1589, 3.1823]),
        ("pew_therm", ["I(therm / 100) ~ party"], -806.1389, [3.4614, -2.8076, 2.7231]),
        ("loss_aversion", None, -75.7062, []),
    ],
)
def test_the_maxima_of_glmmtmb(shared, name, formulas, llf, estimates):
    formula = bmb.Formula(*formulas or shared.MODELS[name][0])
    family = xbx.family("ordered_beta", exact=True)
    fit = xbx.fit_ml(bmb.Model(formula, shared.load(name), family=family, dropna=True))
    assert fit.llf == pytest.approx(llf, abs=1e-3)
    phi, cut, width = fit.params[-3:]
    assert_allclose([phi, cut, cut + width][: len(estimates)], estimates, atol=1e-3)


def test_formulas_for_all_four_parameters():
    fit = xbx.fit_ml(make(simulate(5000), "phi ~ z", "cut_lower ~ z", "cut_width ~ x"))
    assert np.all(np.abs(fit.params - pd.Series(TRUTH)) < 3 * fit.bse)
    assert fit.bse.max() < 0.06


@pytest.mark.parametrize("where", [{"conditional": {"x": 0.0}}, {"average_by": True}])
def test_the_interval_of_a_mass_follows_its_cutpoint(where):
    """By draws, and by the delta method."""
    rows = simulate(3000).eval("x = 1e-3 * x")
    model = bmb.Model("y ~ 1 + offset(x)", rows, family="ordered_beta")
    got = xbx.predictions(model, xbx.fit_ml(model), target="mass_lower", prob=0.95, **where)
    p = np.mean(rows["y"] == 0)
    assert (got["upper"] - got["lower"])[0] == pytest.approx(
        3.92 * np.sqrt(p * (1 - p) / 3000), 0.06
    )


@pytest.mark.parametrize(("end", "side", "other"), [(0, "lower", "upper"), (1, "upper", "lower")])
def test_a_bound_with_no_values(end, side, other):
    rows = simulate(800).query("y != @end")
    model = make(rows)
    with pytest.warns(xbx.ConvergenceWarning, match=f"The {side} cutpoint has no estimate"):
        fit = xbx.fit_ml(model)
    assert fit.status == "boundary" and f"The {other} cutpoint" not in fit.message
    assert list(fit.bse.index[fit.bse.isna()]) == ["cut_lower", "cut_width"][end:]

    # The mirror image of the data swaps the cutpoints, and takes another path through the search.
    mirror = make(rows.eval("y = 1 - y"))
    with pytest.warns(xbx.ConvergenceWarning, match=f"The {other} cutpoint"):
        twin = xbx.fit_ml(mirror)
    assert_allclose([fit.llf, *fit.bse[:3]], [twin.llf, *twin.bse[:3]], rtol=1e-4)
    got, right = (
        xbx.predictions(m, f, average_by=True, target=f"mass_{own}")[["estimate", "lower", "upper"]]
        for m, f, own in ((model, fit, other), (mirror, twin, side))
    )
    assert_allclose(got, right, rtol=1e-3)


def test_a_lower_cutpoint_that_only_a_formula_decides(shared):
    formulas = ["prate ~ mrate", "cut_lower ~ age", "cut_width ~ age"]
    with pytest.warns(xbx.ConvergenceWarning, match="The lower cutpoint has no estimate"):
        xbx.fit_ml(shared.model("401k", formulas, "ordered_beta"))


def test_a_fixed_cutpoint_may_be_negative():
    rows = simulate(500)
    free = xbx.fit_ml(make(rows))
    fixed = xbx.fit_ml(make(rows, priors={"cut_lower": float(free.params["cut_lower"])}))
    assert_allclose(fixed.params, free.params.drop("cut_lower"), rtol=1e-5)


@pytest.mark.slow
def test_sampling_with_no_value_on_the_lower_bound():
    rows = simulate(1500).query("y > 0")
    idata = helpers.sample(model := make(rows))
    assert helpers.divergences(idata) == 0
    shares = xbx.bound_shares(model, idata, draws=100)
    assert_allclose(shares["predicted"], [0, np.mean(rows["y"] == 1)], atol=0.005)
