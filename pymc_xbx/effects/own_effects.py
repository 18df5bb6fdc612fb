"""What the uncertainty of the fitted groups' effects adds to an estimate's, by the delta method.

A row has one group of each factor. So a step of all groups at once gives every row's slope in its
own, and the work grows with the rows alone.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.design import blocks
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Spec
from pymc_xbx.design.population import triangular_root
from pymc_xbx.effects.delta import outer_slopes
from pymc_xbx.effects.effect import Effect
from pymc_xbx.fitted.estimate import OwnEffects
from pymc_xbx.latent.precision import Pattern

_ROWS = 2**12
_WAY_OUT = "Ask about fewer groups at a time."


@dataclass(frozen=True)
class OfGroups:
    spec: Spec
    marks: Draws
    own: OwnEffects

    def _gradients(self, effect: Effect, weights: sparse.csr_array) -> list[sparse.csr_array]:
        """For each outcome, by average and standard effect."""
        size, parts = len(self.own.root.log_sizes), []
        terms = self.spec.chosen(effect.settings[0].with_groups, True)
        for piece in blocks.pieces(effect.size, _ROWS // len(effect.settings), "", False):
            some, quantities, by_effect = effect.take(piece), [], []
            for rows in some.settings:
                values = effect.quantity(self.spec.law(self.marks, rows))
                places, (above, below) = self.own.places(terms, rows), np.split(values[1:], 2)
                slopes = (above - below) / (2 * self.own.step)
                entries = slopes[places >= 0], (np.nonzero(places >= 0)[1], places[places >= 0])
                by_effect.append(sparse.csr_array(entries, (rows.size, size)))
                quantities.append(values[0])
            parts.append(
                [
                    sum(
                        by_effect[k] * outer_slopes(some, outcome, quantities, k)[:, None]
                        for k in outcome.settings
                    )
                    for outcome in effect.outcomes
                ]
            )
        return [sparse.csr_array(weights.T @ sparse.vstack(x)) for x in zip(*parts, strict=True)]

    def slopes(self, effect: Effect, weights: sparse.csr_array, is_joint: bool) -> list[NDArray]:
        """For each outcome, by average and some standard normal variables.

        Unless the averages are wanted together, each may have variables of its own.
        """
        gradients, root = self._gradients(effect, weights), self.own.root
        (averages, size), outcomes = gradients[0].shape, len(gradients)
        beside = sparse.hstack(gradients, format="csr")
        if is_joint or np.sum(np.diff(beside.indptr) ** 2.0) > averages * outcomes * size:
            blocks.check_room(3 * outcomes, (averages, size), _WAY_OUT)
            return [root.pulled(x.T.toarray()).T for x in gradients]
        entries = beside.tocoo()
        first, second = Pattern(entries.row, entries.col, beside.shape).pairs
        outcome, place = np.divmod(entries.col, size)
        products = entries.data[first] * entries.data[second]
        products *= root.inverse_at(place[first], place[second], are_entries=False)
        covariances = np.zeros((averages, outcomes, outcomes))
        np.add.at(covariances, (entries.row[first], outcome[first], outcome[second]), products)
        units = np.sqrt(np.einsum("aoo->ao", covariances).max(axis=1))[:, None, None]
        roots = triangular_root(covariances / np.where(units > 0, units, 1) ** 2)
        return list((units * roots).swapaxes(0, 1))
