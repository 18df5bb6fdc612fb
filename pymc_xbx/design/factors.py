"""Grouping factors, and the group that each row is in."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.population import combined
from pymc_xbx.design.rows import Rows
from pymc_xbx.formula.expressions import Expression


@dataclass(frozen=True)
class Factor:
    """What stands to the right of a ``|``. Its groups are combinations of its parts' levels."""

    name: str
    parts: tuple[Expression, ...]
    occurring: NDArray | None = field(default=None, compare=False)  # in order, unless all do
    clock: Expression | None = None  # of a series, whose last part it gives as a number

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(part.levels or ()) for part in self.parts)

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.occurring is None else len(self.occurring)

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        places = np.arange(self.size) if self.occurring is None else self.occurring
        by_part = [
            np.array(part.labels, object)[codes]
            for part, codes in zip(self.parts, np.unravel_index(places, self.shape), strict=True)
        ]
        return tuple(map(":".join, zip(*by_part, strict=True)))

    def combinations(self, rows: Rows) -> NDArray:
        """Each row's place among all combinations, or -1 if it has a new label."""
        codes = np.array([rows.values[part] for part in self.parts])
        known = np.ravel_multi_index(tuple(codes), self.shape, mode="clip")
        return np.where((codes < 0).any(axis=0), -1, known)

    def index(self, rows: Rows) -> NDArray:
        """Each row's group, or -1 for a new one."""
        combinations = self.combinations(rows)
        if self.occurring is None:
            return combinations
        places = np.searchsorted(self.occurring, combinations).clip(max=self.size - 1)
        return np.where(self.occurring[places] == combinations, places, -1)

    @property
    def expressions(self) -> list[Expression]:
        return [*self.parts, *filter(None, [self.clock])]

    def series(self, rows: Rows) -> NDArray:
        """The code of each row's series, which is negative for a new one."""
        codes = rows.values[self.parts[0]] if len(self.parts) > 1 else np.zeros(rows.size, int)
        return np.minimum(codes, -1 - codes) if self.name in rows.renewed else codes

    def keys(self, rows: Rows) -> NDArray:
        """A number for each row that tells its group from all others, known or new."""
        codes = (rows.values[part] for part in self.parts)
        return functools.reduce(combined, codes, np.ones(rows.size, dtype=np.uint64))
