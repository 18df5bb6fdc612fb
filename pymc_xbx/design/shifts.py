"""What group effects add to the linear predictors of a row whose group is chosen at random."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.draws import Draws
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.stats.averaged import Shift

Placed = tuple[int, GroupSpecific]  # with the place of its parameter in the law


def _normal_shifts(
    terms: list[Placed], uncertain: list[Placed], draws: Draws, rows: Rows
) -> list[Shift]:
    """A sum of normal effects is normal, so each parameter needs one dimension."""
    covariance: dict[tuple[int, int], NDArray] = defaultdict(lambda: np.zeros(()))
    loadings: dict[tuple, dict[int, NDArray]] = defaultdict(dict)  # by draw, row and normal score
    for place, term in terms:
        population, x = draws.populations[term.label], term.matrix(rows)
        if population.mixing is None:
            covariance[place, place] = covariance[place, place] + population.scale**2 @ x.T**2
            continue
        by_place = loadings[population.sources]
        loading = x @ (population.scale[..., None] * population.mixing)
        by_place[place] = by_place.get(place, 0) + loading
    if uncertain and draws.uncertainty:
        own = draws.uncertainty([term for _, term in uncertain], rows)
        for (place, _), loading in zip(uncertain, own, strict=True):
            loadings[()][place] = loadings[()].get(place, 0) + loading[None]
    for by_place in loadings.values():
        for p, first in by_place.items():
            for q, second in by_place.items():
                covariance[p, q] = covariance[p, q] + np.einsum("srk,srk->sr", first, second)

    shifts, places = [], sorted({place for place, _ in (*terms, *uncertain)})
    for p in places:  # Cholesky's factor, a column at a time
        scale = np.sqrt(np.maximum(covariance[p, p], 0))
        later = [q for q in places if q > p and (q, p) in covariance]
        along = {q: covariance[q, p] / np.where(scale > 0, scale, np.inf) for q in later}
        for q in later:
            for r in later:
                covariance[q, r] = covariance[q, r] - along[q] * along[r]
        shifts.append(Shift(p, "Normal", scale, np.zeros(()), tuple(along.items())))
    return shifts


def shifts_of(
    terms: list[Placed], uncertain: list[Placed], draws: Draws, rows: Rows
) -> list[Shift]:
    """Independent shifts, with those of the first parameter last.

    The ``terms`` are integrated over their populations, and the ``uncertain`` ones around the
    estimates of the rows' own effects.
    """
    shifts, normal = [], []
    for place, term in terms:
        population, x = draws.populations[term.label], term.matrix(rows)
        if population.shape == "Normal":
            normal.append((place, term))
            continue
        shifts += [
            Shift(
                place,
                population.shape,
                population.scale[:, [k]] * x[:, k],
                population.degrees[:, [k]],
            )
            for k in range(x.shape[1])
        ]
    return sorted(shifts + _normal_shifts(normal, uncertain, draws, rows), key=lambda x: x.place)[
        ::-1
    ]
