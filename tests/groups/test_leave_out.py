"""Leaving out whole groups."""

import arviz as az
import bambi as bmb
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx import _compat
from pymc_xbx.adapter.reader import read
from pymc_xbx.checks.integrated import LeftOut
from pymc_xbx.storage.migration import fit_of
from tests import helpers
from tests.groups.panels import TRUTH, by_hand, trial


def integrated(model, fit, name="id"):
    design = read(model)
    draws = fit_of(design, fit).draws
    return np.hstack(list(LeftOut.of(fit_of(design, fit), name).log_likelihood(draws, 10, False)))


def pointwise(score):
    return score.elpd_i if hasattr(score, "elpd_i") else score.loo_i


@pytest.mark.parametrize(("rows", "spread"), [(2, 3.0), (5, 1.0), (600, 1.0)])
def test_the_integral_follows_each_draws_peak(rows, spread):
    """The draws' effects are all zero, and so far from the peaks, which move with the intercept."""
    data = trial(1, 6, rows, spread=spread)
    data.loc[data["id"] == 0, "y"] = 0.0 if rows < 9 else data["y"]
    model = bmb.Model("weighted(y, w) ~ arm * t + (1|id)", data, family="xbx")
    intercepts = np.array([-1.5, -0.7, 0.4])
    fit = by_hand(model, TRUTH | {"Intercept": intercepts, "1|id_sigma": spread}, 3)
    got, b = integrated(model, fit), np.linspace(-7, 7, 1401)[:, None] * spread
    for group, own in data.groupby("id"):
        eta = own.eval("0.4 * arm - t + 0.5 * arm * t").to_numpy() + b
        likelihood = xbx.stats.XBX(special.expit(eta), 8, 0.05).logpdf(own["y"]) @ own["w"].values
        prior = stats.norm.logpdf(b, intercepts, spread) + np.log(0.01 * spread)
        assert_allclose(got[:, group], special.logsumexp(likelihood[:, None] + prior, 0), atol=5e-3)


def test_slopes_and_a_crossed_factor_against_the_normal_closed_form():
    data = trial(2, 7, 12)
    model = bmb.Model("y ~ (t|id) + (1|site)", data, family="gaussian")
    sites = np.linspace(-0.1, 0.1, 6)
    values = {
        "Intercept": 0.3,
        "sigma": 0.05,
        "1|id_sigma": 0.3,
        "t|id_sigma": 0.2,
        "1|site": sites,
    }
    got = integrated(model, by_hand(model, values | {"1|site_sigma": 1}, 2))
    for group, own in data.groupby("id"):
        t = own["t"].to_numpy()
        covariance = 0.09 + 0.04 * np.outer(t, t) + 0.0025 * np.eye(12)
        right = stats.multivariate_normal.logpdf(own["y"], 0.3 + sites[own["site"]], covariance)
        assert_allclose(got[:, group], right, atol=1e-6)


@pytest.mark.parametrize(("right", "tolerance"), [("(1|id)", 1e-6), ("(0 + C(site)|id)", 0.03)])
def test_nested_factors_and_many_effects_against_the_normal_closed_form(right, tolerance):
    data = trial(2, 8, 6).eval("school = id // 2")
    model = bmb.Model(f"y ~ {right} + (1|school)", data, family="gaussian")
    term = right[1:-1].removeprefix("0 + ")
    values = {"Intercept": 0.3, "sigma": 0.1, f"{term}_sigma": 0.2, "1|school_sigma": 0.3}
    got = integrated(model, by_hand(model, values, 2), "school")
    for group, own in data.groupby("school"):
        cell = own.eval("10 * id + site" if "site" in right else "id").to_numpy()
        covariance = 0.09 + 0.04 * np.equal.outer(cell, cell) + 0.01 * np.eye(len(own))
        expected = stats.multivariate_normal.logpdf(own["y"], np.full(len(own), 0.3), covariance)
        assert_allclose(got[:, group], expected, atol=tolerance)


