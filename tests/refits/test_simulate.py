import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from tests import helpers, reference
from tests.refits.studies import schools

QUIET = {"progressbar": False}
WIDE = xbx.family("tobit", bounds=(-100, 100), correlated=True)  # so a normal model
VALUES = {"Intercept": -1, "x": 0.5, "g": [0.3, -0.6], "1|w_sigma": 0.8, "phi": 6, "nu": 0.2}


@pytest.fixture
def planned(rows):
    return bmb.Model("y ~ x + g + (1|w)", rows.assign(y=np.nan), family="xbx")


def test_the_law_is_the_stated_one():
    rows = pd.DataFrame({"x": np.tile([10.0, 30.0], 20_000), "y": np.nan, "note": "kept"})
    model = bmb.Model(bmb.Formula("y ~ x", "phi ~ x"), rows[:4], family="xbx")
    values = {"Intercept": -2, "x": 0.1, "phi_Intercept": 1, "phi_x": 0.05, "nu": 0.3}
    new, rng = xbx.simulate(model, values, rows, random_seed=1), np.random.default_rng(0)
    assert rows["y"].isna().all()
    pd.testing.assert_frame_equal(new.drop(columns="y"), rows.drop(columns="y"))
    for x, y in new.groupby("x")["y"]:
        expected = reference.draw(rng, special.expit(0.1 * x - 2), np.exp(1 + x / 20), 0.3, 20_000)
        assert stats.ks_2samp(y, expected).pvalue > 0.01


def test_groups_have_the_stated_covariance():
    rows = pd.DataFrame(
        {"id": np.arange(30_000) // 3, "t": np.tile([0, 1, 2], 10_000), "y": np.nan}
    )
    model = bmb.Model("y ~ t + (t|id)", rows[:30], family=WIDE)
    values = {"Intercept": 1, "t": 2, "sigma": 0.5, "1|id_sigma": 1.5, "t|id_sigma": 1}
    z = np.array([[1.5, 0], [1.5, 1], [1.5, 2]])
    for correlation in (-0.7, [[1, -0.7], [-0.7, 1]]):
        new = xbx.simulate(model, values | {"id_corr": correlation}, rows, random_seed=1)
        wide = new["y"].to_numpy().reshape(-1, 3)
        assert_allclose(wide.mean(axis=0), [1, 3, 5], atol=0.05)
        assert_allclose(np.cov(wide.T), z @ [[1, -0.7], [-0.7, 1]] @ z.T + np.eye(3) / 4, atol=0.1)


def test_the_models_own_groups_get_new_effects_in_each_replication(planned):
    many = xbx.simulate(planned, VALUES | {"x": 0, "g": [0, 0]}, replications=60, random_seed=1)
    assert many.index.equals(pd.RangeIndex(12_000))
    means = many.groupby(["replication", "w"])["y"].mean().unstack()
    assert (means.std() > 0.1).all()
    assert np.abs(np.triu(means.corr(), 1)).max() < 0.35


def test_a_fit_keeps_its_groups_if_asked():
    rows = schools(6, pupils=12)
    model = bmb.Model("y ~ x + (1|room)", rows, family="xbx")
    fit = xbx.fit_ml(model)
    options = {"replications": 200, "random_seed": 1} | QUIET

    def means(*arguments, **more):
        return xbx.simulate(model, *arguments, **options | more).groupby("room")["y"].mean()

    def expected(whose):
        law = xbx.predictive(model, fit, include_group_specific=whose)
        return law.mean().squeeze().to_series().groupby(rows["room"].to_numpy()).mean()

    assert_allclose(means(fit, new_groups=False), expected(True), atol=0.015)
    assert_allclose(means(fit), expected("average"), atol=0.06)
    assert_allclose(
        means(fit, rows.assign(room=rows["room"] + 99), new_groups=False),
        expected("average"),
        atol=0.06,
    )
    assert_allclose(means(fit.params), means(fit), atol=1e-9)


def test_each_replication_has_a_draw_of_its_own(rows):
    model = bmb.Model("y ~ 1", rows, family="xbx")
    fits = [helpers.point(Intercept=x, phi=500.0, nu=0.0)["posterior"] for x in (-2.0, 2.0)]
    both = xr.concat([xr.Dataset(dict(x.data_vars)) for x in fits], "chain")
    table = xbx.simulate(
        model, both, replications=40, analysis=lambda x: x["y"].mean(), random_seed=0
    )
    assert_allclose(np.abs(table["value"] - 0.5), special.expit(2) - 0.5, atol=0.01)
    assert 10 < (table["value"] > 0.5).sum() < 30


@pytest.mark.parametrize(
    ("options", "added", "allowed"),
    [
        ({"step": 10}, {}, range(0, 101, 10)),
        ({"step": 10, "heaps": [50]}, {"heap_50": 1e9}, [0, 50, 100]),
        ({"classes": {"none": (0, 0), "few": (0, 30), 3: (30, 100)}}, {}, ["none", "few", 3]),
        ({"inflated": "upper"}, {"odds_upper": 1e9}, [100]),
    ],
)
def test_recording_applies(rows, options, added, allowed):
    model = bmb.Model("y ~ x", rows.assign(y=np.nan), family=xbx.family(bounds=(0, 100), **options))
    values = {"Intercept": 0, "x": 1, "phi": 3, "nu": 0.2} | added
    assert set(map(str, xbx.simulate(model, values, random_seed=1)["y"].map(_plain))) == set(
        map(str, allowed)
    )


def _plain(value):
    return value if isinstance(value, str) else int(value) if value == int(value) else value


def test_the_ways_to_state_a_factor_agree(planned):
    others = {name: x for name, x in VALUES.items() if name != "g"}
    first = xbx.simulate(planned, VALUES, random_seed=2)
    for levels in ({"g": {"c": -0.6, "b": 0.3}}, {"g[c]": -0.6, "g[b]": 0.3}):
        assert xbx.simulate(planned, others | levels, random_seed=2).equals(first)
    several = xbx.simulate(planned, VALUES, replications=3, random_seed=2, **QUIET)
    assert np.array_equal(several["y"][:200], first["y"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"nu": None}, r"no value for \['nu'\]"),
        ({"1|w_sigma": None, "1|w": 0.8}, r"\['1\|w_sigma'\].*no parameter \['1\|w'\]"),
        ({"g": {"a": 0, "b": 1}}, r"no value for \['g\[c\]'\].*no parameter \['g\[a\]'\]"),
        ({"g": 0.3}, r"'g' takes a number for each of \['b', 'c'\]"),
        ({"x": [1, 2]}, "'x' takes one number"),
        ({"x": np.nan}, "'x' must be finite"),
        ({"phi": 0}, "'phi' must be positive"),
        ({"1|w_sigma": -1}, "must be zero or positive"),
    ],
)
def test_wrong_parameters_are_named(planned, change, words):
    with pytest.raises(ValueError, match=words):
        xbx.simulate(planned, {name: x for name, x in (VALUES | change).items() if x is not None})


