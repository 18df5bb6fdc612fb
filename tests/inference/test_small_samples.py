"""Intervals and tests where the law is not normal. benchmarks/small_samples.py has the study."""

import pickle

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymc_xbx as xbx
from tests import helpers
from tests.groups import panels

pytestmark = pytest.mark.filterwarnings("ignore::pymc_xbx.ConvergenceWarning")
BLOCKS = pd.DataFrame([(f"b{b}", f"t{t}") for b in range(4) for t in range(6)], columns=["b", "t"])


def fitted(formula, rows, family="xbx", **options):
    return xbx.fit_ml(bmb.Model(formula, rows, family=family), **options)


def blocks(seed, etas=(0, 0, 0, 0, 0, 0), phi=8, nu=0.1):
    law = xbx.stats.XBX(special.expit(np.tile(etas, 4) - 1.0), phi, nu)
    return BLOCKS.assign(y=law.rvs(random_state=seed))


def test_a_block_design_keeps_its_size():
    """The asymptotic test rejects about one time in four here."""
    fits = [fitted("y ~ b + t", blocks(seed)) for seed in range(80)]
    pvalues = [fit.wald_test_terms().loc["t", "pvalue"] for fit in fits]
    assert np.sum(np.less(pvalues, 0.05)) <= 8 and 0.4 < np.mean(pvalues) < 0.65


def test_a_precision_that_runs_off_still_gives_estimates_and_tests():
    rows = blocks(1, (-1.5, 1, 1.5, 2, 2.5, 3), 300, 0.1)
    assert fitted("y ~ b + t", rows, small_sample=False).status == "not converged"
    with pytest.warns(xbx.ConvergenceWarning, match="no proper maximum"):
        fit = fitted("y ~ b + t", rows)
    table = xbx.predictions(fit.model, fit, average_by="t")
    assert_allclose(table["estimate"], rows.groupby("t")["y"].mean(), atol=0.04)
    test = xbx.lr_test(fitted("y ~ b", rows), fit)
    assert (
        test.pvalue == pytest.approx(fit.wald_test_terms().loc["t", "pvalue"])
        and test.pvalue < 1e-6
    )


def test_a_treatment_with_nothing_but_zeros_has_a_test():
    rows = blocks(0, (1, 1, 1, 1, 1, 1), 20)
    fit = fitted("y ~ b + t", rows.assign(y=rows["y"].where(rows["t"] != "t2", 0)))
    assert fit.status == "separation" and fit.wald_test_terms().loc["t", "pvalue"] < 0.05


@pytest.mark.parametrize("groups", ["", " + (1|id)"])
def test_terms_owe_nothing_to_the_reference_or_the_origin(groups):
    rows = panels.trial(2, 30).assign(site=lambda d: d["site"] % 3).sample(frac=0.9, random_state=0)
    other = rows.assign(t=rows["t"] + 2000, site=-rows["site"], arm=1 - rows["arm"])
    first, second = (
        fitted(f"y ~ C(site) * t + arm:C(site) + arm{groups}", x) for x in (rows, other)
    )
    assert_allclose(*(x.wald_test_terms().drop("Intercept") for x in (first, second)), 2e-3)


def test_a_large_sample_has_the_asymptotic_errors():
    rows = helpers.simulate(4000)
    default, asymptotic = (fitted("y ~ x + g", rows, small_sample=x) for x in (True, False))
    assert default.params.equals(asymptotic.params) and default.aic == asymptotic.aic
    assert_allclose(default.bse, asymptotic.bse, 0.01)


@pytest.mark.parametrize("simultaneous", [False, True])
@pytest.mark.parametrize("comparison", ["diff", "ratioavg"])
@pytest.mark.parametrize("groups", ["b", "(1|b)"])
def test_an_interval_reaches_the_null_at_the_level_of_its_p(groups, comparison, simultaneous):
    fit = fitted(f"y ~ t + {groups}", blocks(3, (-0.5, 0, 0.5, 0.5, 1, 1)))
    options = {"comparison": comparison, "simultaneous": simultaneous, "reference": "t0"}

    def table(prob):
        return xbx.comparisons(fit.model, fit, "t", average_by=True, prob=prob, **options).iloc[2]

    assert table(1 - table(0.95)["p"])["lower"] == pytest.approx(
        float(comparison != "diff"), abs=1e-6
    )


def test_a_difference_of_small_means_is_tested_as_its_coefficient_is():
    rows = helpers.simulate(300)
    rows["y"] = xbx.stats.XBX(special.expit(-2 + rows["x"] + (rows["g"] == "b")), 8, 0.1).rvs(
        None, 0
    )
    fit = fitted("y ~ x + g", rows)
    row = xbx.comparisons(fit.model, fit, "g", {"x": -2.0}).iloc[0]
    assert stats.norm.isf(row["p"]) == pytest.approx(
        stats.norm.isf(fit.wald_test("g[b]").pvalue), 0.15
    )


