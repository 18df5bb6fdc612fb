"""Fits to recorded responses, and all that follows from them."""

import arviz as az
import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_xbx as xbx
from tests import data, helpers
from tests.recording import cases

MANY, FEW = cases.rows(6000), cases.rows(400, 1)
TRUTH = {"Intercept": -0.8, "x": 0.6, "phi": 4.0, "nu": 0.1} | cases.ODDS
LEFT = {
    "tens": {"step": 10},
    "heaped": cases.HEAPS,
    "code": {"classes": cases.COVER},
    "censored(seen, status)": {},
}


def make(left, rows=FEW, name="xbx", **options):
    family = xbx.family(name, bounds=(0, 100), **options or LEFT[left])
    return bmb.Model(f"{left} ~ x", rows, family=family)


@pytest.mark.parametrize("left", LEFT)
def test_true_parameters_come_back_and_residuals_are_normal(left):
    fit = xbx.fit_ml(model := make(left, MANY))
    assert np.all(np.abs(fit.params - [TRUTH[x] for x in fit.params.index]) < 3 * fit.bse)
    assert fit.bse["x"] < 0.04
    assert (
        stats.kstest(xbx.quantile_residuals(model, fit, cases.rows(3000, 2)), "norm").pvalue > 0.001
    )


@pytest.mark.filterwarnings("ignore::pymc_xbx.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "formula", "recording", "llf", "estimates"),
    [
        ("nerve_block", None, {"step": 1}, -240.838, [0.1005, -0.156, 11.7, 0.93]),
        ("bryce_cover", None, {"classes": data.COVER}, -236.327, [-2.046, 1.178, 0.841, 0.0023]),
        ("pew_therm", "therm ~ party", {"step": 1}, -10733.282, [0.197, 0.521, -0.38, 5.55, 0.24]),
        (
            "pew_therm",
            "therm ~ party",
            {"step": 1, "heaps": (5, 10)},
            -7489.462,
            [0.192, 0.612, -0.425, 3.36, 0.082],
        ),
        (
            "pew_therm",
            "therm ~ party",
            data.RECORDINGS["pew_therm"],
            -7053.00,
            [0.194, 0.757, -0.504, 2.04],
        ),
        ("nhs_vas", "vas ~ time", data.RECORDINGS["nhs_vas"], -28748.62, [1.102, -0.267, 4.37]),
    ],
)
def test_reference_maxima(shared, name, formula, recording, llf, estimates):
    fit = xbx.fit_ml(shared.model(name, formula and [formula], **recording))
    assert fit.llf == pytest.approx(llf, abs=1e-3 if round(llf, 2) != llf else 6e-3)
    assert_allclose(fit.params[: len(estimates)], estimates, rtol=0.005, atol=6e-4)
    assert fit.status == (
        "converged" if len(estimates) > fit.params.index.get_loc("nu") else "boundary"
    )


@pytest.mark.filterwarnings("ignore::pymc_xbx.ConvergenceWarning")
def test_with_the_step_aic_prefers_the_true_family():
    gaps = []
    for seed in range(6):
        rows = cases.rows(600, seed, -1, 3, 0.05)
        formula = bmb.Formula("tens ~ x", "odds_lower ~ x")
        hurdle = bmb.Model(
            formula, rows, family=xbx.family("hurdle_beta", bounds=(0, 100), step=10)
        )
        gaps.append(xbx.fit_ml(make("tens", rows)).aic - xbx.fit_ml(hurdle).aic)
    assert np.median(gaps) < 0


@pytest.mark.filterwarnings("ignore::pymc_xbx.ConvergenceWarning")
def test_what_can_be_compared():
    models = [make("heaped", **own) for own in ({"exact": True}, {"step": 1}, cases.HEAPS)]
    exact, step, heaps = fits = [xbx.fit_ml(model) for model in models]
    test = xbx.lr_test(step, heaps)
    assert (test.df, test.pvalue < 1e-50) == (3, True)
    with pytest.raises(ValueError, match="not a density"):
        xbx.lr_test(exact, heaps)
    with pytest.raises(ValueError, match="that the second lacks"):
        xbx.lr_test(xbx.fit_ml(make("heaped", step=1, heaps=(5,), spike=25)), heaps)
    pairs = [(m, helpers.fit_of(f._posterior(1000, 1))) for m, f in zip(models, fits, strict=True)]
    with pytest.raises(ValueError, match="not a density"):
        xbx.compare({"exact": pairs[0], "step": pairs[1]})
    assert xbx.compare({"step": pairs[1], "heaps": pairs[2]}).index[0] == "heaps"
    for model, fit in ((models[0], step), (models[1], exact), (models[1], heaps)):
        with pytest.raises(ValueError, match="it has recording"):
            xbx.predictive(model, fit)

    cut, plain = make("censored(seen, status)"), make("seen", exact=True)
    pairs = {"cut": (cut, helpers.approximate(cut)), "plain": (plain, helpers.approximate(plain))}
    with pytest.raises(ValueError, match="censored differently"):
        xbx.compare(pairs)
    with pytest.raises(ValueError, match="censored, and this check"):
        xbx.ppc(*pairs["cut"])
    with pytest.raises(ValueError, match="other values of the censoring"):
        xbx.predictive(cut, pairs["plain"][1])