def test_other_refusals(rows):
    values = {"Intercept": 0, "phi": 3, "nu": 0.2}
    with pytest.raises(ValueError, match="computed by the formula"):
        xbx.simulate(bmb.Model("I(1 - y) ~ 1", rows, family="xbx"), values)
    with pytest.raises(ValueError, match=r"fixes 'nu' at 0\.5"):
        xbx.simulate(bmb.Model("y ~ 1", rows, family="xbx", priors={"nu": 0.5}), values)
    values = {"Intercept": 0, "sigma": 1, "1|g_sigma": 1, "x|g_sigma": 1, "g_corr": 1.2}
    with pytest.raises(ValueError, match="must be a correlation matrix"):
        xbx.simulate(bmb.Model("y ~ (x|g)", rows, family=WIDE), values)


def test_planned_rows_cannot_be_fitted(planned):
    assert "Intercept" in str(planned)
    for fit in (planned.fit, lambda: xbx.fit_ml(planned), lambda: xbx.kfold(planned)):
        with pytest.raises(ValueError, match=r"'y' is missing .* in every row"):
            fit()


def test_new_values_are_neither_censored_nor_repeated(rows):
    values, rows = {"Intercept": 0, "phi": 3, "nu": 0.2}, rows.assign(status="left")
    model = bmb.Model("censored(y, status) ~ 1", rows, family="xbx")
    assert (xbx.simulate(model, values)["status"] == "none").all()
    counts = rows.assign(w=np.arange(len(rows)) % 4)
    new = xbx.simulate(model := bmb.Model("weighted(y, w) ~ 1", counts, family="xbx"), values)
    assert new.index.equals(counts.index.repeat(counts["w"])) and (new["w"] == 1).all()
    assert new.query("0 < y < 1")["y"].is_unique
    assert (xbx.simulate(model, values, rows.assign(w=2.5))["w"] == 2.5).sum() == len(rows)
    with pytest.raises(ValueError, match="a column of their own"):
        xbx.simulate(bmb.Model("weighted(y, 2 * w) ~ 1", rows.assign(w=1), family="xbx"), values)


def test_an_analysis_keeps_its_warnings_and_errors(planned):
    def noisy(rows):
        warnings.warn(f"the mean is {rows['y'].mean()}", RuntimeWarning, stacklevel=1)
        return rows.groupby("g")[["y"]].mean()

    with pytest.warns(RuntimeWarning, match="In 3 of 3 replications: the mean is") as caught:
        table = xbx.simulate(planned, VALUES, replications=3, analysis=noisy, **QUIET)
    assert len(caught) == 1
    assert table.index.tolist() == list("abc") * 3
    with pytest.raises(KeyError, match="replication 0"):
        xbx.simulate(planned, VALUES, replications=2, analysis=lambda rows: rows["none"], **QUIET)


@pytest.mark.slow
def test_the_power_of_a_normal_model_is_that_of_the_t_test():
    """The Wald statistic is the t statistic times the root of n / (n - 2)."""
    size, count = 40, 500
    model = bmb.Model("y ~ arm", pd.DataFrame({"arm": [0, 1] * 20, "y": np.nan}), family=WIDE)

    def p_value(rows):
        return xbx.fit_ml(bmb.Model("y ~ arm", rows, family=WIDE)).wald_test("arm").pvalue

    values = {"Intercept": 0, "arm": 0.7, "sigma": 1}
    table = xbx.simulate(
        model, values, replications=count, analysis=p_value, random_seed=1, **QUIET
    )
    law, limit = stats.nct(size - 2, 0.7 * np.sqrt(size / 4)), 1.96 * np.sqrt(1 - 2 / size)
    power = law.sf(limit) + law.cdf(-limit)
    assert abs((table["value"] < 0.05).mean() - power) < 3 * np.sqrt(power * (1 - power) / count)