def test_the_link_is_the_linear_predictor():
    rows = panels.trial(2, 30)
    fit = fitted("y ~ t + (1|id)", rows)
    row = xbx.predictions(fit.model, fit, {"t": 0.0}, target="link").iloc[0]
    expected = fit.params["Intercept"], *fit.conf_int().loc["Intercept"], fit.bse["Intercept"]
    assert_allclose(row[["estimate", "lower", "upper", "se"]], expected, 1e-4)


def test_simultaneous_intervals_hold_whole_draws_of_a_posterior():
    model = bmb.Model("y ~ t", blocks(0), family="xbx")
    options = {"simultaneous": True, "return_draws": True, "prob": 0.9}
    table, draws = xbx.comparisons(
        model, helpers.approximate(model, 2000), "t", average_by=True, **options
    )
    inside = (draws.to_numpy() >= table["lower"].to_numpy()) & (
        draws.to_numpy() <= table["upper"].to_numpy()
    )
    assert inside.all(axis=-1).mean() == pytest.approx(0.9, abs=0.015)
    assert "simultaneous" in repr(table)


def test_the_cutpoint_of_an_empty_bound_has_a_limit():
    rows = helpers.simulate(200).query("y > 0")
    fit = fitted("y ~ 1", rows, "ordered_beta", small_sample=False)
    ends, mean = fit.conf_int(), fit.params["Intercept"]
    assert ends.loc["cut_lower", "lower"] == -np.inf and ends.loc["cut_width", "upper"] == np.inf
    mass = special.expit(ends.loc["cut_lower", "upper"] - mean)
    assert mass == pytest.approx(stats.beta(0.5, len(rows) + 0.5).ppf(0.975), 0.1)
    assert np.isfinite(ends.loc["cut_width", "lower"])
    assert pickle.loads(pickle.dumps(fit)).conf_int().equals(ends)


def test_a_spread_has_the_interval_of_its_restricted_profile():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(6), 5)
    y = rng.normal(size=(6, 5)) + 1.5 * rng.normal(size=(6, 1))
    fit = xbx.fit_ml(model := bmb.Model("y ~ (1|id)", pd.DataFrame({"y": y.ravel(), "id": ids})))
    within, between = 24 * y.var(axis=1, ddof=1).mean(), 25 * y.mean(axis=1).var(ddof=1)

    def deviance(sd):
        variances = np.linspace(0.2, 4, 2000)
        totals = variances + 5 * sd**2
        return np.min(
            24 * np.log(variances) + within / variances + 5 * np.log(totals) + between / totals
        )

    best = optimize.minimize_scalar(deviance, bounds=(0.1, 9))
    ends = [
        optimize.brentq(lambda x: deviance(x) - best.fun - 3.8415, best.x, end) for end in (0, 20)
    ]
    assert_allclose(fit.conf_int().loc["1|id_sigma"], ends, 0.03)
    assert fit.wald_test(
        "1|id_sigma", fit.conf_int().loc["1|id_sigma", "upper"]
    ).pvalue == pytest.approx(0.05, 1e-3)
    ratios = between / 5 / (within / 24) / stats.f.ppf([0.975, 0.025], 5, 24)
    assert_allclose(
        xbx.icc(model, fit)[["lower", "upper"]].iloc[0], (ratios - 1) / (ratios + 4), atol=0.08
    )


@pytest.mark.parametrize("origin", [0, 2000])
def test_neither_an_origin_nor_collinearity_costs_digits(origin):
    rows = helpers.simulate(300).eval(f"year = 3 * x + {origin}")
    rows["twin"] = (1.8 * rows["year"] + 32).round(5)
    cubic, plain = (fitted(f"y ~ {x} + I({x}**2) + I({x}**3)", rows) for x in ("year", "x"))
    errors = (xbx.predictions(x.model, x, average_by=True)["se"] for x in (cubic, plain))
    assert_allclose(*errors, 1e-4)
    fit = fitted("y ~ year + twin", rows, small_sample=False)
    slope = xbx.slopes(fit.model, fit, "year", average_by=True).iloc[0]
    assert slope["p"] == pytest.approx(fit.wald_test("year").pvalue, 0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, f: xbx.comparisons(m, f, "t", reference="T0"), "not among the values"),
        (lambda m, f: xbx.predictions(m, f, simultaneous=True, use_hdi=True), "equal-tailed"),
        (
            lambda m, f: xbx.lr_test(fitted("y ~ 1", m.data, reml=True), xbx.fit_ml(m, reml=True)),
            "same terms",
        ),
        (lambda m, f: xbx.fit_ml(m, small_sample="no"), "True or False"),
    ],
)
def test_refusals(call, message):
    fit = fitted("y ~ t", blocks(0))
    with pytest.raises(ValueError, match=message):
        call(fit.model, fit)
