"""The check of a fit against an exact log-likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx

GRID = np.linspace(-11, 11, 177)  # of the sum of a row's effects


def nested_log_likelihood(rows, params, sizes):
    """From the smallest groups outwards, each is a function of the effects that are left."""
    mu = special.expit(params[0] + params[1] * rows[["x"]].to_numpy() + GRID)
    likelihoods = xbx.stats.XBX(mu, *params[2:4]).pdf(rows[["y"]].to_numpy())
    for size, spread in zip(sizes, params[4:], strict=True):
        weights = special.softmax(-(((GRID - GRID[:, None]) / spread) ** 2) / 2, axis=0)
        likelihoods = likelihoods.reshape(len(rows) // size, -1, len(GRID)).prod(axis=1) @ weights
    return np.log(likelihoods[:, len(GRID) // 2]).sum()


def assert_is_at_maximum(fit, log_likelihood, error_of_value, error_of_variances=0.05):
    """The estimates are within 0.1 standard errors of it."""
    params, steps = fit.params.to_numpy(), 0.1 * np.linalg.cholesky(fit.cov_params()).T
    top = log_likelihood(params)
    above, below = (np.array([log_likelihood(params + k * x) for x in steps]) for k in (1, -1))
    assert fit.converged and fit.llf == pytest.approx(top, abs=error_of_value)
    assert np.linalg.norm((above - below) / 0.2) < 0.1
    assert_allclose((2 * top - above - below) / 0.01, 1, atol=error_of_variances)
