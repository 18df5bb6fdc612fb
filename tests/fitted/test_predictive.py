import tracemalloc

import bambi as bmb
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx import _compat
from pymc_xbx.design import blocks as progress
from tests import helpers

PLAIN = [
    "mean",
    "var",
    "std",
    "median",
    "mass_lower",
    "mass_upper",
    "uncensored_mean",
    "uncensored_var",
]


@pytest.fixture
def small():
    """As many rows as draws, on the user's scale."""
    rows = helpers.simulate(40)
    rows["y"] *= 100
    model = bmb.Model("y ~ x", rows, family=xbx.family(bounds=(0, 100)))
    idata = helpers.approximate(model, 40)
    draw = {name: x.values[..., None] for name, x in idata["posterior"].data_vars.items()}
    mu = special.expit(draw["Intercept"] + draw["x"] * rows["x"].to_numpy())
    return (
        xbx.predictive(model, idata),
        xbx.stats.XBX(mu, draw["phi"], draw["nu"], bounds=(0, 100)),
        rows,
    )


def test_every_method_matches_the_law_on_arrays(small):
    law, expected, rows = small
    calls = dict.fromkeys(PLAIN, ()) | {"ppf": (0.9,), "interval": (0.8,)}
    calls |= dict.fromkeys(["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "crps"], (rows["y"],))
    for name, arguments in calls.items():
        assert_allclose(
            getattr(law, name)(*arguments), getattr(expected, name)(*arguments), rtol=1e-7
        )
    assert law.mean().dims == law.rvs(1).dims == ("chain", "draw", "__obs__")


def test_arguments_broadcast_by_name(small):
    law, expected, _ = small
    got = law.cdf(xr.DataArray([10.0, 60.0], {"t": ["low", "high"]}))
    assert got.dims == ("chain", "draw", "__obs__", "t")
    assert_allclose(got.sel(t="high"), expected.cdf(60))
    by_draw = np.linspace(0, 100, 40)
    assert_allclose(law.cdf(xr.DataArray(by_draw, dims="draw")), expected.cdf(by_draw[:, None]))
    with pytest.raises(ValueError, match="name their dimension"):
        law.cdf([10, 60])


def test_a_thinned_fit_keeps_its_labels(fitted):
    model, idata = fitted
    thinned = _compat.make_fit(
        posterior=_compat.group(idata, "posterior").sel(chain=[1], draw=[7, 90])
    )
    whole = xbx.predictive(model, idata).mass_upper()
    xr.testing.assert_allclose(
        xbx.predictive(model, thinned).mass_upper(), whole.sel(chain=[1], draw=[7, 90])
    )


def test_bambis_gaussian_and_beta(rows):
    x = rows["x"].to_numpy()
    gaussian = xbx.predictive(
        bmb.Model("y ~ x", rows), helpers.point(Intercept=0.5, x=0.1, sigma=0.2)
    )
    normal = stats.norm(0.5 + 0.1 * x, 0.2)
    assert_allclose(gaussian.sf(1.1)[0, 0], normal.sf(1.1))
    assert_allclose(gaussian.ppf(0.01)[0, 0], normal.ppf(0.01))
    model = bmb.Model("y ~ x", rows.assign(y=xbx.squeeze(rows["y"])), family="beta")
    beta, mu = (
        xbx.predictive(model, helpers.point(Intercept=0.5, x=0.1, kappa=3.0)),
        special.expit(0.5 + 0.1 * x),
    )
    assert_allclose(beta.sf(0.95)[0, 0], stats.beta(3 * mu, 3 - 3 * mu).sf(0.95))
    assert_allclose(beta.mean()[0, 0], mu)
    with pytest.raises(ValueError, match="not supported"):
        xbx.predictive(
            bmb.Model("w ~ x", rows, family="poisson"), helpers.point(Intercept=0.5, x=0.1)
        )


def test_r2_against_simulation(rows):
    model, idata = (
        bmb.Model("y ~ x", rows, family="xbx"),
        helpers.point(Intercept=0.2, x=1.0, phi=4.0, nu=0.3),
    )
    draws = xbx.stats.XBX(special.expit(0.2 + rows["x"]), 4, 0.3).rvs((5000, len(rows)), 1)
    assert xbx.bayes_r2(model, idata).item() == pytest.approx(
        draws.mean(axis=0).var() / draws.var(), abs=0.003
    )


def test_memory_stays_near_the_size_of_the_result(fitted):
    law = xbx.predictive(*fitted)
    law.var()
    tracemalloc.start()
    result = law.var()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.nbytes + 30e6


@pytest.mark.parametrize(("patience", "shown"), [(-1, True), (1e9, False)])
def test_only_slow_work_shows_progress(small, monkeypatch, capsys, patience, shown):
    monkeypatch.setattr(progress, "PATIENCE", patience)
    assert_allclose(small[0].mean(), small[1].mean())
    assert ("mean" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("family", "spread"), [("xbx", ("phi", "nu")), ("beta", ("kappa",)), ("gaussian", ("sigma",))]
)
def test_draws_straight_from_pymc_have_a_centred_intercept(rows, family, spread):
    rows = rows.assign(x=rows["x"] + 5, y=rows["y"] if family == "xbx" else xbx.squeeze(rows["y"]))
    model = bmb.Model("y ~ x", rows, family=family)
    model.build()
    rng = np.random.default_rng(1)
    values = {name: rng.uniform(0.3, 0.35, (2, 100)) for name in ("Intercept", "x", *spread)}
    written = values | {"Intercept": values["Intercept"] - values["x"] * rows["x"].mean()}

    def fit(draws, **attrs):
        coords = {"chain": range(2), "draw": range(100)}
        variables = {name: (helpers.SAMPLES, x) for name, x in draws.items()}
        return _compat.make_fit(posterior=xr.Dataset(variables, coords, attrs))

    raw = fit(values, inference_library="pymc")
    eta = written["Intercept"][..., None] + written["x"][..., None] * rows["x"].to_numpy()
    mu = xbx.predictive(model, raw).params["mu"]
    assert_allclose(mu, eta if family == "gaussian" else special.expit(eta))
    table = xbx.compare({"raw": (model, raw), "written": (model, fit(written))})
    assert_allclose(table["elpd_diff"].astype(float), 0, atol=1e-6)
    assert_allclose(raw["posterior"]["Intercept"], values["Intercept"])
