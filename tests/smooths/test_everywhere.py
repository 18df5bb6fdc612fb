"""Curves, series and maps in a bounded model, by both kinds of fit."""

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from pymc_xbx.sampling import nuts

PAIRS = pd.DataFrame({"area": range(12), "neighbour": range(1, 13)})
FORMULA = "y ~ cr(z) + ar1(t) + car(area, PAIRS)"


def study():
    rng, k = np.random.default_rng(0), np.arange(480)
    rows = pd.DataFrame({"z": rng.uniform(0, 900, 480), "t": k // 24, "area": k % 12})
    rows["x"], rows["g"] = rng.normal(size=480), rng.choice(["a", "b"], 480)
    series, areas = np.cumsum(rng.normal(0, 0.3, 20)), np.cumsum(rng.normal(0, 0.3, 12))
    eta = np.sin(rows["z"] / 150) + series[rows["t"]] + areas[rows["area"]]
    law = xbx.stats.XBX(special.expit(eta - eta.mean()), 10, 0.1)
    return rows.assign(y=law.rvs(random_state=rng))


@pytest.mark.parametrize(
    "formulas",
    [[FORMULA], ["y ~ cr(z, by=g) + (1|area)"], ["y ~ tp(z, x)", "phi ~ cc(t, period=20)"]],
    ids=lambda formulas: formulas[0],
)
def test_an_estimate_predicts_better_than_a_line_and_is_saved_whole(formulas, tmp_path):
    model = bmb.Model(bmb.Formula(*formulas), rows := study(), family="xbx")
    fit, line = xbx.fit_ml(model), bmb.Model("y ~ z", rows, family="xbx")
    assert fit.wald_test_terms().loc[fit.edf.index[0], "pvalue"] < 1e-6
    ours, theirs = (xbx.kfold(x, 2, method="ml", progressbar=False).elpd for x in (model, line))
    assert ours > theirs + 20
    xbx.save(tmp_path / "fit.nc", model, fit)
    new = rows[:3].assign(t=[3, 20, 25])
    cases = (model, fit), xbx.load(tmp_path / "fit.nc")
    assert_allclose(*(xbx.predictions(*x, data=new)[["estimate", "lower"]] for x in cases))


def test_two_numbers_are_drawn_as_a_surface():
    model = bmb.Model("y ~ tp(z, x)", study(), family="xbx")
    xbx.plot_predictions(model, xbx.fit_ml(model), ["z", "x"])
    axes = plt.gcf().axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("z", "x")
    plt.close("all")


@pytest.mark.slow
def test_a_posterior_agrees_with_the_estimate():
    model = bmb.Model(FORMULA, rows := study(), family="xbx")
    idata = model.fit(
        500, 500, chains=2, random_seed=1, progressbar=False, compute_convergence_checks=False
    )
    assert idata["posterior"].sizes["draw"] == idata["sample_stats"].sizes["draw"] == 500
    new = rows[::60]
    drawn, estimated = (xbx.predictions(model, x, data=new) for x in (idata, xbx.fit_ml(model)))
    assert np.abs((drawn["estimate"] - estimated["estimate"]) / estimated["se"]).max() < 0.5


def test_thinning_hides_no_divergence():
    dims, diverging = ("chain", "draw"), np.array([[0, 0, 0, 0, 1, 0, 0]], bool)
    groups = {
        "posterior": xr.Dataset({"z": (dims, np.arange(7.0)[None])}),
        "sample_stats": xr.Dataset({"diverging": (dims, diverging)}),
    }
    thinned = nuts._thinned(groups, 3)
    assert thinned["posterior"]["z"].to_numpy().tolist() == [[0, 3, 6]]
    assert thinned["sample_stats"]["diverging"].to_numpy().tolist() == [[False, True, False]]
