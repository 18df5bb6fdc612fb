"""The precision matrix of all effects, given the data.

Most effects are *indexed*: each row has a few of them, so their part of the matrix is sparse. The
others are the coefficients of *bases*, which every row has. They come last, as a dense border.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.design.roots import Sparsity, inverse_roots


class Bordered(NamedTuple):
    """A symmetric matrix."""

    entries: NDArray  # among the indexed effects, at the places of a `Sparsity`
    border: NDArray  # by indexed effect and coefficient of a basis
    corner: NDArray

    def plus(self, other: "Bordered") -> "Bordered":
        return Bordered(*(x + y for x, y in zip(self, other, strict=True)))


class Precision:
    def __init__(self, sparsity: Sparsity, matrix: Bordered) -> None:
        self.sparsity, self.matrix = sparsity, matrix
        self.root = sparsity.factorised(matrix.entries)
        self.regression = self.root.solve(matrix.border) if matrix.border.size else matrix.border
        # What is left for the bases, once the indexed effects have explained what they can.
        self.reduced = matrix.corner - matrix.border.T @ self.regression
        self.corner_root = inverse_roots(self.reduced) if self.reduced.size else self.reduced
        self.log_sizes = np.concatenate([self.root.log_sizes, np.log(np.diag(self.corner_root))])
        self.log_volume = float(self.log_sizes.sum())  # of a root of the covariance

    def _with_bases(self, indexed: NDArray, normals: NDArray) -> NDArray:
        if not len(normals):
            return indexed
        bases = self.corner_root @ normals
        return np.concatenate([indexed - self.regression @ bases, bases])

    def solve(self, x: NDArray) -> NDArray:
        """For a vector, or the columns of a matrix."""
        if self.sparsity.size == len(x):
            return self.root.solve(x.reshape(len(x), -1)).reshape(x.shape)
        indexed, bases = np.split(x.reshape(len(x), -1), [self.sparsity.size])
        reduced = self.corner_root.T @ (bases - self.regression.T @ indexed)
        return self._with_bases(self.root.solve(indexed), reduced).reshape(x.shape)

    def noise(self, normals: NDArray) -> NDArray:
        """From standard normal columns, columns that have this precision."""
        indexed, bases = np.split(normals, [self.sparsity.size])
        return self._with_bases(self.root.noise(indexed), bases)

    @cached_property
    def given_bases(self) -> NDArray:
        """The covariances of the indexed effects at the entries, if the bases were known."""
        return self.root.inverse_at(self.sparsity.rows, self.sparsity.columns)

    def covariances(self, first: NDArray, second: NDArray, are_entries: bool = True) -> NDArray:
        """Of pairs of any effects."""
        size, shares = self.sparsity.size, self.of_bases
        found = np.einsum("ek,ek->e", shares[first], shares[second])
        own = (first < size) & (second < size)
        found[own] += self.root.inverse_at(first[own], second[own], are_entries)
        return found

    @cached_property
    def of_bases(self) -> NDArray:
        """By effect: what it owes to each of the normal variables that the bases are made of."""
        return np.vstack([-self.regression @ self.corner_root, self.corner_root])

    def as_matrix(self) -> sparse.csr_array:
        (entries, border, corner), own = self.matrix, self.sparsity
        indexed = sparse.csr_array((entries, (own.rows, own.columns)), (own.size, own.size))
        parts = [[indexed, sparse.csr_array(border)], [border.T, sparse.csr_array(corner)]]
        return sparse.block_array(parts, format="csr")


def from_matrix(matrix: sparse.csr_array, bases: int) -> Precision:
    """The last so many of its effects are the coefficients of bases."""
    size = matrix.shape[0] - bases
    indexed, last = matrix[:size, :size].tocoo(), matrix[:, size:].toarray()
    sparsity = Sparsity(size, *indexed.coords)
    entries = np.bincount(sparsity.slots, indexed.data, len(sparsity.rows))
    return Precision(sparsity, Bordered(entries, *np.split(last, [size])))


class Pattern:
    """Which indexed effects each row of a matrix has, in the order of the rows.

    Values are by entry, and those for the bases by row and coefficient. Each has a first axis along
    which several matrices are stacked.
    """

    def __init__(self, rows: NDArray, effects: NDArray, shape: tuple[int, int]) -> None:
        self.rows, self.effects, self.shape = rows, effects, shape
        self.starts = np.searchsorted(rows, np.arange(shape[0] + 1))
        self.slots = np.empty(0, int)  # of its `pairs` in a sparsity. See `sparsity_of`

    @cached_property
    def pairs(self) -> tuple[NDArray, NDArray]:
        """Of the entries that share a row."""
        counts = np.diff(self.starts)[self.rows]
        first = np.repeat(np.arange(len(self.rows)), counts)
        shifts = self.starts[self.rows] - (np.cumsum(counts) - counts)
        return first, np.arange(len(first)) + shifts[first]

    def matrix(self, values: NDArray) -> sparse.csr_array:
        return sparse.csr_array((values, self.effects, self.starts), self.shape)

    def gram(
        self, sparsity: Sparsity, left: tuple[NDArray, NDArray], right: tuple[NDArray, NDArray]
    ) -> Bordered:
        """The sum of the products ``left' right`` of the stacked matrices, which is symmetric."""
        (first, second), width = self.pairs, right[1].shape[-1]
        products = sum(x[first] * y[second] for x, y in zip(left[0], right[0], strict=True))
        border = np.zeros((sparsity.size, width))
        for x, y in zip(left[0], right[1], strict=True) if border.size else ():
            border += self.matrix(x).T @ y
        entries = np.bincount(self.slots, products, len(sparsity.rows))
        return Bordered(entries, border, (left[1].mT @ right[1]).sum(axis=0))

    def spread(
        self, precision: Precision, values: NDArray, bases: NDArray
    ) -> tuple[NDArray, NDArray]:
        """The matrices times the covariance, at their own entries."""
        (first, second), shared = self.pairs, precision.given_bases[self.slots]
        found = np.array([np.bincount(first, shared * x[second], len(x)) for x in values], float)
        if precision.regression.size:
            bases = bases - np.array([self.matrix(x) @ precision.regression for x in values])
        solved = bases @ (precision.corner_root @ precision.corner_root.T)
        if precision.regression.size:
            found -= np.einsum(
                "sek,ek->se", solved[:, self.rows], precision.regression[self.effects]
            )
        return found, solved


def sparsity_of(
    size: int, patterns: list[Pattern], prior: tuple[NDArray, NDArray]
) -> tuple[Sparsity, NDArray]:
    """That of the patterns' products and a prior, with the prior's slots. Each pattern gets its."""
    places = [[x.effects[side] for side in x.pairs] for x in patterns] + [list(prior)]
    sparsity = Sparsity(size, *map(np.concatenate, zip(*places, strict=True)))
    *slots, of_prior = np.split(sparsity.slots, np.cumsum([len(x[0]) for x in places[:-1]]))
    for pattern, own in zip(patterns, slots, strict=True):
        pattern.slots = own
    return sparsity, of_prior
