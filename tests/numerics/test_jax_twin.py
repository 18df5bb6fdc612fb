import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_xbx.numerics.jax_twin.kernels import with_gradient
from pymc_xbx.numerics.kernels import Kernel
from tests import reference

jax.config.update("jax_enable_x64", True)
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("order", [None, 1, 5])
@pytest.mark.parametrize("quantity", ["logpdf", "logcdf", "logsf"])
def test_the_twin_agrees(quantity, order):
    rng = np.random.default_rng(3)
    edges = [
        (-0.1, 0.3, 4, 0.1),
        (1.1, 0.3, 4, 0.1),
        (0.2, 0.3, 4, 0),
        (0, 0.3, 4, 0),
        (0.2, 1.3, 4, 0.1),
        (0.2, 0.3, -4, 0.1),
        (1e-200, 0.01, 1, 0.1),
        (0.01, 1e-16, 4, 0.1),
        (0.4, 1e-30, 0.1, 0.1),
    ]
    inputs = np.hstack(
        [reference.usual_points(rng, 1500), reference.wide_points(rng, 1500), np.transpose(edges)]
    )
    kernel = Kernel(quantity, order)
    got = np.array(jax.jit(lambda *x: with_gradient(kernel, *x))(*inputs))
    expected = kernel.with_gradient(*inputs)
    assert_allclose(got[0], expected[0], rtol=1e-9, atol=2e-8)
    assert_allclose(got[1:] * inputs, expected[1:] * inputs, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kernel", [Kernel("logpdf"), Kernel("logpdf", 1)])
def test_jit_vmap_grad_and_hessian(kernel):
    points = np.array([[0, 0.3, 4, 0.1], [0.4, 0.6, 30, 0.5], [1, 0.9, 2, 0.02]])

    def value(x):
        return with_gradient(kernel, *x)[0]

    gradients = jax.jit(jax.vmap(jax.grad(value)))(points)
    assert_allclose(gradients, kernel.with_gradient(*points.T)[1:].T, rtol=1e-6)
    hessians = jax.jit(jax.vmap(jax.hessian(value)))(points)
    for i in (1, 2, 3):
        step = 1e-5 * np.eye(4)[i]
        below, above = (kernel.with_gradient(*(points + h).T)[2:] for h in (-step, step))
        assert_allclose(hessians[:, 1:, i], (above - below).T / 2e-5, rtol=1e-4, atol=1e-6)


def test_gradient_of_a_tail_in_its_argument():
    slope = jax.grad(lambda y: with_gradient(Kernel("logsf"), y, 0.3, 4, 0.1)[0])(0.4)
    point = 0.4, 0.3, 4, 0.1
    assert slope == pytest.approx(
        -np.exp(Kernel("logpdf")(*point) - reference.log_tail(*point, True))
    )


def test_never_nan():
    rng = np.random.default_rng(4)
    y, mu, _, _ = reference.wide_points(rng, 200)
    phi, nu = reference.log_uniform(rng, 1e-60, 1e60, (2, 200))
    assert not np.isnan(with_gradient(Kernel("logpdf"), y, mu, phi, nu)).any()
