import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from pymc.testing import assert_support_point_is_expected
from pytensor.graph.replace import vectorize_graph

import pymc_xbx as xbx
from pymc_xbx.distributions.op import KernelOp
from tests import reference

pytestmark = pytest.mark.filterwarnings("error:.*object mode")
KINDS = [(xbx.XBX, xbx.stats.XBX), (xbx.XB, xbx.stats.XB)]
MODES = [None, "NUMBA", "JAX"]


@pytest.mark.parametrize("mode", MODES)
def test_value_and_gradient_on_each_backend(mode):
    points = reference.usual_points(np.random.default_rng(1), 200)
    y, mu, phi, nu = inputs = [pt.dvector() for _ in range(4)]
    logp = pm.logp(xbx.XBX.dist(mu, phi, nu), y)
    function = pm.compile(inputs, [logp, *pt.grad(logp.sum(), [mu, phi, nu])], mode=mode)
    value, *gradient = function(*points)
    expected, *score = reference.logpdf_and_score(*points)
    assert_allclose(value, expected, atol=1e-7)
    assert_allclose(np.array(gradient) * points[1:], score, rtol=1e-5, atol=1e-7)
    assert sum(isinstance(node.op, KernelOp) for node in function.maker.fgraph.apply_nodes) == 1


@pytest.mark.parametrize("mode", [None, "JAX"])  # numba is PyMC 6's default
@pytest.mark.parametrize(("kind", "law"), KINDS)
@pytest.mark.filterwarnings("ignore:Skipping Check.*JAX")
def test_all_functions_broadcast_on_the_users_scale(kind, law, mode):
    y, mu = np.array([[0.9], [1], [2.5], [6], [7], [7.1]]), np.array([0.2, 0.5, 0.9])
    q = np.array([[0], [1e-4], [0.3], [0.6], [0.999], [1]])
    symbols = pt.tensor(shape=(6, 1)), pt.tensor(shape=(6, 1)), pt.dvector()
    dist = kind.dist(symbols[2], 4, 0.2, bounds=(1, 7))
    outputs = [f(dist, symbols[0]) for f in (pm.logp, pm.logcdf, pm.logccdf)]
    got = pm.compile(symbols, [*outputs, pm.icdf(dist, symbols[1])], mode=mode)(y, q, mu)
    law = law(mu, 4, 0.2, bounds=(1, 7))
    assert_allclose(got, [law.logpdf(y), law.logcdf(y), law.logsf(y), law.ppf(q)], atol=1e-7)


@pytest.mark.parametrize("function", [pm.logp, pm.logcdf, pm.logccdf, pm.icdf])
def test_gradients_of_broadcast_arguments(function):
    values = [np.array([0.3, 0.4, 0.55]), np.array([[0.3], [0.6]]), np.array(4.0), np.array([0.1])]
    symbols = [pt.tensor(shape=x.shape) for x in values]
    total = function(xbx.XBX.dist(*symbols[1:]), symbols[0]).sum()
    evaluate = pm.compile(symbols, [total, *pt.grad(total, symbols)])
    for i, gradient in enumerate(evaluate(*values)[1:]):
        step = 1e-4 * np.random.default_rng(i).uniform(0.5, 1, values[i].shape)
        below, above = (
            evaluate(*values[:i], values[i] + h, *values[i + 1 :])[0] for h in (-step, step)
        )
        assert np.sum(gradient * step) == pytest.approx((above - below) / 2, rel=1e-4)


