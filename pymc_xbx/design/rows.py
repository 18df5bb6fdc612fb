"""Rows of data as a model sees them: the values of its expressions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Final, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.formula.expressions import Expression

ROWS = "__obs__"
# Group-specific effects are those of each row's group, or their prior's centre, or integrated out.
Choice: TypeAlias = bool | Literal["average"]
Groups: TypeAlias = Choice | dict[str, Choice]  # for all grouping factors, or for each
AVERAGE: Final = "average"


def choice_of(with_groups: Groups, factor: str) -> Choice:
    return with_groups[factor] if isinstance(with_groups, dict) else with_groups


@dataclass(frozen=True)
class Rows:
    size: int
    values: dict[Expression, NDArray]
    with_groups: Groups = True  # only True needs the values of grouping factors
    matrices: dict[object, NDArray] = field(default_factory=dict)  # kept by terms, for reuse
    renewed: frozenset[str] = frozenset()  # the factors whose series or maps are wholly new

    @property
    def is_averaged(self) -> bool:
        choices = self.with_groups
        return AVERAGE in (choices.values() if isinstance(choices, dict) else [choices])

    def take(self, index: slice | NDArray) -> "Rows":
        size = len(range(self.size)[index]) if isinstance(index, slice) else len(index)
        values = {e: x[index] for e, x in self.values.items()}
        return Rows(size, values, self.with_groups, renewed=self.renewed)


def stacked(settings: Sequence[Rows]) -> Rows:
    """The rows of the first, then those of the second, and so on."""
    values = {e: np.concatenate([rows.values[e] for rows in settings]) for e in settings[0].values}
    size = sum(rows.size for rows in settings)
    return Rows(size, values, settings[0].with_groups, renewed=settings[0].renewed)


def distinct(settings: Sequence[Rows], more: Iterable[NDArray] = ()) -> tuple[NDArray, NDArray]:
    """The first of each set of rows that are alike in all settings, and the set of every row."""
    size = settings[0].size
    arrays = {id(x): x for rows in settings for x in rows.values.values()}
    sets, count = np.zeros(size, dtype=np.int64), 1
    for column in (c for x in (*arrays.values(), *more) for c in x.reshape(size, -1).T):
        codes, values = pd.factorize(column)
        sets, found = pd.factorize(sets * len(values) + codes)
        if (count := len(found)) == size:
            break
    first = np.empty(count, dtype=np.intp)
    first[sets[::-1]] = np.arange(size)[::-1]
    return first, sets
