"""The hypotheses of type II: each term, given all terms that do not contain it."""

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.design.variables import Variable


def column_roots(likelihood: Likelihood) -> list[NDArray]:
    """For each predictor, a square matrix whose columns have the inner products of its own."""
    roots = []
    for basis, places in zip(likelihood.bases, likelihood.slices, strict=True):
        gram = (basis.T * likelihood.weights) @ basis
        mapping = likelihood.to_coefficients[places, places]
        roots.append(np.linalg.cholesky(gram).T @ np.linalg.inv(mapping))
    return roots


def hypotheses(variables: list[Variable], roots: list[NDArray]) -> dict[str, NDArray]:
    """By term, the combinations of the coefficients that are zero if it has no effect.

    They are rows of the triangle that least squares gives, with the term after all that do not
    contain it. For the intercept it is that coefficient itself.
    """
    owners = np.repeat(np.arange(len(variables)), [len(x.labels) for x in variables])
    found, first = {}, 0
    for root in roots:
        places, first = np.arange(first, first + len(root)), first + len(root)
        for k in np.unique(owners[places]):
            if (term := variables[k]).logged or term.is_constant:
                continue
            is_above = [bool(term.parts) and set(term.parts) < set(x.parts) for x in variables]
            ranks = (owners[places] == k) + 2 * np.array(is_above)[owners[places]]
            order = np.argsort(ranks, kind="stable")
            triangle = np.linalg.qr(root[:, order], mode="r")
            rows = (triangle / np.diag(triangle)[:, None])[ranks[order] == 1]
            found[term.name] = np.zeros((len(rows), len(owners)))
            found[term.name][:, places[order]] = rows
    return found
