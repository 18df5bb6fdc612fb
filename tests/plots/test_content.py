import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from tests import reference

WEEKS = [0, 1, 4, 12]


def fitted(formula, rows, **options):
    model = bmb.Model(formula, rows, family=xbx.family(bounds=(0, 135), **options))
    return model, xbx.fit_ml(model)


@pytest.fixture(scope="module")
def trial():
    rng, size = np.random.default_rng(0), 1200
    rows = pd.DataFrame({"week": rng.choice(WEEKS, size), "arm": rng.choice(["b", "a"], size)})
    rows = rows.assign(age=rng.uniform(20, 80, size), w=rng.integers(3, size=size))
    mu = special.expit(0.5 - 0.1 * rows["week"].to_numpy())
    rows["y"] = np.round(135 * reference.draw(rng, mu, 4, 0.2, size))
    return fitted("y ~ C(week) * arm + age", rows.set_axis(rows.index[::-1]), step=1)


def hollow(ax):
    return [line for line in ax.lines if line.get_markerfacecolor() == "none"]


@pytest.mark.parametrize(
    ("options", "summary"),
    [
        ({}, lambda x: x["y"].mean()),
        ({"target": "mass_lower"}, lambda x: np.mean(x["y"] == 0)),
        ({"target": "prob_above", "threshold": 70}, lambda x: np.mean(x["y"] > 70)),
        ({"target": "quantile", "q": 0.5}, lambda x: sorted(x["y"])[(len(x) - 1) // 2]),
        ({"weights": "w"}, lambda x: x["y"] @ x["w"] / x["w"].sum()),
    ],
)
def test_a_trajectory_under_the_observed_values(trial, options, summary):
    rows = trial[0].data
    options = options | {"average_by": ["week", "arm"], "draws": 5, "data": rows[:200]}
    table, ax = (
        xbx.predictions(*trial, **options),
        xbx.plot_predictions(*trial, observed=True, **options),
    )
    for arm, line, marks in zip("ab", ax.lines, hollow(ax), strict=False):
        assert line.get_linestyle() != "None"
        assert_allclose([line.get_xdata(), marks.get_xdata()], [WEEKS] * 2, atol=0.1)
        assert_allclose(line.get_ydata(), table.query(f"arm == {arm!r}")["estimate"])
        seen = [summary(x) for _, x in rows[:200].query(f"arm == {arm!r}").groupby("week")]
        assert_allclose(marks.get_ydata(), seen)
        assert (marks.get_marker(), marks.get_color()) == (line.get_marker(), line.get_color())
    first, second = ax.lines[:2]
    assert first.get_marker() != second.get_marker()
    assert first.get_linestyle() != second.get_linestyle()


def test_observed_rows_follow_the_settings(trial):
    rows = trial[0].data
    ax = xbx.plot_predictions(*trial, {"week": [4, 0], "arm": "a", "age": 50}, observed=True)
    means = rows.query("arm == 'a'").groupby("week")["y"].mean()
    assert dict(hollow(ax)[0].get_xydata()) == pytest.approx({0: means[4], 1: means[0]})
    ax = xbx.plot_predictions(*trial, "age", observed=True, draws=5)
    tenths = rows.groupby(pd.qcut(rows["age"], 10), observed=True)[["age", "y"]].mean()
    assert_allclose(hollow(ax)[0].get_xydata(), tenths)
    with pytest.raises(ValueError, match="'age' has 1200 values"):
        xbx.plot_predictions(*trial, ["week", "age"], observed=True, draws=5)
    with pytest.raises(ValueError, match="underlying response"):
        xbx.plot_predictions(*trial, "week", observed=True, recorded=False)


def test_contrasts_are_a_forest(trial):
    table = xbx.comparisons(*trial, "week", "arm", draws=50)
    ax = xbx.plot_comparisons(*trial, "week", "arm", draws=50)
    assert [x.get_text() for x in ax.get_yticklabels()] == table["value"].unique().tolist()
    assert ax.yaxis_inverted()
    for arm, line, intervals in zip("ab", ax.lines, ax.collections, strict=False):
        part = table.query(f"arm == {arm!r}")
        assert_allclose(line.get_xdata(), part["estimate"])
        assert_allclose(np.array(intervals.get_segments())[:, :, 0], part[["lower", "upper"]])
    assert_allclose(
        xbx.plot_comparisons(*trial, "arm", "week", draws=5).lines[0].get_xdata(), WEEKS
    )
    assert xbx.plot_comparisons(*trial, "arm", "week", join=False, draws=5).yaxis_inverted()


@pytest.mark.parametrize("plot", [xbx.plot_ppc, xbx.plot_rootogram, xbx.plot_bound_shares])
def test_a_shared_axis_holds_both_panels(trial, plot):
    rows, axes = trial[0].data, plt.subplots(1, 2, sharey=True)[1]
    plot(*trial, rows.query("week == 12"), ax=axes[0])
    plot(*trial, rows.query("week == 4")[:100], ax=axes[1])
    low, high = axes[0].get_ylim()
    assert low <= axes[0].dataLim.y0 < axes[0].dataLim.y1 < high


def test_a_long_score_is_pooled_unless_it_has_heaps(trial):
    rows = trial[0].data
    shares = xbx.plot_ppc(*trial).lines[0].get_ydata()
    expected = np.bincount(np.where(rows["y"] == 135, 28, np.ceil(rows["y"] / 5)).astype(int))
    assert_allclose(shares, expected / len(rows))
    heaped = rows.assign(y=rows["y"].where(rows["w"] > 0, 5 * (rows["y"] / 5).round()))
    assert len(xbx.plot_rootogram(*fitted("y ~ 1", heaped, step=1)).patches) == 136


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exact": True}, "none (values are taken as exact)"),
        (
            {"step": 1, "heaps": [5], "spike": 60},
            "steps of 1, heaps on multiples of 5, a spike at 60",
        ),
        (
            {"classes": {0: (0, 0), 5: (0, 9), 6: (0, 9), 9: (9, 135)}},
            "the classes 0 = 0; 5 or 6 = 0 to 9; 9 = 9 to 135",
        ),
    ],
)
def test_a_model_prints_its_scale(options, words):
    family = xbx.family(bounds=(0, 135), inflated="lower", **options)
    model = bmb.Model("y ~ 1", pd.DataFrame({"y": [0, 5, 9]}), family=family)
    lines = [line.strip() for line in repr(model).splitlines()]
    assert lines[1:4] == [
        "Family: xbx (inflated: lower)",
        "Bounds: 0 to 135",
        f"Recording: {words}",
    ]


def test_a_fit_and_a_test_print_what_a_report_needs(trial):
    assert "each of the 136 values from 0.0 to 135.0" in repr(trial[1])
    test = trial[1].wald_test("age")
    assert repr(test).endswith(
        f"on 1 and {test.df_denom:.4g} degrees of freedom, p = {test.pvalue:.3g}"
    )
