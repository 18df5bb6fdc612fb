"""Intervals and reports where a parameter is near zero, or a law has become a simpler one."""

import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymc_xbx as xbx
from tests import helpers

ENDS = ["lower", "upper"]
pytestmark = pytest.mark.filterwarnings("ignore:.*runs to zero")


def spiked(seed, *formulas):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=300), "z": rng.normal(size=300)})
    rows["y"] = np.round(np.clip(5.5 + 2 * rows["x"] + rng.normal(0, 2, 300), 0, 10))
    family = xbx.family("tobit", bounds=(0, 10), step=1, spike=5)
    return bmb.Model(bmb.Formula("y ~ x", *formulas), rows, family=family)


def chances(x, intercept, slope, sigma, spike):
    """Of each score, by row."""
    below = stats.norm.cdf(np.arange(0.5, 10), (intercept + slope * x)[:, None], sigma)
    return (np.diff(below, prepend=0, append=1) + spike * (np.arange(11) == 5)) / (1 + spike)


def profile_end(model, fit, quantity, sign):
    """The least or the most of it, among all parameters that a test at 10% would accept."""
    x, y = model.data["x"].to_numpy(), model.data["y"].to_numpy(int)

    def room(theta):
        return np.log(chances(x, *theta)[np.arange(300), y]).sum() - fit.llf + 1.645**2 / 2

    best = optimize.minimize(
        lambda theta: sign * quantity(theta),
        fit.params + 0.001,
        bounds=[*((x - 0.5, x + 0.5) for x in fit.params[:3]), (0, 0.2)],
        constraints={"type": "ineq", "fun": room},
        tol=1e-9,
    )
    assert best.success and abs(room(best.x)) < 1e-4
    return quantity(best.x)


@pytest.mark.parametrize(("seed", "status"), [(0, "converged"), (1, "boundary")])
def test_intervals_are_near_those_of_the_likelihood_ratio(seed, status):
    fit = xbx.fit_ml(model := spiked(seed))
    assert fit.status == status and not fit.bse["spike"] < fit.params["spike"]
    x = model.data["x"].to_numpy()
    questions = [
        ({"conditional": {"x": 1.5}}, lambda t: chances(np.array([1.5]), *t)[0] @ np.arange(11)),
        ({"average_by": True, "target": "mass_upper"}, lambda t: chances(x, *t)[:, -1].mean()),
    ]
    for options, quantity in questions:
        right = [profile_end(model, fit, quantity, sign) for sign in (1, -1)]
        got = xbx.predictions(model, fit, prob=0.9, **options).iloc[0]
        assert got["estimate"] == pytest.approx(quantity(fit.params))
        assert_allclose(got[ENDS].astype(float), right, atol=0.12 * np.ptp(right))
    low, high = fit.conf_int(0.1).loc["spike"]
    assert low == 0 and 0.97 < high / profile_end(model, fit, lambda t: t[3], -1) < 1.45
    assert "That of spike is from the profile likelihood" in fit.summary()


def test_a_formula_of_one_intercept_is_a_constant():
    models = spiked(0), spiked(0, "spike ~ 1")
    first, second = (xbx.predictions(m, xbx.fit_ml(m), {"x": 1.5}) for m in models)
    assert_allclose(first, second, 1e-5)


def test_a_vague_formula_takes_the_delta_method():
    plain, model = spiked(0), spiked(0, "spike ~ z")
    fit = xbx.fit_ml(model)
    assert fit.converged and fit.bse["spike_Intercept"] > 1
    got = xbx.predictions(model, fit, {"x": 1.5})
    near = xbx.predictions(plain, xbx.fit_ml(plain), {"x": 1.5})
    assert got["se"][0] == pytest.approx(near["se"][0], 0.3)
    with pytest.warns(UserWarning, match="may be far too wide"):
        xbx.predictions(model, fit, {"x": 1.5}, target="response", draws=100)


@pytest.mark.parametrize("family", ["ordered_beta", "hurdle_beta"])
def test_draws_stay_in_range_and_agree_with_the_table(family):
    rows = helpers.simulate(100)
    model = bmb.Model("y ~ x", rows.drop(rows.index[rows["y"] == 0][2:]), family=family)
    options = {"average_by": True, "target": "mass_lower", "prob": 0.9}
    table, draws = xbx.predictions(model, fit := xbx.fit_ml(model), return_draws=True, **options)
    assert draws.min() > 0
    assert_allclose(np.quantile(draws, [0.05, 0.95]), table[ENDS].iloc[0], 0.06)
    same = xbx.predictions(model, fit, hypothesis=[1], **options)
    assert_allclose(same[["estimate", *ENDS]], table[["estimate", *ENDS]], 0.06)


