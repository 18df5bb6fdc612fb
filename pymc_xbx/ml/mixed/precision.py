"""The precision matrix of all group effects, given the data.

It is ``[[A, B], [B', D]]``, where ``A`` has a small block for each group of the largest factor.
Eliminating those leaves ``S = D - B' inv(A) B`` for any other factors. Nested factors break that up
into small blocks too, and crossed ones leave it dense.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

_DENSE = 200  # up to this size, looking for blocks costs more than it saves
_BLOCK = 2**22
_LEAST = 0.05  # of a curvature that had to be mended. The prior's is 1


def _inverse_roots(blocks: NDArray) -> NDArray:
    """Upper triangles ``R`` with ``R R'`` the inverse. Away from a mode, curvatures are mended."""
    if blocks.shape[-1] == 1:
        return np.maximum(np.abs(blocks), _LEAST) ** -0.5
    try:
        return np.linalg.inv(np.linalg.cholesky(blocks)).mT
    except np.linalg.LinAlgError:
        sizes, axes = np.linalg.eigh(blocks)
        mended = (axes * np.maximum(np.abs(sizes), _LEAST)[..., None, :]) @ axes.mT
        return np.linalg.inv(np.linalg.cholesky(mended)).mT


def entries(matrix: NDArray | sparse.csr_array, rows: NDArray, columns: NDArray) -> NDArray:
    rows, columns = np.broadcast_arrays(rows, columns)
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


def _blocks_by_size(labels: NDArray) -> Iterator[NDArray]:
    """The places of each block, for all blocks of one size at a time."""
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    for size in np.unique(sizes):
        yield order[sizes[labels[order]] == size].reshape(-1, size)


def inverse_root(matrix: sparse.csr_array) -> tuple[NDArray | sparse.csr_array, float]:
    """A root of the inverse, with the logarithm of its determinant."""
    labels = np.zeros(1, int)
    if matrix.shape[0] > _DENSE:
        labels = csgraph.connected_components(matrix, directed=False)[1]
    if np.mean(labels == np.bincount(labels).argmax()) > 0.5:
        root = _inverse_roots(matrix.toarray())
        return root, float(np.log(np.diag(root)).sum())
    parts, log_size = [], 0.0
    for places in _blocks_by_size(labels):
        rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
        roots = _inverse_roots(entries(matrix, rows, columns))
        log_size += np.log(np.diagonal(roots, 0, 1, 2)).sum()
        parts.append((roots.ravel(), rows.ravel(), columns.ravel()))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), matrix.shape), log_size


class Precision:
    """``rest`` is ``B`` on top of ``D``, and has no columns for a single factor."""

    def __init__(self, blocks: NDArray, rest: sparse.csr_array | None) -> None:
        self.blocks, self.rest, self.roots = blocks, rest, _inverse_roots(blocks)
        self._inverses, self._split = self.roots @ self.roots.mT, blocks[..., 0].size
        self.log_volume = float(
            np.log(np.diagonal(self.roots, 0, 1, 2)).sum()
        )  # of the inverse's root
        if rest is not None:
            steps = np.arange(len(blocks) + 1)
            cross = rest[: self._split]
            self._regression = sparse.bsr_array((self._inverses, steps[:-1], steps)).tocsr() @ cross
            self._root, log_size = inverse_root(rest[self._split :] - cross.T @ self._regression)
            self.log_volume += log_size

    def _by_block(self, blocks: NDArray, x: NDArray) -> NDArray:
        first = x[: self._split]
        return (blocks @ first.reshape(*blocks.shape[:2], -1)).reshape(first.shape)

    def _with_rest(self, first: NDArray, normals: NDArray) -> NDArray:
        second = self._root @ normals
        return np.concatenate([first - self._regression @ second, second])

    def solve(self, x: NDArray) -> NDArray:
        first = self._by_block(self._inverses, x)
        if self.rest is None:
            return first
        reduced = x[self._split :] - self._regression.T @ x[: self._split]
        return self._with_rest(first, self._root.T @ reduced)

    def noise(self, normals: NDArray) -> NDArray:
        """From standard normal columns, columns that have this precision."""
        first = self._by_block(self.roots, normals)
        return first if self.rest is None else self._with_rest(first, normals[self._split :])

    def covariances(self, places: NDArray) -> NDArray:
        """By row, that of the effects at its places, which begin with those of one group."""
        width = self.blocks.shape[1]
        groups = places[:, 0] // width
        if self.rest is None:
            return self._inverses[groups]
        inverse, others = self._root @ self._root.T, places[:, width:] - self._split
        result = np.empty((len(places), places.shape[1], places.shape[1]))
        result[:, width:, width:] = entries(inverse, others[:, :, None], others[:, None, :])
        step = len(self.blocks) if sparse.issparse(inverse) else 1 + _BLOCK // len(inverse)
        for first in np.unique(groups // step) * step:
            rows, start = np.flatnonzero(groups // step == first // step), first * width
            regression = self._regression[start : start + step * width]
            product = regression @ inverse
            own = places[rows, :width, None] - start
            result[rows, :width, width:] = -entries(product, own, others[rows, None, :])
            for i, j in itertools.product(range(width), repeat=2):
                added = regression[i::width].multiply(product[j::width]).sum(axis=1)
                result[rows, i, j] = (
                    self._inverses[groups[rows], i, j] + added[groups[rows] - first]
                )
        result[:, width:, :width] = result[:, :width, width:].mT
        return result
