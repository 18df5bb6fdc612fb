from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_xbx.numerics.kernels import Kernel, laguerre
from tests import reference

logpdf = Kernel("logpdf")


def error(got, expected):
    return np.max(np.abs(got - expected) / np.maximum(1, np.abs(expected)))


def test_reference_file():
    table = pd.read_csv(Path(__file__).with_name("xbx_logpdf.csv"), dtype=str)
    y, mu, phi, nu, expected = (np.array([float(x) for x in table[c]]) for c in table.columns[:5])
    got, usual = logpdf(y, mu, phi, nu), table["range"] == "usual"
    assert np.abs(got - expected)[usual].max() < 1e-7
    assert error(got, expected) < 1e-6
    assert error(reference.logpdf_and_score(y, mu, phi, nu)[0], expected) < 1e-9


@pytest.mark.parametrize("point", [(0.3, 0.6, 4, 0.2), (0, 0.2, 9, 0.05), (1, 0.8, 0.7, 1.5)])
def test_definition_by_mpmath(point):
    y, mu, phi, nu = point

    def integrand(x):
        return mp.exp(reference.mp_xb_logpdf(y, mu, phi, nu * x) - x)

    expected = mp.log(mp.quad(integrand, [0, 0.1, 1, 5, 20, 80]))
    assert logpdf(*point) == pytest.approx(float(expected), abs=1e-8)


def nearly_whole_shapes(rng, n):
    """The branch point at z = 0 all but vanishes from the value here, yet not from the gradient."""
    _, mu, _, nu = reference.usual_points(rng, n)
    a = rng.integers(1, 4, n) + rng.normal(size=n) * reference.log_uniform(rng, 1e-8, 0.1, n)
    return reference.log_uniform(rng, 1e-7, 0.5, n), mu, a / mu, nu


def peak_near_the_middle(rng, n):
    """A narrow peak, with a long shoulder to its right."""
    y, _, phi, _ = reference.wide_points(rng, n)
    return y, 0.5 + rng.uniform(-4, 4, n) / np.sqrt(phi + 100), phi, rng.uniform(0.01, 10, n)


