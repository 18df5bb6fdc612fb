"""For a normal law, the numbers of lm, lmerTest, emmeans and survey."""

import json
from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import pymc_xbx as xbx

FOLDER = Path(__file__).parent
FROM_R = json.loads((FOLDER / "from_r.json").read_text())
MIXED = {
    "trial": "y ~ arm + x + (1|clinic)",
    "split_plot": "y ~ whole * sub + (1|block) + (1|plot)",
    "slopes": "y ~ arm * t + (t|id)",
}


def rows_of(name):
    return pd.read_csv(FOLDER / f"sim_{name}.csv")


def normal(formula, rows, **options):
    """With its bounds far away, the tobit is normal."""
    return bmb.Model(formula, rows, family=xbx.family("tobit", bounds=(-40, 60), **options))


def in_order_of_r(fit, names):
    def as_in_r(name):
        term, _, levels = name.removesuffix("]").partition("[")
        parts, levels = term.split(":"), levels.split(", ")
        return ":".join(x + y for x, y in zip(parts, [*levels, ""], strict=False))

    ours = {as_in_r(name): name for name in fit.params.index} | {"(Intercept)": "Intercept"}
    return [ours[name] for name in names]


@pytest.mark.parametrize("name", MIXED)
def test_lmertest(name):
    model, theirs = normal(MIXED[name], rows_of(name)), FROM_R[f"a_{name}_reml"]
    default, restricted = xbx.fit_ml(model), xbx.fit_ml(model, reml=True)
    table, of_ml = theirs["coefficients"], FROM_R[f"a_{name}_ml"]
    names = in_order_of_r(default, table["name"])
    assert_allclose(default.params[names], of_ml["coefficients"]["estimate"], atol=1e-4)
    assert_allclose([default.llf, restricted.llf], [of_ml["loglik"], theirs["loglik"]], atol=1e-5)
    assert_allclose(restricted.params[names], table["estimate"], atol=1e-4)
    for fit in (default, restricted):
        assert_allclose(fit.bse[names], table["se"], 2e-4)
        assert_allclose([fit.wald_test(x).df_denom for x in names], table["df"], 2e-3)
    assert_allclose([restricted.wald_test(x).pvalue for x in names], table["p"], 0.01)
    terms = pd.DataFrame(theirs["terms"]).set_index("name")
    if name == "slopes":  # lmerTest tests this one at t = 0, so that it depends on the origin
        terms = terms.drop("arm")
    ours = restricted.wald_test_terms().loc[terms.index]
    assert_allclose(ours["statistic"], terms["F"], 1e-3)
    assert_allclose(ours["df_denom"], terms["df2"], 2e-3)


def test_lm_and_its_analysis_of_variance():
    rows = rows_of("split_plot").assign(x=lambda d: np.cos(np.arange(len(d))))
    formula = "y ~ whole * sub + x + whole:x"
    model, theirs = normal(formula, rows), smf.ols(formula, rows).fit()
    fit, table = xbx.fit_ml(model), sm.stats.anova_lm(theirs, typ=2).drop("Residual")
    assert_allclose(fit.conf_int().loc["x"], theirs.conf_int().loc["x"], 1e-5)
    ours = fit.wald_test_terms().loc[table.index]
    assert_allclose(ours[["statistic", "pvalue"]], table[["F", "PR(>F)"]], 1e-4)
    assert_allclose(ours["df_denom"], theirs.df_resid)
    test = xbx.lr_test(xbx.fit_ml(normal("y ~ whole * sub + x", rows)), fit)
    assert test.pvalue == pytest.approx(table.loc["whole:x", "PR(>F)"], 1e-4)
    expected = theirs.get_prediction(rows[:5]).summary_frame()
    means, responses = (
        xbx.predictions(model, fit, data=rows[:5], target=x) for x in ("mean", "response")
    )
    assert_allclose(means[["lower", "upper"]], expected[["mean_ci_lower", "mean_ci_upper"]], 1e-5)
    half = (expected["obs_ci_upper"] - expected["obs_ci_lower"]) / 2
    assert_allclose((responses["upper"] - responses["lower"]) / 2, half, 0.015)
    low, high = xbx.predictive(model, fit, rows[:5]).pooled().interval(0.95)
    assert_allclose((high - low) / 2, half, 0.015)
    assert "p" not in means


