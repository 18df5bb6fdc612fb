"""Factorising a sparse positive definite matrix, in the way that suits its pattern.

Away from a mode a curvature may not be positive definite. It is then mended.
"""

import functools
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pymc_xbx.numerics.simd import compiled

_SMALL, _CROWDED = 200, 0.1  # a size and a share of entries, at which dense matrices are quicker
_LEAST = 0.05  # of a curvature that had to be mended. The prior's is 1
_BLOCK = 2**22


def inverse_roots(blocks: NDArray) -> NDArray:
    """Upper triangles ``R`` with ``R R'`` the inverse, for matrices along the last two axes."""
    if blocks.shape[-1] == 1:
        return np.where(blocks > 0, blocks, np.maximum(-blocks, _LEAST)) ** -0.5
    try:
        return np.linalg.inv(np.linalg.cholesky(blocks)).mT
    except np.linalg.LinAlgError:
        sizes, axes = np.linalg.eigh(np.nan_to_num(blocks))
        least = np.maximum(_LEAST, 1e-12 * np.abs(sizes).max())
        mended = (axes * np.maximum(np.abs(sizes), least)[..., None, :]) @ axes.mT
        return np.linalg.inv(np.linalg.cholesky(mended)).mT


class Sparsity:
    """The places at which a symmetric matrix has entries, in both triangles and row by row."""

    def __init__(self, size: int, rows: NDArray, columns: NDArray) -> None:
        keys = rows.astype(np.int64) * size + columns
        # `slots` tells which entry each of the given places is. Those may repeat.
        keys, self.slots = np.unique(keys, return_inverse=True)
        self.size, (self.rows, self.columns) = size, np.divmod(keys, max(size, 1))
        width = len(keys) // size if size else 0
        is_blocked = len(keys) == size * width and not size % max(width, 1)
        blocks = np.array([self.rows, self.columns]) // max(width, 1)
        is_blocked = is_blocked and np.array_equal(*blocks)
        self.width = width if is_blocked else None  # of its blocks, if it has equal ones alone

    def factorised(self, entries: NDArray) -> "Root":
        if self.width is not None:
            return Blocks(self, entries)
        if self.size <= _SMALL or len(entries) > _CROWDED * self.size**2:
            return _Dense(self, entries)
        return _Sparse(self, entries)


class Root(ABC):
    """A root of a matrix's inverse. Its methods take matrices, and work on their columns."""

    log_sizes: NDArray  # by row. They sum to the logarithm of the root's determinant

    @abstractmethod
    def solve(self, x: NDArray) -> NDArray: ...

    @abstractmethod
    def noise(self, normals: NDArray) -> NDArray:
        """From standard normal columns, columns that have the matrix as their precision."""

    @abstractmethod
    def pulled(self, slopes: NDArray) -> NDArray:
        """From columns of slopes in that `noise`, the slopes in its normal variables."""

    @abstractmethod
    def inverse_at(self, rows: NDArray, columns: NDArray, are_entries: bool = True) -> NDArray:
        """Elements of the inverse. They are cheap where the matrix itself has entries."""


