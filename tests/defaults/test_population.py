"""A question that names no group is about the population, and an average is over the people."""

import pickle

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from pymc_xbx import _compat
from tests import helpers
from tests.groups.panels import by_hand, trial

ROWS = trial(1, 12).assign(ward=lambda rows: rows["id"] // 4).set_axis(np.arange(48) + 100)
OF_IDS, OF_WARDS = np.linspace(-2, 1, 12), np.array([-0.5, 0.2, 0.9])


def mean_at(eta):
    return xbx.stats.XBX(special.expit(eta), 8, 0.1).mean()


def over_normal(eta, sd):
    nodes, weights = special.roots_hermitenorm(40)
    return mean_at(np.add.outer(eta, sd * nodes)) @ weights / weights.sum()


@pytest.fixture(scope="module")
def nested():
    model = bmb.Model("y ~ arm + t + (1|ward/id)", ROWS, family="xbx")
    values = {"arm": 0.5, "t": -1, "phi": 8, "nu": 0.1, "1|ward": OF_WARDS, "1|ward:id": OF_IDS}
    return model, by_hand(model, values | {"1|ward_sigma": 0.6, "1|ward:id_sigma": 0.8}, 2)


def estimates(*arguments, **options):
    return xbx.predictions(*arguments, **options)["estimate"].to_numpy()


def test_a_grid_and_an_average_that_name_no_group(nested):
    at, t = {"arm": [0, 1], "t": 0}, ROWS["t"].to_numpy()
    assert_allclose(estimates(*nested, at), over_normal(np.array([0, 0.5]), 1), 1e-4)
    expected = [over_normal(0.5 * arm - t, 1).mean() for arm in (0, 1)]
    assert_allclose(estimates(*nested, "arm", "arm"), expected, 1e-4)
    contrast = xbx.comparisons(*nested, "arm", average_by=True)
    assert contrast["estimate"][0] == pytest.approx(np.diff(expected)[0], rel=1e-3)


def test_a_named_factor_keeps_its_effects(nested):
    at = {"ward": None, "arm": 0, "t": 0}
    assert_allclose(estimates(*nested, at), over_normal(OF_WARDS, 0.8), 1e-4)
    ids = ROWS["id"].to_numpy()
    own = mean_at(ROWS.eval("0.5 * arm - t").to_numpy() + OF_IDS[ids] + OF_WARDS[ids // 4])
    assert_allclose(estimates(*nested, average_by="id"), own.reshape(12, 4).mean(axis=1))
    table = xbx.predictions(*nested)
    assert_allclose(table["estimate"], own)
    assert table.index.equals(ROWS.index)


def test_rows_without_labels_get_the_populations_answer(nested):
    rows = pd.DataFrame({"arm": [0, 1], "t": 0.0})
    expected = over_normal(np.array([0, 0.5]), 1)
    assert_allclose(estimates(*nested, data=rows), expected, 1e-4)
    assert_allclose(xbx.predictive(*nested, rows).mean()[0, 0], expected, 1e-4)


def test_with_true_an_unnamed_factor_is_averaged_over_its_fitted_groups(nested):
    each, at = mean_at(OF_IDS + OF_WARDS.repeat(4)), {"arm": 0, "t": 0}
    assert_allclose(estimates(*nested, at, include_group_specific=True), each.mean())
    by_ward = estimates(*nested, at | {"ward": None}, include_group_specific=True)
    assert_allclose(by_ward, each.reshape(3, 4).mean(axis=1))


def test_a_table_and_a_figure_say_what_they_are_of(nested):
    table = xbx.predictions(*nested, "arm", prob=0.9)
    for words in ("90% intervals", "population of ward", "t = 0.5"):
        assert words in str(table) and words in table._repr_html_()
    assert type(pickle.loads(pickle.dumps(table))) is pd.DataFrame
    ax = xbx.plot_predictions(*nested, "arm")
    plt.close("all")
    assert "population of ward" in " ".join(ax.get_title().split())
    assert [text.get_text() for text in ax.texts] == ["at t = 0.5"]


def test_residuals_of_a_true_model_are_standard_normal():
    model = bmb.Model("y ~ arm*t + (1|id) + (1|site)", trial(2, 400, rows=2), family="xbx")
    values = {"Intercept": -0.7, "arm": 0.4, "t": -1, "arm:t": 0.5, "phi": 8, "nu": 0.05}
    fit = by_hand(model, values | {"1|id_sigma": 1, "1|site_sigma": 1e-3})
    assert float(xbx.quantile_residuals(model, fit).std()) == pytest.approx(1, abs=0.07)


def test_simulate_draws_new_effects(nested):
    def spread_of_a_groups_mean(**options):
        first = lambda rows: rows["y"][:4].mean()  # noqa: E731
        options |= {"analysis": first, "random_seed": 1, "progressbar": False}
        return xbx.simulate(*nested, replications=100, **options)["value"].std()

    assert spread_of_a_groups_mean() > 3 * spread_of_a_groups_mean(new_groups=False)


@pytest.fixture(scope="module", params=[300, 9000])
def counted(request):
    """The same people and the same draws, as a table of counts and row by row."""
    rng, size = np.random.default_rng(3), request.param
    rows = pd.DataFrame({"x": rng.choice(4, size, p=[0.7, 0.15, 0.1, 0.05])})
    rows["c"], rows["g"] = rng.choice(["p", "q"], size, p=[0.2, 0.8]), np.arange(size) % 2
    law = xbx.stats.XBX(special.expit(rows["x"].to_numpy() - 1.5), 5, 0.1, bounds=(0, 5))
    rows["y"] = law.rvs(random_state=rng).round()
    values = {"Intercept": -1.5, "x": 1, "phi": 5, "nu": 0.1, "1|g_sigma": 0.5}
    table, cases = rows.value_counts().rename("n").reset_index(), []
    for left, data in (("weighted(y, n)", table), ("y", rows)):
        model = bmb.Model(f"{left} ~ x + c + (1|g)", data, xbx.family(bounds=(0, 5)))
        cases.append((model, by_hand(model, values, 100)))
    return cases


@pytest.mark.parametrize(
    "ask",
    [
        lambda *fit: estimates(*fit, average_by=True),
        lambda *fit: estimates(*fit, "c", "c", data=fit[0].data),
        lambda *fit: estimates(*fit, "g"),
        lambda *fit: xbx.slopes(*fit, "x", average_by="c")["estimate"],
        lambda *fit: xbx.icc(*fit)["estimate"],
        lambda *fit: xbx.bayes_r2(*fit),
        lambda *fit: xbx.rootogram(*fit)[["observed", "expected"]],
        lambda model, fit: model.r2_score(helpers.fit_of(fit), summary=False),
    ],
)
def test_a_table_of_counts_gives_the_answers_of_its_rows(counted, ask):
    assert_allclose(*(ask(*case) for case in counted), 1e-7)


@pytest.mark.parametrize("check", [xbx.ppc, lambda *fit: xbx.bound_shares(*fit, by="c")])
def test_a_table_of_counts_gives_the_checks_of_its_rows(counted, check):
    table, rows = (check(*case) for case in counted)
    assert_allclose(table["observed"], rows["observed"])
    width = rows["upper"] - rows["lower"]
    for name in ("predicted", "lower", "upper"):
        assert np.all(np.abs(table[name] - rows[name]) <= 0.15 * width + 0.017 * (width > 0.03))


@pytest.fixture(scope="module")
def table_and_rows():
    """Two models of each, with draws that differ, and the people in the order of the table."""
    rows = helpers.simulate(400).eval("x = 1 * (x > 0)").eval("z = 1 * (z > 0)")
    table = rows.assign(y=(4 * rows["y"]).round()).value_counts(["x", "z", "y"]).reset_index()
    table.loc[3, "count"] = 0
    people, cases = table.loc[table.index.repeat(table["count"])], []
    for left, data in (("weighted(y, count)", table), ("y", people)):
        family = xbx.family("ordered_beta", bounds=(0, 4))
        cases.append({x: bmb.Model(f"{left} ~ {x}", data, family) for x in ("x", "z")})
    draws = {x: _compat.posterior(helpers.approximate(model)) for x, model in cases[1].items()}
    unmarked = {x: helpers.fit_of(fit.drop_attrs()) for x, fit in draws.items()}
    return [{x: (model, unmarked[x]) for x, model in case.items()} for case in cases]


@pytest.mark.filterwarnings("ignore:Estimated shape")  # the draws are few
def test_loo_leaves_out_one_person_of_a_table(table_and_rows):
    table, rows = (xbx.loo(*case["x"]) for case in table_and_rows)
    names = ("elpd", "p") if hasattr(rows, "elpd") else ("elpd_loo", "p_loo")
    for name in (*names, "se", "n_data_points"):
        assert getattr(table, name) == pytest.approx(getattr(rows, name))
    table, rows = (xbx.compare(case).select_dtypes("number") for case in table_and_rows)
    pd.testing.assert_frame_equal(table, rows, atol=1e-5)


def test_kfold_shares_out_the_people_of_a_table(table_and_rows):
    table, rows = (
        xbx.kfold(case["x"][0], 3, method="ml", progressbar=False) for case in table_and_rows
    )
    assert_allclose(table.folds["elpd"], rows.folds["elpd"], 1e-5)
    assert str(table).splitlines()[::3] == str(rows).splitlines()[::3]
    assert table.se == pytest.approx(rows.se, rel=0.05)  # it lacks the spread within a row
    means = rows.rows["mean"].groupby(level=0).mean()
    assert_allclose(table.rows["mean"][means.index], means, 1e-4)


@pytest.mark.parametrize("plot", [xbx.plot_pit, xbx.plot_loo_pit, xbx.plot_qq])
def test_a_table_of_counts_gives_the_calibration_plots_of_its_rows(table_and_rows, plot):
    table, rows = (plot(*case["x"]) for case in table_and_rows)
    assert_allclose(table.lines[-1].get_xydata(), rows.lines[-1].get_xydata(), atol=1e-6)
    assert_allclose(*(ax.collections[0].get_paths()[0].vertices for ax in (table, rows)))
    plt.close("all")
