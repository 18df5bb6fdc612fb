"""Correlated group effects. With the tobit far from its bounds, every law is a known normal one."""

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx import _compat
from pymc_xbx.adapter import samplers
from pymc_xbx.adapter.backend import graph_of
from pymc_xbx.adapter.fits import for_graph
from pymc_xbx.adapter.reader import read
from pymc_xbx.checks.integrated import LeftOut
from pymc_xbx.fitted import record
from pymc_xbx.sampling import target
from pymc_xbx.storage.migration import fit_of
from tests import helpers
from tests.graph.test_density import check
from tests.groups import panels

ROWS = panels.trial(0, 12).assign(room=lambda rows: rows["id"] // 3)
WIDE = xbx.family("tobit", bounds=(-100, 100), exact=True, correlated=True)
AVERAGE = {"include_group_specific": "average"}
COVARIANCE = np.array([[0.64, -0.24], [-0.24, 0.25]])
VALUES = {"Intercept": 0.3, "sigma": 0.4, "1|id_sigma": 0.8, "t|id_sigma": 0.5}
VALUES |= {"id_corr": [[1, -0.6], [-0.6, 1]]}
MANY = bmb.Formula("y ~ x + (1 + z + c|g) + (1 + x|h)", "phi ~ (1|g)")


def normal_model(more="", draws=1, **values):
    model = bmb.Model(f"y ~ (1 + t|id){more}", ROWS, family=WIDE)
    return model, panels.by_hand(model, VALUES | values, draws)


def between(t):
    return np.einsum("ri,ij,rj->r", *(x := np.c_[np.ones(len(t)), t], COVARIANCE, x))


def test_the_population_and_its_intraclass_correlation():
    pair, t = normal_model(), np.array([0, 1, 3.0])
    law = xbx.predictive(*pair, pd.DataFrame({"t": t}), **AVERAGE)
    assert_allclose(law.var().squeeze(), between(t) + 0.16, 1e-4)
    share = between(ROWS["t"]).mean()
    assert xbx.icc(*pair)["estimate"].item() == pytest.approx(share / (share + 0.16), 1e-4)


def test_a_new_groups_rows_share_correlated_effects():
    new = pd.DataFrame({"t": [0, 1, 0, 1.0], "id": [-1, -1, -2, -2]})
    mu = xbx.predictive(*normal_model(draws=20_000), new, random_seed=1).params["mu"][0].to_numpy()
    effects = np.c_[mu[:, ::2], np.diff(mu)[:, ::2]][:, [0, 2, 1, 3]]
    assert_allclose(np.cov(effects.T), np.kron(np.eye(2), COVARIANCE), atol=0.015)


def test_a_left_out_group_is_multivariate_normal():
    model, fit = normal_model(draws=2)
    design = read(model)
    draws = fit_of(design, fit).draws
    (scores,) = LeftOut.of(fit_of(design, fit), "id").log_likelihood(draws, 10**6, False)
    z = np.c_[np.ones(4), ROWS["t"][:4]]
    law = stats.multivariate_normal(np.full(4, 0.3), z @ COVARIANCE @ z.T + 0.16 * np.eye(4))
    assert_allclose(scores[0], law.logpdf(ROWS["y"].to_numpy().reshape(-1, 4)), atol=1e-6)


def test_effects_of_two_formulas_go_together():
    formula = bmb.Formula("y ~ (1|id)", "odds_lower ~ (1|id)", "odds_upper ~ (1|id)")
    model = bmb.Model(formula, ROWS, family=xbx.family("hurdle_beta", correlated=True))
    matrix = np.array([[1, -0.8, 0.5], [-0.8, 1, -0.3], [0.5, -0.3, 1]])
    values = {"phi": 8, "id_corr": matrix, "1|id_sigma": 1.0}
    values |= {"odds_lower_1|id_sigma": 1.5, "odds_upper_1|id_sigma": 0.7}
    law = xbx.predictive(model, panels.by_hand(model, values), ROWS[:1], **AVERAGE)
    normals = special.ndtri(stats.qmc.Sobol(3, seed=0).random_base2(16))
    eta, lower, upper = np.linalg.cholesky(matrix) @ normals.T * np.c_[[1, 1.5, 0.7]]
    means = (special.expit(eta) + np.exp(upper)) / (1 + np.exp(lower) + np.exp(upper))
    assert law.mean().item() == pytest.approx(means.mean(), abs=1e-4)


def test_a_choice_for_each_factor():
    sites = np.linspace(-1, 1, 6)
    pair = normal_model(" + (1|site)", **{"1|site": sites, "1|site_sigma": 0.7, "1|id": 2.0})
    t, own = ROWS["t"].to_numpy(), sites[ROWS["site"]]
    for choices, columns, mean, variance in [
        ({"id": "average", "site": True}, ["t", "site"], own, between(t)),
        ({"id": True, "site": "average"}, ["t", "id"], 2.0, 0.49),
        ({"id": False, "site": "average"}, [], 0, 0.49),
        ({"id": False, "site": True}, ["site"], own, 0),
    ]:
        law = xbx.predictive(*pair, ROWS[columns], include_group_specific=choices)
        assert_allclose(law.mean().squeeze(), 0.3 + mean, atol=1e-4)
        assert_allclose(law.var().squeeze(), 0.16 + variance, 1e-4)
    choices = {"include_group_specific": {"id": "average", "site": True}}
    table = xbx.predictions(*pair, {"site": 5, "t": 0}, **choices)
    assert table.attrs["groups"] == "averaged over the population of id, for site = 5 alone"
    expected = stats.norm.cdf(ROWS["y"], 0.3 + own, np.sqrt(between(t) + 0.16))
    assert_allclose(xbx.pit(*pair, **choices), expected, atol=0.02)
    with pytest.raises(ValueError, match=r"grouping factors are \['id', 'site'\]"):
        xbx.predictive(*pair, include_group_specific={"id": True})


def test_the_intraclass_correlations_of_nested_and_crossed_factors():
    model = bmb.Model("y ~ (1|room) + (1|id) + (1|site)", ROWS, family=xbx.family(exact=True))
    values = {"phi": 8, "nu": 0.3, "1|room_sigma": 0.9, "1|id_sigma": 0.5, "1|site_sigma": 0.7}
    got = xbx.icc(model, panels.by_hand(model, values)).set_index("factor")["estimate"]
    rng = np.random.default_rng(0)
    for name, shared in {"room": 0.81, "id": 1.06, "site": 0.49, "all": 1.55}.items():
        eta = rng.normal(0, shared**0.5, 400_000) + rng.normal(
            0, abs(1.55 - shared) ** 0.5, (2, 400_000)
        )
        y = xbx.stats.XBX(special.expit(eta), 8, 0.3).rvs(random_state=rng)
        assert got[name] == pytest.approx(np.corrcoef(y)[0, 1], abs=0.005)


@pytest.mark.usefixtures("interpreted")
def test_the_prior_is_lkj():
    priors = {"g_corr": bmb.Prior("LKJCorr", eta=3)}
    model = bmb.Model(MANY, helpers.wide(), xbx.family(correlated=["g"]), priors=priors)
    prior = helpers.graph_draws(model, 600).stack(sample=helpers.SAMPLES)
    assert "g_corr ~ LKJCorr(eta: 3)" in str(model) and "h_corr" not in prior
    assert list(prior["g_corr_row"]) == ["1|g", "z|g", "c|g[q]", "c|g[r]", "phi_1|g"]
    for r in prior["g_corr"].to_numpy()[np.triu_indices(5, 1)]:
        assert stats.kstest(r, stats.beta(4.5, 4.5, -1, 2).cdf).pvalue > 0.002
    product = (prior["z|g"] / prior["z|g_sigma"]) * (prior["phi_1|g"] / prior["phi_1|g_sigma"])
    slope = np.polyfit(prior["g_corr"][1, 4], product.mean("g__factor_dim"), 1)[0]
    assert slope == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("correlated", [True, None])
def test_the_compiled_density_and_the_samplers_scale(monkeypatch, correlated):
    check(model := bmb.Model(MANY, helpers.wide(), xbx.family(correlated=correlated)))
    monkeypatch.setattr(target, "SMALL", 20)  # so that the effects follow the coefficients
    aim, rng = samplers.target_of(graph_of(model)), np.random.default_rng(0)
    scaled, z = (
        aim.rescaled(np.array([aim.starts.draw(rng) for _ in range(4)])),
        aim.starts.draw(rng),
    )
    w, steps = scaled.fold(z), 1e-5 * np.eye(len(z))
    value, gradient = scaled.density(w)
    differences = [scaled.density(w + h)[0] - scaled.density(w - h)[0] for h in steps]
    assert_allclose(gradient, np.array(differences) / 2e-5, atol=1e-5)
    # It is a change of variables, whose Jacobian is right up to a constant.
    gaps = []
    for point in (z, aim.starts.draw(rng)):
        jacobian = [(scaled.fold(point + h) - scaled.fold(point - h)) / 2e-5 for h in steps]
        value = scaled.density(scaled.fold(point))[0]
        gaps.append(value + np.linalg.slogdet(jacobian)[1] - aim.density(point)[0])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


@pytest.fixture(scope="module")
def trial():
    model = bmb.Model(
        "y ~ t + (1 + t|id)", panels.with_dropout(1, 200), xbx.family(correlated=True)
    )
    return model, helpers.sample(model, 300, 300)


@pytest.mark.slow
def test_a_trial_with_dropout(trial, tmp_path):
    model, idata = trial
    idata.to_netcdf(tmp_path / "fit.nc")
    saved, fit = az.from_netcdf(tmp_path / "fit.nc"), xbx.fit_ml(model)
    assert helpers.divergences(idata) == 0 and not [x for x in saved["posterior"] if "offset" in x]
    r = saved["posterior"]["id_corr"].sel(id_corr_row="1|id", id_corr_column="t|id")
    assert abs(r.mean() - fit.params["id_corr[1|id, t|id]"]) < r.std() < 0.3  # the prior has 0.45
    right = panels.with_dropout(0, 100_000, leaves=False).query("t == 1")["y"].mean()
    for each in (saved, fit):
        got = xbx.predictions(model, each, {"t": 1}, prob=0.95, draws=300, **AVERAGE).iloc[0]
        assert got["lower"] < right < got["upper"] < got["lower"] + 0.13
    assert_allclose(
        xbx.icc(model, saved, draws=None).iloc[:, 1:], xbx.icc(model, fit).iloc[:, 1:], 0.04
    )


def test_a_fit_gives_the_graph_its_free_variables_back(trial, interpreted):
    model, idata = trial[0], trial[1].isel(draw=[0, 1])
    free = for_graph(graph_of(model), idata, with_offsets=True).isel(chain=0, draw=1)
    graph = model.backend.model
    point = {x: free[x.name].to_numpy() for x in graph.free_RVs}
    assert_allclose(graph["t|id"].eval(point, on_unused_input="ignore"), free["t|id"])


def test_pymc_predicts_from_the_fits_correlations(trial, interpreted):
    model, idata = trial[0], trial[1].isel(draw=[0, 1])
    options = {"var_names": ["mu"], "progressbar": False}
    got = pm.sample_posterior_predictive(idata, model.backend.model, **options)
    assert_allclose(got["posterior_predictive"]["mu"], xbx.predictive(model, idata).params["mu"])


def test_a_fit_knows_whether_its_effects_are_correlated(trial):
    other = bmb.Model(trial[0].formula, trial[0].data, xbx.family(correlated=False))
    with pytest.raises(ValueError, match=r"cannot be integrated out.*correlated"):
        xbx.predictive(other, trial[1], **AVERAGE)


def test_a_stored_fit_opens():
    idata, k = az.from_netcdf(helpers.ROOT / "tests" / "families" / "format_5.nc"), np.arange(48)
    rows = pd.DataFrame({"t": k % 4, "id": k // 4, "y": idata["observed_data"]["y"].values})
    model = bmb.Model("y ~ t + (1 + t|id)", rows, family=WIDE)
    p = xr.Dataset(idata["posterior"].data_vars)
    cross = p["1|id_sigma"] * p["t|id_sigma"] * p["id_corr"][..., 0, 1]
    right = p["1|id_sigma"] ** 2 + 6 * cross + 9 * p["t|id_sigma"] ** 2 + p["sigma"] ** 2
    assert_allclose(xbx.predictive(model, idata, rows[3:4], **AVERAGE).var()[..., 0], right, 1e-4)


@pytest.mark.parametrize(
    ("formulas", "correlated", "expected"),
    [
        (["y ~ (t|id)"], None, {"id_corr": ["1|id", "t|id"]}),
        (["y ~ (1 + t||id)"], None, {}),
        (["y ~ (1|id) + (0 + t|id)", "phi ~ (1|id)"], None, {}),
        (["y ~ (t|id)"], False, {}),
        (["y ~ (0 + C(arm)|site)"], None, {"site_corr": ["C(arm)|site[0]", "C(arm)|site[1]"]}),
        (
            ["y ~ (t|id) + (0 + site|id)", "phi ~ (t|id)"],
            None,
            {"id_corr": ["1|id", "t|id"], "id_corr2": ["phi_1|id", "phi_t|id"]},
        ),
        (["y ~ (t|id)", "phi ~ (1|id)"], True, {"id_corr": ["1|id", "t|id", "phi_1|id"]}),
    ],
)
def test_the_effects_before_one_bar_are_correlated(formulas, correlated, expected):
    model = bmb.Model(bmb.Formula(*formulas), ROWS, xbx.family(correlated=correlated))
    assert {x.label: x.effects for x in read(model).correlations} == expected


def test_a_stored_fit_keeps_its_independent_effects():
    old = bmb.Model("y ~ t + (t|id)", ROWS, xbx.family(correlated=False))
    new = bmb.Model("y ~ t + (t|id)", ROWS, family="xbx")
    drawn = panels.by_hand(old, {"phi": 5, "nu": 0.1, "1|id_sigma": 1, "t|id_sigma": 2})
    stamped = _compat.posterior(drawn).assign_attrs(record.stamp(read(old)))
    for fit in (drawn, stamped):
        assert_allclose(*(xbx.predictive(x, fit, **AVERAGE).var() for x in (old, new)))


@pytest.mark.usefixtures("interpreted")
def test_the_default_priors_of_slopes_owe_nothing_to_the_origin():
    found = []
    for origin in (0, 2010):
        model = bmb.Model("y ~ (t|id)", ROWS.eval(f"t = t + {origin}"), family="xbx")
        prior = helpers.graph_draws(model, 20)
        level, slope, r = prior["1|id_sigma"], prior["t|id_sigma"], prior["id_corr"][..., 0, 1]
        variance = level**2 + 2 * origin * r * level * slope + (origin * slope) ** 2
        found.append(np.r_[np.ravel(variance), np.ravel(prior["1|id"] + origin * prior["t|id"])])
        free = for_graph(graph_of(model), prior.drop_vars("1|id_centered_sigma"), with_offsets=True)
        for name in ("1|id_centered_sigma", "1|id_offset", "t|id_offset", "id_corr_offset"):
            assert_allclose(free[name], prior[name], atol=1e-4)
    assert_allclose(*found, atol=1e-5)


def test_a_slope_far_from_the_origin_of_the_users_prior_gets_a_warning():
    priors = {"1|id": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal"))}
    model = bmb.Model("y ~ year + (year|id)", ROWS.eval("year = 2010 + 3 * t"), WIDE, priors)
    with pytest.warns(UserWarning, match=r"'year\|id' lies far from 0"):
        model.build()


STUDENT = bmb.Prior("StudentT", nu=4, sigma=bmb.Prior("HalfNormal"))


@pytest.mark.parametrize(
    ("formula", "correlated", "priors", "message"),
    [
        ("y ~ (1 + t || id)", True, {}, "Write one"),
        ("y ~ factor(arm) + (1|id)", None, {}, r"written C\(arm\)"),
        ("y ~ (t|id)", ["ID"], {}, r"grouping factors are \['id'\]"),
        ("y ~ (t|id)", 0.5, {}, "True, False or a list"),
        ("y ~ (t|id)", True, {"t|id": STUDENT}, "jointly normal"),
        ("y ~ (t|id)", True, {"id_corr": bmb.Prior("Normal")}, "LKJCorr"),
    ],
)
def test_refusals(formula, correlated, priors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bmb.Model(formula, ROWS, family=xbx.family(correlated=correlated), priors=priors)
