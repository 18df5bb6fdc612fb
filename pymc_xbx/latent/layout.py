"""Which effects each row has, and the products with their loadings.

Loadings say what each standard effect adds. They are by predictor with effects, row and column.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.design.roots import Sparsity
from pymc_xbx.latent.effect import Effect
from pymc_xbx.latent.precision import Bordered, Pattern, Precision, sparsity_of


class Layout:
    """Bases come last. The effects of different ``units`` of rows have nothing in common."""

    def __init__(self, effects: list[Effect], units: NDArray | None = None) -> None:
        self.effects, self.structures = effects, [x.structure for x in effects]
        self.starts = np.cumsum([0, *(x.size for x in self.structures)])
        self.size, self.rows = int(self.starts[-1]), len(effects[0].index)
        places, links = [np.empty((self.rows, 0), int)], [np.empty((2, 0), int)]
        for effect, start in zip(effects, self.starts, strict=False):
            if not effect.structure.is_basis:
                steps = np.arange(width := len(effect.owners))
                places.append(start + width * effect.index[:, None] + steps)
                own = start + width * np.array(effect.structure.level_law.links)[..., None] + steps
                links.append(own.reshape(2, -1))
        self.places, self.links = np.hstack(places), np.hstack(links)  # of the indexed effects
        self.indexed = self.size - sum(x.size for x in self.structures if x.is_basis)
        owners = np.concatenate([effect.owners for effect in effects])
        self.random = np.unique(owners)  # the predictors that have effects
        columns = np.hstack([effect.columns for effect in effects])
        ends = np.cumsum([len(effect.owners) for effect in effects])
        self.blocks = list(map(slice, [0, *ends], ends))  # each effect's among the columns
        self.columns = (owners == self.random[:, None])[:, None, :] * columns
        if self.is_one_factor and units is None:
            units = effects[0].index
        self.unit_of_row = np.zeros(self.rows, int) if units is None else units
        self.unit_of_effect = np.zeros(self.size, int)
        self.unit_of_effect[self.places] = self.unit_of_row[:, None]

    @property
    def is_one_factor(self) -> bool:
        return len(self.effects) == 1 and self.structures[0].is_exchangeable

    @cached_property
    def pattern(self) -> Pattern:
        rows, width = self.places.shape
        return Pattern(np.repeat(np.arange(rows), width), self.places.ravel(), (rows, self.indexed))

    def sparsity_with(self, *others: Pattern) -> None:
        """Make room in the precision for the products of further patterns."""
        if self.is_one_factor:  # a group with no rows gets a whole block too
            effects, shape = np.arange(self.size), (self.structures[0].shape[0], self.size)
            others = (Pattern(effects // self.places.shape[1], effects, shape), *others)
        self._sparsity = sparsity_of(self.indexed, [self.pattern, *others], tuple(self.links))

    @property
    def sparsity(self) -> Sparsity:
        if not hasattr(self, "_sparsity"):
            self.sparsity_with()
        return self._sparsity[0]

    @cached_property
    def _members(self) -> sparse.csr_array:
        index = self.effects[0].index
        shape = self.structures[0].shape[0], len(index)
        return sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), shape)

    def by_group(self, values: NDArray) -> NDArray:
        """Sums over the rows of each level of the first effect."""
        shape = self._members.shape[0], *values.shape[1:]
        return (self._members @ values.reshape(len(values), -1)).reshape(shape)

    @cached_property
    def unit_sums(self) -> sparse.csr_array:
        """The matrix that sums over each unit's effects."""
        return sparse.csr_array((np.ones(self.size), (self.unit_of_effect, np.arange(self.size))))

    @cached_property
    def ranks(self) -> NDArray:
        """Each effect's place among those of its unit."""
        return pd.Series(self.unit_of_effect).groupby(self.unit_of_effect).cumcount().to_numpy()

    def by_unit(self, of_rows: NDArray, of_effects: NDArray) -> NDArray:
        sums = np.bincount(self.unit_of_row, of_rows)
        return sums + np.bincount(self.unit_of_effect, of_effects, len(sums))

    def of_rows(self, effects: NDArray) -> NDArray:
        """By row and column."""
        if self.indexed == self.size:
            return effects[self.places]
        bases = np.broadcast_to(
            effects[self.indexed :], (len(self.places), self.size - self.indexed)
        )
        return np.hstack([effects[self.places], bases])

    def _apart(self, loadings: NDArray) -> tuple[NDArray, NDArray]:
        return loadings[..., : self.places.shape[1]], loadings[..., self.places.shape[1] :]

    def parts(self, loadings: NDArray) -> tuple[NDArray, NDArray]:
        """As a `Pattern` takes them."""
        indexed, bases = self._apart(loadings)
        return indexed.reshape(len(loadings), -1), bases

    def loadings(self, roots: list[NDArray]) -> NDArray:
        """Given each structure's root."""
        pairs = zip(self.blocks, roots, strict=True)
        return np.concatenate([self.columns[..., own] @ root for own, root in pairs], axis=-1)

    def shifts(self, loadings: NDArray, effects: NDArray) -> NDArray:
        """What the effects add to the predictors that have any."""
        indexed, bases = self._apart(loadings)
        shifts = np.einsum("rnk,nk->rn", indexed, effects[self.places])
        return shifts + bases @ effects[self.indexed :] if bases.size else shifts

    def pulled(self, loadings: NDArray, slopes: NDArray) -> NDArray:
        """A gradient in those predictors, as one in the effects."""
        indexed, bases = self._apart(loadings)
        by_row = np.einsum("rnk,rn->nk", indexed, slopes)
        sums = np.bincount(self.places.ravel(), by_row.ravel(), self.indexed)
        return np.concatenate([sums, (slopes[:, None] @ bases).sum(axis=(0, 1))])

    def prior_pull(self, prior: NDArray, effects: NDArray) -> NDArray:
        """The prior's precision times the effects. ``prior`` has its entries at the `links`."""
        indexed = np.bincount(self.links[0], prior * effects[self.links[1]], self.indexed)
        return np.concatenate([indexed, effects[self.indexed :]])

    def curvature(self, loadings: NDArray, weights: NDArray, prior: NDArray) -> Bordered:
        """That of the prior and the rows, whose weights are by two predictors and row."""
        weighted = np.einsum("rsn,snk->rnk", (weights + weights.swapaxes(0, 1)) / 2, loadings)
        sparsity = self.sparsity
        entries, border, corner = self.pattern.gram(
            sparsity, *map(self.parts, (loadings, weighted))
        )
        entries = entries + np.bincount(self._sparsity[1], prior, len(entries))
        return Bordered(entries, border, corner + np.eye(len(corner)))

    def spread(self, precision: Precision, loadings: NDArray) -> NDArray:
        """The loadings times the covariance of each row's effects."""
        indexed, bases = self.pattern.spread(precision, *self.parts(loadings))
        return np.concatenate([indexed.reshape(len(loadings), *self.places.shape), bases], axis=-1)
