import arviz as az
import bambi as bmb
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx import _compat
from tests import helpers
from tests.helpers import SAMPLES

pytestmark = pytest.mark.filterwarnings("error:.*object mode")
ROWS = helpers.simulate(150)
PRIORS = {
    "Intercept": bmb.Prior("Normal", mu=0, sigma=2),
    "phi": bmb.Prior("LogNormal", mu=2, sigma=2),
}


def make(family):
    name = "u" if family == "xb" else "nu"
    priors = PRIORS | {name: bmb.Prior("Exponential", lam=3)}
    return bmb.Model("y ~ 1", ROWS, family=family, priors=priors)


def exact_posterior(law):
    """The mean and SD of the intercept, log phi and the log exceedance, summed over a grid."""
    grid = np.meshgrid(np.linspace(-0.4, 0.5, 25), np.linspace(0, 3.5, 36), np.linspace(-5, 1, 41))
    a, b, c = (x.ravel() for x in grid)
    loglik = law(special.expit(a)[:, None], np.exp(b)[:, None], np.exp(c)[:, None]).logpdf(
        ROWS["y"]
    )
    prior = stats.norm(0, 2).logpdf(a) + stats.norm(2, 2).logpdf(b) + c - 3 * np.exp(c)
    weights, values = special.softmax(loglik.sum(axis=1) + prior), np.array([a, b, c])
    mean = values @ weights
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ weights)


@pytest.fixture(scope="module")
def exact():
    return {"nu": exact_posterior(xbx.stats.XBX), "u": exact_posterior(xbx.stats.XB)}


def check(idata, exact, name="nu"):
    posterior, (mean, sd) = idata["posterior"], exact[name]
    draws = [posterior["Intercept"], np.log(posterior["phi"]), np.log(posterior[name])]
    for x, centre, spread in zip(draws, mean, sd, strict=True):
        error = float(az.mcse(x.to_dataset(name="x"))["x"])
        assert error < 0.15 * spread
        assert abs(float(x.mean()) - centre) < 4 * error
        assert float(x.std()) == pytest.approx(spread, rel=0.2)


# NumPyro and BlackJAX run the same JAX graph, so each takes one family.
@pytest.mark.parametrize(
    ("family", "name", "sampler"),
    [
        ("xbx", "nu", "pymc"),
        ("xbx", "nu", "nutpie"),
        ("xbx", "nu", "numpyro"),
        pytest.param("xb", "u", "pymc", marks=pytest.mark.slow),
        pytest.param("xb", "u", "blackjax", marks=pytest.mark.slow),
    ],
)
def test_every_sampler_finds_the_posterior(exact, family, name, sampler):
    check(helpers.sample(make(family), 1000, inference_method=sampler), exact, name)


@pytest.mark.parametrize(("family", "name"), [("xbx", "nu"), ("xb", "u")])
def test_the_default_sampler_finds_the_posterior(exact, family, name):
    check(helpers.sample(make(family), 2000), exact, name)


@pytest.mark.slow
def test_workers_started_by_spawn_and_a_pickled_model(exact):
    model = make("xbx")
    model.build()
    backend = cloudpickle.loads(cloudpickle.dumps(model.backend.model))
    options = {
        "mp_ctx": "spawn",
        "nuts_sampler": "pymc",
        "var_names": ["Intercept", "phi", "nu"],
        "progressbar": False,
    }
    check(pm.sample(chains=2, cores=2, random_seed=1, model=backend, **options), exact)


