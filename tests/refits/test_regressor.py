import pickle
from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import pymc_xbx as xbx
from pymc_xbx.sklearn import XBXRegressor, log_score, neg_crps
from tests import helpers

FEATURES = ["x", "z"]


# The checks' targets are on no scale, so the bounds are wide enough for all of them.
@parametrize_with_checks([XBXRegressor(bounds=(-1000, 1000), exact=True)])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("name", "options", "precision"),
    [
        ("xbx", {}, "phi"),
        ("xbx", {"step": 10, "inflated": "lower"}, "phi"),
        ("xbx", {"components": 2}, "phi"),
        ("tobit", {}, "sigma"),
        ("ordered_beta", {}, "phi"),
        ("hurdle_beta", {}, "phi"),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc_xbx.ConvergenceWarning", "ignore:.*two causes")
def test_it_is_fit_ml(name, options, precision):
    rows = helpers.simulate(400)
    rows = rows.assign(y=100 * rows["y"], x=5e4 + 1e3 * rows["x"], w=rows["w"] - 1)
    rows["y"] = rows["y"].round(-1) if "step" in options else rows["y"]
    formula = bmb.Formula("weighted(y, w) ~ x + z", f"{precision} ~ z")
    model = bmb.Model(formula, rows, family=xbx.family(name, bounds=(0, 100), **options))
    fit, x = xbx.fit_ml(model), rows[FEATURES]
    estimator = XBXRegressor((0, 100), family=name, precision_features=["z"], **options)
    estimator.fit(x, rows["y"], rows["w"])
    assert_allclose(estimator.coef_, fit.params[FEATURES], 1e-4)
    assert_allclose(estimator.precision_coef_, [0, fit.params[f"{precision}_z"]], 1e-4)
    assert log_score(estimator, x, rows["y"], rows["w"]) * rows["w"].sum() == pytest.approx(fit.llf)
    law, x, y = xbx.predictive(model, fit, rows[:9]).pooled(), x[:9], rows["y"][:9]
    close = {"rtol": 1e-4, "atol": 1e-5}
    assert_allclose(estimator.predict(x), law.mean(), **close)
    assert_allclose(estimator.predict_quantiles(x, 0.3), law.ppf(0.3), **close)
    assert_allclose(estimator.predict_quantiles(x, [0.3, 0.6])[:, 1], law.ppf(0.6), **close)
    # Both allow for the errors of the estimates. The estimator does so by a normal law.
    assert_allclose(estimator.predict_interval(x, 0.8).T, law.interval(0.8), atol=1)
    assert_allclose(estimator.predict_masses(x).T, [law.mass_lower(), law.mass_upper()], **close)
    assert_allclose(-neg_crps(estimator, x, y), law.crps(y).mean(), **close)


def test_the_ridge_is_that_of_the_definition(rows):
    """With a constant, a full set of dummies and a multiple of a column."""
    x = np.column_stack([rows["x"], 3 * rows["x"], pd.get_dummies(rows["g"]), np.ones(200)])
    estimator = XBXRegressor(alpha=7, precision_features=[2]).fit(x, rows["y"], rows["w"])

    def loss(p):
        law = xbx.stats.XBX(
            special.expit(p[0] + x @ p[4:]), np.exp(p[1] + p[3] * x[:, 2]), p[2] ** 2
        )
        return 7 / 2 * p[3:] @ p[3:] - rows["w"] @ law.logpdf(rows["y"])

    best = optimize.minimize(loss, np.r_[0, 1, 0.4, np.zeros(7)], jac="3-point").x
    assert_allclose(estimator.coef_, best[4:], atol=1e-4)
    assert_allclose([estimator.intercept_, estimator.precision_coef_[2]], best[[0, 3]], atol=1e-4)


def test_collinear_features_change_no_prediction(rows):
    full, reduced = (pd.get_dummies(rows[["x", "g"]], drop_first=x) for x in (False, True))
    first, second = (XBXRegressor().fit(x, rows["y"]).predict(x) for x in (full, reduced))
    assert_allclose(first, second, atol=1e-7)


def test_many_rows_take_the_same_maximum():
    rng = np.random.default_rng(0)
    x, slopes = 50 + rng.normal(size=(60_000, 20)), rng.normal(0, 0.2, 20)
    y = xbx.stats.XBX(special.expit((x - 50) @ slopes), 8, 0.15).rvs(random_state=rng)
    estimator = XBXRegressor().fit(x, y)
    assert_allclose(estimator.coef_, slopes, atol=0.012)
    best, estimates = log_score(estimator, x, y), estimator.coef_
    for step in rng.normal(0, 1e-4, (4, 20)):
        estimator.coef_ = estimates + step - step.mean()
        assert log_score(estimator, x, y) < best
    assert len(pickle.dumps(estimator)) < 2000 + 8 * 21**2  # with the root of a covariance


def test_pipelines_and_searches(rows):
    prepare = make_column_transformer(
        (StandardScaler(), FEATURES), (OneHotEncoder(sparse_output=False), ["g"])
    ).set_output(transform="pandas")
    pipeline = make_pipeline(prepare, XBXRegressor())
    grid = {"xbxregressor__alpha": [1, 1e4]}
    grid["xbxregressor__precision_features"] = [None, ["standardscaler__z"]]
    search = GridSearchCV(pipeline, grid, scoring=log_score, cv=3).fit(rows, rows["y"])
    assert list(search.best_params_.values()) == [1, ["standardscaler__z"]]
    assert neg_crps(search, rows, rows["y"]) == neg_crps(search.best_estimator_, rows, rows["y"])
    scores = cross_val_score(pipeline, rows, rows["y"], scoring=neg_crps, cv=KFold(4))
    model = bmb.Model("y ~ x + z + g", rows, family="xbx")
    same = xbx.kfold(model, np.arange(200) // 50, method="ml", progressbar=False)
    assert -scores.mean() == pytest.approx(same.rows["crps"].mean())


def test_codes_are_labels(rows):
    classes = {"none": (0, 0), "few": (0, 0.3), "many": (0.3, 0.8), "most": (0.8, 1)}
    codes = pd.cut(rows["y"], [-1, 0, 0.3, 0.8, 1], labels=list(classes)).astype(str)
    x = rows[FEATURES]
    estimator, exact = XBXRegressor(classes=classes).fit(x, codes), XBXRegressor().fit(x, rows["y"])
    assert_allclose(estimator.predict(x), exact.predict(x), atol=0.06)
    assert_allclose(estimator.predict_masses(x)[:, 1], estimator.predict_law(x).sf(0.8))
    assert -np.log(4) < log_score(estimator, x, codes) < 0
    with pytest.raises(ValueError, match="no R-squared"):
        estimator.score(x, codes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (0, 0.5)}, r"must lie in \[0, 0.5\](.|\n)*XBXRegressor\(bounds="),
        ({"alpha": -1}, "alpha must be"),
        ({"link": "identity"}, "link must be one of"),
        ({"family": "tobit", "components": 2}, "no option"),
        ({"step": 0.1}, "multiple of step"),
        ({"precision_features": ["w"]}, r"names among \['x', 'z'\]"),
        ({"precision_features": [2]}, "positions of the 2 features"),
    ],
)
def test_refusals(rows, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        XBXRegressor(**options).fit(rows[FEATURES], rows["y"])


def test_warnings(rows):
    with pytest.warns(UserWarning, match=r"XBXRegressor\(bounds=\(0, 1\), step=0.01, spike=0.5\)"):
        XBXRegressor().fit(rows[FEATURES], rows["y"].round(2).mask(rows["z"] > 0.5, 0.5))
    separating = rows[FEATURES].assign(z=(rows["y"] == 1) & (rows["x"] > 1))
    with pytest.warns(ConvergenceWarning, match="run off to infinity"):
        XBXRegressor().fit(separating, rows["y"])
    assert XBXRegressor(alpha=1).fit(separating, rows["y"]).status_ == "converged"


def test_a_pickle_holds_no_rows_and_the_stored_ones_open(rows):
    x, options = rows[FEATURES], {"precision_features": ["z"], "step": 0.1, "inflated": "upper"}
    fresh = XBXRegressor(alpha=1, **options).fit(x, rows["y"].round(1))
    many = pd.concat([rows] * 20)
    larger = XBXRegressor(alpha=1, **options).fit(many[FEATURES], many["y"].round(1))
    assert len(pickle.dumps(larger)) == pytest.approx(len(pickle.dumps(fresh)), abs=5)
    stored = pickle.loads((Path(__file__).parent / "format_1_regressor.pickle").read_bytes())
    assert_allclose(stored.predict_interval(x, 0.8).T, stored.predict_law(x).interval(0.8))
    assert stored.get_params() == fresh.get_params()
    second = pickle.loads((Path(__file__).parent / "format_2_regressor.pickle").read_bytes())
    assert_allclose(second.predict_interval(x, 0.8), fresh.predict_interval(x, 0.8), atol=1e-4)
    assert_allclose(stored.set_params(bounds=(0, 9)).predict(x), fresh.predict(x), atol=1e-5)
