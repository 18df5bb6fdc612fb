"""New groups, hidden groups and checks, on one fitted panel."""

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx.checks import calibration
from pymc_xbx.design import blocks
from pymc_xbx.plots import calibration as plots
from tests import helpers
from tests.groups.panels import TRUTH, by_hand, trial

AVERAGE = {"include_group_specific": "average"}


def test_each_new_label_has_one_effect_of_its_own(panel, monkeypatch):
    model, idata = panel
    new = pd.DataFrame({"id": ["a", "b", "a", "c"], "t": 0.0, "arm": 0})
    mu = xbx.predictive(model, idata, new, random_seed=3).params["mu"]
    draws = idata["posterior"]
    z = ((special.logit(mu) - draws["Intercept"]) / draws["1|id_sigma"]).values.reshape(-1, 4)
    assert_allclose(z[:, 0], z[:, 2])
    assert_allclose(np.cov(z[:, [0, 1, 3]].T), np.eye(3), atol=0.15)
    assert stats.kstest(z[:, [0, 1, 3]].ravel(), "norm").pvalue > 0.001

    monkeypatch.setattr(blocks, "BLOCK", 8)
    again = model.predict(
        idata, data=new[::-1], inplace=False, sample_new_groups=True, random_seed=3
    )
    assert_allclose(again["posterior"]["mu"][..., ::-1], mu)
    assert not np.allclose(xbx.predictive(model, idata, new, random_seed=4).params["mu"], mu)


def test_new_effects_are_independent_across_terms_and_nested_labels():
    formula = bmb.Formula("y ~ (t|id) + (1|id:site)", "phi ~ (1|id)")
    model = bmb.Model(formula, trial(0, 8), family="xbx")
    spreads = dict.fromkeys(["1|id_sigma", "t|id_sigma", "1|id:site_sigma", "phi_1|id_sigma"], 1)
    new = pd.DataFrame({"id": [50, 50, 50, 51], "site": [0, 0, 1, 0], "t": [0, 1, 0, 0]})
    fit = by_hand(model, spreads | {"nu": 0.1}, 20_000)
    params = xbx.predictive(model, fit, new, random_seed=0).params
    eta = np.column_stack([special.logit(params["mu"][0]), np.log(params["phi"][0, :, 0])])
    right = [[2, 2, 1, 0, 0], [2, 3, 1, 0, 0], [1, 1, 2, 0, 0], [0, 0, 0, 2, 0], [0, 0, 0, 0, 1]]
    assert_allclose(np.cov(eta.T), right, atol=0.09)


def test_many_new_groups_average_to_the_population(panel):
    new = pd.DataFrame({"id": 1000 + np.arange(500), "t": 1.0, "arm": 1})
    for target in ("mean", "mass_lower"):
        drawn = xbx.predictions(*panel, None, True, data=new, target=target)
        exact = xbx.predictions(*panel, data=new[["t", "arm"]][:1], target=target, **AVERAGE)
        assert drawn["estimate"][0] == pytest.approx(exact["estimate"][0], abs=0.002)
        assert (drawn["upper"] - drawn["lower"])[0] < 1.3 * (exact["upper"] - exact["lower"])[0]


def test_a_plot_says_whose_answer_it_is(panel):
    assert (
        "id = 0" in xbx.plot_slopes(*panel, {"t": [0.2, 0.5]}, {"arm": None, "id": 0}).get_title()
    )
    assert "population" in xbx.plot_predictions(*panel, "arm").get_title()
    assert "id" not in xbx.comparisons(*panel, {"id": [0, 1]}, "t")
    plt.close("all")


def test_in_sample_residuals_are_calibrated(panel):
    assert xbx.quantile_residuals(*panel, include_group_specific=True).std() < 0.9
    residuals = xbx.quantile_residuals(*panel)
    assert residuals.std() == pytest.approx(1, abs=0.06)
    inside = (panel[0].data["y"] % 1 > 0).to_numpy()
    rows = panel[0].data[inside][:30].drop(columns="id")
    right = xbx.predictive(*panel, rows, **AVERAGE).pooled().cdf(rows["y"].to_numpy())
    assert_allclose(special.ndtr(residuals[inside][:30]), right, atol=2e-3)
    assert_allclose(xbx.pit(*panel, rows, **AVERAGE), right, atol=2e-3)
    with pytest.raises(ValueError, match="even a true model"):
        xbx.pit(*panel, include_group_specific=False)


def test_the_band_allows_for_rows_that_share_a_new_group():
    model = bmb.Model("y ~ arm * t + (1|id)", trial(0, 6), family="xbx")
    truth, grid = by_hand(model, TRUTH | {"1|id_sigma": 1}), np.linspace(0, 1, 101)
    pits = calibration.dependent_pits(model, truth, trial(0, 15, 10, 100))
    bands = plots._replicated_band(pits, np.ones(150), grid), plots._uniform_band(150, grid)
    trials = pd.concat(trial(seed, 15, 10, 100) for seed in range(200))
    z = np.linspace(-5, 5, 41)[:, None]
    eta = trials.eval("-0.7 + 0.4 * arm - t + 0.5 * arm * t").to_numpy()
    law, y = xbx.stats.XBX(special.expit(eta + z), 8, 0.05), trials["y"].to_numpy()
    chance = np.random.default_rng(0).random(len(y)) * (y % 1 == 0)
    values = special.softmax(-(z[:, 0] ** 2) / 2) @ (law.cdf(y) - chance * law.pdf(y))
    ecdfs = (values.reshape(200, -1, 1) <= grid).mean(axis=1)
    ours, plain = (((ecdfs < low) | (ecdfs > high))[:, 1:-1].any(axis=1) for low, high in bands)
    assert 0.01 <= ours.mean() <= 0.1
    assert plain.mean() > 0.4
    xbx.plot_pit(model, truth, **AVERAGE), xbx.plot_qq(model, truth, **AVERAGE)
    plt.close("all")


def test_held_out_checks_of_new_groups(panel):
    new = trial(5, 100, 2, 1000)
    first, second = (xbx.crps(*panel, new[:12], random_seed=seed) for seed in (1, 2))
    assert_allclose(first, second)
    few = panel[1]["posterior"].isel(draw=slice(None, None, 30))
    law = xbx.predictive(panel[0], few, new[:4], **AVERAGE).pooled()
    assert_allclose(xbx.crps(panel[0], few, new[:4]), law.crps(new["y"][:4].to_numpy()), atol=1e-3)

    zeros = xbx.bound_shares(*panel, new).iloc[0]
    mass = xbx.predictions(*panel, None, True, data=new, target="mass_lower", **AVERAGE)
    assert zeros["predicted"] == pytest.approx(mass["estimate"][0], abs=1e-3)
    assert zeros["upper"] - zeros["lower"] < 0.16


def test_the_populations_interval_holds_the_truth(panel):
    mu = special.expit(-0.3 + stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    table = xbx.predictions(*panel, {"arm": 1, "t": 0.0}, prob=0.99, **AVERAGE).iloc[0]
    assert table["lower"] < xbx.stats.XBX(mu, 8, 0.05).mean().mean() < table["upper"]
    new = trial(6, 1500, 2, 1000)
    limits = xbx.predictions(*panel, data=new, target="response", prob=0.6, **AVERAGE)
    assert new["y"].between(limits["lower"], limits["upper"]).mean() == pytest.approx(
        0.62, abs=0.06
    )
    assert helpers.divergences(panel[1]) == 0
