"""Bambi's own calls, a coarse scale, and what is ambiguous."""

import os
import signal

import bambi as bmb
import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from pymc_xbx.adapter.recipe import Recipe
from tests import helpers
from tests.groups.panels import by_hand

ROWS = helpers.simulate(300)
SCORES = ROWS.assign(y=(10 * ROWS["y"]).round())
TEN = xbx.family(bounds=(0, 10))


@pytest.fixture(scope="module")
def percent():
    model = bmb.Model("y ~ x", ROWS.eval("y = 100 * y"), family=xbx.family(bounds=(0, 100)))
    values = {"Intercept": 0.5, "x": 0.5, "phi": 6, "nu": 0.3}
    observed = model.data[["y"]].rename_axis("__obs__").to_xarray()
    return model, helpers.fit_of(by_hand(model, values, 4), observed_data=observed)


def mean_at(x):
    return xbx.stats.XBX(special.expit(0.5 + 0.5 * np.asarray(x)), 6, 0.3, bounds=(0, 100)).mean()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_interpret_gives_the_expected_response(percent):
    def estimate(function, *arguments, **options):
        result = function(*percent, *arguments, **options)
        return getattr(result, "summary", result)["estimate"].iloc[0]

    interpret, at = bmb.interpret, {"x": [1.0]}
    assert estimate(interpret.predictions, at) == pytest.approx(mean_at(1))
    assert estimate(interpret.predictions, at, target="mu") == pytest.approx(special.expit(1))
    contrast = estimate(interpret.comparisons, {"x": [0.0, 1.0]})
    assert contrast == pytest.approx(mean_at(1) - mean_at(0))
    slope = (mean_at(1.001) - mean_at(0.999)) / 0.002
    assert estimate(interpret.slopes, {"x": 1.0}) == pytest.approx(slope, rel=1e-3)
    assert percent[0].predict(percent[1], inplace=False)["posterior"]["mu"].max() < 1


def test_r2_score_is_on_the_scale_of_the_response(percent):
    means = mean_at(ROWS["x"])
    expected = means.var() / (means.var() + np.var(100 * ROWS["y"] - means))
    assert_allclose(percent[0].r2_score(percent[1], summary=False), expected)


def test_a_coarse_scale_takes_its_step():
    model = bmb.Model("y ~ x", SCORES, family=TEN, link="probit")
    stated = bmb.Model("y ~ x", SCORES, xbx.family(bounds=(0, 10), step=1), link="probit")
    assert xbx.fit_ml(model).llf == xbx.fit_ml(stated).llf
    assert "steps of 1, as the values show" in str(model) and TEN.recording is None


def test_a_fit_that_took_the_values_as_exact_keeps_its_meaning():
    exact = bmb.Model("y ~ x", SCORES, xbx.family(bounds=(0, 10), exact=True))
    fit, model = xbx.fit_ml(exact), bmb.Model("y ~ x", SCORES, family=TEN)
    assert_allclose(*(xbx.predictive(x, fit).mass_lower() for x in (model, exact)))
    fits = {
        "exact": (model, helpers.approximate(exact)),
        "new": (model, helpers.approximate(model)),
    }
    with pytest.raises(ValueError, match="supports differ"):
        xbx.compare(fits)


def test_folds_inherit_the_choice():
    fine = pd.concat([SCORES, ROWS.eval("y = 10 * y")], ignore_index=True)
    assert Recipe.of(bmb.Model("y ~ x", fine, TEN)).model(SCORES).family.recording is None
    even = SCORES[SCORES["y"] % 2 == 0]
    assert Recipe.of(bmb.Model("y ~ x", SCORES, TEN)).model(even).family.recording.size == 11


@pytest.mark.parametrize("strays", [[20 / 3, 70 / 9], [2.5, 4.5]])
def test_a_few_values_off_the_grid_are_named(strays):
    rows = SCORES.assign(y=np.r_[strays, SCORES["y"][2:]])
    with pytest.raises(ValueError, match=rf"2 values such as {strays[0]:.6g}.*step=1\).*exact"):
        bmb.Model("y ~ x", rows, family=TEN)


