"""Fits of inflated models, and the answers that are their own."""

import pickle

import arviz as az
import bambi as bmb
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from tests import helpers
from tests.graph.test_density import check
from tests.inflated import cases
from tests.inflated.cases import TRUTH, make

FORMULAS = "y ~ x", "odds_lower ~ z"


@pytest.mark.filterwarnings("ignore:.*(runs? to zero|separation|two causes)")
@pytest.mark.parametrize("has_formulas", [False, True])
@pytest.mark.parametrize("name", cases.MAXIMA)
def test_the_known_maxima(shared, name, has_formulas):
    fit = xbx.fit_ml(cases.reference_model(name, has_formulas))
    assert fit.llf == pytest.approx(cases.MAXIMA[name][2 + has_formulas], abs=0.01)
    assert ("is the hurdle beta" in fit.message) == (name == "pbs_eq5d")
    assert "predict a bound perfectly" not in fit.message


@pytest.mark.parametrize("step", [None, 0.05])
def test_true_values_come_back_with_groups(step):
    rows = cases.simulate(4000, 1, group_sd=0.6, odds_sd=0.8)
    rows["y"] = np.round(rows["y"] / step) * step if step else rows["y"]
    model = make(rows, "y ~ x + (1|g)", "odds_lower ~ z + (1|g)", step=step, correlated=False)
    fit, truth = xbx.fit_ml(model, nodes=3), TRUTH | {"1|g_sigma": 0.6, "odds_lower_1|g_sigma": 0.8}
    assert set(fit.params.index) == set(truth)
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3 * fit.bse[name] < 0.7 * abs(value), name


@pytest.fixture(scope="module")
def sampled():
    model = make(cases.simulate(1200, 2), *FORMULAS)
    return model, helpers.sample(model, 300, 300)


def test_the_default_sampler_and_a_saved_fit(sampled, tmp_path):
    model, idata = sampled
    assert helpers.divergences(idata) == 0
    for name, value in TRUTH.items():
        assert abs(idata["posterior"][name].mean() - value) < 3 * idata["posterior"][name].std()
    check(model)
    idata.to_netcdf(tmp_path / "fit.nc")
    saved, other = az.from_netcdf(tmp_path / "fit.nc"), make(model.data, *FORMULAS, inflated="both")
    assert_allclose(xbx.predictive(model, saved).mean(), xbx.predictive(model, idata).mean())
    with pytest.raises(ValueError, match=r"it has family xbx \(inflated: lower\)"):
        xbx.predictive(other, saved)


def test_which_zeros_are_structural(sampled):
    model, idata = sampled
    rows, is_zero = model.data, model.data["y"].to_numpy() == 0
    chances = xbx.predictive(model, idata).prob_structural(rows["y"]).mean(helpers.SAMPLES).values
    assert not chances[~is_zero].any()
    for half in (is_zero & (chances < 0.7), is_zero & (chances >= 0.7)):
        assert abs(chances[half].mean() - rows["is_structural"][half].mean()) < 0.12


def test_three_questions_with_their_own_answers():
    model, fit = make(cases.simulate(60), *FORMULAS), helpers.point(**TRUTH)
    fit["posterior"].attrs["pymc_xbx_centred"] = 0
    rng, at = np.random.default_rng(3), {"x": 0.5, "z": 1.0}
    others = cases.reference.draw(rng, special.expit(-0.35), 5, 0.12, 10**6)
    chance = special.expit(-0.5)

    def ask(**options):
        return xbx.predictions(model, fit, at, **options)["estimate"].item()

    assert ask(target="structural_lower") == pytest.approx(chance)
    assert ask(inflated=False) == pytest.approx(others.mean(), abs=1e-3)
    assert ask() == pytest.approx((1 - chance) * others.mean(), abs=1e-3)
    zeros = np.mean(others == 0)
    assert ask(target="mass_lower", inflated=False) == pytest.approx(zeros, abs=2e-3)
    assert ask(target="mass_lower") == pytest.approx(chance + (1 - chance) * zeros, abs=2e-3)
    with pytest.raises(ValueError, match=r'no structural values at the upper.*inflated="upper"'):
        ask(target="structural_upper")
    with pytest.raises(ValueError, match="With inflated=False no value is structural"):
        ask(target="structural_lower", inflated=False)