@pytest.mark.parametrize(
    "points",
    [reference.usual_points, reference.wide_points, nearly_whole_shapes, peak_near_the_middle],
)
def test_value_and_gradient_on_fresh_points(points):
    y, *params = points(np.random.default_rng(7), 4000)
    value, *score = reference.logpdf_and_score(y, *params)
    got = logpdf.with_gradient(y, *params)
    assert error(got[0], value) < 1e-7
    if points is reference.usual_points:
        assert np.abs(got[0] - value).max() < 1e-7
    assert_allclose(got[2:] * params, score, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("y", [1e-30, 1e-150, 1e-290])
def test_values_far_closer_to_zero_than_any_scale(y):
    params = np.array([[1e-3, 0.02, 0.4], [0.5, 3.0, 30.0], [0.01, 0.5, 1e-5]])
    y = np.full(3, y)
    assert error(logpdf(y, *params), reference.logpdf_and_score(y, *params, 2.0**-5)[0]) < 1e-7


def test_stated_values():
    assert logpdf(0.007132, 0.05928, 66.79, 0.6765) == pytest.approx(0.4267, abs=1e-4)
    assert Kernel("logpdf", 20)(0.007132, 0.05928, 66.79, 0.6765) == pytest.approx(0.846, abs=1e-3)
    assert logpdf(1, 0.1, 50, 0.01) == pytest.approx(-91.368, abs=5e-4)
    assert Kernel("logpdf", 1)(1, 0.1, 50, 0.1) == pytest.approx(-99.897169, abs=1e-6)
    assert Kernel("logpdf", 1)(1, 0.05, 500, 0.05) == pytest.approx(-1375.6034, abs=1e-4)


@pytest.mark.parametrize("points", [reference.usual_points, reference.wide_points])
@pytest.mark.parametrize("quantity", ["logcdf", "logsf"])
def test_tails_keep_their_relative_accuracy(points, quantity):
    table = np.transpose(points(np.random.default_rng(8), 250))
    table = table[table[:, 0] < 1]
    expected = np.array([reference.log_tail(*row, quantity == "logsf") for row in table])
    known = expected > -600  # where the reference does not underflow
    assert_allclose(Kernel(quantity)(*table.T)[known], expected[known], rtol=0, atol=1e-7)


def test_log_of_a_tail_near_one():
    tiny = np.exp(reference.log_tail(0.9, 0.1, 50, 0.01, upper=True))
    assert Kernel("logcdf")(0.9, 0.1, 50, 0.01) == pytest.approx(-tiny, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    "point",
    [
        (1, 0.05, 500, 0.05),
        (0, 0.9, 3000, 1e-4),
        (0, 1e-3, 0.1, 2),
        (1, 0.95, 40, 0.3),
        (0.2, 0.4, 7, 0.1),
    ],
)
def test_xb_and_its_gradient_by_mpmath(point):
    y, *params = point
    with mp.workdps(40):
        orders = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
        expected = [mp.diff(lambda *p: reference.mp_xb_logpdf(y, *p), params, n) for n in orders]
    got = Kernel("logpdf", 1).with_gradient(*point)[[0, 2, 3, 4]]
    assert_allclose(got, np.array(expected, dtype=float), rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("mu", [3e-6, 1e-10, 2e-16, 1e-40])
@pytest.mark.parametrize(("y", "phi", "u"), [(0.49, 1e-3, 0.2), (1e-6, 3, 1e-3), (0, 2000, 1e-4)])
def test_the_upper_tail_of_a_tiny_shape_by_mpmath(y, mu, phi, u):
    def log_sf(*logs):
        return mp.log(reference.mp_xb_tail(y, *map(mp.exp, logs), upper=True))

    with mp.workdps(80):
        orders = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
        expected = [mp.diff(log_sf, [mp.log(x) for x in (mu, phi, u)], n) for n in orders]
    got = Kernel("logsf", 1).with_gradient(y, mu, phi, u)[[0, 2, 3, 4]] * [1, mu, phi, u]
    assert_allclose(got, np.array(expected, dtype=float), rtol=1e-9, atol=1e-9)
    exact = reference.log_tail(y, mu, phi, u, upper=True)
    assert Kernel("logsf")(y, mu, phi, u) == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("order", [None, 1, 20])
@pytest.mark.parametrize("quantity", ["logpdf", "logcdf", "logsf"])
def test_gradients_match_differences(quantity, order):
    rng = np.random.default_rng(9)
    inputs = np.array([rng.uniform(0.01, 0.99, 300), *reference.usual_points(rng, 300)[1:]])
    kernel = Kernel(quantity, order)
    got = kernel.with_gradient(*inputs)
    for i in range(0 if quantity == "logpdf" else 1, 4):
        step = np.zeros_like(inputs)
        step[i] = 1e-3 * inputs[i] * (1 - inputs[i] if i < 2 else 1)
        near, far = (kernel(*(inputs + k * step)) - kernel(*(inputs - k * step)) for k in (1, 2))
        assert_allclose(got[i + 1] * step[i] * 1e3, (8 * near - far) / 12e-3, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("order", [1, 2, 20, 150])
def test_laguerre_rule(order):
    nodes, weights = special.roots_laguerre(order)
    assert_allclose(
        laguerre(order), np.column_stack([nodes, np.log(weights)]), rtol=1e-9, atol=1e-11
    )


def test_a_long_laguerre_rule_approaches_the_integral():
    assert Kernel("logpdf", 500)(0.3, 0.6, 4, 0.2) == pytest.approx(
        logpdf(0.3, 0.6, 4, 0.2), abs=1e-8
    )


def test_symmetry():
    rng = np.random.default_rng(10)
    y, mu = rng.integers(0, 65, 500) / 64, rng.integers(1, 64, 500) / 64
    _, _, phi, nu = reference.usual_points(rng, 500)
    assert_allclose(logpdf(y, mu, phi, nu), logpdf(1 - y, 1 - mu, phi, nu), atol=1e-9)


@pytest.mark.parametrize("nu", [0, 1e-200, 1e-13])
def test_limit_of_no_exceedance(nu):
    y = np.array([1e-3, 0.2, 0.5, 0.999])
    assert_allclose(logpdf(y, 0.3, 7, nu), stats.beta(2.1, 4.9).logpdf(y), atol=1e-8)
    assert_allclose(Kernel("logcdf")(y, 0.3, 7, nu), stats.beta(2.1, 4.9).logcdf(y), atol=1e-8)


def test_no_exceedance_has_no_masses():
    assert np.all(logpdf([0, 1], 0.3, 0.5, 0) == -np.inf)
    assert logpdf(1e-250, 0.3, 0.5, 0) == pytest.approx(stats.beta(0.15, 0.35).logpdf(1e-250))


@pytest.mark.parametrize("phi", [1e10, 1e14, 1e18])
def test_limit_of_infinite_precision(phi):
    # Z is then the constant mu, and mu - Y is exponential with the mean nu (1 - 2 mu).
    assert logpdf(0.1, 0.3, phi, 0.5) == pytest.approx(stats.expon(scale=0.2).logpdf(0.2), abs=1e-6)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.floats(-1, 2), st.floats(0, 1) | st.floats(), st.floats(), st.floats())
def test_never_nan(y, mu, phi, nu):
    for kernel in (logpdf, Kernel("logcdf"), Kernel("logpdf", 1)):
        value, *gradient = kernel.with_gradient(y, mu, phi, nu)
        assert value < np.inf
        assert np.isfinite(gradient).all()


def test_rows_do_not_depend_on_their_neighbours():
    points = np.array(reference.usual_points(np.random.default_rng(11), 2500))
    alone = np.transpose([logpdf.with_gradient(*row) for row in points.T])
    assert_allclose(logpdf.with_gradient(*points), alone, rtol=1e-8, atol=1e-8)
