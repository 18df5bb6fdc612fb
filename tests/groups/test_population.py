"""The law with group effects integrated out, against simulation and SciPy's integration."""

import json

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymc_xbx as xbx
from pymc_xbx.adapter.reader import read
from pymc_xbx.fitted import record
from tests import reference
from tests.groups.panels import by_hand, trial

ROWS, N = trial(0, 12), 2_000_000
AT = pd.DataFrame({"t": [0.8]})
HALF = bmb.Prior("HalfNormal", sigma=1)


def population(model, values, data=AT):
    return xbx.predictive(model, by_hand(model, values), data, include_group_specific="average")


def agrees(law, y, bounds=(0, 1)):
    width = bounds[1] - bounds[0]
    assert law.mean().item() == pytest.approx(y.mean(), abs=1e-3 * width)
    assert law.std().item() == pytest.approx(y.std(), abs=1e-3 * width)
    assert law.mass_lower().item() == pytest.approx(np.mean(y == bounds[0]), abs=1e-3)
    assert law.mass_upper().item() == pytest.approx(np.mean(y == bounds[1]), abs=1e-3)
    for q in (0.3, 0.55, 0.8):
        x = law.ppf(q).item()
        assert np.mean(y < x) - 1e-3 < q < np.mean(y <= x) + 1e-3
    x = bounds[0] + 0.4 * width
    assert law.sf(x).item() == pytest.approx(np.mean(y > x), abs=1e-3)
    score = np.abs(y - x).mean() - np.abs(y - np.roll(y, 1)).mean() / 2
    assert law.crps(x).item() == pytest.approx(score, abs=1e-3 * width)


def test_slopes_two_factors_and_an_effect_on_the_precision():
    formula = bmb.Formula("y ~ t + (t|id) + (1|site)", "phi ~ (1|id)")
    model = bmb.Model(formula, ROWS.assign(y=10 * ROWS["y"] - 2), family=xbx.family(bounds=(-2, 8)))
    spreads = {"1|id_sigma": 0.9, "t|id_sigma": 1.2, "1|site_sigma": 0.5, "phi_1|id_sigma": 0.7}
    law = population(model, spreads | {"Intercept": -1, "t": 0.5, "phi_Intercept": 2, "nu": 0.1})
    rng = np.random.default_rng(0)
    b = rng.normal(size=(4, N))
    mu = special.expit(-0.6 + 0.9 * b[0] + 1.2 * 0.8 * b[1] + 0.5 * b[2])
    y = 10 * reference.draw(rng, mu, np.exp(2 + 0.7 * b[3]), 0.1, N) - 2
    agrees(law, y, (-2, 8))


@pytest.mark.parametrize("name", ["xb", "tobit", "hurdle_beta", "beta", "gaussian"])
def test_the_other_families(name):
    rng = np.random.default_rng(1)
    b, c = rng.normal(size=(2, N))
    mu, formulas, rows = special.expit(-0.5 + b), ["y ~ t + (1|id)"], ROWS
    values, z = {"Intercept": -0.5, "1|id_sigma": 1.0}, rng.beta(6 * mu, 6 * (1 - mu))
    if name == "xb":
        values, y = values | {"phi": 6, "u": 0.2}, np.clip(1.4 * z - 0.2, 0, 1)
    elif name == "beta":
        values, y, rows = values | {"kappa": 6}, z.clip(1e-300, 1 - 1e-16), ROWS[ROWS["y"] % 1 > 0]
    elif name == "hurdle_beta":
        formulas.append("odds_lower ~ (1|site)")
        values |= {"phi": 6, "odds_upper": 0.1, "odds_lower_1|site_sigma": 1.5}
        part = rng.uniform(0, 1.1 + np.exp(1.5 * c))
        y = np.select([part < 1, part < 1.1], [z, 1.0], 0.0)
    else:
        formulas.append("sigma ~ (1|id)")
        values = {"Intercept": 0.3, "1|id_sigma": 0.25, "sigma_Intercept": -2.0}
        values |= {"sigma_1|id_sigma": 0.4}
        y = rng.normal(0.3 + 0.25 * b, np.exp(-2 + 0.4 * c))
        y = y.clip(0, 1) if name == "tobit" else y
    law = population(bmb.Model(bmb.Formula(*formulas), rows, family=name), values)
    agrees(law, y)


