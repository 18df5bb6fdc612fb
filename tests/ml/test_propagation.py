"""Levels with few rows that quadrature cannot take, against integrals over plain grids."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, sparse, special, stats
from scipy.sparse import csgraph

import pymc_xbx as xbx
from tests import reference
from tests.ml.exact import assert_is_at_maximum

SLOW = pytest.mark.slow
NORMAL = np.linspace(-5, 5, 61)
WEIGHTS = special.softmax(-(NORMAL**2) / 2)


def likelihoods(rows, params, shifts):
    intercept, slope, phi, nu = params[:4]
    eta = intercept + slope * rows["x"].to_numpy() + shifts[..., None]
    return np.exp(xbx.stats.XBX(special.expit(eta), phi, nu).logpdf(rows["y"].to_numpy()))


def with_response(rng, rows, shifts):
    x = rng.normal(size=len(rows))
    y = reference.draw(rng, special.expit(-1 + 0.5 * x + shifts), 8, 0.2, len(rows))
    return rows.assign(x=x, y=y)


def series(rows_a_time):
    rng, times = np.random.default_rng(0), np.arange(400) // rows_a_time
    path = signal.lfilter([0.8], [1, -0.7], rng.normal(size=400))
    return with_response(rng, pd.DataFrame({"t": times}), path[times])


def of_series(rows, params):
    """By filtering, as for a hidden Markov chain."""
    (sigma, rho), state, total = params[4:], WEIGHTS, 0
    moves = special.softmax(-((NORMAL - rho * NORMAL[:, None]) ** 2) / (2 - 2 * rho**2), axis=1)
    by_row = pd.DataFrame(likelihoods(rows, params, sigma * NORMAL).T)
    for row in by_row.groupby(rows["t"]).prod().to_numpy():
        total += np.log(state @ row)
        state = state * row @ moves / (state @ row)
    return total


def rings():
    """Each of 200 raters sees two items, and each item is seen by two. They form rings of ten."""
    rng, row = np.random.default_rng(1), np.arange(400)
    rows = pd.DataFrame({"rater": row // 2, "item": (row + 1) % 20 // 2 + row // 20 * 10})
    return with_response(rng, rows, sum(rng.normal(size=200)[rows[x]] for x in rows))


def around_rings(matrices):
    """Each row is a matrix over its two effects, and a ring is the trace of their product."""
    weights = WEIGHTS[::2] / WEIGHTS[::2].sum()
    steps = (matrices[::2].mT * weights) @ (matrices[1::2] * weights)
    return sum(np.log(np.trace(np.linalg.multi_dot(x))) for x in np.split(steps, 20))


def of_rings(rows, params):
    shifts = params[4] * NORMAL[::2, None] + params[5] * NORMAL[::2]
    return around_rings(np.moveaxis(likelihoods(rows, params, shifts), -1, 0))


AREAS = np.arange(300)
# A ladder: two rows of areas, in which each borders on the next and on the one opposite.
BORDERS = np.vstack([AREAS.reshape(-1, 2), np.column_stack([AREAS[:-2], AREAS[2:]])])
LINKED = sparse.coo_array((np.ones(len(BORDERS)), BORDERS.T), (300, 300)).toarray()
LAPLACIAN = csgraph.laplacian(LINKED + LINKED.T)


def ladder():
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(np.linalg.inv(0.7 * LAPLACIAN + 0.3 * np.eye(300)))
    areas = AREAS.repeat(2)
    return with_response(rng, pd.DataFrame({"area": areas}), (root @ rng.normal(size=300))[areas])


def of_ladder(rows, params):
    """By filtering along it, with a grid over the two effects of each rung."""
    (sigma, rho), step = params[4:], NORMAL[1] - NORMAL[0]
    border = np.exp(-rho * (NORMAL - NORMAL[:, None]) ** 2 / 2)
    by_area = likelihoods(rows, params, sigma * NORMAL).T.reshape(300, 2, -1).prod(axis=1)
    by_area *= np.exp(-(1 - rho) * NORMAL**2 / 2) * step / np.sqrt(2 * np.pi)
    total, state = np.linalg.slogdet(rho * LAPLACIAN + (1 - rho) * np.eye(300))[1] / 2, 1
    for first, second in by_area.reshape(150, 2, -1):
        joint = state * np.outer(first, second) * border
        total, state = total + np.log(joint.sum()), border @ (joint / joint.sum()) @ border
    return total


def four_effects():
    rng, ids = np.random.default_rng(0), np.arange(600) // 6
    columns = np.column_stack([np.ones(600), rng.normal(size=(600, 3))])
    rows = pd.DataFrame(columns, columns=["one", "a", "b", "c"]).assign(id=ids)
    return with_response(rng, rows, np.sum(rng.normal(0, 0.5, (100, 4))[ids] * columns, axis=1))


def of_four_effects(rows, params):
    """By quasi-random draws from the prior. Each row's likelihood is read off a fine grid."""
    scores = special.ndtri(stats.qmc.Sobol(4, seed=0).random_base2(14))
    shifts = rows[["one", "a", "b", "c"]].to_numpy() * params[4:] @ scores.T
    grid = np.linspace(-12, 12, 1201)
    pairs = zip(shifts, likelihoods(rows, params, grid).T, strict=True)
    by_row = np.array([np.interp(x, grid, values) for x, values in pairs])
    return np.log(by_row.reshape(100, 6, -1).prod(axis=1).mean(axis=1)).sum()


