"""The arguments of censored() and weighted()."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_xbx as xbx
from tests import helpers

ROWS = helpers.simulate(80)
ROWS["s"] = np.select(
    [ROWS.y < 0.15, ROWS.y.between(0.3, 0.6), ROWS.y > 0.9], ["left", "interval", "right"], "none"
)
IS_INTERVAL = ROWS.s == "interval"
ROWS["a"] = ROWS.y.clip(0.15, 0.9).mask(IS_INTERVAL, np.floor(10 * ROWS.y) / 10)
ROWS["b"] = (ROWS.a + 0.1).where(IS_INTERVAL)


def tobit(response, rows=ROWS, **options):
    return bmb.Model(f"{response} ~ x", rows, family="tobit", **options)


def expected(rows, intercept=0.5, slope=0.2, sigma=0.25):
    law = stats.norm(intercept + slope * rows.x, sigma)
    choices = law.cdf(rows.a), law.sf(rows.a), law.cdf(rows.b) - law.cdf(rows.a)
    kinds = [rows.s == kind for kind in ("left", "right", "interval")]
    return np.log(np.select(kinds, choices, law.pdf(rows.a)))


def by_row(model, data=None):
    fit = helpers.point(Intercept=0.5, x=0.2, sigma=0.25)
    fit["posterior"].attrs["pymc_xbx_centred"] = 0
    model.compute_log_likelihood(fit, data=data)
    return next(iter(fit["log_likelihood"].values())).to_numpy().ravel()


@pytest.mark.parametrize("unused", [np.nan, np.inf, -99, "n/a", ROWS.a])
@pytest.mark.parametrize("dropna", [False, True])
def test_an_unused_end_may_be_anything(unused, dropna):
    rows = ROWS.assign(b=ROWS.b.astype(object).where(IS_INTERVAL, unused).infer_objects())
    model = tobit("censored(a, b, s)", rows, dropna=dropna)
    assert_allclose(by_row(model), expected(ROWS))
    assert_allclose(by_row(model, rows[::-3]), expected(ROWS)[::-3])
    assert_allclose(by_row(model, ROWS[~IS_INTERVAL]), expected(ROWS)[~IS_INTERVAL])


def test_an_end_may_be_computed():
    rows = ROWS.assign(width=pd.array(ROWS.b - ROWS.a, "Float64"))
    assert_allclose(by_row(tobit("censored(a, a + width, s)", rows, dropna=True)), expected(ROWS))


def test_only_an_interval_is_dropped_for_its_upper_end():
    rows = ROWS.assign(b=ROWS.b.where(ROWS.x > 0))
    kept = ~IS_INTERVAL | (ROWS.x > 0)
    assert_allclose(by_row(tobit("censored(a, b, s)", rows, dropna=True)), expected(ROWS)[kept])
    with pytest.raises(ValueError, match="lack their upper end"):
        tobit("censored(a, b, s)", rows)
    with pytest.raises(ValueError, match="'b' is missing"):
        by_row(tobit("censored(a, b, s)"), rows)


@pytest.mark.parametrize(
    "response",
    [
        "weighted(censored(a, b, s), w)",
        "censored(weighted(a, w), b, s)",
        "weighted(censored(a, s), weights=w)",
        "censored(weighted(a, w), s)",
    ],
)
def test_weights_and_censoring(response, interpreted):
    rows = (ROWS if "b," in response else ROWS[~IS_INTERVAL]).eval("w = w - 1")
    model = tobit(response, rows)
    assert_allclose(by_row(model), rows.w * expected(rows))
    assert_allclose(by_row(model, rows[:9]), (rows.w * expected(rows))[:9])
    fit = xbx.fit_ml(model)
    assert fit.llf == pytest.approx(rows.w @ expected(rows, *fit.params))
    assert xbx.predictions(model, fit, "x").attrs["quantity"] == "E(a)"
    model.build()
    graph = model.backend.model
    start = graph.initial_point()
    wanted = graph.replace_rvs_by_values([graph[name] for name in fit.params.index])
    outputs = [graph.observedlogp, *wanted]
    logp, *values = graph.compile_fn(outputs, inputs=graph.value_vars)(start)
    assert logp == pytest.approx(rows.w @ expected(rows, *values))


@pytest.mark.parametrize(
    ("response", "rows", "message"),
    [
        ("censored(a, s)", ROWS, "two ends"),
        ("weighted(censored(a, s), w)", ROWS, "two ends"),
        ("censored(a, b, s)", ROWS.assign(b=ROWS.a), "not above the lower"),
        ("censored(a, b, s)", ROWS.replace("none", "exact"), r"also \['exact'\]"),
        ("censored(a, b, s)", ROWS.assign(a=ROWS.a.mask(ROWS.s == "left"), b=1), "into the first"),
        ("weighted(weighted(y, w), w)", ROWS, "one numeric column"),
        ("weighted(truncated(y, 0), w)", ROWS, "not take a truncated"),
        ("censored(c(y, z), b, s)", ROWS, "one numeric column"),
    ],
)
def test_refusals(response, rows, message):
    with pytest.raises(ValueError, match=message):
        tobit(response, rows, dropna=True)


def test_bambis_families_do_not_take_both():
    rows = ROWS.assign(s=np.where(ROWS.y > 0.9, "right", "none"))
    with pytest.raises(ValueError, match="misread"):
        xbx.fit_ml(bmb.Model("weighted(censored(y, s), w) ~ x", rows))
