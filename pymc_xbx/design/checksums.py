"""Sums that tell one model's columns from another's, and from which no row can be read."""

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.population import combined
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import GroupSpecific, Term

_MOST_SKETCHED = 48


def checksum(x: NDArray, first_column: NDArray | int = 0) -> list[float]:
    """Two sums that depend on every value and its place, yet survive another machine's rounding."""
    wave = np.cos(np.arange(len(x)))
    across = 2 + np.sin(np.arange(x.shape[1]) + np.reshape(first_column, (-1, 1)))
    by_row = [np.einsum("rk,rk->r", part, np.broadcast_to(across, x.shape)) for part in (x, abs(x))]
    return [float(wave @ by_row[0]), float(np.abs(wave) @ by_row[1])]


def differ(first: list[float], second: list[float], tolerance: float = 1e-9) -> bool:
    return not np.allclose(first, second, rtol=0, atol=tolerance * first[1])


def of_term(term: Term, rows: Rows) -> list[float]:
    x = term.matrix(Rows(rows.size, rows.values))
    if isinstance(term, GroupSpecific):  # as if every group had columns of its own
        if term.dependence is not None:
            x = x * term.dependence.marks[term.factor.index(rows), None]
        return checksum(x, term.factor.combinations(rows) * x.shape[1])
    return checksum(x)


def of_response(observed: Observed) -> dict[str, list[float]]:
    y, weights = np.nan_to_num(observed.y), observed.weights
    cells = np.nan_to_num(np.zeros((len(y), 2)) if observed.cells is None else observed.cells)
    return {
        "response": checksum(y[:, None]),
        "weights": checksum((np.ones(len(y)) if weights is None else weights)[:, None]),
        "censoring": checksum(cells),
    }


def sketch(x: NDArray) -> NDArray:
    """Random sums over the rows, at most half as many as those, and the same for any columns.

    A column that is a combination of others is that in the sketch too. One that is not stays apart
    from them, as long as they are fewer than the sums.
    """
    rows, count = np.arange(len(x)), min(_MOST_SKETCHED, len(x) // 2)
    sums = [(combined(rows, k) / 2.0**64 - 0.5) @ x for k in range(count)]
    return np.reshape(sums, (count, x.shape[1]))
