"""Curves, series and maps against mgcv, glmmTMB, SciPy and dense normal laws."""

import json
from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_xbx as xbx

FOLDER = Path(__file__).parent
FROM_R = json.loads((FOLDER / "from_r.json").read_text())
CURVE, PANEL = (pd.read_csv(FOLDER / f"sim_{name}.csv") for name in ("curve", "panel"))
NORMAL = xbx.family("tobit", bounds=(-40, 60))  # as its bounds are far away


def links(fit, rows, **options):
    return xbx.predictions(fit.model, fit, data=pd.DataFrame(rows), target="link", **options)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("formula", ["y_cr ~ cr(x)", "y_cc ~ cc(hour, period=24)"])
def test_a_curve_is_mgcvs(formula, method):
    theirs = FROM_R[f"{formula[2:4]}_{method}"]
    fit = xbx.fit_ml(bmb.Model(formula, CURVE, family=NORMAL), reml=method == "reml")
    table = links(fit, theirs["at"])
    assert_allclose(fit.edf, list(theirs["edf"].values()), 1e-5)
    assert_allclose(table["estimate"], theirs["link"], atol=1e-4)
    assert_allclose(table["se"], theirs["se_unconditional"], 0.015)
    if method == "ml":
        assert fit.llf == pytest.approx(-theirs["criterion"], abs=1e-4)


@pytest.mark.parametrize("formula", ["y_cr ~ cr(x)", "y_cr ~ tp(x, hour)", "y_cr ~ ns(x, df=4)"])
def test_a_curve_does_not_depend_on_units(formula):
    other = CURVE.assign(x=1e4 * CURVE["x"] - 3e6, hour=1e4 * CURVE["hour"])
    fits = [xbx.fit_ml(bmb.Model(formula, rows, family=NORMAL)) for rows in (CURVE, other)]
    first, second = (links(fit, fit.model.data[:9])[["estimate", "se"]] for fit in fits)
    assert_allclose(first, second, 1e-3)


def test_an_inert_term_is_a_straight_line():
    rows = CURVE.assign(y=CURVE["hour"] / 10 + np.cos(np.arange(200) ** 2))
    fit = xbx.fit_ml(bmb.Model("y ~ cr(hour)", rows, family=NORMAL))
    assert fit.edf.item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("case", "response", "family"),
    [
        ("ordbeta", "y", "ordered_beta"),
        ("gaussian", "normal", NORMAL),
        ("gaussian_reml", "normal", NORMAL),
    ],
)
def test_a_series_is_glmmtmbs(case, response, family):
    theirs = FROM_R[f"panel_{case}"]
    model = bmb.Model(f"{response} ~ x + ar1(wave, by=id)", PANEL, family=family)
    fit = xbx.fit_ml(model, small_sample=False, reml="reml" in case, nodes=1)
    assert fit.llf == pytest.approx(theirs["loglik"], abs=1e-3)
    assert_allclose(fit.params[:2], theirs["coefficients"]["estimate"], atol=1e-4)
    assert_allclose(fit.bse[:2], theirs["coefficients"]["se"], 0.01)
    assert_allclose(fit.params[-2:], [theirs["sd"], theirs["rho"]], 1e-4)


def test_a_series_with_unequal_times_and_its_forecast_are_those_of_a_dense_law():
    rng = np.random.default_rng(0)
    times = np.r_[np.cumsum(rng.uniform(0.5, 4, 150)), 0, 0, 0]
    times[-3:] = times[70] + 0.2, times[149] + 1, times[149] + 9
    gaps = np.abs(times[:, None] - times)
    y = rng.multivariate_normal(np.zeros(153), 0.85**gaps + 0.2 * np.eye(153))[:150]
    model = bmb.Model("y ~ ar1(t)", pd.DataFrame({"t": times[:150], "y": y}), family=NORMAL)
    fit = xbx.fit_ml(model, small_sample=False)
    level, noise, sigma, rho = fit.params
    covariance = sigma**2 * rho**gaps
    of_rows = covariance[:150, :150] + noise**2 * np.eye(150)
    assert fit.llf == pytest.approx(stats.multivariate_normal(cov=of_rows).logpdf(y - level))
    weights = np.linalg.solve(of_rows, covariance[:150, 150:])
    errors = np.sqrt(sigma**2 - np.sum(weights * covariance[:150, 150:], axis=0))
    table = links(fit, {"t": times[150:]})  # from 4,000 draws, which add the estimates' errors
    assert np.abs((table["estimate"] - level - (y - level) @ weights) / errors).max() < 0.1
    assert_allclose(table["se"][1:], errors[1:], 0.1)
    assert errors[0] < table["se"][0] < errors[1]


def test_a_map_is_that_of_a_dense_law():
    """Area 36 is an island, and area 0 has no rows."""
    rng, grid = np.random.default_rng(1), np.arange(36).reshape(6, 6)
    across = [np.c_[x[:-1].ravel(), x[1:].ravel()] for x in (grid, grid.T)]
    pairs = pd.DataFrame(np.vstack([*across, [36, 36]]))
    linked = np.zeros((37, 37))
    linked[pairs[0], pairs[1]] = linked[pairs[1], pairs[0]] = 1
    laplacian = np.diag(linked.sum(axis=1)) - linked

    def covariance(sigma, rho):
        return sigma**2 * np.linalg.inv(rho * laplacian + (1 - rho) * np.eye(37))

    area = np.repeat(np.arange(1, 37), 3)
    y = rng.multivariate_normal(np.zeros(37), covariance(1, 0.8))[area] + rng.normal(0, 0.5, 108)
    rows = pd.DataFrame({"area": area, "y": y})
    fit = xbx.fit_ml(bmb.Model("y ~ car(area, pairs)", rows, family=NORMAL))
    level, noise, *of_map = fit.params
    of_rows = covariance(*of_map)[np.ix_(area, area)] + noise**2 * np.eye(108)
    assert fit.llf == pytest.approx(stats.multivariate_normal(cov=of_rows).logpdf(y - level))
    expected = level + covariance(*of_map)[[0, 7, 36]][:, area] @ np.linalg.solve(
        of_rows, y - level
    )
    assert_allclose(links(fit, {"area": [0, 7, 36]})["estimate"], expected, atol=1e-4)
    with pytest.raises(ValueError, match=r"not on the map, such as \[99\]"):
        bmb.Model("y ~ car(area, pairs)", rows.replace({"area": {5: 99}}), family=NORMAL)


def test_s_is_refused_with_the_spelling():
    with pytest.raises(ValueError, match=r"cr\("):
        bmb.Model("y_cr ~ s(x)", CURVE, family=NORMAL)
