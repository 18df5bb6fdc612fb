"""Rows that share a curve get what the definition gives each of them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx.numerics.kernels import Scores, values_on_curves
from tests import reference
from tests.numerics import curve_cases


def both(of_cells, *inputs, order=None):
    return (Scores(of_cells, order, has_curves=x).with_gradient(*inputs) for x in (True, False))


def assert_close(got, right, *params):
    assert_allclose(got[0], right[0], atol=5e-8, rtol=1e-9)
    for slope, expected, x in zip(got[1:], right[1:], params, strict=True):
        assert_allclose(slope * x, expected * x, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(("of_cells", "count"), [(False, 150), (True, 8)])
@pytest.mark.parametrize("region", ["usual", "wide"])
def test_against_the_definition(region, of_cells, count):
    rng = np.random.default_rng(1)
    value, gradient, share = np.transpose(
        [curve_cases.errors(rng, region, of_cells) for _ in range(count)]
    )
    assert value.max() < (1e-6 if of_cells and region == "wide" else 1e-7)
    assert gradient.max() < 1e-5
    assert share.mean() > 0.5


def survey(size, seed=0):
    """Eleven answers, three levels of phi, and one row in ten with values of its own."""
    rng = np.random.default_rng(seed)
    mu, phi = special.expit(rng.normal(0.3, 1, size)), rng.choice([3.0, 9.0, 40.0], size)
    y = reference.draw(rng, mu, phi, 0.1)
    return np.where(rng.random(size) < 0.1, y, y.round(1)), mu, phi


@pytest.mark.parametrize("order", [None, 1, 20])
@pytest.mark.parametrize("of_cells", [False, True])
def test_sets_among_other_rows(of_cells, order):
    y, mu, phi = survey(70_001 if order is None else 5003)  # that is two blocks
    ends = (y - 0.05, y + 0.05) if of_cells else (y, 0.0)
    got, right = both(of_cells, *ends, mu, phi, 0.1, order=order)
    assert_close(got, right, mu, phi, 0.1)
    assert np.mean(np.abs(got[1] - right[1]) > 1e-14 * np.abs(right[1])) > 0.5


@pytest.mark.parametrize("of_cells", [False, True])
@pytest.mark.parametrize("first", [0.5, 1e-9])
def test_rows_that_stand_in_their_sets(of_cells, first):
    y, mu, _ = survey(70_001)
    y, mu = np.sort(np.r_[y[:20], y[20:].round(1)]), np.r_[first, mu[1:] ** 3]
    ends = (y - 0.05, y + 0.05) if of_cells else (y, 0.0)
    assert_close(*both(of_cells, *ends, mu.clip(first / 1e3), 40.0, 0.1), mu, 40.0, 0.1)


def test_many_sets_that_compete_for_buckets():
    rng = np.random.default_rng(3)
    y, mu = rng.integers(1, 1200, 60_000) / 1200, rng.uniform(0.4, 0.5, 60_000)
    assert_close(*both(False, y, 0.0, mu, 8.0, 0.1), mu, 8.0, 0.1)


def test_a_few_values_of_mu_are_computed_as_they_are():
    rng = np.random.default_rng(4)
    y, mu = rng.integers(1, 10, 3000) / 10, rng.choice([0.02, 0.3, 0.5, 0.97], 3000)
    assert_allclose(*both(False, y, 0.0, mu, 8.0, 0.1), rtol=1e-11)


@pytest.mark.parametrize("of_cells", [False, True])
@pytest.mark.parametrize(
    ("phi", "nu", "spread"),
    [(1e5, 0.1, 1), (1e30, 1e-9, 1), (1e-8, 50, 3), (8, 0.1, 30), (8, 0, 1), (-1, 0.1, 1)],
)
def test_wild_points_of_a_warm_up(phi, nu, spread, of_cells):
    rng = np.random.default_rng(5)
    y, mu = rng.choice([0, 0.3, 1, 1.2], 2000), special.expit(spread * rng.normal(size=2000))
    mu[:4] = 0, 1, np.nan, -1
    ends = (y - 0.05, y + 0.05) if of_cells else (y, 0.0)
    got, right = both(of_cells, *ends, mu, phi, nu)
    assert not np.isnan(got).any()
    assert_close(got[:, 4:], right[:, 4:], mu[4:], phi, nu)
    assert_array_equal(got[:, :4], right[:, :4])


def test_the_gradient_is_that_of_the_value():
    """Between the outermost rows, which fix the nodes, the value is one polynomial."""
    logits = np.linspace(-3, 3, 4001)
    mu = special.expit(logits)
    value, slope, *_ = Scores(False).with_gradient(0.1, 0.0, mu, 9.0, 0.3)
    by_logit, step = slope * mu * (1 - mu), logits[1] - logits[0]
    simpson = step / 3 * (by_logit[:-2] + 4 * by_logit[1:-1] + by_logit[2:])
    assert_allclose(value[2:] - value[:-2], simpson, atol=1e-13, rtol=0)


def test_a_summary_of_a_row_does_not_depend_on_the_other_rows():
    mu = special.expit(np.linspace(-2, 2, 1000))
    law, alone = xbx.stats.XBX(mu, 9.0, 0.3), xbx.stats.XBX(mu[:8], 9.0, 0.3)
    assert_array_equal(law.logpdf(0.4)[:8], alone.logpdf(0.4))
    with values_on_curves():
        assert 0 < np.abs(law.logpdf(0.4)[:8] - alone.logpdf(0.4)).max() < 2e-8


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_the_graph_of_data(mode):
    y, mu, _ = survey(4000)
    y, variables = y.clip(0.01, 0.99), [pt.dvector(), pt.dscalar()]
    logp = pm.logp(xbx.XBX.dist(*variables, 0.0), y)
    function = pm.compile(variables, [logp, *pt.grad(logp.sum(), variables)], mode=mode)
    value, in_mu, in_phi = function(mu, 7.0)
    a, b = 7 * mu, 7 * (1 - mu)
    left, right = np.log(y) - special.digamma(a), np.log1p(-y) - special.digamma(b)
    assert_allclose(value, stats.beta.logpdf(y, a, b), atol=2e-8, rtol=0)
    assert_allclose(in_mu, 7 * (left - right), atol=1e-6)
    assert_allclose(in_phi, np.sum(mu * left + (1 - mu) * right + special.digamma(7)), atol=1e-6)


@pytest.mark.parametrize("components", [2, 3])
@pytest.mark.parametrize("of_cells", [False, True])
def test_mixtures_on_curves(of_cells, components):
    y, mu, phi = survey(6001)
    ends = (y - 0.005, y + 0.005) if of_cells else (y, 0.0)
    laws = [(1.0, mu, phi), (0.5, mu**0.3, 150.0), (2.0, mu**2, 20.0)][:components]
    got = Scores(of_cells, components=components).with_gradient(*ends, 0.1, *sum(laws, ()))
    each = [list(both(of_cells, *ends, *law[1:], 0.1))[1] for law in laws]
    logs = np.array([x[0] + np.log(law[0]) for x, law in zip(each, laws, strict=True)])
    shares = special.softmax(logs, axis=0)
    right = [
        special.logsumexp(logs, axis=0),
        sum(w * x[3] for w, x in zip(shares, each, strict=True)),
    ]
    for share, law, x in zip(shares, laws, each, strict=True):
        right += [share / law[0], share * x[1], share * x[2]]
    assert_close(got, right, 0.1, *sum(laws, ()))