@pytest.mark.parametrize(
    ("prior", "values", "law"),
    [
        (bmb.Prior("Normal", mu=0.7, sigma=HALF), {"1|id_sigma": 0.5}, stats.norm(0.7, 0.5)),
        (bmb.Prior("Normal", mu=bmb.Prior("Normal"), tau=4), {"1|id_mu": -1}, stats.norm(-1, 0.5)),
        (bmb.Prior("StudentT", nu=3, sigma=HALF), {"1|id_sigma": 0.8}, stats.t(3, 0, 0.8)),
        (bmb.Prior("StudentT", nu=HALF, lam=4), {"1|id_nu": 1.5}, stats.t(1.5, 0, 0.5)),
        (bmb.Prior("Laplace", mu=0.2, b=HALF), {"1|id_b": 1.1}, stats.laplace(0.2, 1.1)),
        (bmb.Prior("Cauchy", alpha=0, beta=HALF), {"1|id_beta": 0.4}, stats.cauchy(0, 0.4)),
        (bmb.Prior("Logistic", mu=0, s=HALF), {"1|id_s": 0.6}, stats.logistic(0, 0.6)),
    ],
)
def test_the_models_own_prior_is_followed(prior, values, law):
    model = bmb.Model("y ~ t + (1|id)", ROWS, family="xbx", priors={"1|id": prior})
    values = values | {"Intercept": -1, "phi": 8, "nu": 0.1}
    rng = np.random.default_rng(2)
    mu = special.expit(np.clip(law.rvs(N, rng) - 1, -30, 30))
    agrees(population(model, values), reference.draw(rng, mu, 8, 0.1, N))
    new = pd.DataFrame({"t": 0.0, "id": 100 + np.arange(4000)})
    mu = xbx.predictive(model, by_hand(model, values), new, random_seed=0).params["mu"]
    assert stats.kstest(special.logit(mu.values.ravel()) + 1, law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("eta", "spread", "phi", "nu"),
    [(-1, 1, 8, 0.05), (0, 4, 3000, 0.01), (-3, 2, 500, 1), (4, 0.3, 2, 0.001), (1, 9, 30, 0.2)],
)
def test_sharp_laws_and_far_tails_keep_their_relative_accuracy(eta, spread, phi, nu):
    model = bmb.Model("y ~ t + (1|id)", ROWS, family="xbx")
    law = population(model, {"Intercept": eta, "1|id_sigma": spread, "phi": phi, "nu": nu})
    z = np.linspace(-16, 16, 32_001)
    fine = xbx.stats.XBX(special.expit(eta + spread * z).clip(1e-90, 1 - 1e-16), phi, nu)
    for method in ("pdf", "cdf", "sf"):
        for y in (0.0, 0.02, 0.61, 0.999):
            right = integrate.trapezoid(getattr(fine, method)(y) * stats.norm.pdf(z), z)
            assert getattr(law, method)(y).item() == pytest.approx(right, rel=2e-4, abs=0)
    rng = np.random.default_rng(4)
    mu = special.expit(rng.normal(eta, spread, N).clip(-30, 30))
    assert law.mean().item() == pytest.approx(reference.draw(rng, mu, phi, nu, N).mean(), abs=1e-3)


def test_a_slope_and_a_factors_columns_each_have_their_spread():
    rows = ROWS.assign(c=np.resize(["p", "q", "r"], len(ROWS)))
    model = bmb.Model("y ~ t + (0 + c|id) + (0 + t|id)", rows, family="tobit")
    spreads = np.array([0.1, 0.3, 0.6])
    fit = by_hand(model, {"t": 0.5, "sigma": 0.2, "c|id_sigma": spreads, "t|id_sigma": 0.4})

    def mean(t):  # the variances add, so the population is a tobit law too
        s = np.sqrt(0.04 + spreads**2 + (0.4 * t) ** 2)
        return integrate.quad_vec(lambda y: stats.norm.sf(y, 0.5 * t, s), 0, 1)[0]

    at, options = {"c": ["p", "q", "r"]}, {"include_group_specific": "average"}
    table = xbx.predictions(model, fit, at | {"t": 0.7}, **options)
    assert list(table) == ["c", "t", "estimate", "lower", "upper"]
    assert_allclose(table["estimate"], mean(0.7), atol=1e-5)
    slopes = xbx.slopes(model, fit, {"t": 0.7}, at, **options)
    assert_allclose(slopes["estimate"], (mean(0.7001) - mean(0.6999)) / 2e-4, atol=1e-4)


