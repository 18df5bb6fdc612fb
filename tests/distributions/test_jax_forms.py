"""The kernels under JAX's transformations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_xbx.distributions import jax_forms
from pymc_xbx.numerics.kernels import Kernel, Scores
from tests import reference

jax.config.update("jax_enable_x64", True)
POINTS = np.array([[0, 0.3, 4, 0.1], [0.4, 0.6, 30, 0.5], [1, 0.9, 2, 0.02]])


def density(x):
    return jax_forms.of_kernel(Kernel("logpdf"))(*x)[0]


def cell(x):
    return jax_forms.of_scores(Scores(True))(0.35, 0.45, *x[1:])[0]


@pytest.mark.parametrize("value", [density, cell])
def test_jit_vmap_grad_and_hessian(value):
    gradient = jax.jit(jax.vmap(jax.grad(value)))
    values, hessians = jax.jit(jax.vmap(value)), jax.jit(jax.vmap(jax.hessian(value)))(POINTS)
    for i in (1, 2, 3):
        below, above = POINTS - 1e-5 * np.eye(4)[i], POINTS + 1e-5 * np.eye(4)[i]
        assert_allclose(gradient(POINTS)[:, i], (values(above) - values(below)) / 2e-5, rtol=1e-4)
        change = (gradient(above) - gradient(below))[:, 1:] / 2e-5
        assert_allclose(hessians[:, 1:, i], change, rtol=1e-4, atol=1e-6)


def test_gradient_of_a_tail_in_its_argument():
    tail = jax_forms.of_kernel(Kernel("logsf"))
    point = 0.4, 0.3, 4, 0.1
    assert jax.grad(lambda y: tail(y, *point[1:])[0])(0.4) == pytest.approx(
        -np.exp(Kernel("logpdf")(*point) - reference.log_tail(*point, True))
    )
