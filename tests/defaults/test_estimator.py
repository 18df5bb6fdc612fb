"""The estimator with its defaults, on features as people have them."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import special
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

import pymc_xbx as xbx
from pymc_xbx.sklearn import XBXRegressor, log_score, neg_crps


def respond(eta, rng):
    return xbx.stats.XBX(special.expit(eta), 8, 0.15).rvs(random_state=rng)


@pytest.mark.parametrize(
    "stored", [np.float32, lambda x: x.round(3), lambda x: np.float32(x.round(6))]
)
def test_shares_that_add_up_to_one_but_for_rounding(stored):
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([2, 2, 2], 400)
    y = respond(2 * shares[:, 0] - 0.5, rng)
    assert_allclose(*(XBXRegressor().fit(x, y).coef_ for x in (stored(shares), shares)), atol=0.01)


def test_a_small_true_difference_between_features_is_fitted():
    rng = np.random.default_rng(1)
    x, gap = rng.normal(size=(2, 2000))
    fit = XBXRegressor().fit(np.c_[x, x + 0.01 * gap].round(4), respond(gap, rng))
    assert_allclose(fit.coef_, [-100, 100], 0.1)


def test_the_scorers_take_weights():
    rng, folds = np.random.default_rng(2), list(KFold(2).split(range(200)))
    x, w = rng.normal(size=(200, 1)), rng.integers(1, 9, 200)
    y = respond(x[:, 0], rng)
    laws = [XBXRegressor().fit(x[a], y[a], w[a]).predict_law(x[b]) for a, b in folds]
    pairs = zip(laws, folds, strict=True)
    expected = -np.mean([np.average(law.crps(y[b]), weights=w[b]) for law, (_, b) in pairs])
    scoring = {"crps": neg_crps, "log": log_score}
    search = GridSearchCV(XBXRegressor(), {"alpha": [0]}, scoring=scoring, refit="crps", cv=folds)
    assert search.fit(x, y, sample_weight=w).best_score_ == pytest.approx(expected)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = XBXRegressor().set_fit_request(sample_weight=True)
        options = {"scoring": neg_crps, "cv": folds, "params": {"sample_weight": w}}
        assert cross_val_score(routed, x, y, **options).mean() == pytest.approx(expected)


@pytest.mark.parametrize("alpha", [1, 100, 10_000])
@pytest.mark.slow
def test_more_features_than_rows_under_a_penalty(alpha):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 80))
    y = respond(0.6 * x[:, 0], rng)
    lower, upper = XBXRegressor(alpha=alpha).fit(x[:60], y[:60]).predict_interval(x[60:], 0.9).T
    assert 0.8 < np.mean((lower <= y[60:]) & (y[60:] <= upper)) < 0.99


def test_a_coarse_scale_takes_its_step():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(300, 1))
    y = (10 * respond(x[:, 0], rng)).round()
    found, stated = XBXRegressor((0, 10)).fit(x, y), XBXRegressor((0, 10), step=1).fit(x, y)
    assert found.step_ == 1 and found.step is None
    assert_allclose(found.predict(x), stated.predict(x))
