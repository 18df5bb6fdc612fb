"""Every family under every recording: its law, its graph and its score, against simulation."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from pymc_xbx.adapter.reader import read
from pymc_xbx.storage.migration import fit_of
from tests import helpers, reference
from tests.groups.panels import by_hand
from tests.recording import cases

ROWS, N = cases.rows(60), 1_000_000
PLAIN = pytensor.compile.Mode("py", None)
VALUES = {
    "xbx": {"Intercept": -0.5, "phi": 3.0, "nu": 0.2},
    "xb": {"Intercept": -0.5, "phi": 3.0, "u": 0.2},
    "tobit": {"Intercept": 35.0, "sigma": 30.0},
    "hurdle_beta": {"Intercept": -0.5, "phi": 3.0, "odds_lower": 0.2, "odds_upper": 0.1},
    "ordered_beta": {"Intercept": -0.5, "phi": 3.0, "cut_lower": -2.0, "cut_width": 3.0},
}
LEFT = {
    "tens": {"step": 10},
    "heaped": cases.HEAPS,
    "code": {"classes": cases.COVER},
    "censored(seen, status)": {},
}


def make(name, left, right="x", rows=ROWS):
    family = xbx.family(name, bounds=(0, 100), **LEFT[left])
    model = bmb.Model(f"{left} ~ {right}", rows, family=family, center_predictors=False)
    return model, VALUES[name] | (cases.ODDS if left == "heaped" else {})


def underlying(name, rng, shift=0.0):
    mu = special.expit(-0.5 + shift)
    if name == "xbx":
        return 100 * reference.draw(rng, mu, 3, 0.2, N)
    z, part = rng.beta(3 * mu, 3 * (1 - mu), N), rng.uniform(0, 1.3, N)
    latent = special.logit(part / 1.3) - 0.5
    y = {
        "ordered_beta": np.select([latent < -2, latent > 1], [0, 1], z.clip(1e-9, 1 - 1e-9)),
        "xb": 1.4 * z - 0.2,
        "tobit": rng.normal(0.35, 0.3, N),
        "hurdle_beta": np.select([part < 1, part < 1.2], [z.clip(1e-9, 1 - 1e-9), 0], 1),
    }[name]
    return 100 * y.clip(0, 1)


def agrees(law, y, grid):
    points = xr.DataArray(grid, dims="point")
    shares = np.bincount(np.searchsorted(grid, y), minlength=len(grid)) / N
    assert_allclose(law.pdf(points).squeeze(), shares, atol=2e-3)
    assert_allclose(law.cdf(points + 0.3).squeeze(), shares.cumsum(), atol=2e-3)
    assert_allclose(law.sf(points).squeeze(), 1 - shares.cumsum(), atol=2e-3)
    assert law.pdf(points).sum() == pytest.approx(1, abs=1e-6)
    assert law.pdf(12.5) == 0
    assert_allclose([law.mean().item(), law.std().item()], [y.mean(), y.std()], atol=0.1)
    assert_allclose([law.mass_lower().item(), law.mass_upper().item()], shares[[0, -1]], atol=2e-3)
    for q in (0.02, 0.3, 0.6, 0.97):
        assert (x := law.ppf(q).item()) in grid
        assert np.mean(y < x) - 1e-3 < q < np.mean(y <= x) + 1e-3
    score = np.abs(y - 20).mean() - np.abs(y - np.roll(y, 1)).mean() / 2
    assert law.crps(20).item() == pytest.approx(score, abs=0.1)


@pytest.mark.parametrize("name", VALUES)
def test_laws_against_simulation(name):
    rng = np.random.default_rng(0)
    y, at = underlying(name, rng), pd.DataFrame({"x": [0.0]})
    for left, seen, step in (("tens", y.round(-1), 10), ("heaped", cases.heaped(rng, y), 1)):
        model, values = make(name, left)
        agrees(xbx.predictive(model, by_hand(model, values), at), seen, np.arange(0, 101, step))
        draws = xbx.predictive(model, by_hand(model, values, 50_000), at).rvs(1).values.ravel()
        counts = [np.bincount(x.astype(int), minlength=101) / len(x) for x in (draws, seen)]
        assert_allclose(*counts, atol=0.008)
    plain = xbx.predictive(model, by_hand(model, values), at, recorded=False)
    assert plain.mass_lower().item() == pytest.approx(np.mean(y == 0), abs=2e-3)

    model, values = make(name, "code")
    law, codes = xbx.predictive(model, by_hand(model, values), at), cases.coded(y)
    for code in ("none", "+", "b", "a", "all"):
        assert law.pdf(code).item() == pytest.approx(np.mean(codes == code), abs=2e-3)
    assert law.pdf("r") == law.pdf("none") == law.mass_lower()
    assert_allclose([law.mean().item(), law.median().item()], [y.mean(), np.median(y)], atol=0.15)
    below = np.array([np.mean(y == 0), np.mean(y <= 5), np.mean(y <= 25), np.mean(y < 100)])
    assert law.crps("b").item() == pytest.approx(((below - [0, 0, 1, 1]) ** 2).sum(), abs=3e-3)


def test_the_population_and_the_pool_of_a_recorded_law():
    rng = np.random.default_rng(1)
    model, values = make("xbx", "tens", "x + (1|g)", ROWS.assign(g=np.arange(60) % 9))
    shifts = np.array([-0.4, 0.4])
    fit = by_hand(model, values | {"Intercept": shifts - 0.5, "1|g_sigma": 0.8}, 2)
    law = xbx.predictive(model, fit, pd.DataFrame({"x": [0.0]}), include_group_specific="average")
    y = underlying("xbx", rng, rng.normal(rng.choice(shifts, N), 0.8)).round(-1)
    agrees(law.pooled(), y, np.arange(0, 101, 10))


@pytest.mark.parametrize("left", LEFT)
@pytest.mark.parametrize("name", VALUES)
def test_the_graph_has_the_laws_value_and_score(name, left):
    model, values = make(name, left)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        model.build()
    graph, design = model.backend.model, read(model)
    (y,) = graph.observed_RVs
    inputs = [graph[x.name].type() for x in graph.free_RVs]
    rv = pytensor.graph.graph_replace(y, dict(zip(graph.free_RVs, inputs, strict=True)))
    logp = pm.logp(rv, graph.rvs_to_values[y])
    function = pytensor.function(inputs, [logp, *pytensor.grad(logp.sum(), inputs)], mode=PLAIN)
    values = values | {"x": 9.0 if name == "tobit" else 0.5}
    got, *slopes = function(*(values[x.name] for x in graph.free_RVs))

    def total(**changes):
        fit = helpers.fit_of(by_hand(model, values | changes))
        return model.compute_log_likelihood(fit, inplace=False)["log_likelihood"][y.name][0, 0]

    assert_allclose(got, total(), atol=1e-9)
    parameters = design.parameter_values(fit_of(design, by_hand(model, values)).draws, design.rows)
    score = design.observed.score(design.law_of(parameters, (1, 60)))
    assert_allclose(got, score[0][0], atol=1e-9)
    for variable, slope in zip(graph.free_RVs, slopes, strict=True):
        key = variable.name
        step = 1e-4 * abs(values[key])
        right = (total(**{key: values[key] + step}) - total(**{key: values[key] - step})).sum()
        assert slope == pytest.approx(right.item() / (2 * step), rel=1e-5, abs=1e-5)
        if key in parameters:
            assert score[1 + list(parameters).index(key)].sum() == pytest.approx(slope)


def test_censored_rows_have_the_probability_of_their_interval():
    status = ["left", "right", "interval", "none", "left", "right", "interval", "right"]
    rows = pd.DataFrame({"a": [0.1, 0.8, 0.2, 0.3, 0, 1, 0, 0], "s": status})
    rows["b"] = [9, 9, 0.6, 9, 9, 9, 0.4, 9]
    model = bmb.Model("censored(a, b, s) ~ 1", rows, family="xbx")
    fit = helpers.point(Intercept=0.0, phi=3.0, nu=0.2)
    got = next(iter(model.compute_log_likelihood(fit, inplace=False)["log_likelihood"].values()))

    def cdf(y):
        return np.exp(reference.log_tail(y, 0.5, 3, 0.2))

    density = np.exp(reference.logpdf_and_score(*np.array([[0.3], [0.5], [3], [0.2]]))[0][0])
    right = [cdf(0.1), cdf(0.2), cdf(0.6) - cdf(0.2), density, cdf(0), cdf(0), cdf(0.4), 1]
    assert_allclose(np.exp(got[0, 0]), right, rtol=1e-7)


def test_plain_pymc():
    rng, options = np.random.default_rng(2), {"bounds": (0, 100), "step": 1}
    odds = {"heaps": {25: 0.7, 5: 2.0}, "spike": {50: 0.3}}
    dist = xbx.XBX.dist(special.expit(-0.5), 3, 0.2, **options, **odds, size=50_000)
    right = np.bincount(cases.heaped(rng, underlying("xbx", rng)).astype(int)) / N
    draws = pm.draw(dist, random_seed=0, mode=PLAIN)
    assert_allclose(np.bincount(draws.astype(int)) / len(draws), right, atol=0.008)
    single, grid = xbx.XBX.dist(special.expit(-0.5), 3, 0.2, **options, **odds), np.arange(101.0)
    assert_allclose(np.exp(pm.logp(single, grid).eval(mode=PLAIN)), right, atol=2e-3)
    assert_allclose(
        np.exp(pm.logcdf(single, grid + 0.5).eval(mode=PLAIN)), right.cumsum(), atol=2e-3
    )
    assert np.isneginf(pm.logp(single, [-1, 0.5, 101]).eval(mode=PLAIN)).all()

    with pm.Model() as model:
        xbx.XBX("y", 0.4, 3, 0.2, bounds=(0, 100), **cases.HEAPS, observed=ROWS["heaped"])
        xbx.XB("c", 0.4, 3, 0.2, bounds=(0, 100), classes=cases.COVER, observed=["r", "a", "+"])
    assert [x.name for x in model.free_RVs] == list(cases.ODDS)
    assert model.rvs_to_values[model["c"]].eval().tolist() == [0, 3, 1]
    with model, pytest.raises(ValueError, match=r"multiple of step=1.*2\.5"):
        xbx.XBX("z", 0.4, 3, 0.2, **options, observed=[1, 2.5])
    with model:
        xbx.XBX("new", 0.4, 3, 0.2, **options)
    with pytest.raises(ValueError, match="cannot be sampled by MCMC"):
        model.logp()


@pytest.mark.filterwarnings("ignore:Skipping Check")  # PyMC removes those before it samples
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_the_backends_agree(mode):
    pytest.importorskip(mode.lower())
    mu, phi = pytensor.tensor.dvector(), pytensor.tensor.dscalar()
    dist = xbx.XBX.dist(mu, phi, 0.1, bounds=(0, 100), step=1, heaps={5: phi / 2}, spike={50: 0.2})
    logp = pm.logp(dist, ROWS["heaped"].to_numpy()).sum()
    outputs, at = [logp, *pytensor.grad(logp, [mu, phi])], (special.expit(ROWS["x"].values), 4.0)
    got, right = (pytensor.function([mu, phi], outputs, mode=m)(*at) for m in (mode, PLAIN))
    assert_allclose(np.hstack(got), np.hstack(right), rtol=1e-9)
