"""The probability of an interval, against a slow integral of the definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from pymc_xbx.numerics.kernels import Scores
from tests import reference


@pytest.mark.parametrize("region", ["usual", "wide"])
def test_values_and_gradients(region):
    rng = np.random.default_rng(1)
    low, high, *params = reference.random_cells(rng, region, 60)
    value, *slopes = Scores(True).with_gradient(low, high, *params)
    right, *right_slopes = np.transpose([*map(reference.log_cell, low, high, *params)])
    allowed = 1e-7 if region == "usual" else 1e-6 * np.maximum(1, np.abs(right))
    assert np.all(np.abs(value - right) < allowed)
    for slope, x, expected in zip(slopes, params, right_slopes, strict=True):
        assert_allclose(slope * x, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("order", [None, 1, 20])
@pytest.mark.parametrize("steps", [2, 10, 100, 3000])
def test_cells_sum_to_one(order, steps):
    _, *params = reference.wide_points(np.random.default_rng(steps), 12)
    edges = np.r_[-1, 0, np.arange(1, steps) / steps, 1, 2][:, None]
    value, *slopes = Scores(True, order).with_gradient(edges[:-1], edges[1:], *params)
    assert_allclose(np.exp(value).sum(axis=0), 1, atol=1e-7)
    for slope, x in zip(slopes, params, strict=True):
        terms = np.exp(value) * slope * x
        assert np.all(np.abs(terms.sum(axis=0)) < 1e-6 * (1 + np.abs(terms).sum(axis=0)))


def test_plain_beta_with_its_poles():
    a, b = np.array([0.002, 0.3, 40]), np.array([0.004, 5, 0.05])
    low, high = np.array([[0, 1e-9, 0.2, 0.4, 0.99], [1e-9, 0.01, 0.200001, 0.6, 1]])[..., None]
    right = special.betainc(a, b, high) - special.betainc(a, b, low)
    assert_allclose(
        np.exp(Scores(True, 1).with_gradient(low, high, a / (a + b), a + b, 0)[0]), right, 1e-6
    )


def test_empty_cells_and_invalid_parameters():
    found = Scores(True).with_gradient([0.3, 0.3, -1], [0.3, 0.4, 2], [0.5, 1.5, 0.5], 4, 0.1)
    assert_allclose(found, [[-np.inf, -np.inf, 0], *[[0] * 3] * 3])
