"""A costly smooth function of several numbers, as a polynomial through a few of its values.

The polynomial has Newton's form on Leja's points, so each term costs one value of the function,
and its coefficient is the error that there was without it. Terms are added only beside large ones
(Chkifa, Cohen and Schwab, 2014). An input that matters little thus gets few.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

REACH = 2.0  # inputs lie between this and its opposite, where products of distances stay near 1
_MOST_DEGREE = 100
_INHERITED = 0.05  # of a term's size, as the next one may be small by chance
_CHUNK = 2**14  # values that stay in the processor's cache


@functools.cache
def _nodes() -> NDArray:
    """Each is as far as it can be from those before it. The first is off the centre of symmetry."""
    candidates, nodes = REACH * np.cos(np.linspace(0, np.pi, 4001)), [0.3]
    distances = np.ones(len(candidates))
    for _ in range(_MOST_DEGREE):
        distances *= np.abs(candidates - nodes[-1])
        nodes.append(candidates[np.argmax(distances)])
    return np.array(nodes)


def _basis(x: NDArray, count: int) -> NDArray:
    """Along a new first axis, the products of the distances from the first nodes."""
    products = np.ones((count, *x.shape))
    for k, node in enumerate(_nodes()[: count - 1]):
        np.multiply(products[k], x - node, out=products[k + 1])
    return products


def _terms(degrees: NDArray, inputs: Sequence[NDArray], shape: tuple[int, ...]) -> NDArray:
    """By term, and then in the shape of the inputs."""
    factors = [_basis(x, own.max() + 1)[own] for x, own in zip(inputs, degrees.T, strict=True)]
    return functools.reduce(np.multiply, factors) if factors else np.ones((len(degrees), *shape))


def _successors(sizes: dict[tuple, float], tolerance: float) -> dict[tuple, float]:
    """The terms of one degree more that are worth a value, each with the size that it inherits."""

    def moved(term: tuple, axis: int, step: int) -> tuple:
        return (*term[:axis], term[axis] + step, *term[axis + 1 :])

    found = {}
    for term in (term for term, size in sizes.items() if size > tolerance):
        for axis in range(len(term)):
            new = moved(term, axis, 1)
            parents = [moved(new, k, -1) for k, degree in enumerate(new) if degree]
            if all(parent in sizes for parent in parents):
                found[new] = _INHERITED * min(sizes[parent] for parent in parents)
    return found


@dataclass(frozen=True)
class Polynomial:
    degrees: NDArray  # by term and input
    coefficients: NDArray

    @classmethod
    def through(
        cls, function: Callable[..., NDArray], inputs: int, tolerance: float, most_terms: int
    ) -> "Polynomial | None":
        """None if the function is not finite, or if so many terms do not reach the tolerance."""
        degrees, coefficients = np.empty((0, inputs), int), np.empty(0)
        inherited, at_nodes = {(0,) * inputs: 0.0}, _basis(_nodes(), _MOST_DEGREE + 1)
        while inherited:
            new = np.array(list(inherited))
            if len(degrees) + len(new) > most_terms or new.max() > _MOST_DEGREE:
                return None
            known = np.ones((len(degrees), len(new)))
            for old, own in zip(degrees.T, new.T, strict=True):
                known *= at_nodes[:, own][old]
            errors = function(*_nodes()[new.T]) - coefficients @ known
            if not np.isfinite(errors).all():
                return None
            sizes = np.maximum(np.abs(errors), list(inherited.values()))
            if not len(degrees):  # the constant says nothing of the next terms
                sizes[:] = 2 * tolerance / _INHERITED**2
            degrees = np.vstack([degrees, new])
            coefficients = np.r_[coefficients, errors / at_nodes[new, new].prod(axis=1)]
            inherited = _successors(dict(zip(inherited, sizes, strict=True)), tolerance)
        return cls(degrees, coefficients)


class Sections:
    """A polynomial for each draw, in the inputs that differ between the rows."""

    def __init__(self, polynomial: Polynomial, is_by_row: NDArray) -> None:
        self._polynomial, self._is_by_row = polynomial, is_by_row
        # The input with the highest degree comes first. Its sum is Horner's.
        degrees = polynomial.degrees
        self._order = [k for k in np.argsort(-degrees.max(axis=0)) if is_by_row[k]]
        first, others = degrees[:, self._order[0]], degrees[:, self._order[1:]]
        self._others, places = np.unique(others, axis=0, return_inverse=True)
        self.shape = first.max() + 1, len(self._others)
        entries = first * len(self._others) + places.ravel(), np.arange(len(degrees))
        self._sums = sparse.csr_array((polynomial.coefficients, entries), (self.size, len(degrees)))

    @property
    def size(self) -> int:
        """The number of coefficients of one draw."""
        return self.shape[0] * self.shape[1]

    def coefficients(self, inputs: NDArray) -> NDArray:
        """By draw, given each input's value in any row of each draw."""
        degrees = self._polynomial.degrees[:, ~self._is_by_row]
        parts = np.array_split(inputs[~self._is_by_row], 1 + inputs.shape[1] // 100, axis=1)
        sums = [(self._sums @ _terms(degrees, list(x), x.shape[1:])).T for x in parts]
        return np.vstack(sums).reshape(-1, *self.shape)

    def values(self, coefficients: NDArray, inputs: Sequence[NDArray]) -> NDArray:
        """By draw and row, as those inputs are that differ between the rows."""
        first, *others = (inputs[k] for k in self._order)
        values = np.zeros(first.shape)
        step = 1 + _CHUNK // (first.shape[1] * (4 if others else 1))
        for draws in (slice(start, start + step) for start in range(0, len(first), step)):
            lines, x, total = coefficients[draws], first[draws], values[draws]
            if others:
                terms = _terms(self._others, [x[draws] for x in others], x.shape)
                lines = lines @ terms.swapaxes(0, 1)
            for k in reversed(range(self.shape[0])):
                total *= x - _nodes()[k]
                total += lines[:, k]
        return values
