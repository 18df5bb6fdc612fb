"""Sampling weights, surveys, and clusters with group effects."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from tests import helpers
from tests.groups import panels

FORMULA = "weighted(y, w) ~ x"


def survey(size=500):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=size), "w": rng.lognormal(5, 1, size)})
    rows["y"] = xbx.stats.XBX(special.expit(0.5 * rows["x"]), 6, 0.2).rvs(random_state=rng)
    return rows.assign(unit=np.arange(size) // 20, stratum=np.arange(size) // 120)


def fitted(rows, formula=FORMULA, weights=None, **options):
    return xbx.fit_ml(bmb.Model(formula, rows, family=xbx.family(weights=weights)), **options)


def test_the_scale_of_sampling_weights_does_not_matter():
    rows = survey().assign(w=lambda d: np.ceil(d["w"]))
    stated, inferred = fitted(rows, weights="sampling"), fitted(rows.eval("w = w / 7.3"))
    by_design = fitted(rows, cov_type="survey")
    for fit in (inferred, by_design):
        assert fit.cov_type == "survey"
        assert_allclose([*fit.bse, fit.llf], [*stated.bse, stated.llf], 1e-6)
    counted = fitted(rows.eval("w = w / 7.3"), weights="frequency", small_sample=False)
    assert_allclose(counted.bse, fitted(rows, small_sample=False).bse * 7.3**0.5, 1e-4)


def test_a_posterior_has_the_spread_of_the_design():
    model = bmb.Model(FORMULA, survey(), family="xbx")
    draws, fit = helpers.sample(model, 1000, 400)["posterior"], xbx.fit_ml(model)
    assert_allclose([draws[x].std() for x in ("Intercept", "x")], fit.bse[:2], 0.1)
    assert_allclose([draws[x].mean() for x in ("Intercept", "x")], fit.params[:2], atol=0.03)


def test_a_stored_fit_that_took_such_weights_as_frequencies_opens():
    old = bmb.Model(FORMULA, survey(), family=xbx.family(weights="frequency"))
    model, fit = bmb.Model(FORMULA, survey(), family="xbx"), helpers.approximate(old)
    assert_allclose(*(xbx.predictions(x, fit, average_by=True) for x in (old, model)))


def test_clusters_of_a_balanced_mixed_model_give_the_test_of_their_means():
    rng, site = np.random.default_rng(1), np.repeat(np.arange(10), 6)
    rows = pd.DataFrame(
        {"site": site, "arm": site < 3, "y": rng.normal(size=10)[site] + rng.normal(size=60)}
    )
    means = rows.groupby(["arm", "site"])["y"].mean()
    welch = stats.ttest_ind(means[True], means[False], equal_var=False)
    for options in ({"cov_type": "HC0"}, {"cov_type": "cluster", "groups": "site"}):
        test = xbx.fit_ml(bmb.Model("y ~ arm + (1|site)", rows), **options).wald_test("arm")
        assert test.statistic == pytest.approx(welch.statistic**2, 1e-3)
        # Bell and McCaffrey's degrees of freedom are Welch's for equal variances.
        assert test.df_denom == pytest.approx((1 / 3 + 1 / 7) ** 2 / (1 / 18 + 1 / 294), 1e-3)


def test_robust_errors_of_a_true_mixed_model_are_its_own():
    model = bmb.Model("y ~ arm + t + (1|id)", panels.trial(1, 600), family="xbx")
    assert_allclose(xbx.fit_ml(model, cov_type="HC0").bse, xbx.fit_ml(model).bse, 0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda d: fitted(d, groups="unit", strata="stratum"),
            r"strata \[4\] of 'stratum' have one",
        ),
        (lambda d: fitted(d, cov_type="nonrobust"), "sampling weights"),
        (lambda d: fitted(d, f"{FORMULA} + (1|unit)"), "do not go with the effects of '1|unit'"),
        (lambda d: bmb.Model(f"{FORMULA} + (1|unit)", d, family="xbx").fit(), "do not go with"),
        (lambda d: xbx.lr_test(fitted(d, "weighted(y, w) ~ 1"), fitted(d)), "wald_test"),
        (lambda d: xbx.family(weights="w"), "go into the formula"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(survey())
