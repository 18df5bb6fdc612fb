"""An effect: a quantity of the law under some settings of the rows, and what is made of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.rows import Rows, distinct
from pymc_xbx.stats.law import Law

Range = tuple[float, float]
REAL: Range = (-np.inf, np.inf)


class Quantity(NamedTuple):
    """A call of a law's method."""

    method: str
    arguments: tuple[float, ...]

    def __call__(self, law: Law) -> NDArray:
        return getattr(law, self.method)(*self.arguments)


@dataclass(frozen=True)
class Outcome:
    """One part of the result. Its function takes the quantity in each setting, then the extras."""

    settings: tuple[int, ...]
    function: Callable[..., NDArray]
    labels: dict[str, object] = field(default_factory=dict)
    range: Range = REAL
    is_of_averages: bool = False  # the function takes the averages of the quantity
    is_ratio: bool = False
    is_difference: bool = False  # the second setting's quantity, less the first one's


@dataclass(frozen=True)
class Effect:
    quantity: Quantity
    name: str  # of the quantity
    settings: list[Rows]
    outcomes: list[Outcome]
    extras: tuple[NDArray, ...] = ()  # numbers for each row

    @property
    def size(self) -> int:
        return self.settings[0].size

    @property
    def is_ratio(self) -> bool:
        return self.outcomes[0].is_ratio

    def take(self, index: slice | NDArray) -> "Effect":
        settings = [rows.take(index) for rows in self.settings]
        return replace(self, settings=settings, extras=tuple(x[index] for x in self.extras))

    def parts(self, limits: Range = REAL) -> "Effect":
        """What is averaged: any outcomes by row, then each setting's quantity if that is needed."""
        first = self.outcomes[0]
        plain = [Outcome((k,), lambda x: x, range=limits) for k in range(len(self.settings))]
        if first.is_of_averages:
            return replace(self, outcomes=plain)
        return replace(self, outcomes=self.outcomes + plain) if first.is_ratio else self

    def without_repeats(self) -> tuple["Effect", NDArray]:
        """The effect for one of each set of identical rows, and every row's place among those."""
        first, sets = distinct(self.settings, self.extras)
        return self.take(first), sets

    def value(self, outcome: Outcome, quantities: list[NDArray]) -> NDArray:
        with np.errstate(all="ignore"):
            result = outcome.function(*(quantities[k] for k in outcome.settings), *self.extras)
        if not np.isfinite(result).all():
            raise ValueError(
                f"The {self.name} is zero in some rows or draws, or its odds are infinite, so a "
                'ratio is undefined. Use comparison="diff" or slope="dydx".'
            )
        return result