class Blocks(Root):
    def __init__(self, sparsity: Sparsity, entries: NDArray) -> None:
        self._width = width = sparsity.width or 1
        self.roots = inverse_roots(entries.reshape(-1, width, width))
        self._inverses = self.roots @ self.roots.mT
        self.log_sizes = np.log(np.diagonal(self.roots, 0, 1, 2)).ravel()

    def _times(self, blocks: NDArray, x: NDArray) -> NDArray:
        by_block = x.reshape(len(blocks), self._width, x.shape[1])
        return (blocks * by_block if self._width == 1 else blocks @ by_block).reshape(x.shape)

    def solve(self, x: NDArray) -> NDArray:
        return self._times(self._inverses, x)

    def noise(self, normals: NDArray) -> NDArray:
        return self._times(self.roots, normals)

    def pulled(self, slopes: NDArray) -> NDArray:
        return self._times(self.roots.mT, slopes)

    def inverse_at(self, rows: NDArray, columns: NDArray, are_entries: bool = True) -> NDArray:
        found = self._inverses.reshape(-1, self._width)[rows, columns % self._width]
        return found if are_entries else found * (rows // self._width == columns // self._width)


class _Dense(Root):
    def __init__(self, sparsity: Sparsity, entries: NDArray) -> None:
        matrix = np.zeros((sparsity.size, sparsity.size))
        matrix[sparsity.rows, sparsity.columns] = entries
        self._root = inverse_roots(matrix)
        self.log_sizes = np.log(np.diag(self._root))

    def solve(self, x: NDArray) -> NDArray:
        return self._root @ (self._root.T @ x)

    def noise(self, normals: NDArray) -> NDArray:
        return self._root @ normals

    def pulled(self, slopes: NDArray) -> NDArray:
        return self._root.T @ slopes

    @cached_property
    def _inverse(self) -> NDArray:
        return self._root @ self._root.T

    def inverse_at(self, rows: NDArray, columns: NDArray, are_entries: bool = True) -> NDArray:
        return self._inverse[rows, columns]


def _takahashi(
    starts: NDArray, rows: NDArray, lower: NDArray, pivots: NDArray, count: int, inverse: NDArray
) -> None:
    """Fill in the inverse where the factor has entries, in its first ``count`` columns.

    The recursion is that of Takahashi, Fagan and Chen (1973). Each column starts at the diagonal.
    """
    places = np.full(len(pivots), -1)
    for j in range(count - 1, -1, -1):
        first, end = starts[j] + 1, starts[j + 1]
        for a in range(first, end):
            places[rows[a]] = a
        for a in range(first, end):
            for c in range(starts[rows[a]], starts[rows[a] + 1]):
                if rows[c] > rows[end - 1]:
                    break
                b = places[rows[c]]
                if b >= 0:
                    inverse[b] -= inverse[c] * lower[a]
                    if b != a:
                        inverse[a] -= inverse[c] * lower[b]
        inverse[first - 1] = 1 / pivots[j]
        for a in range(first, end):
            inverse[first - 1] -= lower[a] * inverse[a]
            places[rows[a]] = -1


@functools.cache
def _compiled_takahashi() -> Any:
    whole, real = types.int64[::1], types.float64[::1]
    return compiled.cached(_takahashi, types.void(whole, whole, real, real, types.int64, real))


class _Sparse(Root):
    """SuperLU without pivoting gives ``L D L'``, in an order that keeps ``L`` sparse."""

    def __init__(self, sparsity: Sparsity, entries: NDArray) -> None:
        starts = np.searchsorted(sparsity.rows, np.arange(sparsity.size + 1))
        is_diagonal, ridge = sparsity.rows == sparsity.columns, 0.0
        while True:
            ridged = np.nan_to_num(entries) + ridge * is_diagonal
            matrix = sparse.csc_array((ridged, sparsity.columns, starts))
            self._lu = splu(matrix, "MMD_AT_PLUS_A", 0.0, 1, 1, {"SymmetricMode": True})
            self._pivots, self._order = self._lu.U.diagonal(), self._lu.perm_c
            if self._pivots.min() > 0:
                break
            ridge = max(4 * ridge, 0.5)
        self.log_sizes = -np.log(self._pivots)[self._order] / 2

    def solve(self, x: NDArray) -> NDArray:
        return np.asarray(self._lu.solve(x))

    def noise(self, normals: NDArray) -> NDArray:
        scaled = np.empty_like(normals)
        scaled[self._order] = normals * np.exp(-self.log_sizes)[:, None]
        return self.solve((self._lu.L @ scaled)[self._order])

    def pulled(self, slopes: NDArray) -> NDArray:
        solved = np.empty_like(slopes)
        solved[self._order] = self.solve(slopes)
        return (self._lu.L.T @ solved)[self._order] * np.exp(-self.log_sizes)[:, None]

    @cached_property
    def _selected(self) -> tuple[NDArray, NDArray]:
        """The keys of the factor's entries, and the inverse there."""
        lower, size = self._lu.L.sorted_indices(), len(self._pivots)
        starts, rows = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        columns, inverse = np.repeat(np.arange(size), np.diff(starts)), np.zeros(len(rows))
        # Crossed factors leave the last columns full, and LAPACK is quicker for those.
        count = 1 + np.flatnonzero(np.diff(starts) < np.arange(size, 0, -1)).max(initial=-1)
        corner = lower[count:, count:].toarray() * np.sqrt(self._pivots[count:])
        last = slice(starts[count], None)
        inverse[last] = linalg.lapack.dpotri(corner, 1)[0][
            rows[last] - count, columns[last] - count
        ]
        _compiled_takahashi()(starts, rows, lower.data, self._pivots, count, inverse)
        return columns * size + rows, inverse

    def inverse_at(self, rows: NDArray, columns: NDArray, are_entries: bool = True) -> NDArray:
        (keys, inverse), size = self._selected, len(self._pivots)
        low, high = (
            end(self._order[rows], self._order[columns]) for end in (np.minimum, np.maximum)
        )
        wanted = low.astype(np.int64) * size + high
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        is_lacking = keys[places] != wanted  # at an entry, that means that nothing links the two
        found = np.where(is_lacking, 0.0, inverse[places])
        needed = np.empty(0, int) if are_entries else np.unique(high[is_lacking])
        original = np.argsort(self._order)
        for start in range(0, len(needed), step := 1 + _BLOCK // size):
            some = needed[start : start + step]
            solved = self.solve(1.0 * (np.arange(size)[:, None] == original[some]))
            own = is_lacking & np.isin(high, some)
            found[own] = solved[original[low[own]], np.searchsorted(some, high[own])]
        return found
