"""The kinds of term in a formula, and what each adds to the linear predictor."""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.expressions import Expression
from pymc_xbx.design.population import GroupPrior, Population, combined, uniforms
from pymc_xbx.design.rows import Rows

SAMPLES = ("chain", "draw")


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
        )


class Axis(NamedTuple):
    """A dimension of a variable in a fit. One of a single unlabelled column has no name."""

    name: str | None
    labels: tuple


SCALAR = Axis(None, (0,))


@dataclass(frozen=True, eq=False)
class Product:
    """Columns of a design matrix: the row-wise product of expressions, or ones if there are none.

    An expression with levels comes with its contrasts, which have a row for each level.
    """

    parts: tuple[tuple[Expression, NDArray | None], ...]

    @property
    def expressions(self) -> list[Expression]:
        return [expression for expression, _ in self.parts]

    @property
    def width(self) -> int:
        return math.prod((e.fitted if c is None else c).shape[1] for e, c in self.parts)

    def matrix(self, rows: Rows) -> NDArray:
        if self not in rows.matrices:
            result = np.ones((rows.size, 1))
            for expression, contrasts in self.parts:
                columns = rows.values[expression]
                columns = columns if contrasts is None else contrasts[columns]
                with np.errstate(all="ignore"):
                    result = (result[:, :, None] * columns[:, None, :]).reshape(rows.size, -1)
            rows.matrices[self] = result
        return rows.matrices[self]


@dataclass(frozen=True)
class Common:
    """The intercept, a term with coefficients, or an offset."""

    name: str
    label: str  # its name in a fit
    product: Product
    axis: Axis = SCALAR

    @property
    def variable(self) -> str:
        return self.label

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (self.axis,)

    @property
    def expressions(self) -> list[Expression]:
        return self.product.expressions

    def matrix(self, rows: Rows) -> NDArray:
        return self.product.matrix(rows)

    def effect(self, draws: Draws, rows: Rows) -> NDArray:
        coefficients = draws.values[self.label]
        return coefficients @ self.matrix(rows).T if self.product.parts else coefficients


@dataclass(frozen=True)
class Factor:
    """What stands to the right of a ``|``. Its groups are combinations of its parts' levels."""

    name: str
    parts: tuple[Expression, ...]
    occurring: NDArray | None = field(default=None, compare=False)  # in order, unless all do

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(part.levels or ()) for part in self.parts)

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.occurring is None else len(self.occurring)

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

    def keys(self, rows: Rows) -> NDArray:
        """A number for each row that tells its group from all others, known or new."""
        codes = (rows.values[part] for part in self.parts)
        return functools.reduce(combined, codes, np.ones(rows.size, dtype=np.uint64))


@dataclass(frozen=True)
class GroupSpecific:
    name: str
    label: str
    product: Product
    factor: Factor
    axes: tuple[Axis, Axis]  # groups, then columns
    prior: GroupPrior
    is_lone_matrix_column: bool = False  # which the graphs behind fits of format 1 got wrong

    @property
    def variable(self) -> str:
        return self.label

    @property
    def expressions(self) -> list[Expression]:
        return [*self.product.expressions, *self.factor.parts]

    def matrix(self, rows: Rows) -> NDArray:
        return self.product.matrix(rows)

    def effect(self, draws: Draws, rows: Rows) -> NDArray:
        effects, index = draws.values[self.label], self.factor.index(rows)
        by_row = effects[:, index]
        if (new := index < 0).any():
            keys, places = np.unique(self.factor.keys(rows)[new], return_inverse=True)
            drawn = self._new_effects(draws, keys)
            by_row[:, new] = drawn if drawn.shape[1] == 1 else drawn[:, places]
        return np.einsum("srk,rk->sr", by_row, self.matrix(rows))

    def _new_effects(self, draws: Draws, keys: NDArray) -> NDArray:
        """By draw, group and column. With no known population, they are those of fitted groups."""
        assert draws.keys is not None
        population = draws.populations.get(self.label)
        sources = (population and population.sources) or ((self.label, self.product.width),)
        if draws.strata:
            parts = [draws.strata[label][:, None] for label, _ in sources]
        else:
            parts = [uniforms(draws.keys, keys, *source) for source in sources]
        chances = np.concatenate(parts, axis=-1)
        if population is not None:
            return population.quantiles(chances)
        chosen = (chances[..., :1] * self.factor.size).astype(int)
        return np.take_along_axis(draws.values[self.label], chosen, axis=1)


@dataclass(frozen=True, eq=False)
class Smooth:
    """A Gaussian process as a sum of sine waves (HSGP), with one set of weights for each level.

    The expression has a column for each input, and then the level's code if there are levels.
    """

    name: str
    label: str
    expression: Expression
    by: tuple[str, ...]  # the columns that give the levels
    centre: NDArray  # by level and input, like the half-width
    half_width: NDArray
    unit: float  # inputs are divided by this
    waves: NDArray  # the number of half-periods, by basis function and input
    axes: tuple[Axis, Axis]  # levels, then basis functions

    @property
    def variable(self) -> str:
        return f"{self.label}_weights"

    @property
    def expressions(self) -> list[Expression]:
        return [self.expression]

    def placed(self, rows: Rows) -> tuple[NDArray, NDArray]:
        """Each row's level, and its inputs on a scale on which the box runs from -1 to 1."""
        x, inputs = rows.values[self.expression], self.centre.shape[1]
        level = x[:, -1].astype(int) if x.shape[1] > inputs else np.zeros(len(x), dtype=int)
        if (level < 0).any():
            raise ValueError(
                f"The new rows have a level of {list(self.by)} for which '{self.name}' was "
                f"not fitted. Its levels are {list(self.axes[0].labels)}."
            )
        return level, (x[:, :inputs] - self.centre[level]) / self.unit / self.half_width[level]

    def matrix(self, rows: Rows) -> NDArray:
        if self not in rows.matrices:
            (level, x), (levels, inputs) = self.placed(rows), self.centre.shape
            half, place = self.half_width[level], (x + 1) / 2
            basis = np.zeros((len(x), levels, len(self.waves)))
            with np.errstate(invalid="ignore"):
                basis[np.arange(len(x)), level] = math.prod(
                    np.sin(np.pi * place[:, [d]] * self.waves[:, d]) / np.sqrt(half[:, [d]])
                    for d in range(inputs)
                )
            rows.matrices[self] = basis.reshape(len(x), -1)
        return rows.matrices[self]

    def effect(self, draws: Draws, rows: Rows) -> NDArray:
        return draws.values[self.variable].reshape(draws.size, -1) @ self.matrix(rows).T


Term = Common | GroupSpecific | Smooth
