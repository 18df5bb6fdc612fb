"""Answers must not depend on the blocks that they are worked out in, nor hold draws x rows."""

import tracemalloc

import arviz as az
import bambi as bmb
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from pymc_xbx import _compat
from pymc_xbx.checks import comparison
from pymc_xbx.design import blocks
from pymc_xbx.effects import numbers
from pymc_xbx.fitted import record
from pymc_xbx.inputs import new_data
from tests import helpers
from tests.helpers import SAMPLES

NUMBERS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def large():
    """The array of draws x rows would take 96 MB."""
    model = bmb.Model("y ~ x + g", helpers.simulate(30_000), family="tobit")
    return model, helpers.approximate(model, 400)


@pytest.mark.parametrize(
    "ask",
    [
        lambda *f: xbx.comparisons(*f, {"g": ["a", "b"]}, average_by="w"),
        xbx.bayes_r2,
        xbx.pit,
        xbx.ppc,
        lambda *f: xbx.rootogram(*f, bins=1, draws=None),
    ],
)
@pytest.mark.slow
def test_memory_does_not_grow_with_draws_times_rows(large, ask):
    tracemalloc.start()
    try:
        ask(*large)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 48e6


@pytest.mark.parametrize(
    "ask",
    [
        lambda *f: xbx.predictive(*f).mean(),
        lambda *f: xbx.predictive(*f).params,
        lambda *f: xbx.predictions(*f, average_by="x"),
        lambda model, idata: model.predict(idata),
    ],
)
def test_a_result_too_large_for_memory_is_refused(large, monkeypatch, ask):
    assert 1e8 < blocks.available_memory() < 1e14
    monkeypatch.setattr(blocks, "available_memory", lambda: 5e7)
    with pytest.raises(MemoryError, match=r"0\.1 GB.*30,000.*thin"):
        ask(*large)


def test_averages_over_blocks_and_repeated_rows(fitted, monkeypatch):
    model, idata = fitted
    rows = model.data.round(0)
    means = xbx.predictive(model, idata, rows).mean()
    expected = means.assign_coords(w=("__obs__", rows["w"])).groupby("w").mean()
    sizes, mean = [], xbx.stats.XBX.mean
    monkeypatch.setattr(blocks, "BLOCK", 7000)
    monkeypatch.setattr(xbx.stats.XBX, "mean", lambda law: sizes.append(law.shape[1]) or mean(law))
    table = xbx.predictions(model, idata, data=rows, average_by="w", use_hdi=False, prob=0.9)
    assert_allclose(table["estimate"], expected.mean(SAMPLES))
    assert_allclose(table["upper"], expected.quantile(0.95, SAMPLES))
    assert (max(sizes), sum(sizes)) == (7, len(rows.drop_duplicates(["x", "z", "g"])))
    assert_allclose(xbx.predictions(model, idata, data=rows)["estimate"], means.mean(SAMPLES))


def test_draws_thins_an_effect(fitted):
    model, idata = fitted
    tenth = _compat.group(idata, "posterior").isel(draw=slice(None, None, 10))
    assert_allclose(
        xbx.slopes(model, idata, "x", average_by="g", draws=100)[NUMBERS],
        xbx.slopes(model, tenth, "x", average_by="g")[NUMBERS],
    )


@pytest.mark.parametrize("family", ["xbx", "tobit", "hurdle_beta"])
@pytest.mark.parametrize(
    "ask",
    [
        lambda *f, **o: xbx.predictions(*f, average_by="g", target="mass_upper", **o),
        lambda *f, **o: xbx.comparisons(*f, "g", average_by=True, comparison="ratio", **o),
        lambda *f, **o: xbx.slopes(*f, "z", average_by=True, target="quantile", q=0.5, **o),
        lambda *f, **o: xbx.slopes(*f, "x", average_by="g", slope="eydx", **o),
    ],
)
def test_the_delta_method_against_simulation(monkeypatch, family, ask):
    rows, spread = helpers.simulate(3000), "sigma" if family == "tobit" else "phi"
    model = bmb.Model(bmb.Formula("y ~ x + z + g", f"{spread} ~ z"), rows, family=family)
    case, options = (model, xbx.fit_ml(model)), {"data": rows[:40], "use_hdi": False, "prob": 0.8}
    delta = ask(*case, **options)
    monkeypatch.setattr(numbers, "_takes_delta_method", lambda *_: False)
    simulated = ask(*case, **options)
    assert_allclose(delta["estimate"], simulated["estimate"], rtol=1e-7)
    width = simulated["upper"] - simulated["lower"]
    for end in ("lower", "upper"):
        assert np.abs((delta[end] - simulated[end]) / width).max() < 0.05


def test_compare_in_blocks_is_arvizs(fitted, monkeypatch):
    tobit = bmb.Model("y ~ x", fitted[0].data, family="tobit")
    # Rounding alone orders repeated draws, and so decides whether one is in a Pareto tail.
    posterior = _compat.group(fitted[1], "posterior")
    jitter = np.random.default_rng(1).normal(0, 1e-6, posterior["x"].shape)
    untied = fitted[0], helpers.fit_of(posterior.assign(x=posterior["x"] + jitter))
    fits = {"xbx": untied, "tobit": (tobit, helpers.approximate(tobit, 1000))}
    whole = {n: m.compute_log_likelihood(fit, inplace=False) for n, (m, fit) in fits.items()}
    for name, (_, fit) in fits.items():  # as the fit was, without each row's parameters
        _compat.set_group(whole[name], "posterior", _compat.group(fit, "posterior"))
    expected = az.compare(whole, **{"round_to": "none"} if _compat.ARVIZ_1 else {})
    monkeypatch.setattr(comparison, "_BLOCK", 599_000)
    got = xbx.compare(fits)
    assert list(got) == list(expected)
    numbers = expected.select_dtypes("number").columns
    assert_allclose(got[numbers], expected[numbers], atol=1e-6)


def test_compare_takes_bambis_other_families(rows):
    normal, heavy = (bmb.Model("y ~ x", rows, family=name) for name in ("gaussian", "t"))
    idata = helpers.approximate(normal, 1000)
    posterior = _compat.group(idata, "posterior").drop_attrs()
    nearly_normal = helpers.fit_of(posterior.assign(nu=1e7 + 0 * posterior["x"]))
    table = xbx.compare({"normal": (normal, idata), "t": (heavy, nearly_normal)})
    assert_allclose(table["elpd_diff"].astype(float), 0, atol=1e-3)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model, idata, rows: xbx.comparisons(model, idata, "g", data=rows),
        xbx.plot_crps,
        xbx.predictive,
        lambda model, idata, rows: model.compute_log_likelihood(idata, rows, inplace=False),
    ],
)
def test_a_fit_and_its_rows_are_checked_once(fitted, rows, monkeypatch, ask):
    calls = []
    for module, name in ((record, "difference"), (new_data, "new_frame")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=real, n=name: calls.append(n) or f(*a))
    ask(*fitted, rows[:5])
    assert calls == ["difference", "new_frame"]