@pytest.mark.parametrize(
    "values",
    [
        [f"{950 + 31 * k:,}" for k in range(30)],
        [f"{k / 7:.2f}".replace(".", ",") for k in range(30)],
        [f"${k}.50" for k in range(30)],
        ["0,5", "1,0", "2,0"],
        ["1", "2", "3", "n/a"],
    ],
)
def test_numbers_held_as_text_are_refused(values):
    rows = ROWS.assign(dose=np.resize(values, len(ROWS)))
    with pytest.raises(ValueError, match=r"thousands.*decimal.*C\(dose\)"):
        bmb.Model("y ~ dose", rows, family="xbx")
    bmb.Model("y ~ C(dose) + (1|dose)", rows, family="xbx")


def test_a_refused_name_changes_nothing():
    model, narrow = bmb.Model("y ~ x + z", ROWS, family="xbx"), bmb.Prior("Normal", mu=7, sigma=1)
    before = str(model)
    with pytest.raises(ValueError, match=r"\['Z'\].*'z'"):
        model.set_priors({"x": narrow, "Z": narrow}, common=narrow)
    with pytest.raises(ValueError, match=r"'Z' cannot have an alias.*'z'"):
        model.set_alias({"x": "dose", "Z": "other"})
    assert str(model) == before and "x" in xbx.fit_ml(model).params


@pytest.mark.parametrize("family", ["xbx", "hurdle_beta", "ordered_beta"])
def test_a_held_out_value_on_a_bound_that_no_other_row_has(family):
    y = np.r_[0, np.random.default_rng(0).beta(6, 6, 89)]
    model = bmb.Model("y ~ 1", pd.DataFrame({"y": y}), family=family)
    with joblib.parallel_config("multiprocessing"):
        scores = xbx.kfold(model, 3, method="ml", progressbar=False).elpd_i.to_numpy()
    assert scores[0] == -np.inf and np.isfinite(scores[1:]).all()


def test_simulate_keeps_the_labels_of_a_table_and_stops_for_ctrl_c(percent):
    options = {"replications": 2, "progressbar": False}
    table = xbx.simulate(*percent, analysis=lambda x: x[["y"]].quantile([0.1, 0.9]), **options)
    assert table.index.tolist() == [0.1, 0.9] * 2

    def cut_short(rows):
        try:
            os.kill(os.getpid(), signal.SIGINT)
            signal.pause()
        except KeyboardInterrupt:
            return 0

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        xbx.simulate(*percent, analysis=cut_short, **options)
    signal.signal(signal.SIGINT, usual)


def test_a_spline_beyond_its_range_gets_a_warning():
    model = bmb.Model("y ~ bs(z, df=4)", ROWS, family="xbx")
    fit = by_hand(model, {"phi": 5, "nu": 0.1})
    xbx.predictions(model, fit, {"z": 1.0})
    with pytest.warns(UserWarning, match=r"beyond the range of 'bs\(z, df=4\)'"):
        xbx.predictions(model, fit, {"z": 1.5})


def test_a_baseline_has_an_observed_mark_of_its_own():
    rows = ROWS.assign(month=np.r_[np.zeros(95), np.linspace(5, 26, 205)])
    model = bmb.Model("y ~ month", rows, family="xbx")
    ax = xbx.plot_predictions(model, by_hand(model, {"phi": 5, "nu": 0.1}), "month", observed=True)
    assert_allclose(ax.lines[1].get_xydata()[0], [0, rows["y"][:95].mean()])
    plt.close("all")


def test_the_numbers_of_groups_are_not_pooled():
    model = bmb.Model("y ~ (1|judge)", ROWS.assign(judge=np.arange(300) % 12), family="xbx")
    fit = by_hand(model, {"phi": 5, "nu": 0.1, "1|judge_sigma": 1}, 100)
    assert len(xbx.bound_shares(model, fit, by="judge")) == 24
