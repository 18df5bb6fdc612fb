"""The joint log-likelihood of held-out rows, with the effects of any new groups integrated out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.design import blocks
from pymc_xbx.design.groupings import Grouping
from pymc_xbx.design.parameters import Regression
from pymc_xbx.design.response import Observed
from pymc_xbx.fitted.fit import LawAtRows
from pymc_xbx.numerics.quadrature import nested

# The samples of each try, and the points of a block in each sample. Estimates skip the first.
_TRIES = ((256, 8), (1024, 8), (4096, 16))
_ROWS = 500  # of the units that are integrated together
# Of a unit's score. Its own spread grows with the root of its rows, and so may this.
_TOLERANCE, _MOST_TOLERANCE = 0.02, 0.25


@dataclass(frozen=True)
class HeldOut:
    """Rows in units, each of which gets one score."""

    fitted: LawAtRows
    observed: Observed
    units: NDArray  # of each row, counted from 0

    def take(self, index: NDArray) -> "HeldOut":
        fitted = replace(self.fitted, rows=self.fitted.rows.take(index))
        units = np.unique(self.units[index], return_inverse=True)[1]
        return HeldOut(fitted, self.observed.take(index), units)

    def is_new(self, grouping: Grouping) -> NDArray:
        return grouping.factor.index(self.fitted.rows) < 0

    def new_groups(self, grouping: Grouping) -> NDArray:
        """A code for each row that tells its new group in its unit. Known groups share one."""
        keys = np.where(self.is_new(grouping), grouping.factor.keys(self.fitted.rows), 0)
        pairs = np.column_stack([self.units, pd.factorize(keys)[0]])
        return np.unique(pairs, axis=0, return_inverse=True)[1].ravel()

    @property
    def groupings(self) -> list[Grouping]:
        """Those with new groups. The one with the most comes first."""
        new = [x for x in self.fitted.spec.groupings if self.is_new(x).any()]
        return sorted(new, key=lambda x: -len(np.unique(self.new_groups(x)[self.is_new(x)])))


def _layout(held: HeldOut, groupings: list[Grouping]) -> nested.Layout:
    """For rows in the order of the first grouping's new groups."""
    inner, *others = groupings
    first_rows = np.flatnonzero(np.diff(held.units, prepend=-1))
    places, taken = [np.empty((len(held.units), 0), int)], np.zeros(len(first_rows), int)
    for grouping in others:
        codes, width = held.new_groups(grouping), len(grouping.effects)
        within = codes - np.minimum.reduceat(codes, first_rows)[held.units]
        places.append((taken[held.units] + width * within)[:, None] + np.arange(width))
        taken = taken + width * (np.maximum.reduceat(within, first_rows) + 1)
    of_rows = held.new_groups(inner)
    units = held.units[np.flatnonzero(np.diff(of_rows, prepend=-1))]
    return nested.Layout(of_rows, units, len(inner.effects), np.hstack(places))


def _integrand(held: HeldOut, groupings: list[Grouping]) -> nested.Function:
    spec, rows = held.fitted.spec, held.fitted.rows
    make, columns, first = spec.law_from_predictors(), {}, 0
    for grouping in groupings:  # each term's place among a row's normal scores
        for term in grouping.terms:
            correlation = spec.correlation_of(term)
            sources = correlation.term_labels if correlation else [term.label]
            columns[term.label] = first + np.array(grouping.places(sources))
        first += len(grouping.effects)

    def function(z: NDArray, index: NDArray) -> NDArray:
        draws, arguments = held.fitted.draws.take(index), []
        for parameter in spec.parameters.values():
            if not (isinstance(parameter, Regression) and parameter.groups):
                arguments.append(parameter.value(draws, rows)[:, None])
                continue
            eta = replace(parameter, groups=()).linear_predictor(draws, rows)[:, None]
            for term in parameter.groups:
                groups = term.factor.index(rows)
                effects = draws.values[term.label][:, None, np.maximum(groups, 0)]
                if term.label in columns:
                    scores = z[..., columns[term.label]]
                    new = draws.populations[term.label].at(
                        scores.reshape(len(z), -1, scores.shape[3])
                    )
                    effects = np.where(groups[:, None] < 0, new.reshape(*z.shape[:3], -1), effects)
                eta = eta + np.einsum("sprk,rk->spr", effects, term.matrix(rows))
            arguments.append(eta)
        law = make(np.broadcast_to(arguments[0], z.shape[:3]), *arguments[1:])
        return held.observed.log_likelihood(law, slice(None))

    return function


def _integrated(held: HeldOut, samples: int, points: int) -> tuple[NDArray, NDArray]:
    groupings, size = held.groupings, held.fitted.draws.size
    held = held.take(np.argsort(held.new_groups(groupings[0]), kind="stable"))
    draws = np.arange(samples) * size // samples
    function, layout = _integrand(held, groupings), _layout(held, groupings)
    return nested.log_integrals(function, layout, draws, points)


def _plain(held: HeldOut) -> tuple[NDArray, NDArray]:
    sums = np.zeros((held.units.max() + 1, held.fitted.draws.size))
    for piece, law in held.fitted.by_rows(""):
        np.add.at(sums, held.units[piece], held.observed.log_likelihood(law, piece).T)
    return nested.log_mean_with_error(sums.T)


def _batches(held: HeldOut, is_chosen: NDArray, rows: int) -> list[tuple[NDArray, HeldOut]]:
    """The chosen units, in sets of about so many rows."""
    chosen = np.flatnonzero(is_chosen)
    batch = np.cumsum(np.bincount(held.units)[chosen]) // max(rows, 1)
    sets = (chosen[batch == k] for k in np.unique(batch))
    return [(units, held.take(np.flatnonzero(np.isin(held.units, units)))) for units in sets]


def log_scores(held: HeldOut) -> tuple[NDArray, NDArray]:
    """Each unit's log predictive density, and whether that is still rough."""
    sizes, draws = np.bincount(held.units), held.fitted.draws.size
    is_new = np.zeros(len(held.units), bool)
    for grouping in held.fitted.spec.groupings:
        is_new |= held.is_new(grouping)
    is_left, scores, errors = np.bincount(held.units, is_new) > 0, *np.zeros((2, len(sizes)))
    for units, part in _batches(held, ~is_left, 16 * blocks.BLOCK // draws):
        scores[units], errors[units] = _plain(part)
    tolerance = np.minimum(_TOLERANCE * np.sqrt(sizes), _MOST_TOLERANCE)
    for samples, points in _TRIES[draws == 1 :]:
        for units, part in _batches(held, is_left, _ROWS):
            scores[units], errors[units] = _integrated(part, samples, points)
        is_left &= errors > tolerance
    return scores, errors > _MOST_TOLERANCE
