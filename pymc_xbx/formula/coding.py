"""R's rule for the columns that stand for a factor in each term."""

import functools
import itertools
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from formulae.categorical import Encoding, Sum, Treatment
from numpy.typing import NDArray

Variable = TypeVar("Variable", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns of a factor: an indicator of each level but the omitted one, or a matrix."""

    labels: tuple[str, ...]  # of the columns
    omitted: int | None = None  # the place of the level that has no column
    is_sum: bool = False  # that level then has -1 in every column, and not 0
    matrix: NDArray | None = None  # by level and column, for contrasts of the user's own

    @classmethod
    def of(cls, levels: Sequence, omitted: int | None = None, is_sum: bool = False) -> "Coding":
        labels = tuple(str(level) for place, level in enumerate(levels) if place != omitted)
        return cls(labels, omitted, is_sum)

    def columns(self, codes: NDArray) -> NDArray:
        if self.matrix is not None:
            return self.matrix[codes]
        places = np.arange(len(self.labels))
        if self.omitted is not None:
            places[self.omitted :] += 1
        columns = (codes[:, None] == places).astype(float)
        if self.is_sum:
            columns[codes == self.omitted] = -1
        return columns


def contrasts_of(levels: tuple, labels: Sequence[str], encoding: Any) -> Coding:
    """``encoding`` is one of formulae's, such as ``Sum`` or ``Treatment("b")``, or None."""
    encoding = Treatment() if encoding is None else encoding() if callable(encoding) else encoding
    if not isinstance(encoding, Encoding):
        raise ValueError(f"its contrast must be Treatment or Sum, not {encoding!r}")
    if type(encoding) not in (Treatment, Sum):
        own = encoding.code_without_intercept(list(levels))
        return Coding(tuple(own.labels), matrix=np.asarray(own.matrix, dtype=float))
    is_sum = isinstance(encoding, Sum)
    omitted = encoding.omit if is_sum else encoding.reference
    if omitted is None:
        return Coding.of(labels, len(levels) - 1 if is_sum else 0, is_sum)
    if omitted not in levels:
        raise ValueError(f"no row has the level {omitted!r}. Its levels are {list(levels[:20])}")
    return Coding.of(labels, levels.index(omitted), is_sum)


def with_all_levels(
    terms: Sequence[tuple[Variable, ...]], has_intercept: bool, factors: Sequence[Variable]
) -> dict[tuple[Variable, ...], set[Variable]]:
    """For each term, the factors that get a column for each level, and not their contrasts.

    Terms are taken by their number of variables. A factor has contrasts if the term without it is
    contained in an earlier one, or is empty. With no intercept, the first factor of the first term
    that has one gets all its levels. ``factors`` are in the order of their first mention.
    """
    found: dict[tuple[Variable, ...], set[Variable]] = {}
    earlier: list[set[Variable]] = [set()]
    needs_level = not has_intercept
    for term in sorted(terms, key=len):
        own = [factor for factor in factors if factor in term]
        found[term] = {x for x in own if not any(set(term) - {x} <= other for other in earlier)}
        if needs_level and own:
            found[term].add(own[0])
            needs_level = False
        earlier.append(set(term))
    return found


def is_independent(gram: NDArray) -> NDArray:
    """Whether each column is no combination of those before it, given their inner products."""
    root, kept = np.zeros_like(gram), np.zeros(len(gram), bool)
    for k in range(len(gram)):
        rest = gram[k:, k] - root[k:, :k] @ root[k, :k]
        if rest[0] > 1e-9 * gram[k, k]:
            root[k:, k], kept[k] = rest / np.sqrt(rest[0]), True
    return kept


def independent_columns(
    terms: Sequence[Mapping[Variable, NDArray]], order: Collection[Variable]
) -> list[NDArray]:
    """Which columns of each term ``lm`` would keep, if every combination of levels had rows.

    The terms have the same numeric variables, and come in R's order. Each gives the columns of its
    factors by level, and its result has an axis for each of those factors. R drops the later of
    two columns, and lists them so that the factor that is first in ``order`` changes fastest.
    """
    sizes = {x: len(columns) for term in terms for x, columns in term.items()}
    factors = [x for x in order if x in sizes][::-1]
    parts = [[term.get(x, np.ones((sizes[x], 1))) for x in factors] for term in terms]

    def inner_products(first: list[NDArray], second: list[NDArray]) -> NDArray:
        each = (a.T @ b / len(a) for a, b in zip(first, second, strict=True))
        return functools.reduce(np.kron, each)

    is_kept = is_independent(np.block([[inner_products(a, b) for b in parts] for a in parts]))
    ends = itertools.accumulate(int(np.prod([x.shape[1] for x in part])) for part in parts)
    kept = []
    for term, flags in zip(terms, np.split(is_kept, list(ends)[:-1]), strict=True):
        own = [x for x in factors if x in term]
        by_factor = flags.reshape([term[x].shape[1] for x in own])
        kept.append(by_factor.transpose([own.index(x) for x in term]))
    return kept