@pytest.mark.parametrize(
    ("terms", "rows", "exact", "error_of_value"),
    [
        ("ar1(t)", series(1), of_series, 0.02),
        ("ar1(t)", series(10), of_series, 0.02),
        ("(1|rater) + (1|item)", rings(), of_rings, 0.02),
        ("car(area, borders)", ladder(), of_ladder, 0.02),  # Laplace's value is 4 too low
        pytest.param("(1 + a + b + c||id)", four_effects(), of_four_effects, 0.1, marks=SLOW),
    ],
    ids=["one row for each time", "ten rows", "crossed pairs", "a map", "four effects"],
)
def test_the_default_is_near_the_exact_maximum(terms, rows, exact, error_of_value):
    names = {"borders": pd.DataFrame(BORDERS)}
    model = bmb.Model(f"y ~ x + {terms}", rows, family="xbx", extra_namespace=names)
    fit = xbx.fit_ml(model, small_sample=False)
    assert "expectation propagation" in str(fit.summary())
    assert_is_at_maximum(fit, lambda params: exact(rows, params), error_of_value)


def funnel(seed, spread):
    """The raters move the mean, and the items the precision."""
    rng, rows = np.random.default_rng(seed), rings()
    mu = special.expit(-0.5 + rng.normal(size=200)[rows["rater"]])
    phi = 20 * np.exp(rng.normal(0, spread, 200)[rows["item"]])
    rows["y"] = reference.draw(rng, mu, phi, 0.1, 400)
    return bmb.Model(bmb.Formula("y ~ (1|rater)", "phi ~ (1|item)"), rows, family="xbx")


def of_funnel(rows, params):
    intercept, log_phi, nu, of_raters, of_items = params
    mu = special.expit(intercept + of_raters * NORMAL[::2, None])
    law = xbx.stats.XBX(mu, np.exp(log_phi + of_items * NORMAL[::2]), nu)
    return around_rings(law.pdf(rows["y"].to_numpy()[:, None, None]))


@SLOW
def test_propagation_is_not_taken_where_it_overstates_the_likelihood():
    """Its maximum is 0.7 standard errors from the exact one."""
    fit = xbx.fit_ml(model := funnel(0, 1.0), small_sample=False)
    assert_is_at_maximum(fit, lambda params: of_funnel(model.data, params), 0.05, 0.1)


@SLOW
def test_an_error_that_no_rule_mends_is_reported():
    with pytest.warns(xbx.ConvergenceWarning, match="may be off by") as caught:
        fit = xbx.fit_ml(model := funnel(3, 1.3), small_sample=False)
    stated = float(str(caught[0].message).split("off by ")[1].split(". ")[0])
    assert 0.05 < abs(of_funnel(model.data, fit.params) - fit.llf) < stated


@SLOW
def test_small_crossed_groups_have_a_maximum_where_laplaces_approximation_has_none():
    rng, row = np.random.default_rng(1), np.arange(600)
    rows = pd.DataFrame({"rater": row // 3, "item": rng.permutation(600) // 3})
    rows = with_response(rng, rows, sum(rng.normal(0, 1.5, 200)[rows[x]] for x in rows))
    model = bmb.Model("y ~ x + (1|rater) + (1|item)", rows, family="xbx")
    with pytest.warns(xbx.ConvergenceWarning):
        assert xbx.fit_ml(model, nodes=1, small_sample=False).params["phi"] > 1000
    fit = xbx.fit_ml(model, small_sample=False)
    assert fit.converged
    assert_allclose((fit.params - [-1, 0.5, 8, 0.2, 1.5, 1.5]) / fit.bse, 0, atol=3)


@SLOW
@pytest.mark.parametrize("seed", [6, 13])
def test_crossed_groups_with_little_scatter_and_most_rows_on_a_bound_have_a_maximum(seed):
    """Laplace's value is far too high there, and quadrature with few nodes stalls or fails."""
    rng, row = np.random.default_rng(seed), np.arange(300)
    rows = pd.DataFrame({"rater": row // 3, "item": rng.permutation(300) // 20})
    eta = sum(rng.normal(0, 2, 100)[rows[x]] for x in rows)
    rows["y"] = reference.draw(rng, special.expit(eta), 100, 0.4, 300)
    fit = xbx.fit_ml(bmb.Model("y ~ (1|rater) + (1|item)", rows, family="xbx"), small_sample=False)
    assert fit.converged
    assert_allclose((fit.params - [0, 100, 0.4, 2, 2]) / fit.bse, 0, atol=3)


@SLOW
def test_a_law_with_no_scatter_of_its_own_falls_back_and_says_so():
    """The series alone makes the response, so a censored row's likelihood is a step."""
    path = signal.lfilter([0.8], [1, -0.3], np.random.default_rng(1).normal(size=100))
    rows = pd.DataFrame({"t": np.arange(100), "y": np.clip(0.1 + 0.3 * path, 0, 1)})
    with pytest.warns(xbx.ConvergenceWarning, match="did not settle: by Laplace"):
        fit = xbx.fit_ml(bmb.Model("y ~ ar1(t)", rows, family="tobit"))
    assert fit.params["Intercept"] == pytest.approx(0.1, abs=0.08)