def test_pooling_mixes_the_draws():
    model = bmb.Model("y ~ t + (1|id)", ROWS, family="xbx")
    rng = np.random.default_rng(3)
    eta, s, phi = rng.normal(-1, 0.6, 300), rng.uniform(0.5, 1.5, 300), rng.uniform(4, 12, 300)
    fit = by_hand(model, {"Intercept": eta, "1|id_sigma": s, "phi": phi, "nu": 0.1}, 300)
    k = rng.integers(300, size=N)
    for groups, b in (("average", rng.normal(0, s[k])), (False, 0)):
        law = xbx.predictive(model, fit, AT, include_group_specific=groups).pooled()
        y = reference.draw(rng, special.expit(eta[k] + b), phi[k], 0.1, N)
        agrees(law, y)
        assert law.mean().dims == ("__obs__",)
        table = xbx.predictions(
            model, fit, data=AT, target="response", prob=0.8, include_group_specific=groups
        )
        right = [y.mean(), *np.quantile(y, [0.1, 0.9])]
        assert_allclose(table[["estimate", "lower", "upper"]].iloc[0], right, atol=1e-3)
    many = xbx.predictive(model, fit, AT.loc[[0] * 3000], include_group_specific=False).pooled()
    assert stats.ks_2samp(many.rvs(0), y[:100_000]).pvalue > 0.001
    points = xr.DataArray([0.2, 0.5], dims="point")
    assert_allclose(law.cdf(points)[0], [np.mean(y <= 0.2), np.mean(y <= 0.5)], atol=1e-3)


def test_an_averaged_prediction_interval_is_that_of_a_random_row():
    model = bmb.Model("y ~ t", ROWS, family="gaussian")
    fit = by_hand(model, {"Intercept": 50, "t": 30, "sigma": 4})
    rows = pd.DataFrame({"t": [0.0, 1.0], "w": [3, 1]})
    table = xbx.predictions(
        model, fit, None, True, data=rows, weights="w", target="response", prob=0.9
    )
    ends = table[["lower", "upper"]].to_numpy()[0]
    assert_allclose(
        0.75 * stats.norm.cdf(ends, 50, 4) + 0.25 * stats.norm.cdf(ends, 80, 4), [0.05, 0.95]
    )
    assert table["estimate"][0] == pytest.approx(57.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"priors": {"1|id": bmb.Prior("Gumbel", mu=0, beta=HALF)}}, "Gumbel"),
        ({"priors": {"1|id": bmb.Prior("Normal", mu=np.arange(12), sigma=HALF)}}, "differs"),
        ({"potentials": [("1|id", lambda b: -(b.sum() ** 2))]}, "potential"),
    ],
)
def test_a_prior_that_cannot_be_followed(options, cause):
    model = bmb.Model("y ~ t + (1|id)", ROWS, family="xbx", **options)
    fit = by_hand(model, {"phi": 8, "nu": 0.1, "1|id": np.arange(12) / 10})
    with pytest.raises(ValueError, match=rf"'1\|id' cannot be integrated out.*{cause}"):
        xbx.predictions(model, fit, "t", include_group_specific="average")
    with pytest.warns(UserWarning, match=f"{cause}.*fitted group"):
        law = xbx.predictive(
            model, fit, pd.DataFrame({"t": 0, "id": range(50, 350)}), random_seed=0
        )
    assert_allclose(np.unique(special.logit(law.params["mu"])), np.arange(12) / 10, atol=1e-12)


def test_a_fit_with_another_prior_for_its_groups_is_not_averaged():
    heavy = {"1|id": bmb.Prior("StudentT", nu=3, sigma=HALF)}
    first, second = (
        bmb.Model("y ~ (1|id)", ROWS, family="xbx", priors=priors) for priors in (heavy, None)
    )
    fit = by_hand(first, {"phi": 8, "nu": 0.1, "1|id_sigma": 1})
    fit = fit.assign_attrs(record.stamp(read(first)))
    assert json.loads(fit.attrs[record.ATTRIBUTE])["format"] == 6
    assert len(xbx.predictions(second, fit, "id")) == 12
    with pytest.raises(ValueError, match=r"the fit has the prior.*StudentT"):
        xbx.predictive(second, fit, include_group_specific="average")


def test_what_a_population_does_not_have(panel):
    average = {"include_group_specific": "average"}
    with pytest.raises(ValueError, match="mixture"):
        _ = xbx.predictive(*panel, **average).params
    with pytest.raises(ValueError, match="only names groups"):
        xbx.comparisons(*panel, {"id": [0, 1]}, **average)
    with pytest.raises(ValueError, match=r"pymc_xbx\.predictive"):
        panel[0].predict(panel[1], **average)
    with pytest.raises(ValueError, match="predictions alone"):
        xbx.slopes(*panel, "t", target="response")
