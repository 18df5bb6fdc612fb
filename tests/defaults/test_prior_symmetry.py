"""The default priors owe nothing to names, order, origin or units."""

import itertools

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_xbx.adapter.backend import graph_of
from pymc_xbx.adapter.recipe import Recipe

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "y": RNG.uniform(-0.1, 1.1, 80).clip(0, 1),
        "a": RNG.choice(["control", "high", "low"], 80, p=[0.2, 0.5, 0.3]),
        "b": RNG.choice(["k", "l", "m"], 80),
        "x": RNG.normal(size=80),
        "z": RNG.normal(size=80),
        "n": RNG.integers(0, 4, 80),
    }
)
MOVED = (
    ROWS.replace({"control": "untreated", "k": "q"}).eval("x = 2010 + 3 * x").eval("z = -z / 1e4")
)


def prior_of_rows(formula, rows, **options):
    """The mean and covariance of the rows' linear predictors, from the graph's free variables."""
    graph = graph_of(bmb.Model(formula, rows, family="xbx", **options))
    coefficients = graph.coefficients["mu"]
    (columns, mean), covariance = coefficients.columns(graph.design.rows), 0
    for term, x in zip(coefficients.regression.coefficients, columns.values(), strict=True):
        prior = graph.priors.plain[term.label].arguments
        mean = mean + (x * prior["mu"]).sum(axis=1)
        covariance = covariance + (x * prior["sigma"] ** 2) @ x.T
    return mean, covariance


@pytest.mark.parametrize(
    ("right", "other"),
    [
        ("a + b + x", "x + b + a"),
        ("a * b * x", "x * C(b, Sum) * a"),
        ("a / b + z", "z + a / b"),
        ("a:b", "b * a"),
        ("x + I(x**2) + z", "poly(x, 2) + z"),
        ("x * z + a", "a + z * x"),
        ("0 + a + b + x", "0 + a + x + b"),
        ("0 + a + a:x", "0 + a + a:x"),
    ],
)
def test_the_prior_of_the_rows_is_the_same_however_they_are_coded(right, other):
    first, second = prior_of_rows(f"y ~ {right}", ROWS), prior_of_rows(f"y ~ {other}", MOVED)
    assert_allclose(first[0], second[0], atol=1e-8)
    assert_allclose(first[1], second[1], atol=1e-6)


def test_so_it_is_with_an_empty_cell():
    kept = (ROWS["a"] != "control") | (ROWS["b"] != "l")
    first, second = (prior_of_rows("y ~ a * b", rows[kept])[1] for rows in (ROWS, MOVED))
    assert_allclose(first, second, atol=1e-8)


def test_counts_give_the_prior_of_their_rows():
    places = np.repeat(np.arange(80), ROWS["n"])
    counted = prior_of_rows("weighted(y, n) ~ a * x + z + offset(z)", ROWS)
    expanded = prior_of_rows("y ~ a * x + z + offset(z)", ROWS.iloc[places])
    assert_allclose(counted[0][places], expanded[0], atol=1e-10)
    assert_allclose(counted[1][np.ix_(places, places)], expanded[1], atol=1e-8)


def test_draws_have_the_printed_priors_and_treat_all_pairs_alike():
    model = bmb.Model("y ~ a", ROWS[:78].assign(a=["p", "q", "r"] * 26), family="xbx")
    model.build()
    draws = pm.draw(model.backend.model["a"], 4000, random_seed=1, mode="FAST_COMPILE")
    levels = np.c_[np.zeros(4000), draws].T
    spreads = [np.std(first - second) for first, second in itertools.combinations(levels, 2)]
    assert_allclose(spreads, 1.5 * np.sqrt(6), rtol=0.04)
    assert "a ~ Normal(mu: [0. 0.], sigma: [3.6742 3.6742])" in str(model)
    assert "Jointly normal" in str(model)


def test_a_prior_of_the_users_is_that_of_the_coefficients_and_survives_a_refit():
    model = bmb.Model("y ~ a * x", ROWS, family="xbx")
    model.set_priors({"a": bmb.Prior("Normal", mu=3, sigma=0.5)})
    for each in (model, Recipe.of(model).model(ROWS[:60])):
        graph = graph_of(each).model
        assert {x.name for x in graph.free_RVs} >= {"a", "x_offset", "a:x_offset"}
        density = pm.logp(graph["a"], np.array([1.0, 2.0])).eval(mode="FAST_COMPILE")
        assert_allclose(density, stats.norm(3, 0.5).logpdf([1, 2]))


@pytest.mark.parametrize("term", ["hsgp(x, m=8, c=1.5)", "hsgp(x, m=8, c=1.5, scale=True)"])
def test_a_gaussian_process_has_the_same_prior_in_any_units(term):
    curves = []
    for rows in (ROWS, ROWS.eval("x = 1e4 + 365 * x")):
        graph = graph_of(bmb.Model(f"y ~ {term}", rows, family="xbx")).model
        curves.append(pm.draw(graph[term], 200, random_seed=1, mode="FAST_COMPILE"))
    assert_allclose(*curves, atol=1e-6)
    assert 0.2 < np.median(curves[0].std(axis=1)) < 1
