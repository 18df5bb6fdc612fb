import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.logprob.utils import ParameterValueError
from scipy import special, stats

import pymc_xbx as xbx

pytestmark = pytest.mark.usefixtures("interpreted")
CASES = {"HurdleBeta": [0.3, 4.0, 0.2, 0.5], "OrderedBeta": [0.3, 4.0, -1.5, 2.0]}
Y, Q = np.array([0.9, 1, 1.5, 4, 6.99, 7, 7.1]), np.array([0, 0.05, 0.5, 0.6, 0.99, 1])


def expected(name, mu, phi, a, b):
    """The density, both tails and the quantiles on [1, 7], from the definitions."""
    if name == "HurdleBeta":
        lower, upper = a / (1 + a + b), b / (1 + a + b)
    else:
        eta = special.logit(mu)
        lower, upper = 1 - special.expit(eta - a), special.expit(eta - a - b)
    beta, inside = stats.beta(mu * phi, (1 - mu) * phi, 1, 6), 1 - lower - upper
    pdf = np.select([Y == 1, Y == 7], [lower, upper], inside * beta.pdf(Y))
    cdf = lower * (Y >= 1) + inside * beta.cdf(Y) + upper * (Y >= 7)
    return pdf, cdf, 1 - cdf, beta.ppf(np.clip((Q - lower) / inside, 0, 1))


@pytest.mark.parametrize("name", CASES)
def test_both_forms_against_the_definition(name):
    law = getattr(xbx.stats, name)(*CASES[name], bounds=(1, 7))
    dist = getattr(xbx, name).dist(*CASES[name], bounds=(1, 7))
    graphs = [*(pt.exp(f(dist, Y)) for f in (pm.logp, pm.logcdf, pm.logccdf)), pm.icdf(dist, Q)]
    right = np.hstack(expected(name, *CASES[name]))
    assert_allclose(np.hstack([law.pdf(Y), law.cdf(Y), law.sf(Y), law.ppf(Q)]), right, atol=1e-9)
    assert_allclose(np.hstack(pm.compile([], graphs)()), right, atol=1e-9)
    draws = pm.draw(getattr(xbx, name).dist(*CASES[name], bounds=(1, 7), size=10**5), random_seed=1)
    assert_allclose(np.mean(draws[:, None] <= Y, axis=0), right[7:14], atol=0.006)


@pytest.mark.filterwarnings("ignore:Skipping Check.*JAX")
@pytest.mark.parametrize(("name", "mode"), [("HurdleBeta", None), ("OrderedBeta", "JAX")])
def test_gradients(name, mode):
    x, at = pt.dvector(), np.array(CASES[name])
    dist = getattr(xbx, name).dist(*(x[k] for k in range(4)), bounds=(1, 7))
    total = pm.logp(dist, Y[1:6]).sum() + pm.logcdf(dist, Y[1:6]).sum()

    def right(p):
        return np.log(np.array(expected(name, *p)[:2])[:, 1:6]).sum()

    slopes = [(right(at + h) - right(at - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert_allclose(pm.compile([x], pt.grad(total, x), mode=mode)(at), slopes, rtol=1e-6)


def test_the_interior_is_exact_where_its_probability_is_tiny():
    """By hand: the logistic density at 40 is exp(-40)."""
    got = xbx.stats.OrderedBeta(0.5, 2, [-40, 40], 1e-9).logpdf(0.5)
    assert_allclose(got, -40 + np.log(1e-9), rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_only_the_masses_put_draws_on_a_bound(name):
    params = [0.5, 0.02, *CASES[name][2:]]
    law = getattr(xbx.stats, name)(*params, bounds=(1, 7))
    dist = getattr(xbx, name).dist(*params, bounds=(1, 7), size=10**5)
    for y in (law.rvs(10**5, 1), pm.draw(dist, random_seed=1)):
        assert_allclose([np.mean(y == 1), np.mean(y == 7)], law.pdf([1, 7]), atol=0.006)


def test_a_step_and_bad_parameters():
    law = xbx.stats.OrderedBeta(*CASES["OrderedBeta"], bounds=(0, 4))
    dist = xbx.OrderedBeta.dist(*CASES["OrderedBeta"], bounds=(0, 4), step=1)
    got = pt.exp(pm.logp(dist, np.arange(5.0))).eval()
    assert_allclose(got, np.diff(law.cdf(np.arange(6) - 0.5)), rtol=1e-7)
    with pytest.raises(ParameterValueError, match="cut_width > 0"):
        pm.logp(xbx.OrderedBeta.dist(0.5, 2, 0, 0), 0.0).eval()
    with pytest.raises(ValueError, match="'cut_width' must be positive"):
        xbx.stats.OrderedBeta(0.5, 2, 0, -1)
