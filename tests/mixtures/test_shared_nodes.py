"""The kernel that samplers use for a mixture, and its op on each backend."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx.distributions.score_op import ScoreOp
from pymc_xbx.numerics.kernels import Kernel, Scores
from pymc_xbx.numerics.simd import native
from tests import reference

# The null rules alone understate the error of these.
HARD = [
    (0.988998, 0.0113197, 1.42116, 0.307955, 95.1462, 0.244701, 0.126632, 129.723),
    (0.0, 0.00667059, 1.33517, 0.996785, 1572.12, 2651.4, 0.994, 53.3104),
    (1 - 1e-12, 0.00225143, 0.0791664, 0.98556, 64.0177, 1.15781e-05, 0.99944, 0.179485),
]


def evaluate(y, *inputs):
    return Scores(False, components=len(inputs) // 3).with_gradient(np.atleast_1d(y), 0.0, *inputs)


def assert_right(inputs):
    got, right = evaluate(*inputs), reference.log_weighted_sum(*inputs)
    assert_allclose(got[0], right[0], rtol=1e-9, atol=1e-7)
    assert_allclose(got[1:] * inputs[1:], right[1:], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("components", [2, 3])
@pytest.mark.parametrize("region", ["usual", "wide"])
def test_values_and_gradients(region, components):
    assert_right(reference.random_mixtures(np.random.default_rng(1), region, 203, components))


@pytest.mark.parametrize("components", [2, 3])
@pytest.mark.parametrize("region", ["usual", "wide"])
def test_cells(region, components):
    inputs = reference.random_mixed_cells(np.random.default_rng(1), region, 4003, components)
    got = Scores(True, components=components).with_gradient(*inputs)
    apart = reference.log_weighted_cells(*inputs, each=plain_cells)
    assert_allclose(got[0], apart[0], rtol=1e-7, atol=1e-7)
    assert_allclose(got[1:] * inputs[2:], apart[1:], rtol=1e-5, atol=1e-5)
    right = reference.log_weighted_cells(*(x[:4] for x in inputs))
    assert_allclose(got[0, :4], right[0], rtol=1e-7, atol=1e-7)


def plain_cells(low, high, *params):
    value, *slopes = Scores(True, has_curves=False).with_gradient(low, high, *params)
    return value, *np.multiply(slopes, params)


def test_far_tails_and_poles():
    assert_right(np.transpose(HARD))


def test_no_narrow_peak_hides_between_the_nodes(monkeypatch):
    rng, n = np.random.default_rng(2), 60_001
    y, nu, *own = reference.random_mixtures(rng, "usual", n, 2)
    own[-1] = reference.log_uniform(rng, 100, 1e5, n)
    logs = [np.log(own[k]) + Kernel("logpdf")(y, *own[k + 1 : k + 3], nu) for k in (0, 3)]
    found = []
    for threads in "13":
        monkeypatch.setenv(native.THREADS_VARIABLE, threads)
        found.append(evaluate(y, nu, *own))
    assert_allclose(found[0][0], special.logsumexp(logs, axis=0), atol=1e-7, rtol=0)
    assert_allclose(*found, atol=1e-9)  # the trapezoid rule goes on while any lane needs it


def test_edges():
    laws = 1, 0.3, 5, 2, 0.8, 40
    assert evaluate([], 0.1, *laws).shape == (8, 0)
    outside = evaluate([-0.1, 1.1, np.nan], 0.1, *laws)
    assert_array_equal(outside[0], [-np.inf, -np.inf, np.nan])
    assert not outside[1:, :2].any()
    beta = np.log(stats.beta.pdf(0.6, [1.5, 32], [3.5, 8]) @ [1, 2])
    assert_allclose(evaluate([0.6, 0.0], 0, *laws)[0], [beta, -np.inf])
    vectors = [np.array(x, float, ndmin=1) for x in ([0.2, 0.3, 0.4], 0, [0.1, 0.1], *laws)]
    with pytest.raises(ValueError, match="lengths"):
        ScoreOp(Scores(False, components=2))(*vectors)[0].eval(mode="FAST_COMPILE")


@pytest.mark.usefixtures("interpreted")
def test_data_on_another_scale_give_what_a_variable_gives():
    law = xbx.family(components=2, bounds=(-1, 3)).definition.underlying()
    y, value = np.array([-1, -0.5, 2.9, 3, 3.5]), pt.dvector()
    rv = law.dist(0.3, 8.0, 0.2, 1.5, 60.0, 0.7)
    assert_allclose(pm.logp(rv, y).eval(), pm.logp(rv, value).eval({value: y}), atol=1e-7)
    with pytest.raises(pm.logprob.utils.ParameterValueError):
        pm.logp(law.dist(0.3, -8.0, 0.2, 1.5, 60.0, 0.7), y).eval()


Y, AT = np.array([0, 0.2, 0.7, 0.95, 1]), np.array([0.15, 1.0, 0.3, 9.0, 0.6, 0.8, 70.0])


def score(at):
    inputs = np.broadcast_arrays(Y, *at)
    return reference.log_weighted_sum(*inputs)[1:].sum(axis=1) / at


def total_of(x):
    return ScoreOp(Scores(False, components=2))(Y, np.zeros(1), *(x[k, None] for k in range(7)))[
        0
    ].sum()


def test_the_gradient_under_jax():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_graph

    x = pt.dvector(shape=(7,))
    function = get_jaxified_graph([x], [total_of(x), pt.grad(total_of(x), x)])
    slopes = jax.jit(jax.grad(lambda at: tuple(function(at)), has_aux=True))(AT)
    assert_allclose(slopes, [score(AT)] * 2, rtol=1e-6)


@pytest.mark.usefixtures("interpreted")
def test_the_hessian():
    x = pt.dvector(shape=(7,))
    slopes, steps = pt.grad(total_of(x), x), np.diag(1e-4 * AT)
    got = pytensor.function([x], [pt.grad(slopes[k], x) for k in range(7)])(AT)
    right = [(score(AT + h) - score(AT - h)) / (2 * h.sum()) for h in steps]
    assert_allclose(got, right, rtol=1e-4, atol=1e-6)
