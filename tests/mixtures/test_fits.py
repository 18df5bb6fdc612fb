"""Finding a mixture's best mode, and saying what is amiss with it."""

from dataclasses import replace

import arviz as az
import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from pymc_xbx.adapter.reader import read
from pymc_xbx.design.draws import Draws
from pymc_xbx.inputs import mixture_notices
from tests import helpers
from tests.mixtures.cases import THREE, TWO, log_joint, make, simulate

ROWS = simulate(TWO, 300)


@pytest.fixture(scope="module")
def utilities(shared):
    models = [shared.model("pbs_eq5d", ["utility ~ C(trt)"], components=k) for k in (1, 2)]
    return [xbx.fit_ml(model) for model in models]


@pytest.mark.slow
def test_the_best_maximum_of_the_health_utilities(utilities):
    one, two = utilities
    assert_allclose([one.llf, two.llf], [-147.52, -109.90], atol=0.006)
    assert_allclose(two.params[["C(trt)[2]", "gap2"]], [0.14, 1.36], atol=0.006)
    assert two.params["phi2"] == pytest.approx(290, rel=0.05)


def test_the_number_of_components_has_no_test(utilities):
    one, two = utilities
    for call in (lambda: xbx.lr_test(one, two), lambda: two.wald_test("odds2")):
        with pytest.raises(ValueError, match="number of components has no"):
            call()
    with pytest.raises(ValueError, match="it has family 2-component xbx"):
        xbx.predictive(one.model, two)


@pytest.mark.slow
def test_the_default_chains_find_that_mode(utilities, tmp_path):
    fit = utilities[1]
    idata = helpers.sample(fit.model, 400, 300)
    assert float(az.rhat(idata)["gap2"]) < 1.03
    assert helpers.gaps(idata, fit).max() < 1

    idata.to_netcdf(tmp_path / "fit.nc")
    saved, y = az.from_netcdf(tmp_path / "fit.nc"), fit.model.data["utility"].to_numpy()
    upper = xbx.component_probabilities(fit.model, saved, draws=50).sel(component=2)
    assert upper[y < 0.6].max() < 0.01 and upper[y > 0.87].min() > 0.7
    ax = xbx.plot_components(fit.model, saved, draws=10)
    shares = [sum(bar.get_height() for bar in bars) for bars in ax.containers]
    assert_allclose(shares, [1 - upper.mean(), upper.mean()], atol=0.03)
    assert_allclose(ax.lines[0].get_ydata()[[0, -1]], [np.mean(y == 0), np.mean(np.isclose(y, 1))])
    plt.close("all")


@pytest.mark.slow
def test_three_components_come_back():
    rows = simulate(THREE, 400)
    fit = xbx.fit_ml(make(rows, components=3), max_iter=12)
    assert pd.Series(THREE).between(*fit.conf_int(0.0027).to_numpy().T).all()
    assert fit.llf == pytest.approx(special.logsumexp(log_joint(fit.params, rows), 0).sum())


def test_formulas_for_the_added_parameters_come_back():
    x = np.random.default_rng(1).normal(size=600)
    truth = {"gap2": (0.8, 0.1), "phi2": (4.0, -0.4), "odds2": (-0.5, 1.0)}
    rows = simulate(TWO | {name: np.exp(a + b * x) for name, (a, b) in truth.items()}, 600, x=x)
    fit = xbx.fit_ml(make(rows, "y ~ x", *(f"{name} ~ x" for name in truth)))
    right = [*list(TWO.values())[:4], *np.ravel(list(truth.values()))]
    assert np.all(np.abs(fit.params - right) < 3 * fit.bse)


def test_the_search_passes_over_a_component_on_ties():
    rows = simulate(TWO | {"x": 0.0, "odds2": 1e-9, "Intercept": 0.0, "phi": 5.0}, 150)
    rows.loc[:40, "y"] = 0.5
    with pytest.warns(xbx.ConvergenceWarning, match=r"sits on the 41 tied value\(s\) of 0.5"):
        xbx.fit_ml(make(rows, "y ~ 1", exact=True), max_iter=25)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.slow
def test_default_priors_cap_every_precision():
    model = bmb.Model(bmb.Formula("y ~ x", "phi2 ~ x"), ROWS, family=xbx.family(components=2))
    prior = helpers.graph_draws(model, 2000)
    assert 1000 < prior["phi"].max() <= 2000
    assert np.log(1000) < prior["phi2_Intercept_centered"].max() <= np.log(2000)
    assert 2 < np.abs(prior["phi2_x"]).max() * ROWS["x"].std(ddof=0) <= 2.5


def draws_near(*chains, spread=0.03):
    rng = np.random.default_rng(0)
    values = {name: np.repeat([own[name] for own in chains], 100)[:, None] for name in TWO}
    values = {name: x * np.exp(spread * rng.normal(size=x.shape)) for name, x in values.items()}
    return Draws(np.arange(len(chains)), np.arange(100), values)


def notices(draws, rows=ROWS, modes=()):
    design = read(make(rows, exact=True))
    return " ".join(mixture_notices.notices(design, draws, list(modes), {"phi2": 2000.0}))


def test_what_is_amiss_is_said_in_words():
    sound, other = draws_near(TWO, TWO), TWO | {"gap2": 0.5, "odds2": 3.0}
    assert notices(sound, modes=[(1.0, sound.take(slice(1)))]) == ""
    assert "different modes. Chain" in notices(draws_near(TWO, other))
    assert "Chain 1 has 25% at mu" in notices(draws_near(TWO, other))
    rival = draws_near(other).take(slice(1))
    assert "another mode, which may hold 30%" in notices(sound, modes=[(0.3, rival)])
    lower = ROWS.query("k == 1")
    assert "all but empty" in notices(draws_near(TWO | {"odds2": 0.005}), lower)
    odds = np.exp(np.random.default_rng(0).normal(size=(200, 1)))
    assert "hardly tell" in notices(replace(sound, values=sound.values | {"odds2": odds}))
    narrow = draws_near(TWO | {"x": 1e-9, "gap2": 1.2, "phi2": 1800.0}, spread=1e-4)
    assert "'phi2' reaches 1,80" in notices(narrow)
    assert "tied value(s) of 0.5" in notices(
        narrow, ROWS.assign(y=ROWS["y"].mask(ROWS["k"] == 2, 0.5))
    )


@pytest.mark.slow
def test_a_table_of_counts_is_no_few_rows():
    rows = pd.DataFrame({"y": np.arange(9), "n": [3, 30, 42, 12, 3, 9, 33, 25, 8]})
    family = xbx.family(components=2, bounds=(0, 8), step=1)
    table, long = (
        xbx.fit_ml(bmb.Model(formula, data, family, priors={"nu": 0.05}), max_iter=15)
        for formula, data in (
            ("weighted(y, n) ~ 1", rows),
            ("y ~ 1", rows.loc[rows.index.repeat(rows["n"])]),
        )
    )
    assert table.converged
    assert_allclose(table.params, long.params, 1e-4)