@pytest.mark.slow
def test_latent_exceedances(exact):
    model = make(xbx.family(exceedance="latent"))
    idata = helpers.sample(model, 2000, inference_method="nutpie")
    check(idata, exact)
    model.compute_log_likelihood(idata)
    model.predict(idata, kind="response", random_seed=1)
    posterior, y = idata["posterior"], ROWS["y"].to_numpy()
    law = xbx.stats.XBX(
        *(posterior[name].values.reshape(2, 2000, -1) for name in ("mu", "phi", "nu"))
    )
    assert_allclose(idata["log_likelihood"]["y"], law.logpdf(y))
    # A row on a bound needed a large exceedance, which its prediction must not inherit.
    u, at_bound = posterior["u"].mean(SAMPLES).values, (y == 0) | (y == 1)
    assert u[at_bound].mean() > 1.5 * u[~at_bound].mean()
    predicted = idata["posterior_predictive"]["y"].isin([0, 1]).mean(SAMPLES).values
    assert predicted[at_bound].mean() == pytest.approx(predicted[~at_bound].mean(), abs=0.01)


def test_latent_joint_density_in_plain_pymc():
    y, offset = np.array([0, 3.0, 10]), np.array([0.5, 1.0, 2.0])
    with pm.Model() as model:
        xbx.LatentXBX("y", 0.4, 5, 0.2, observed=y, bounds=(0, 10))
    u, beta = 0.2 * offset, stats.beta(2, 3)
    z = (y / 10 + u) / (1 + 2 * u)
    given_u = beta.logcdf(z[0]) + beta.logpdf(z[1]) - np.log(10 + 20 * u[1]) + beta.logsf(z[2])
    at = {"u_offset_log__": np.log(offset)}
    assert model.compile_logp(jacobian=False)(at) == pytest.approx(given_u - offset.sum())
    marginal = xbx.stats.XBX(0.4, 5, 0.2, bounds=(0, 10)).logpdf(y)
    assert_allclose(model.compile_logp(model["y"], sum=False)(at)[0], marginal)


@pytest.mark.slow
def test_laplace():
    model = bmb.Model("y ~ x", helpers.simulate(1500), family="xbx")
    np.random.seed(1)  # Bambi draws from NumPy's global generator here
    idata, fit = model.fit(4000, inference_method="laplace"), xbx.fit_ml(model)
    assert helpers.gaps(idata, fit).max() < 0.3
    assert_allclose([idata["posterior"][name].std() for name in fit.bse.index], fit.bse, rtol=0.1)


def test_predictions_from_a_variational_fit_in_bambi():
    model = bmb.Model("y ~ x", ROWS.eval("x = x + 5"), family="xbx")
    options = {"n": 8000, "obj_optimizer": pm.adam(learning_rate=0.003), "progressbar": False}
    idata = model.fit(inference_method="vi", random_seed=1, **options).sample(200, random_seed=1)
    before = _compat.group(idata, "posterior").copy(deep=True)
    expected = xbx.predictive(model, xbx.fit_ml(model)).mean().values[0, 0]
    assert_allclose(xbx.predictive(model, idata).mean().mean(SAMPLES), expected, atol=0.03)
    model.predict(idata)  # the intercept of these draws is that of the centred predictor
    assert_allclose(idata["posterior"]["mu"], before["mu"])
    assert_allclose(idata["posterior"]["Intercept"], before["Intercept"])


@pytest.mark.parametrize("batches", [False, True])
@pytest.mark.slow
def test_advi(batches):
    rows = helpers.simulate(1000)
    with pm.Model():
        x, y = rows["x"].to_numpy(), rows["y"].to_numpy()
        if batches:
            x, y = pm.Minibatch(x, y, batch_size=200)
        mu = pm.math.sigmoid(pm.Normal("Intercept", 0, 2) + pm.Normal("x", 0, 2) * x)
        phi, nu = pm.LogNormal("phi", 2, 2), pm.Exponential("nu", 3)
        xbx.XBX("y", mu, phi, nu, observed=y, total_size=1000 if batches else None)
        optimizer = pm.adam(learning_rate=0.003)
        approximation = pm.fit(8000, obj_optimizer=optimizer, random_seed=1, progressbar=False)
        idata = approximation.sample(500, random_seed=1)
    assert helpers.gaps(idata, xbx.fit_ml(bmb.Model("y ~ x", rows, family="xbx"))).max() < 1.5
