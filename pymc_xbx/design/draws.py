"""A fit's variables as arrays, which is the form in which every answer reads them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.population import Population
from pymc_xbx.design.rows import Rows

SAMPLES = ("chain", "draw")
# For each of some group terms, what each of some standard normal variables adds to each row.
Loadings: TypeAlias = Callable[[list, Rows], list[NDArray]]


@dataclass(frozen=True)
class Draws:
    """A posterior's variables by name, each with all chains and draws along its first axis."""

    chain: NDArray
    draw: NDArray
    values: dict[str, NDArray]
    # By group-specific term: where its effects come from, or why that is not known.
    populations: dict[str, Population] = field(default_factory=dict)
    obstacles: dict[str, str] = field(default_factory=dict)
    keys: NDArray | None = None  # for each draw, the seed of its new groups
    strata: dict[str, NDArray] = field(default_factory=dict)  # or the quantiles that they all take
    # An estimate has only the means of the fitted groups' effects, and this is their uncertainty.
    uncertainty: Loadings | None = None
    # By factor, if the values hold only some of its groups: their places among all.
    levels: dict[str, NDArray] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.chain) * len(self.draw)

    def take(self, index: slice | NDArray) -> "Draws":
        """Some of the draws, as one chain."""
        return Draws(
            np.arange(1),
            np.arange(self.size)[index],
            {name: x[index] for name, x in self.values.items()},
            {name: x.take(index) for name, x in self.populations.items()},
            self.obstacles,
            None if self.keys is None else self.keys[index],
            {name: x[index] for name, x in self.strata.items()},
            self.uncertainty,
            self.levels,
        )
