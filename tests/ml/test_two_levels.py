"""Several grouping factors with small groups, against integrals over plain grids."""

import itertools

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from pymc_xbx.latent.marginal import Rule
from pymc_xbx.ml.fit import _likelihood, design_of
from tests import reference
from tests.ml.exact import assert_is_at_maximum, nested_log_likelihood

NORMAL = np.linspace(-5, 5, 41)
LOG_WEIGHTS = special.log_softmax(-(NORMAL**2) / 2)


def study(seed, people, sites, is_crossed=False):
    """Three rows a person, of which about half are on a bound."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(people), 3)
    site = np.tile(np.arange(3), people) if is_crossed else ids % sites
    rows = pd.DataFrame({"id": ids, "site": site, "x": rng.normal(size=len(ids))})
    eta = -1.5 + 0.5 * rows["x"] + 1.7 * rng.normal(size=people)[ids]
    eta += np.linspace(-0.9, 0.9, sites)[site]
    return rows.assign(y=reference.draw(rng, special.expit(eta.to_numpy()), 8, 0.3, len(ids)))


def by_row(rows, params, shifts):
    """The log-likelihood by the site's shift, the person's node and the row."""
    intercept, slope, phi, nu, of_people, _ = params
    eta = intercept + slope * rows["x"].to_numpy() + of_people * NORMAL[:, None] + shifts[:, None]
    return xbx.stats.XBX(special.expit(eta), phi, nu).logpdf(rows["y"].to_numpy())


def over_people(logs):
    return special.logsumexp(logs + LOG_WEIGHTS[:, None], axis=-2)


def nested(rows, params):
    logs = by_row(rows, params, params[-1] * NORMAL[:, None])
    people = over_people(logs.reshape(41, 41, -1, 3).sum(axis=-1))
    by_site = people @ pd.get_dummies(rows["site"][::3], dtype=float).to_numpy()
    return special.logsumexp(by_site + LOG_WEIGHTS[:, None], axis=0).sum()


def crossed(rows, params):
    """Over the effects of three sites, each on a grid of its own."""
    grid = np.linspace(-3.5, 3.5, 29)
    likelihoods = np.exp(by_row(rows, params, params[-1] * grid[:, None])).reshape(29, 41, -1, 3)
    people = np.einsum(
        "u,aug,bug,cug->abcg", np.exp(LOG_WEIGHTS), *np.moveaxis(likelihoods, -1, 0), optimize=True
    )
    weights = -(grid**2) / 2 + np.log(0.25 / np.sqrt(2 * np.pi))
    prior = np.reshape([sum(x) for x in itertools.product(weights, repeat=3)], (29, 29, 29))
    return special.logsumexp(np.log(people).sum(axis=-1) + prior)


def fitted(formula, rows, **options):
    return xbx.fit_ml(bmb.Model(formula, rows, family="xbx"), **options)


@pytest.mark.parametrize(
    ("exact", "rows"), [(nested, study(0, 80, 8)), (crossed, study(1, 40, 3, is_crossed=True))]
)
def test_the_default_is_at_the_exact_maximum(exact, rows):
    fit = fitted("y ~ x + (1|id) + (1|site)", rows, small_sample=False)
    assert rows["y"].isin([0, 1]).mean() > 0.4
    assert_is_at_maximum(fit, lambda params: exact(rows, params), 0.05)


@pytest.mark.parametrize("sizes", [(2, 4), pytest.param((3, 6, 12), marks=pytest.mark.slow)])
def test_the_default_is_at_the_exact_maximum_if_all_nested_groups_are_small(sizes):
    """Laplace's approximation for the outer groups would be over 0.3 too low."""
    rng, size = np.random.default_rng(1), 1200
    groups = pd.DataFrame({f"of{k}": np.arange(size) // k for k in sizes})
    rows = groups.assign(x=rng.normal(size=size))
    eta = -1.5 + 0.5 * rows["x"] + sum(rng.normal(0, 1.2, size)[groups[x]] for x in groups)
    rows["y"] = reference.draw(rng, special.expit(eta.to_numpy()), 8, 0.3, size)
    fit = fitted(" + ".join(["y ~ x", *(f"(1|{x})" for x in groups)]), rows, small_sample=False)
    assert_is_at_maximum(fit, lambda params: nested_log_likelihood(rows, params, sizes), 0.1)


def test_too_few_nodes_give_no_value_rather_than_a_wild_one():
    rows = study(0, 30, 15)
    model = bmb.Model("y ~ x + (1|id) + (1|site)", rows, family="xbx")
    marginal = _likelihood(design_of(model))[0]
    marginal.set_rule(Rule(5))
    for log_phi, log_nu in itertools.product([3, 5], [-2, 1.5]):
        coefficients = [-1.5, 0.5, log_phi, log_nu, 5, 4]
        value = marginal.evaluate(np.linalg.solve(marginal.to_coefficients, coefficients))[0]
        assert value < 0  # the maximum is about -59


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The standard deviation")
def test_a_factor_with_no_effect_gains_nothing_from_an_error_of_propagation():
    """Many of these groups are wholly on a bound, where its value is about 1 too high."""
    rng, row = np.random.default_rng(0), np.arange(600)
    rows = pd.DataFrame({"id": row // 10, "x": rng.normal(size=600), "half": 0})
    eta = -1.5 + 0.5 * rows["x"] + rng.normal(0, 3, 60)[rows["id"]]
    rows["y"] = reference.draw(rng, special.expit(eta.to_numpy()), 100, 0.3, 600)
    rows = pd.concat([rows, rows.assign(id=rows["id"] + 60, half=1)])  # so the halves are alike
    small, large = (
        fitted(f"y ~ x + (1|id){more}", rows, small_sample=False) for more in ("", " + (1|half)")
    )
    assert large.llf == pytest.approx(small.llf, abs=0.02)


@pytest.mark.filterwarnings("ignore:The standard deviation")
def test_a_factor_with_no_effect_changes_nothing():
    rows = study(2, 100, 4).assign(batch=np.arange(300) % 7)
    small, large = (fitted(f"y ~ x + (1|id){more}", rows) for more in ("", " + (1|batch)"))
    assert -0.01 < large.llf - small.llf < 2 and xbx.lr_test(small, large).pvalue > 0.02
    assert_allclose((large.params[:5] - small.params) / small.bse, 0, atol=0.5)


def test_a_fitted_persons_answer_is_over_the_law_of_their_effect():
    rows = study(3, 60, 2)
    fit = fitted("y ~ x + (1|id)", rows, small_sample=False)  # so all is at the one estimate
    intercept, slope, phi, nu, sd = fit.params
    logs = by_row(rows, [*fit.params, 0], np.zeros((1, 1)))[0].reshape(41, -1, 3).sum(axis=-1)
    shares = special.softmax(logs + LOG_WEIGHTS[:, None], axis=0).repeat(3, axis=1)
    eta = intercept + slope * rows["x"].to_numpy() + sd * NORMAL[:, None]
    law = xbx.stats.XBX(special.expit(eta), phi, nu)
    right = (shares * law.mass_lower()).sum(axis=0)
    assert_allclose(xbx.predictive(fit.model, fit).mass_lower().squeeze(), right, atol=0.02)
    table = xbx.predictions(fit.model, fit, data=rows[:9], target="mass_lower", draws=200)
    assert_allclose(table["estimate"], right[:9], atol=0.02)
    mean = xbx.predictions(fit.model, fit, average_by=True, include_group_specific=True)
    # The law is taken as normal, which here leaves an error of a fifth of the standard error.
    error = mean["estimate"].item() - (shares * law.mean()).sum(axis=0).mean()
    assert abs(error) < 0.25 * mean["se"].item()


@pytest.mark.parametrize(
    ("right", "term"),
    [
        ("(1 + visit|id)", "visit|id"),
        ("(1|row)", "1|row"),
        ("(1|id) + (1|twin)", "1|twin"),
        ("(1|id) + (0 + C(visit)||id)", r"C\(visit\)|id"),
    ],
)
def test_variances_that_the_design_cannot_tell_apart_are_refused(right, term):
    rows = study(0, 40, 2)[:100].assign(id=np.arange(100) // 2, visit=np.arange(100) % 2)
    rows = rows.assign(row=np.arange(100), twin=-rows["id"])
    with pytest.raises(ValueError, match=f"cannot tell.*'{term.replace('|', '.')}"):
        fitted(f"y ~ {right}", rows)


def test_a_spread_near_zero_has_the_interval_of_its_profile():
    """For a balanced normal design, the likelihood has a closed form in two sums of squares."""
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(20), 5)
    noise, centres = rng.normal(size=(20, 5)), rng.normal(size=20)
    noise -= noise.mean(axis=1, keepdims=True)
    centres *= np.sqrt(1.01 * np.sum(noise**2) / 80 / 5) / centres.std()
    rows = pd.DataFrame({"y": noise.ravel() + centres[ids], "id": ids})
    fit = xbx.fit_ml(bmb.Model("y ~ (1|id)", rows), small_sample=False)
    sd, sigma = np.meshgrid(np.linspace(0, 1, 401), np.linspace(0.5, 1.5, 401))
    total = sigma**2 + 5 * sd**2
    deviance = 80 * np.log(sigma**2) + np.sum(noise**2) / sigma**2
    deviance += 20 * np.log(total) + 100 * centres.var() / total
    upper = sd[deviance < deviance.min() + 3.84].max()
    assert fit.bse["1|id_sigma"] > 5 * fit.params["1|id_sigma"]
    assert_allclose(fit.conf_int().loc["1|id_sigma"], [0, upper], 0.02)