def test_a_likelihood_ratio_between_balanced_clusters_is_the_test_of_their_means():
    rng, site = np.random.default_rng(1), np.repeat(np.arange(6), 7)
    rows = pd.DataFrame({"site": site, "arm": site % 2, "x": np.tile(np.arange(7.0), 6)})
    rows["y"] = 2 * rng.normal(size=6)[site] + rng.normal(size=42)
    fits = (xbx.fit_ml(normal(f"y ~ x{x} + (1|site)", rows)) for x in ("", " + arm"))
    means = rows.groupby(["arm", "site"])["y"].mean()
    assert xbx.lr_test(*fits).pvalue == pytest.approx(stats.ttest_ind(means[0], means[1])[1], 1e-3)


@pytest.mark.parametrize(
    ("case", "options", "tolerance"),
    [
        ("b_pairwise_none", {}, 1e-3),
        ("b_pairwise_tukey", {"simultaneous": True}, 5e-3),
        ("b_trt.vs.ctrl_mvt", {"simultaneous": True, "reference": "A"}, 0.02),
    ],
)
def test_emmeans(case, options, tolerance):
    """For the last, emmeans rounds the degrees of freedom down, and simulates."""
    model, theirs = normal(MIXED["trial"], rows_of("trial")), FROM_R[case]
    table = xbx.comparisons(model, xbx.fit_ml(model, reml=True), "arm", average_by=True, **options)
    assert_allclose(table["estimate"], np.abs(theirs["estimate"]), 1e-4)
    assert_allclose(
        (table["upper"] - table["estimate"]) / table["se"], theirs["critical"], tolerance
    )
    assert_allclose(table["p"], theirs["p"], 10 * tolerance)


def test_tukeys_intervals():
    rows = pd.DataFrame({"variety": np.repeat(list("abcdefg"), 3)})
    rows["y"] = np.random.default_rng(0).normal(np.repeat(np.arange(7), 3) * 0.8)
    model = normal("y ~ variety", rows)
    fit, theirs = xbx.fit_ml(model), stats.tukey_hsd(*rows["y"].to_numpy().reshape(7, 3))
    table = xbx.comparisons(model, fit, "variety", average_by=True, simultaneous=True)
    first, second = np.triu_indices(7, 1)
    assert_allclose(table["lower"], theirs.confidence_interval().low[second, first], atol=5e-3)
    assert_allclose(table["p"], theirs.pvalue[second, first], 0.02)
    pairs = xbx.predictions(model, fit, "variety", hypothesis="pairwise", simultaneous=True)
    assert_allclose(pairs[["lower", "p"]], table[["lower", "p"]], 0.01)


@pytest.mark.parametrize("case", ["stratified", "domain", "weights_only"])
def test_svyglm(case):
    rows, theirs = rows_of("survey"), FROM_R[f"c_{case}"]
    rows["w"] *= rows["domain"] if case == "domain" else 1
    design = {"cov_type": "survey", "groups": "unit", "strata": "stratum"}
    fit = xbx.fit_ml(
        normal("weighted(y, w) ~ x + group", rows), **({} if case == "weights_only" else design)
    )
    table = pd.DataFrame(theirs["coefficients"])
    ours = pd.concat([fit.params, fit.bse, fit.conf_int()], axis=1).loc[
        in_order_of_r(fit, table["name"])
    ]
    assert_allclose(ours, table[["estimate", "se", "lower", "upper"]], atol=1e-6)
    test, expected = fit.wald_test_terms().loc["group"], theirs["group_test"]
    assert_allclose(test, [expected[x] for x in ("F", "p", "df1", "df2")], 1e-4)
