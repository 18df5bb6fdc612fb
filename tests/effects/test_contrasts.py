"""Hypotheses, draws, weights and ratios of averages, against the draws' own arithmetic."""

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from tests import helpers

ROWS = helpers.simulate(150)
NUMBERS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def fit():
    model = bmb.Model("y ~ x * g", ROWS, family="xbx")
    return model, helpers.approximate(model, 1000)


def law(fit, x, g):
    """By draw and row."""
    draws = {name: v.values[0] for name, v in fit[1]["posterior"].data_vars.items()}
    dummies = np.asarray(g)[:, None] == np.array(["b", "c"])
    eta = draws["Intercept"][:, None] + draws["g"] @ dummies.T
    eta = eta + (draws["x"][:, None] + draws["x:g"] @ dummies.T) * np.asarray(x)
    return xbx.stats.XBX(special.expit(eta), draws["phi"][:, None], draws["nu"][:, None])


def summary(draws):
    return [draws.mean(), *np.quantile(draws, [0.05, 0.95])]


def test_a_difference_in_differences(fit):
    ask = {"conditional": {"g": ["a", "b"]}, "prob": 0.9, "use_hdi": False}
    right = law(fit, [0, 1, 0, 1], list("aabb")).mean() @ [1, -1, -1, 1]
    table, draws = xbx.comparisons(
        *fit, {"x": [0, 1]}, hypothesis=[-1, 1], return_draws=True, **ask
    )
    assert list(table) == ["hypothesis", *NUMBERS, "prob_positive"]
    assert table["hypothesis"][0] == "(g=b) - (g=a)"
    assert_allclose(table[NUMBERS].iloc[0].astype(float), summary(right))
    assert table["prob_positive"][0] == np.mean(right > 0)
    assert_allclose(draws[0, :, 0], right)
    named = xbx.comparisons(*fit, {"x": [0, 1]}, hypothesis={"one": [-1, 1], "two": [1, 1]}, **ask)
    assert named["hypothesis"].tolist() == ["one", "two"]
    assert named["estimate"][0] == table["estimate"][0]


def test_all_pairs_and_labelled_draws(fit):
    means = law(fit, ROWS["x"], ROWS["g"]).mean()
    right = np.column_stack([means[:, ROWS["g"] == g].mean(axis=1) for g in "abc"])
    _, draws = xbx.predictions(*fit, average_by="g", return_draws=True)
    assert draws.dims == ("chain", "draw", "row")
    assert draws["g"].values.tolist() == list("abc")
    assert_allclose(draws[0], right)
    pairs = xbx.predictions(*fit, average_by="g", hypothesis="pairwise")
    assert pairs["hypothesis"].tolist() == ["(g=b) - (g=a)", "(g=c) - (g=a)", "(g=c) - (g=b)"]
    assert_allclose(pairs["estimate"], (right[:, [1, 2, 2]] - right[:, [0, 0, 1]]).mean(axis=0))
    repeated = ROWS.iloc[[3, 5, 3]]
    assert_allclose(
        xbx.predictions(*fit, data=repeated, return_draws=True, keep_index=True)[1][0],
        means[:, [3, 5, 3]],
    )

    table, draws = xbx.slopes(*fit, {"x": [0, 1]}, "g", return_draws=True)
    assert_allclose(draws.mean(helpers.SAMPLES), table["estimate"])
    assert draws["value"].values.tolist() == [0, 0, 0, 1, 1, 1]
    ax = xbx.plot_predictions(*fit, average_by="g", hypothesis="pairwise")
    assert_allclose(ax.lines[0].get_xdata(), pairs["estimate"])
    plt.close("all")


def test_weights_count_as_repeated_rows(fit):
    repeated = ROWS.loc[ROWS.index.repeat(ROWS["w"])]
    for own in (fit[1], xbx.fit_ml(fit[0])):
        right = xbx.slopes(fit[0], own, "x", average_by="g", data=repeated)
        for weights in ("w", 0.1 * ROWS["w"], ROWS["w"].tolist()):
            got = xbx.slopes(fit[0], own, "x", average_by="g", weights=weights)
            pd.testing.assert_frame_equal(got, right)


def test_the_ratio_of_averages(fit):
    old, new = (law(fit, np.full(150, x), ROWS["g"]).mass_lower() for x in (2, -2))
    ask = {"average_by": True, "target": "mass_lower", "prob": 0.9, "use_hdi": False}
    got = xbx.comparisons(*fit, {"x": [2, -2]}, comparison="ratioavg", weights="w", **ask)
    right = new @ ROWS["w"].to_numpy() / (old @ ROWS["w"].to_numpy())
    assert_allclose(got[NUMBERS].iloc[0], summary(right))
    with pytest.warns(UserWarning, match="ratioavg") as seen:
        got = xbx.comparisons(*fit, {"x": [2, -2]}, comparison="ratio", **ask)
    assert [w.filename for w in seen] == [__file__]
    assert got["estimate"][0] == pytest.approx((new / old).mean())
    xbx.comparisons(*fit, {"x": [0, 0.1]}, average_by=True, comparison="ratio")  # these agree


def test_the_delta_method_agrees_with_draws(fit):
    estimate = xbx.fit_ml(fit[0])
    for ask in ({"comparison": "ratioavg"}, {"hypothesis": "pairwise"}):
        ask["prob"] = 0.89
        got, right = (
            xbx.comparisons(fit[0], own, "g", average_by=True, use_hdi=False, **ask)[NUMBERS]
            for own in (estimate, fit[1])
        )
        assert_allclose(got, right, atol=0.1 * (right["upper"] - right["lower"]).min())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"average_by": "g", "hypothesis": [1, -1]}, "each of the 3 row"),
        ({"average_by": "g", "hypothesis": "b1 = b2"}, "pairwise"),
        ({"average_by": True, "hypothesis": "pairwise"}, "this has 1"),
        ({"weights": "w"}, "average_by"),
        ({"average_by": True, "weights": "W"}, "not a column"),
        ({"average_by": True, "weights": "x"}, "not negative"),
        ({"average_by": True, "weights": "g"}, "must be numbers"),
        ({"average_by": True, "weights": [1, 2]}, "150 rows"),
        ({"average_by": True, "weights": ROWS["w"].rename(str)}, "has the labels"),
        ({"average_by": "g", "weights": ROWS["g"] != "b"}, "all zero for.*'b'"),
        ({"target": "response", "use_hdi": True}, "equal-tailed"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xbx.predictions(*fit, **options)