def test_hessian():
    y, at = np.array([0, 0.3, 0.8, 1]), np.array([0.4, 5, 0.2])
    x = pt.dvector()
    total = pm.logp(xbx.XBX.dist(x[0], x[1], x[2]), y).sum()
    got = pm.compile([x], pytensor.gradient.hessian(total, x))(at)

    def gradient(p):
        return np.sum(reference.logpdf_and_score(y, *np.outer(p, np.ones(4)))[1:], axis=1) / p

    expected = [(gradient(at + h) - gradient(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(got, expected, rtol=1e-5, atol=1e-7)


def test_vectorised_graph():
    mu, many = pt.dscalar(), np.array([0.2, 0.7])
    logp = vectorize_graph(pm.logp(xbx.XBX.dist(mu, 4, 0.1), [0, 0.5]), {mu: pt.as_tensor(many)})
    assert_allclose(logp.eval(), xbx.stats.XBX(many[:, None], 4, 0.1).logpdf([0, 0.5]))


@pytest.mark.parametrize("function", [pm.logp, pm.logcdf, pm.logccdf, pm.icdf])
def test_parameter_checks(function):
    x = pt.dvector()
    evaluate = pytensor.function([x], function(xbx.XBX.dist(x[0], x[1], x[2]), 0.5))
    for wrong in ([0, 1, 1], [1, 1, 1], [0.5, 0, 1], [0.5, 1, -0.1], [np.nan, 1, 1]):
        with pytest.raises(ParameterValueError):
            evaluate(wrong)


def test_lengths_must_match():
    y, mu = pt.dvector(), pt.dvector()
    evaluate = pm.compile([y, mu], pm.logp(xbx.XBX.dist(mu, 4, 0.1), y))
    with pytest.raises(ValueError, match=r"lengths|broadcast"):
        evaluate([0.1, 0.2, 0.3], [0.5, 0.5])


def test_quadrature():
    logp = pm.logp(xbx.XBX.dist(0.05928, 66.79, 0.6765, quadrature=20), 0.007132)
    assert logp.eval() == pytest.approx(0.846, abs=1e-3)


@pytest.mark.parametrize("mode", [None, "JAX"])
@pytest.mark.parametrize(("kind", "law"), KINDS)
@pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")
def test_draws_follow_the_cdf(kind, law, mode):
    mu, bounds = np.array([0.3, 0.8]), (0.1, 0.7)
    draws = pm.draw(
        kind.dist(mu, 3, 0.3, bounds=bounds, shape=(50_000, 2)), random_seed=1, mode=mode
    )
    assert (draws.min(), draws.max()) == bounds
    grid = np.array([0.1, 0.2, 0.4, 0.69, 0.7])[:, None]
    expected = law(mu, 3, 0.3, bounds=bounds).cdf(grid)
    assert_allclose((draws[:, None] <= grid).mean(axis=0), expected, atol=0.008)


@pytest.mark.parametrize("quadrature", [None, 3])
def test_resizing_and_truncation(quadrature):
    mu = np.array([0.3, 0.8])
    dist = xbx.XBX.dist(mu, 3, 0.3, bounds=(0, 10), quadrature=quadrature)
    assert pm.draw(change_dist_size(dist, 5, expand=True), random_seed=1).shape == (5, 2)
    law, cut = (
        xbx.stats.XBX(mu, 3, 0.3, bounds=(0, 10), quadrature=quadrature),
        pm.Truncated.dist(dist, lower=4),
    )
    assert_allclose(pm.logp(cut, 10).eval(), law.logpdf(10) - law.logsf(4))


def test_each_element_has_its_own_exceedance():
    draws = pm.draw(xbx.XBX.dist(0.3, 1e9, np.full(2, 0.1)), 500, random_seed=1)
    assert abs(np.corrcoef(draws.T)[0, 1]) < 0.15


def test_dims_and_support_point():
    with pm.Model(coords={"row": range(2), "column": range(3)}) as model:
        x = xbx.XBX("x", [0.2, 0.5, 0.7], 4, 0.1, dims=("row", "column"))
    assert pm.draw(x, random_seed=1).shape == (2, 3)
    assert_support_point_is_expected(model, np.tile([0.2, 0.5, 0.7], (2, 1)))


def test_the_response_may_be_replaced():
    with pm.Model() as model:
        y = pm.Data("data", np.array([0.0, 0.4]))
        xbx.XBX("y", pm.Beta("mu", 1, 1), 4, 0.1, observed=y)
        logp = model.compile_logp(model["y"], sum=False)
        pm.set_data({"data": np.array([1.0, 0.2, 0.0])})
    expected = xbx.stats.XBX(0.5, 4, 0.1).logpdf([1, 0.2, 0])
    assert_allclose(logp({"mu_logodds__": 0.0})[0], expected)


@pytest.mark.slow
def test_an_unobserved_variable_keeps_its_masses():
    with pm.Model():
        xbx.XBX("x", 0.7, 3, 0.3, bounds=(0, 10))
        idata = pm.sample(10_000, chains=1, random_seed=1, progressbar=False)
    x, law = idata["posterior"]["x"].values, xbx.stats.XBX(0.7, 3, 0.3, bounds=(0, 10))
    got = np.mean(x == 0), np.mean(x <= 5), np.mean(x == 10)
    assert_allclose(got, [law.mass_lower(), law.cdf(5), law.mass_upper()], atol=0.03)
    assert_array_equal([x.min(), x.max()], [0, 10])


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (np.array([0.2, np.nan]), "missing"),
        (np.ma.masked_array([0.2, 0.3], [False, True]), "missing"),
        (pd.Series([0.2, None], dtype="Float64"), "missing"),
        ([0.2, 35], "bounds"),
    ],
)
def test_bad_observations_are_refused(observed, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        xbx.XBX("y", 0.5, 4, 0.1, observed=observed)


@pytest.mark.parametrize("bounds", [(0.1, 0.7), (0.1, 1.1), (-0.594, 1)])
@pytest.mark.parametrize("name", ["xbx", "xb", "tobit", "hurdle_beta", "ordered_beta"])
def test_single_precision_keeps_values_on_the_bounds(name, bounds):
    y, family = np.array([bounds[0], 0.3, bounds[1]]), xbx.family(name, bounds=bounds)
    params = dict(zip(family.likelihood.params, (0.5, 4.0, 0.25, 0.5), strict=False))
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        family.definition.variable("y", **params, observed=y)
        got = model.compile_logp(sum=False, mode="FAST_COMPILE")({})[0]
    assert_allclose(got, family.law(*params.values()).logpdf(y), atol=1e-5)


def test_data_in_single_precision():
    with pm.Model() as model:
        xbx.XBX("y", 0.5, 4, 0.25, bounds=(0.1, 0.7), observed=np.float32([0.1, 0.7]))
    mass = xbx.stats.XBX(0.5, 4, 0.25).mass_lower()
    assert model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(2 * np.log(mass))
    single = pytensor.config.change_flags(floatX="float32")
    with single, pm.Model(), pytest.raises(ValueError, match=r"0\.999999999.*floatX=float64"):
        xbx.XBX("y", 0.5, 4, 0.25, observed=np.array([0.5, 0.999999999]))
