"""Tails, truncation and censoring where a limit has a mass of its own."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_xbx as xbx

pytestmark = pytest.mark.usefixtures("interpreted")
SCORES = np.arange(11.0)
HEAPED = {"bounds": (0, 10), "step": 1, "heaps": {5: 1.0}, "spike": {3: 0.2}}


def probabilities(law, values=SCORES):
    return np.exp(pm.logp(law, values).eval())


def test_the_tails_of_a_recorded_law():
    law = xbx.XBX.dist(0.4, 5, 0.3, **HEAPED)
    masses, points = probabilities(law), np.arange(-1.5, 12, 0.5)
    above = np.array([masses[x < SCORES].sum() for x in points])
    assert_allclose(np.exp(pm.logccdf(law, points).eval()), above, 1e-9)
    assert_allclose(np.exp(logcdf := pm.logcdf(law, points).eval()), 1 - above, atol=1e-9)
    assert logcdf.max() <= 0


@pytest.mark.parametrize(("lower", "upper"), [(2, 8), (0, 10), (1.5, 7.2), (None, 5), (5, None)])
def test_limits_of_a_recorded_law(lower, upper):
    law = xbx.XBX.dist(0.4, 5, 0.3, **HEAPED)
    masses, clipped = probabilities(law), SCORES.clip(lower, upper)
    kept = masses * (clipped == SCORES)
    truncated = pm.Truncated.dist(law, lower, upper, shape=11)
    assert_allclose(probabilities(truncated), kept / kept.sum(), 1e-8)
    values, index = np.unique(clipped, return_inverse=True)
    censored = pm.Censored.dist(law, lower, upper)
    assert_allclose(probabilities(censored, values), np.bincount(index, masses), 1e-8)


def test_limits_on_the_bounds_keep_their_masses():
    law, plain = xbx.XBX.dist(0.4, 5, 0.3), xbx.stats.XBX(0.4, 5, 0.3)
    y = np.array([0, 0.3, 1])
    assert_allclose(probabilities(pm.Censored.dist(law, 0, 1), y), plain.pdf(y))
    truncated = pm.Truncated.dist(law, 0, 0.5)
    assert_allclose(probabilities(truncated, y[:2]), plain.pdf(y[:2]) / plain.cdf(0.5))
    draws = pm.draw(pm.Truncated.dist(law, 0, 0.5, shape=500), random_seed=1)
    assert np.mean(draws == 0) == pytest.approx(plain.pdf(0) / plain.cdf(0.5), abs=0.06)


@pytest.mark.parametrize("limited", [pm.Censored, pm.Truncated])
@pytest.mark.parametrize(
    ("options", "upper"), [(HEAPED, 8), (HEAPED, 10), ({"bounds": (0, 10)}, 10)]
)
def test_gradients(limited, options, upper):
    mu = pt.dscalar("mu")
    law = limited.dist(xbx.XBX.dist(mu, 5, 0.3, **options), 0, upper)
    logp = pm.logp(law, np.array([0.0, 4, upper])).sum()
    function = pytensor.function([mu], [logp, pt.grad(logp, mu)])
    slope = (function(0.4 + 1e-5)[0] - function(0.4 - 1e-5)[0]) / 2e-5
    assert function(0.4)[1] == pytest.approx(slope, 1e-5)
