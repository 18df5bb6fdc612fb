"""Random sets of rows that differ in mu alone, for the tests and the accuracy sweep."""

import numpy as np
from scipy import special

from pymc_xbx.numerics.kernels import Scores
from tests import reference


def random_set(rng, region, of_cells, rows=700):
    """The inputs of `Scores`. The logits spread by 0.01 to 5, with light tails or heavy ones."""
    if of_cells:
        low, high, mu, phi, nu = reference.random_cells(rng, region, 1)
    else:
        points = reference.usual_points if region == "usual" else reference.wide_points
        (low, mu, phi, nu), high = points(rng, 1), np.zeros(1)
    shifts = reference.log_uniform(rng, 0.01, 5, 1) * rng.standard_t(rng.choice([3, 100]), rows)
    limit = special.logit(0.99) if region == "usual" else 9.21
    logits = special.logit(mu) + shifts
    logits = np.where(np.abs(logits) < limit, logits, rng.uniform(-limit, limit, rows))
    return low, high, special.expit(logits), phi, nu


def errors(rng, region, of_cells):
    """Those of the value and the gradient in the logarithms, and the share of rows on a curve.

    The slow reference judges the two rows in which the curve is farthest from the plain kernel.
    """
    low, high, mu, phi, nu = random_set(rng, region, of_cells)
    got, plain = (
        Scores(of_cells, has_curves=has_curves).with_gradient(low, high, mu, phi, nu)
        for has_curves in (True, False)
    )
    share = np.mean(np.any(got[1:] != plain[1:], axis=0))
    got, plain = (x * np.array(np.broadcast_arrays(1, mu, phi, nu)) for x in (got, plain))
    gaps, worst = np.abs(got - plain) / np.maximum(1, np.abs(plain)), np.zeros(2)
    for row in {gaps[0].argmax(), gaps[1:].max(axis=0).argmax()}:
        if of_cells:
            right = reference.log_cell(low[0], high[0], mu[row], phi[0], nu[0], order=24)
        else:
            right = np.ravel(reference.logpdf_and_score(low, mu[[row]], phi, nu))
        sizes = np.maximum(1, np.abs(right))
        sizes[0] = 1 if region == "usual" else sizes[0]
        error = np.abs(got[:, row] - right) / sizes
        worst = np.maximum(worst, [error[0], error[1:].max()])
    return *worst, share