def test_the_population():
    model = make(cases.simulate(60), "y ~ x", "odds_lower ~ z + (1|g)")
    posterior = helpers.point(**TRUTH, **{"odds_lower_1|g_sigma": 1.5})["posterior"]
    posterior = getattr(posterior, "dataset", posterior).assign(
        {"odds_lower_1|g": ((*helpers.SAMPLES, "g__factor_dim"), np.zeros((1, 1, 3)))}
    )
    fit, row = helpers.fit_of(posterior.assign_attrs(pymc_xbx_centred=0)), model.data[:1]
    law = xbx.predictive(model, fit, row.assign(x=0.0, z=0.0), include_group_specific="average")
    chance = stats.norm(-1.5, 1.5).expect(special.expit)
    zeros = np.exp(cases.logpdf([0], special.expit(-0.6), 5, 0.12, 0, 0))[0]
    assert law.structural_lower().item() == pytest.approx(chance, rel=2e-4)
    right = chance / (chance + (1 - chance) * zeros)
    assert law.pooled().prob_structural(0).item() == pytest.approx(right, rel=5e-4)


def test_it_says_when_the_two_causes_cannot_be_told_apart():
    with pytest.warns(UserWarning, match="two causes of the lower bound.*follow the priors"):
        helpers.sample(make(cases.simulate(40, 5), *FORMULAS), 200, 200)


@pytest.mark.filterwarnings("ignore:.*two causes")
def test_boundaries_and_their_tests():
    rows = cases.simulate(1500, 4, is_inflated=False)
    rows = rows[(rows["y"] > 0) | (rows.index % 3 > 0)]  # so it has too few zeros
    plain = xbx.fit_ml(make(rows, inflated=None))
    with pytest.warns(xbx.ConvergenceWarning, match="lower bound, so there the law is the plain"):
        needless = xbx.fit_ml(make(rows))
    assert needless.status == "boundary" and needless.params["odds_lower"] == 0
    assert needless.llf == pytest.approx(plain.llf, abs=1e-6)
    assert xbx.lr_test(plain, pickle.loads(pickle.dumps(needless))).pvalue > 0.49

    rows = cases.simulate(250, 6)
    rows = rows[rows["y"] < 1]
    plain, full = xbx.fit_ml(make(rows, inflated=None)), xbx.fit_ml(make(rows))
    hurdle = xbx.fit_ml(bmb.Model("y ~ x", rows, family="hurdle_beta", priors={"odds_upper": 0}))
    for small in (plain, hurdle):
        right = stats.chi2.sf(2 * (full.llf - small.llf), 1) / 2
        assert xbx.lr_test(small, full).pvalue == pytest.approx(right)
    with pytest.raises(ValueError, match="terms of its formula mean nothing"):
        xbx.lr_test(plain, xbx.fit_ml(make(rows, *FORMULAS)))


def test_refusals():
    rows = cases.simulate(100)
    for value in (True, "left", 0.3):
        with pytest.raises(ValueError, match='must be "lower", "upper" or "both"'):
            xbx.family(inflated=value)
    with pytest.raises(ValueError, match="latent"):
        xbx.family(inflated="lower", exceedance="latent")
    with pytest.raises(ValueError, match=r'inflated="lower", bounds=\(0, 100\)'):
        make(rows.assign(y=100 * rows["y"]))
    rows = rows[rows["y"] < 1]
    make(rows, priors={"nu": 0}).build()
    with pytest.raises(ValueError, match="no mass at 0"):
        make(rows, priors={"nu": 0, "odds_lower": 0}).build()
