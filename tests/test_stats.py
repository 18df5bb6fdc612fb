import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from pymc_xbx.stats import XB, XBX, HurdleBeta, OrderedBeta, rivals
from pymc_xbx.stats.components import Components
from tests import reference

# A tanh-sinh rule on (0, 1), to integrate distribution functions that share no code with the laws.
_T = np.arange(-3, 3.001, 2.0**-7)
NODES = special.expit(np.pi * np.sinh(_T))
WEIGHTS = 2.0**-7 * np.pi * np.cosh(_T) * NODES * (1 - NODES)


def reference_sf(kind, y, mu, phi, scale):
    if kind is XB:
        return special.betainc((1 - mu) * phi, mu * phi, (1 - y + scale) / (1 + 2 * scale))
    s = np.arange(-4, 4.5, 2.0**-5)
    x = np.exp(s - np.exp(-s))
    weights = 2.0**-5 * x * (1 + np.exp(-s)) * np.exp(-x)
    return reference_sf(XB, y[:, None], mu, phi, scale * x) @ weights


CORNERS = [(0.3, mu, phi, nu) for mu in (0.01, 0.99) for phi in (0.5, 200) for nu in (0.005, 2)]
POINTS = np.vstack([CORNERS, np.transpose(reference.usual_points(np.random.default_rng(5), 12))])
LAWS = [
    XBX(0.7, 3, 0.2),
    XBX(0.4, 9, 0.1, bounds=(-3, 7)),
    XBX(0.7, 3, 0.2, quadrature=20),
    XB(0.3, 4, 0.15, bounds=(0.1, 0.3)),
    rivals.Tobit(70, 35, bounds=(0, 100)),
    HurdleBeta(0.4, 6, 0.2, 0.5, bounds=(1, 7)),
    OrderedBeta(0.4, 6, -1.5, 2.5, bounds=(1, 7)),
    Components(XBX(0.2, 9, 0.1, bounds=(-3, 7)), 2.5, 200, 0.4),
    Components(XBX(0.1, 30, 0.2), 2, 60, 0.7, 1.5, 20, 2),
]


@pytest.mark.parametrize("kind", [XBX, XB])
def test_moments_and_crps_against_integrals_of_the_definition(kind):
    law = kind(*POINTS.T[1:])
    got = np.transpose([law.mean(), law.var(), law.std(), law.crps(POINTS[:, 0])])
    for (y, *params), values in zip(POINTS, got, strict=True):
        sf = reference_sf(kind, NODES, *params)
        # Measured from the bound with the mass, so that a tiny variance does not cancel.
        near = reference_sf(kind, NODES, min(params[0], 1 - params[0]), *params[1:])
        var = WEIGHTS @ (2 * NODES * near) - (WEIGHTS @ near) ** 2
        below = y * WEIGHTS @ (1 - reference_sf(kind, y * NODES, *params)) ** 2
        above = (1 - y) * WEIGHTS @ reference_sf(kind, y + (1 - y) * NODES, *params) ** 2
        assert_allclose(
            values, [WEIGHTS @ sf, var, np.sqrt(var), below + above], rtol=1e-6, atol=1e-15
        )


@pytest.mark.parametrize("kind", [XBX, XB])
@pytest.mark.parametrize("mu", [1e-9, 2e-16, 1e-60])
def test_moments_when_mu_has_all_but_vanished(kind, mu):
    sf, law = reference_sf(kind, NODES, mu, 6.0, 0.15), kind(mu, 6.0, 0.15)
    assert_allclose([law.mean(), law.var()], [WEIGHTS @ sf, WEIGHTS @ (2 * NODES * sf)], rtol=1e-6)
    assert law.crps(0.3) == pytest.approx(0.3)


def test_stated_values():
    law = XBX(0.8, 5, 0.3)
    got = law.mean(), law.mass_lower(), law.mass_upper()
    assert_allclose(got, [0.8690, 0.0022, 0.4499], atol=5e-5)


@pytest.mark.parametrize("law", LAWS)
def test_density_masses_and_moments_agree(law):
    def expect(f):
        inside = integrate.quad(lambda y: f(y) * law.pdf(y), *law.bounds, epsabs=1e-10)[0]
        return inside + f(law.bounds[0]) * law.mass_lower() + f(law.bounds[1]) * law.mass_upper()

    assert expect(lambda y: 1) == pytest.approx(1, abs=1e-7)
    assert expect(lambda y: y) == pytest.approx(law.mean(), rel=1e-7)
    assert expect(lambda y: (y - law.mean()) ** 2) == pytest.approx(law.var(), rel=1e-7)


@pytest.mark.parametrize("law", LAWS)
def test_draws_follow_the_cdf_and_the_crps(law):
    (lower, upper), size = law.bounds, 200_000
    draws = law.rvs(size, random_state=1)
    assert (draws.min(), draws.max()) == law.bounds
    grid = np.linspace(lower, upper, 41)[:-1]
    assert_allclose(np.mean(draws[:, None] <= grid, axis=0), law.cdf(grid), atol=2 / np.sqrt(size))
    assert np.mean(draws == upper) == pytest.approx(law.mass_upper(), abs=2 / np.sqrt(size))
    for y in (lower, grid[9], upper + 1):
        score = np.abs(draws - y).mean() - np.abs(draws - np.roll(draws, 1)).mean() / 2
        assert law.crps(y) == pytest.approx(score, abs=0.003 * (upper - lower))


