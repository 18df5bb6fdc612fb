"""A typical group, a number that also names groups, and the scores of new groups."""

import bambi as bmb
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from tests import helpers

ROWS = helpers.simulate(100).assign(year=2000 + np.arange(100) % 8)
EFFECTS = np.linspace(-0.4, 0.3, 8)
TYPICAL = {"include_group_specific": False}


def draws_of(term, size=4, **values):
    arrays = {name: (helpers.SAMPLES, np.full((1, size), x)) for name, x in values.items()}
    arrays[term] = (*helpers.SAMPLES, "year__factor_dim"), np.tile(EFFECTS, (1, size, 1))
    return xr.Dataset(arrays, attrs={"pymc_xbx_centred": 0})


def mean(eta):
    return xbx.stats.XBX(special.expit(eta), 8, 0.2).mean()


@pytest.fixture(scope="module")
def trend():
    values = {"Intercept": -200.0, "x": 0.3, "year": 0.1, "phi": 8, "nu": 0.2, "1|year_sigma": 0.2}
    return bmb.Model("y ~ x + year + (1|year)", ROWS, family="xbx"), draws_of("1|year", **values)


@pytest.mark.parametrize("own", [True, False])
def test_a_number_moves_and_its_group_stays(trend, own):
    eta = (-200 + 0.3 * ROWS.x + 0.1 * ROWS.year + own * EFFECTS[ROWS.year - 2000]).to_numpy()
    slopes = xbx.slopes(*trend, "year", include_group_specific=own)
    assert_allclose(slopes.estimate, (mean(eta + 1e-4) - mean(eta - 1e-4)) / 2e-3, 1e-5)
    steps = xbx.comparisons(*trend, "year", include_group_specific=own)
    assert_allclose(steps.estimate, mean(eta + 0.05) - mean(eta - 0.05))


def test_a_grid_holds_the_number_at_its_mean(trend):
    eta = -200 + 0.1 * ROWS.year.mean()
    assert_allclose(xbx.predictions(*trend, {"x": 0}, **TYPICAL).estimate, mean(eta))
    table = xbx.predictions(*trend, {"x": 0}, include_group_specific=True)
    assert_allclose(table[["year", "estimate"]], [[ROWS.year.mean(), mean(eta + EFFECTS).mean()]])
    assert table.attrs["groups"] == "averaged over the fitted groups of year"
    named = xbx.predictions(*trend, {"year": None, "x": 0})
    assert_allclose(named.estimate, mean(0.1 * np.arange(8) + EFFECTS))
    assert len(xbx.predictions(*trend, "year", **TYPICAL)) == 50


@pytest.mark.parametrize(
    ("name", "arguments", "values"),
    [
        ("Normal", {"mu": bmb.Prior("Normal"), "sigma": None}, {"x|year_mu": 0.8}),
        ("Normal", {"mu": 0.8, "sigma": None}, {}),
        ("Cauchy", {"alpha": 0.8, "beta": None}, {}),
    ],
)
def test_a_typical_group_is_at_its_priors_centre(name, arguments, values):
    scale = list(arguments)[1]
    prior = bmb.Prior(name, **arguments | {scale: bmb.Prior("HalfNormal")})
    model = bmb.Model("y ~ (0 + x|year)", ROWS, family="xbx", priors={"x|year": prior})
    fit = draws_of("x|year", Intercept=0.2, phi=8, nu=0.2, **values, **{f"x|year_{scale}": 1e-7})
    expected = mean(0.2 + 0.8 * ROWS.x)
    for whose in (False, "average"):
        table = xbx.predictions(model, fit, data=ROWS[["x"]], include_group_specific=whose)
        assert_allclose(table.estimate, expected, 1e-4)


def test_an_unknown_centre_gets_a_warning():
    prior = bmb.Prior("HalfNormal", sigma=bmb.Prior("HalfNormal"))
    model = bmb.Model("y ~ (1|year)", ROWS, family="xbx", priors={"1|year": prior})
    fit = draws_of("1|year", Intercept=0.2, phi=8, nu=0.2, **{"1|year_sigma": 1})
    with pytest.warns(UserWarning, match="may not be typical"):
        xbx.predictive(model, fit, **TYPICAL)


def test_a_held_out_group_is_scored_with_one_effect_for_its_rows():
    model = bmb.Model("y ~ (1|year)", ROWS, family="tobit")
    fit = helpers.fit_of(
        draws_of("1|year", 20_000, Intercept=0.5, sigma=0.1, **{"1|year_sigma": 0.2})
    )
    new = ROWS[:3].assign(year=1990, y=[0.6, 0.7, 0.65])
    model.compute_log_likelihood(fit, data=new)
    score = special.logsumexp(fit["log_likelihood"]["y"].sum("__obs__"), b=1 / 20_000)
    joint = stats.multivariate_normal(np.full(3, 0.5), 0.04 + 0.01 * np.eye(3))
    assert score == pytest.approx(joint.logpdf(new.y), abs=0.04)
