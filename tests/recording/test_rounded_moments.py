"""The tables of a rounded law's mean and variance, against sums over SciPy's tails."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx.numerics.tiles import Tiles
from pymc_xbx.stats import rivals, rounded
from pymc_xbx.stats.components import Components
from pymc_xbx.stats.recorded import Recorded
from pymc_xbx.stats.recording import Steps
from tests import reference

SIZE = 600


def moments(tails, steps):
    """From the chance of exceeding each edge between two steps."""
    shares, values = -np.diff(np.r_[1, tails, 0]), np.arange(steps + 1) / steps
    return shares @ values, shares @ (values - shares @ values) ** 2


def parameters(jitter):
    """With no jitter they lie on one line, and otherwise in a few tiles."""
    z = np.random.default_rng(1).normal(size=(3, SIZE))
    return special.expit(2 * z[0]), 7 * np.exp(jitter * z[1]), 0.1 * np.exp(jitter * z[2])


@pytest.mark.parametrize("jitter", [0, 0.1])
@pytest.mark.parametrize("steps", [10, 60])
@pytest.mark.parametrize("family", ["xbx", "xb", "beta", "tobit"])
def test_tables_against_the_definition(family, steps, jitter):
    (mu, phi, nu), edges = parameters(jitter), (np.arange(steps) + 0.5) / steps
    a, b, u = mu * phi, (1 - mu) * phi, nu * (family != "beta")
    law, tails = (
        xbx.stats.XB(mu, phi, u),
        lambda i: stats.beta.sf((edges + u[i]) / (1 + 2 * u[i]), a[i], b[i]),
    )
    if family == "xbx":
        law, tails = (
            xbx.stats.XBX(mu, phi, nu),
            lambda i: np.exp([reference.log_tail(y, mu[i], phi[i], nu[i], True) for y in edges]),
        )
    if family == "tobit":
        law, tails = (
            rivals.Tobit(2 * mu - 0.5, 2 / phi),
            lambda i: stats.norm.sf(edges, 2 * mu[i] - 0.5, 2 / phi[i]),
        )
    recorded = Recorded(law, Steps((0.0, 1.0), 1 / steps))
    got = np.array([recorded.mean(), recorded.var()])
    with rounded.without_tables():
        summed = np.array([recorded.mean(), recorded.var()])
    assert_allclose(got, summed, rtol=1e-6)
    assert np.mean(got != summed) > 0.7
    for i in (mu.argmin(), mu.argmax(), 0):
        assert_allclose(got[:, i], moments(tails(i), steps), rtol=1e-6)


@pytest.mark.parametrize("kind", ["mixture", "hurdle", "ordered"])
def test_laws_of_several_parts_with_heaps(kind):
    mu, phi, nu = parameters(0)
    law = {
        "mixture": Components(xbx.stats.XBX(mu, phi, nu), 1.5, 30.0, 0.7),
        "hurdle": xbx.stats.HurdleBeta(mu, phi, 0.2, 0.1),
        "ordered": xbx.stats.OrderedBeta(mu, phi, -2.0, 5.0),
    }[kind]
    recorded = Recorded(law, Steps((0.0, 1.0), 0.05, (0.25,), 0.5), 0.8, 0.1)
    values = np.arange(21)[:, None] / 20
    shares = recorded.pdf(values)
    mean = (shares * values).sum(axis=0)
    assert_allclose(recorded.mean(), mean, rtol=1e-6)
    assert_allclose(recorded.var(), (shares * (values - mean) ** 2).sum(axis=0), rtol=1e-6)


def test_a_law_narrower_than_a_step_is_summed():
    """Its mean is a staircase in mu, which no tile follows."""
    mu = np.linspace(0.06, 0.44, SIZE)
    law = Recorded(xbx.stats.XB(mu, 2500.0, 0.0), Steps((0.0, 1.0), 0.1))
    tails = stats.beta.sf(np.arange(0.05, 1, 0.1)[:, None], 2500 * mu, 2500 * (1 - mu))
    assert_allclose(law.mean(), tails.mean(axis=0), rtol=1e-9)


def test_what_a_table_has_kept_changes_no_result():
    def function(x, y, z):
        return np.sin(x) * np.exp(y / 9) + np.where(x > 2, np.abs(z - 0.4), z)

    points = np.random.default_rng(2).uniform([-0.5, 0, 0], [3, 2, 1], (3000, 3)).T
    fresh, used = (Tiles(function, (3, 2, 2)) for _ in range(2))
    used(*points[:, ::2])
    got = fresh(*points)
    assert_array_equal(got, used(*points))
    assert_array_equal(np.isnan(got), (points[0] < 0) | (points[0] > 2))
    assert np.nanmax(np.abs(got - function(*points))) < 1e-9
