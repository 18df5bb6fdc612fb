"""Fitted levels of a series or a map that are left out, while their neighbours stay as fitted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pymc_xbx.design.dependence import Dependence, GroupTerm, LevelLaw
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.factors import Factor
from pymc_xbx.design.roots import inverse_roots
from pymc_xbx.design.rows import Rows


@dataclass(frozen=True, eq=False)
class Withheld(LevelLaw):
    """A *patch* is some levels that are left out together, and are linked to each other."""

    dependence: Dependence
    patches: NDArray  # by level

    @classmethod
    def of(cls, dependence: Dependence, index: NDArray, units: NDArray) -> "Withheld":
        """Given each row's level, and the unit that it is left out with."""
        of_levels, pairs = -1 - np.arange(dependence.size), np.array(dependence.pairs)
        of_levels[index] = units
        inner = pairs[:, np.equal(*of_levels[pairs])]
        links = sparse.coo_array((np.ones(inner.shape[1]), tuple(inner)), (dependence.size,) * 2)
        return cls(dependence, csgraph.connected_components(links, directed=False)[1])

    def members(self, factor: Factor, rows: Rows) -> tuple[NDArray, NDArray]:
        index = factor.index(rows)
        return self.patches[index], index

    def law(
        self, term: GroupTerm, draws: Draws, rows: Rows, sets: NDArray, ranks: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Given all other levels, a patch has its own block of the precision."""
        own, index, width = self.dependence, term.factor.index(rows), ranks.max() + 1
        rho, effects = draws.populations[term.label].rho, draws.values[term.label][..., 0]
        assert rho is not None
        set_of, rank_of = np.full((2, own.size), -1)
        set_of[index], rank_of[index] = sets, ranks
        first, second = own.links
        entries = np.array([own.entries(x**own.step) for x in rho[:, 0]])
        is_inner = (set_of[first] >= 0) & (set_of[first] == set_of[second])
        is_outer = (set_of[first] >= 0) & ~is_inner
        blocks = np.tile(np.eye(width), (draws.size, sets.max() + 1, 1, 1))
        inner = set_of[first[is_inner]], rank_of[first[is_inner]], rank_of[second[is_inner]]
        blocks[:, *inner] = entries[:, is_inner]
        pulls, outer = np.zeros((sets.max() + 1, width, draws.size)), first[is_outer]
        products = entries[:, is_outer] * effects[:, second[is_outer]]
        np.subtract.at(pulls, (set_of[outer], rank_of[outer]), products.T)
        roots = inverse_roots(blocks)
        means = (roots @ roots.mT @ np.moveaxis(pulls, -1, 0)[..., None])[:, sets, ranks]
        return means, roots[:, sets, ranks] / np.sqrt(own.mean_variance(rho))[..., None]