@pytest.mark.parametrize("law", LAWS)
def test_ends_and_quantiles(law):
    lower, upper = law.bounds
    assert_array_equal(law.cdf([lower - 1, upper, upper + 1]), [0, 1, 1])
    assert_array_equal(law.sf([lower - 1, upper, upper + 1]), [1, 0, 0])
    assert_array_equal(law.logpdf([lower - 1e-9, np.nextafter(upper, np.inf)]), -np.inf)
    assert np.isnan([law.pdf(np.nan), law.cdf(np.nan), law.ppf(np.nan), law.crps(np.nan)]).all()
    low, high = law.mass_lower(), 1 - law.mass_upper()
    assert_array_equal(law.ppf([0, 0.999 * low, high + 1e-9, 1]), [lower, lower, upper, upper])
    q = np.linspace(low, high, 30)[1:-1]
    assert_allclose(law.cdf(law.ppf(q)), q, atol=1e-8)
    assert_allclose(law.interval(0.5), law.ppf([0.25, 0.75]))
    assert law.median() == law.ppf(0.5)


@pytest.mark.parametrize("kind", [XBX, XB])
def test_quantiles_invert_the_tails(kind):
    y, *params = reference.usual_points(np.random.default_rng(6), 3000)
    law = kind(*params)
    q = law.cdf(y)
    inside = (y > 0) & (y < 1) & (law.pdf(y) > 1e-3)
    assert_allclose(law.ppf(q)[inside], y[inside], atol=1e-6)


def test_far_quantiles():
    expected = stats.beta(60, 40).ppf([1e-100, 1 - 1e-15])
    assert_allclose(XBX(0.6, 100, 0).ppf([1e-100, 1 - 1e-15]), expected, rtol=1e-8)


@pytest.mark.parametrize("kind", [XBX, XB])
def test_uncensored_moments(kind):
    rng = np.random.default_rng(2)
    u = rng.exponential(0.4, 10**6) if kind is XBX else 0.4
    draws = 10 * ((1 + 2 * u) * rng.beta(4, 1, 10**6) - u) + 5
    law = kind(0.8, 5, 0.4, bounds=(5, 15))
    assert law.uncensored_mean() == pytest.approx(draws.mean(), rel=2e-3)
    assert law.uncensored_var() == pytest.approx(draws.var(), rel=1e-2)


def test_broadcasting():
    mu, phi = np.array([[0.2], [0.7]]), np.array([1.0, 5.0, 30.0])
    law = XBX(mu, phi, 0.1)
    calls = {"mean": (), "var": (), "median": (), "mass_upper": (), "uncensored_mean": ()}
    for name, arguments in (calls | dict.fromkeys(["pdf", "sf", "ppf", "crps"], (0.3,))).items():
        expected = [[getattr(XBX(m, p, 0.1), name)(*arguments) for p in phi] for m in mu[:, 0]]
        assert_allclose(getattr(law, name)(*arguments), expected, rtol=1e-8)
        assert isinstance(expected[0][0], float)
    assert law.rvs(random_state=1).shape == (2, 3)
    assert law.rvs((4, 2, 3), 1).shape == law.cdf(np.zeros((4, 1, 1))).shape == (4, 2, 3)
    assert XBX([], 1, 1).mean().shape == XBX(0.5, 1, 1).pdf([]).shape == (0,)


def test_theorem_1_beta_limit():
    y, beta = np.linspace(0.05, 0.95, 7), stats.beta(1.2, 2.8)
    law = XB(0.3, 4, 0)
    assert_allclose([law.pdf(y), law.cdf(y)], [beta.pdf(y), beta.cdf(y)], rtol=1e-10)
    assert_allclose([law.mean(), law.var()], beta.stats(), rtol=1e-10)


def test_theorem_1_censored_normal_limit():
    mean, sd, y = 0.7, 0.3, np.linspace(0, 1, 11)
    normal = stats.norm(mean, sd)
    expected = np.r_[normal.cdf(0), normal.pdf(y[1:-1]), normal.sf(1)]
    errors = []
    for u in (1, 10, 100):
        mu = (mean + u) / (1 + 2 * u)
        phi = (1 + 2 * u) ** 2 * mu * (1 - mu) / sd**2 - 1
        errors.append(np.abs(XB(mu, phi, u).pdf(y) - expected).max())
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    assert errors[2] < 1e-4
    assert_allclose(rivals.Tobit(mean, sd).pdf(y), expected)


def test_gaussian_crps():
    normal = stats.norm(0.3, 2)
    below = integrate.quad(lambda t: normal.cdf(t) ** 2, -np.inf, 1.5)[0]
    above = integrate.quad(lambda t: normal.sf(t) ** 2, 1.5, np.inf)[0]
    assert rivals.Gaussian(0.3, 2).crps(1.5) == pytest.approx(below + above)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: XBX(1.0, 1, 1), "'mu'"),
        (lambda: XBX(0.5, [1, 0], 1), "'phi'"),
        (lambda: XBX(0.5, 1, np.nan), "'nu'"),
        (lambda: XB(0.5, 1, -1), "'u'"),
        (lambda: XB(0.5, 1, 1).ppf(95), "'q'"),
        (lambda: XBX(0.5, 1, 1, quadrature=0), "positive integer"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