def test_heavy_tails_an_effect_on_the_precision_and_an_outer_column():
    data = trial(3, 6).eval("school = id // 2")
    prior = bmb.Prior("StudentT", nu=3, sigma=bmb.Prior("HalfNormal"))
    formula = bmb.Formula("y ~ (1|id)", "phi ~ (1|id)")
    model = bmb.Model(formula, data, family="xbx", priors={"mu": {"1|id": prior}})
    fit = by_hand(
        model,
        {"1|id_sigma": 0.7, "Intercept": -1, "phi_Intercept": 2, "phi_1|id_sigma": 0.8, "nu": 0.05},
        2,
    )
    p = (np.arange(300) + 0.5) / 300
    mu, phi = special.expit(stats.t.ppf(p, 3, -1, 0.7)), np.exp(stats.norm.ppf(p, 2, 0.8))
    law = xbx.stats.XBX(mu[:, None, None], phi[:, None], 0.05)
    right = np.log([law.pdf(own["y"]).prod(axis=-1).mean() for _, own in data.groupby("id")])
    assert_allclose(integrated(model, fit)[0], right, atol=0.01)
    assert_allclose(integrated(model, fit, "school")[0], right.reshape(3, 2).sum(axis=1), atol=0.02)


@pytest.mark.filterwarnings("ignore:.*have a Pareto k")  # the refits are the judge here
def test_against_refits_without_each_group():
    data = trial(4, 24, 3)
    prior = {
        "Intercept": bmb.Prior("Normal", mu=0, sigma=2),
        "t": bmb.Prior("Normal", mu=0, sigma=2),
    }
    prior |= {"1|id": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1)), "nu": 0.05}
    model = bmb.Model("y ~ t + (1|id)", data, family="xbx", priors=prior)
    score = xbx.loo(model, helpers.sample(model, 1000, 400, target_accept=0.9), leave_out="id")
    assert pointwise(score).dims == ("id",)
    for group in (int(pointwise(score).values.argmin()), 7):
        refit = bmb.Model(model.formula, data[data["id"] != group], family="xbx", priors=prior)
        draws = helpers.sample(refit, 1000, 400, target_accept=0.9)["posterior"]
        a, slope, s, phi = (
            draws[x].values.reshape(-1, 1) for x in ("Intercept", "t", "1|id_sigma", "phi")
        )
        own, z = data[data["id"] == group], stats.norm.ppf((np.arange(200) + 0.5) / 200)
        mu = special.expit(a + slope * own["t"].to_numpy() + s * z[:, None, None])
        right = np.log(xbx.stats.XBX(mu, phi, 0.05).pdf(own["y"]).prod(axis=-1).mean())
        assert float(pointwise(score).sel(id=group)) == pytest.approx(right, abs=0.12)


def test_rows_by_default_and_a_model_with_no_effects(fitted):
    model, idata = fitted
    scores = _compat.group(model.compute_log_likelihood(idata, inplace=False), "log_likelihood")
    stored = helpers.fit_of(_compat.group(idata, "posterior"), log_likelihood=scores)
    assert_allclose(pointwise(xbx.loo(model, idata)), pointwise(az.loo(stored, pointwise=True)))
    with pytest.warns(UserWarning, match="of 3 groups of 'w' have a Pareto k above"):
        few = xbx.loo(model, idata, leave_out="w")
    assert few.pareto_k["w"].values.tolist() == [1, 2, 3]


# With 1,000 draws, one of the 60 groups passes the limit now and then by chance.
@pytest.mark.filterwarnings("ignore:1 of 60 groups of 'id' have a Pareto k")
def test_compare_for_new_groups():
    data = trial(5, 60)
    grouped, flat = (bmb.Model(f"y ~ t{x}", data, family="xbx") for x in (" + (1|id)", ""))
    fits = {"groups": (grouped, helpers.sample(grouped)), "flat": (flat, helpers.sample(flat))}
    table = xbx.compare(fits, leave_out="id")
    assert list(table.index) == ["groups", "flat"]
    totals = [float(pointwise(xbx.loo(*fit, leave_out="id")).sum()) for fit in fits.values()]
    assert_allclose(table["elpd" if "elpd" in table else "elpd_loo"], totals)


@pytest.mark.parametrize(
    ("formula", "name", "message"),
    [
        ("y ~ (1|id)", "ID", "not a column.*'id'"),
        ("y ~ C(id)", "id", "coefficients of its own"),
    ],
)
def test_designs_that_are_refused(formula, name, message):
    model = bmb.Model(formula, trial(0, 10), family="xbx")
    with pytest.raises(ValueError, match=message):
        xbx.loo(model, by_hand(model, {"phi": 8, "nu": 0.1}), leave_out=name)
