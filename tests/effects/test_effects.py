import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from tests import helpers

IDATA = {"Intercept": 0.2, "x": 0.8, "z": -0.4, "phi": 4.0, "nu": 0.2}
TARGETS = [
    ({}, lambda law: law.mean()),
    ({"target": "prob_above", "threshold": 0.9}, lambda law: law.sf(0.9)),
    ({"target": "quantile", "q": 0.4}, lambda law: law.ppf(0.4)),
    ({"target": "mass_lower"}, lambda law: law.mass_lower()),
    ({"target": "mass_upper"}, lambda law: law.mass_upper()),
]


def truth(x, z):
    return xbx.stats.XBX(special.expit(0.2 + 0.8 * np.asarray(x) - 0.4 * np.asarray(z)), 4, 0.2)


@pytest.fixture
def known(rows):
    return bmb.Model("y ~ x + z", rows, family="xbx"), helpers.point(**IDATA)


@pytest.mark.parametrize(("target", "method"), TARGETS)
def test_each_effect_of_each_target(known, rows, target, method):
    options, x, z = target | {"use_hdi": False}, rows["x"], rows["z"]
    table = xbx.predictions(*known, {"x": [-1, 0.5]}, **options)
    assert_allclose(table["estimate"], method(truth([-1, 0.5], z.mean())))
    table = xbx.predictions(*known, average_by="g", **options)
    assert_allclose(table["estimate"], rows.assign(v=method(truth(x, z))).groupby("g")["v"].mean())
    table = xbx.comparisons(*known, {"x": [0, 1]}, average_by=True, **options)
    assert_allclose(table["estimate"], np.mean(method(truth(1, z)) - method(truth(0, z))))
    table = xbx.slopes(*known, {"x": 0.3}, {"z": [0.5]}, **options)
    slope = (method(truth(0.301, 0.5)) - method(truth(0.299, 0.5))) / 0.002
    assert_allclose(table["estimate"], slope, rtol=1e-4)


def test_ratios_elasticities_and_the_unit_contrast(known, rows):
    x, z = rows["x"], rows["z"]
    table = xbx.comparisons(*known, "x", comparison="ratio", use_hdi=False)
    assert_allclose(table["estimate"], truth(x + 0.5, z).mean() / truth(x - 0.5, z).mean())
    table = xbx.slopes(*known, "x", {"x": [2.0], "z": [0.0]}, slope="eyex", use_hdi=False)
    expected = np.diff(np.log(truth([1.999, 2.001], 0).mean())) / np.diff(np.log([1.999, 2.001]))
    assert_allclose(table["estimate"], expected, rtol=1e-4)


def test_intervals_are_those_of_the_averaged_draws(fitted):
    model, idata = fitted
    table = xbx.comparisons(model, idata, "g", average_by=True, prob=0.8, use_hdi=False)
    assert list(table["value"]) == ["b vs a", "c vs a", "c vs b"]
    a, b = (
        xbx.predictive(model, idata, model.data.assign(g=g)).mean().mean("__obs__") for g in "ab"
    )
    expected = [(b - a).mean(), *np.quantile(b - a, [0.1, 0.9])]
    assert_allclose(table.loc[0, ["estimate", "lower", "upper"]].astype(float), expected)
    narrowest = xbx.comparisons(model, idata, {"g": ["a", "b"]}, average_by=True, prob=0.8)
    assert np.mean(
        (b - a >= narrowest["lower"][0]) & (b - a <= narrowest["upper"][0])
    ) == pytest.approx(0.8, abs=0.01)


def test_ml_intervals_are_near_the_bayesian_ones(fitted):
    model, idata = fitted
    ours, theirs = (
        xbx.predictions(model, f, "g")[["estimate", "lower", "upper"]]
        for f in (xbx.fit_ml(model), idata)
    )
    assert_allclose(ours, theirs, atol=0.008)


def test_numbers_used_as_levels_stay_levels(rows):
    model = bmb.Model("y ~ C(w) + value", rows.rename(columns={"x": "value"}), family="xbx")
    table = xbx.predictions(model, xbx.fit_ml(model), "value")
    assert set(table["w"]) == {rows["w"].mode()[0]}
    assert len(table["value_"]) == 50


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda *f: xbx.predictions(*f, "age"), "not a predictor"),
        (lambda *f: xbx.predictions(*f, {"g": ["d"]}), "no level 'd'"),
        (lambda *f: xbx.predictions(*f, "x", target="mu"), "target must be"),
        (lambda *f: xbx.predictions(*f, "x", target="quantile"), "q="),
        (lambda *f: xbx.predictions(*f, "x", threshold=0.5), "prob_above"),
        (lambda *f: xbx.predictions(*f, "x", pps=True), "no option"),
        (lambda *f: xbx.slopes(*f, "g"), "categorical"),
        (
            lambda *f: xbx.comparisons(
                *f, "g", {"x": -9}, comparison="ratio", target="quantile", q=0.1
            ),
            "undefined",
        ),
    ],
)
def test_refusals(fitted, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*fitted)


def test_plots_show_the_tables(fitted):
    _, axes = plt.subplots(3)
    assert xbx.plot_predictions(*fitted, ["x", "g"], ax=axes[0]) is axes[0]
    table = xbx.predictions(*fitted, ["x", "g"])
    assert_allclose(axes[0].lines[1].get_ydata(), table.query("g == 'b'")["estimate"])
    xbx.plot_comparisons(*fitted, "g", average_by=True, ax=axes[1])
    assert_allclose(
        axes[1].lines[0].get_xdata(), xbx.comparisons(*fitted, "g", average_by=True)["estimate"]
    )
    xbx.plot_slopes(*fitted, "x", "g", ax=axes[2])
    assert_allclose(axes[2].lines[0].get_ydata(), xbx.slopes(*fitted, "x", "g")["estimate"])
    plt.close("all")


def test_conditional_with_data_gives_each_row_under_each_setting(known, rows):
    some, before = rows.sample(50, random_state=1).drop(columns="x"), rows.copy()
    means = [truth(x, some["z"]).mean() for x in (-1, 2)]
    asked = {"conditional": {"x": [-1, 2]}, "data": some}
    assert_allclose(xbx.predictions(*known, **asked, keep_index=False)["estimate"], np.ravel(means))
    for weights in ("w", some["w"], some["w"].to_numpy()):
        table = xbx.predictions(*known, **asked, average_by="x", weights=weights)
        assert_allclose(table["estimate"], np.average(means, axis=1, weights=some["w"]))
    table = xbx.comparisons(*known, {"z": [0, 1]}, **asked, average_by="x")
    assert_allclose(table["estimate"], truth([-1, 2], 1).mean() - truth([-1, 2], 0).mean())
    with pytest.raises(ValueError, match="Pass average_by"):
        xbx.plot_predictions(*known, **asked)
    assert rows.equals(before) and "x" not in some


def test_an_average_under_each_setting_is_over_the_rows(known, rows):
    table = xbx.predictions(*known, {"x": [0, 1]}, average_by="x")
    assert_allclose(
        table["estimate"], [truth(x, rows["z"].to_numpy()).mean().mean() for x in (0, 1)]
    )