def test_a_hurdle_with_one_bound():
    rows = helpers.simulate(300).query("y > 0")
    model = bmb.Model("y ~ x", rows, family="hurdle_beta")
    with pytest.warns(xbx.ConvergenceWarning, match="no mass at the lower bound"):
        fit = xbx.fit_ml(model)
    simpler = bmb.Model("y ~ x", rows, family="hurdle_beta", priors={"odds_lower": 0})
    right = xbx.fit_ml(simpler)
    assert fit.status == "boundary" and fit.params["odds_lower"] == 0
    assert_allclose(fit.params.drop("odds_lower"), right.params, 1e-5)
    got, right = (
        xbx.slopes(m, f, "x", average_by=True) for m, f in ((model, fit), (simpler, right))
    )
    assert_allclose(got[["estimate", *ENDS]], right[["estimate", *ENDS]], 0.01)
    mass = xbx.predictions(model, fit, {"x": 0}, target="mass_lower", prob=0.9, draws=40_000)
    assert mass["upper"][0] == pytest.approx(stats.beta(0.5, len(rows) + 0.5).ppf(0.95), 0.06)


@pytest.mark.parametrize(
    ("family", "formulas", "limits"),
    [
        ("ordered_beta", [], {"cut_lower": -np.inf, "cut_width": np.inf}),
        ("hurdle_beta", ["odds_lower ~ 1"], {"odds_lower_Intercept": -np.inf}),
        ("hurdle_beta", ["odds_lower ~ g"], {"odds_lower_g[b]": np.nan}),
    ],
)
def test_an_empty_bound_has_no_made_up_estimate(family, formulas, limits):
    model = bmb.Model(bmb.Formula("y ~ x", *formulas), helpers.simulate().query("y > 0"), family)
    with pytest.warns(xbx.ConvergenceWarning, match="no mass at the lower bound"):
        fit = xbx.fit_ml(model)
    assert fit.status == "boundary"
    assert_allclose(fit.params[list(limits)], list(limits.values()))
    assert np.isfinite(xbx.slopes(model, fit, "x", average_by=True)[ENDS]).all(axis=None)


def test_a_component_may_hold_ties_at_an_ordinary_maximum(shared):
    rows = shared.model("reading_skills").data
    model = bmb.Model("accuracy ~ 1", rows, family=xbx.family(components=2, exact=True))
    with warnings.catch_warnings(action="ignore"):
        fit = xbx.fit_ml(model)
    assert fit.status == "boundary" and "13 tied value(s) of 0.99" in fit.message
    assert fit.llf == pytest.approx(47.081, abs=1e-3)


@pytest.mark.parametrize("conditional", [None, {"x": 0.0}])
def test_odds_ratios_and_tests_are_those_of_a_table_of_counts(conditional):
    rows = helpers.simulate(900).query("y < 1").assign(arm=lambda x: x["g"] == "b")
    formula = bmb.Formula("y ~ x", "odds_lower ~ arm")
    model = bmb.Model(formula, rows, family="hurdle_beta", priors={"odds_upper": 0})
    fit, counts = (
        xbx.fit_ml(model, small_sample=False),
        pd.crosstab(rows["arm"], rows["y"] == 0).to_numpy(),
    )
    options = {"conditional": conditional, "average_by": True, "target": "mass_lower"}
    got = xbx.comparisons(model, fit, "arm", comparison="oddsratioavg", **options).iloc[0]
    ratio, error = np.divide(*(counts[::-1, 1] / counts[::-1, 0])), np.sqrt(np.sum(1 / counts))
    assert got["estimate"] == pytest.approx(ratio)
    assert -special.ndtri(got["p"] / 2) == pytest.approx(abs(np.log(ratio)) / error, 0.03)
    assert got["prob_above_one"] == pytest.approx(special.ndtr(np.log(ratio) / error), abs=0.02)
    got = xbx.comparisons(model, fit, "arm", **options).iloc[0]
    shares = counts[:, 1] / counts.sum(axis=1)
    assert got["se"] == pytest.approx(
        np.sqrt(shares * (1 - shares) @ (1 / counts.sum(axis=1))), 0.05
    )
    assert got["p"] == pytest.approx(2 * special.ndtr(-abs(np.log(ratio)) / error), 1e-3)


def test_a_predictor_keeps_its_name_beside_the_new_columns():
    model = bmb.Model("y ~ p", helpers.simulate().rename(columns={"x": "p"}), family="tobit")
    table = xbx.slopes(model, xbx.fit_ml(model), "p", {"p": [3.0]})
    assert list(table)[2:] == ["p", "estimate", *ENDS, "se", "p_"] and table["p"][0] == 3
