"""The check of a fit against an exact log-likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose


def assert_is_at_maximum(fit, log_likelihood, error_of_value):
    """The estimates are within 0.1 standard errors of it, and the variances within 5%."""
    params, steps = fit.params.to_numpy(), 0.1 * np.linalg.cholesky(fit.cov_params()).T
    top = log_likelihood(params)
    above, below = (np.array([log_likelihood(params + k * x) for x in steps]) for k in (1, -1))
    assert fit.converged and fit.llf == pytest.approx(top, abs=error_of_value)
    assert np.linalg.norm((above - below) / 0.2) < 0.1
    assert_allclose((2 * top - above - below) / 0.01, 1, atol=0.05)
