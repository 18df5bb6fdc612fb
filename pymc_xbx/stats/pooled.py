"""Laws mixed over draws, and over sets of rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from pymc_xbx.stats.law import Law
from pymc_xbx.stats.mixed import Mixed, Quantity

_BLOCK = 2**17


class Pooled(Mixed):
    """A law for each row of ``members``, which holds the weights of the rows that it mixes.

    ``law_at`` gives the law of some rows, by draw and row. A ``guide`` is the same mixture over
    fewer draws, from whose quantiles the search for these starts.
    """

    def __init__(
        self,
        law_at: Callable[[NDArray], Law],
        members: sparse.csr_array,
        guide: "Pooled | None" = None,
    ) -> None:
        like = law_at(np.zeros(1, dtype=int))
        super().__init__(like, np.arange(members.shape[0], dtype=float))
        self._law_at, self._members, self._guide = law_at, members, guide
        self._draws = like.shape[0]

    def _average(self, quantity: Quantity, log: bool, x: NDArray, *params: NDArray) -> NDArray:
        total = np.full(len(x), -np.inf if log else 0.0)
        pairs, step = self._members[params[0].astype(int)].tocoo(), max(_BLOCK // self._draws, 1)
        for start in range(0, pairs.nnz, step):
            own, rows, weights = (
                a[start : start + step] for a in (pairs.row, pairs.col, pairs.data)
            )
            values = np.broadcast_to(quantity(self._law_at(rows), x[own]), (self._draws, len(own)))
            if log:
                with np.errstate(divide="ignore", invalid="ignore"):
                    part = special.logsumexp(values, axis=0) + np.log(weights / self._draws)
                    np.logaddexp.at(total, own, part)
            else:
                np.add.at(total, own, weights * values.mean(axis=0))
        return total

    def _guess(self, above: bool, target: NDArray, params: list[NDArray]) -> NDArray:
        if self._guide is None:
            return super()._guess(above, target, params)
        return np.clip(self._guide._solve(above, target, params), 1e-4, 1 - 1e-4)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> NDArray:
        """Each value comes from a row and a draw of its own."""
        rng, members = np.random.default_rng(random_state), self._members
        pools = np.broadcast_to(self._params[0].astype(int), self.shape if size is None else size)
        places = np.searchsorted(np.cumsum(members.data), pools.ravel() + rng.random(pools.size))
        rows = members.indices[np.minimum(places, members.indptr[pools.ravel() + 1] - 1)]
        parts = []
        for own in np.array_split(rows, min(len(rows), 1 + len(rows) * self._draws // _BLOCK)):
            values = self._law_at(own).rvs(random_state=rng)
            parts.append(values[rng.integers(self._draws, size=len(own)), np.arange(len(own))])
        return np.concatenate(parts).reshape(pools.shape)