def test_effects_and_checks_are_those_of_the_records():
    model = make("tens")
    fit = xbx.fit_ml(model)
    p = fit.params
    law = xbx.stats.XBX(1 / (1 + np.exp(-p["Intercept"])), p["phi"], p["nu"], bounds=(0, 100))

    def ask(**options):
        return xbx.predictions(model, fit, {"x": 0.0}, draws=50, **options)["estimate"][0]

    assert ask() == pytest.approx(10 * law.sf(np.arange(5, 100, 10)).sum())
    assert ask(target="mass_lower") == pytest.approx(law.cdf(5))
    assert ask(target="prob_above", threshold=30) == pytest.approx(law.sf(35))
    assert ask(target="quantile", q=0.4) == law.ppf(0.4).round(-1)
    assert ask(target="mass_lower", recorded=False) == pytest.approx(law.mass_lower())
    with pytest.raises(ValueError, match="moves in steps"):
        xbx.slopes(model, fit, "x", target="quantile", q=0.5)
    table, counts = xbx.ppc(model, fit), xbx.rootogram(model, fit)
    assert table["value"].tolist() == list(range(0, 101, 10))
    assert (
        counts["observed"].tolist()
        == FEW["tens"].value_counts().reindex(table["value"], fill_value=0).tolist()
    )
    assert_allclose(counts["expected"] / 400, table["predicted"], atol=3e-3)
    assert_allclose(xbx.rootogram(model, fit, bins=2)["expected"].sum(), 400)
    assert_allclose(xbx.crps(model, fit), xbx.predictive(model, fit).crps(FEW["tens"].values)[0, 0])


def test_text_codes_from_the_prior_to_a_saved_fit(tmp_path):
    rows = FEW.assign(code=FEW["code"].where((FEW["code"] != "none") | (FEW["x"] < -1), "r"))
    model, names = make("code", rows), ["none", "+", "b", "a", "all"]
    idata = helpers.sample(model, 300, 400)
    assert np.all(helpers.gaps(idata, xbx.fit_ml(model)) < 1)
    assert idata["observed_data"]["code"].values.tolist() == FEW["code"].tolist()
    assert set(
        np.unique(model.prior_predictive(20, random_seed=0)["prior_predictive"]["code"])
    ) == set(names)
    model.predict(idata, kind="response", random_seed=1)
    idata.to_netcdf(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    table = xbx.ppc(model, saved)
    assert table["value"].tolist() == names
    drawn = saved["posterior_predictive"]["code"].values
    assert_allclose([np.mean(drawn == name) for name in names], table["predicted"], atol=5e-3)
    assert_allclose(table["observed"], [np.mean(FEW["code"] == name) for name in names])
    mean = xbx.predictions(model, idata, average_by=True)
    assert mean["estimate"][0] == pytest.approx(FEW["exact"].mean(), abs=2.5)
    assert mean.attrs["quantity"] == "E(underlying code)"
    for plot in (xbx.plot_ppc, xbx.plot_rootogram, xbx.plot_crps):
        assert [x.get_text() for x in plot(model, idata).get_xticklabels()] == names
    xbx.plot_bound_shares(model, idata)
    plt.close("all")


@pytest.mark.slow
def test_heaps_with_a_formula_and_weights():
    rows = FEW.assign(w=np.arange(400) % 3)
    family = xbx.family(bounds=(0, 100), **cases.HEAPS)
    model = bmb.Model(bmb.Formula("weighted(heaped, w) ~ x", "spike ~ x"), rows, family=family)
    repeated = rows.loc[rows.index.repeat(rows["w"])]
    fit = xbx.fit_ml(bmb.Model(bmb.Formula("heaped ~ x", "spike ~ x"), repeated, family=family))
    assert xbx.fit_ml(model).llf == pytest.approx(fit.llf)
    idata = helpers.sample(model, 300, 300)
    assert helpers.divergences(idata) == 0
    assert np.all(helpers.gaps(idata, fit) < 1.2)
