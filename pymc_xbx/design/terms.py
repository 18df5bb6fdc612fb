"""The kinds of term in a formula, and what each adds to the linear predictor."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.population import GroupPrior, Population, combined, uniforms
from pymc_xbx.design.rows import Rows
from pymc_xbx.formula.coding import Coding
from pymc_xbx.formula.expressions import Expression

SAMPLES = ("chain", "draw")
# For each of some terms, what each of some standard normal variables adds to each row.
Loadings: TypeAlias = Callable[[list["GroupSpecific"], Rows], list[NDArray]]


def without_slash(name: str) -> str:
    """No variable of PyMC's or of a saved fit may have a slash in its name."""
    return " over ".join(piece.strip() for piece in name.split("/"))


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
        )


class Axis(NamedTuple):
    """A dimension of a variable in a fit. One of a single unlabelled column has no name."""

    name: str | None
    labels: tuple

    def renamed(self, name: str) -> "Axis":
        return self if self.name is None else Axis(name, self.labels)


SCALAR = Axis(None, (0,))


@dataclass(frozen=True, eq=False)
class Product:
    """Columns of a design matrix: the row-wise product of expressions, or ones if there are none.

    A factor comes with its coding. The columns of the last expression change fastest.
    """

    parts: tuple[tuple[Expression, Coding | None], ...]
    kept: NDArray | None = None  # the places of the columns that are not redundant, unless all

    @property
    def name(self) -> str:
        return ":".join(expression.name for expression in self.expressions)

    @property
    def expressions(self) -> list[Expression]:
        return [expression for expression, _ in self.parts]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(e.width if coding is None else len(coding.labels) for e, coding in self.parts)

    @property
    def width(self) -> int:
        return math.prod(self.shape) if self.kept is None else len(self.kept)

    def axis(self, name: str) -> Axis:
        """The dimension over its columns, labelled as Bambi does."""
        if all(coding is None for _, coding in self.parts):
            return Axis(name, tuple(range(self.width))) if self.width > 1 else SCALAR
        each = [
            [str(k) for k in range(e.width)] if coding is None else coding.labels
            for e, coding in self.parts
            if coding is not None or e.width > 1
        ]
        labels = [", ".join(combination) for combination in itertools.product(*each)]
        return Axis(name, tuple(labels if self.kept is None else (labels[k] for k in self.kept)))

    def matrix(self, rows: Rows) -> NDArray:
        if self not in rows.matrices:
            result = np.ones((rows.size, 1))
            for expression, coding in self.parts:
                columns = rows.values[expression]
                if coding is not None:
                    columns = coding.columns(columns.ravel().astype(np.int64))
                with np.errstate(all="ignore"):
                    result = (result[:, :, None] * columns[:, None, :]).reshape(rows.size, -1)
            rows.matrices[self] = result if self.kept is None else result[:, self.kept]
        return rows.matrices[self]


@dataclass(frozen=True)
class Common:
    """The intercept, a term with coefficients, or an offset."""

    name: str
    label: str  # its name in a fit
    product: Product
    axis: Axis

    @classmethod
    def of(cls, name: str, product: Product) -> "Common":
        return cls(name, name, product, product.axis(f"{name}_dim"))

    def aliased(self, label: str) -> "Common":
        return replace(self, label=label, axis=self.axis.renamed(f"{label}_dim"))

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
    # The name of the first term before its bar, or None if that is a double bar. By default, terms
    # that share it are correlated.
    bar: str | None = None

    @classmethod
    def of(cls, left: str, product: Product, factor: Factor) -> "GroupSpecific":
        """``left`` is the part of its name that stands before the bar. It has no prior yet."""
        groups = Axis(f"{factor.name}__factor_dim", factor.labels)
        name, unset = f"{left}|{factor.name}", GroupPrior("None", {}, {}, "they have no prior")
        return cls(name, name, product, factor, (groups, product.axis(f"{left}__expr_dim")), unset)

    def aliased(self, label: str) -> "GroupSpecific":
        groups, columns = self.axes
        axes = groups.renamed(f"{label}__factor_dim"), columns.renamed(f"{label}__expr_dim")
        return replace(self, label=label, axes=axes)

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
class Box:
    """Where a Gaussian process is approximated. Its arrays are by level and input."""

    centre: NDArray
    half_width: NDArray  # in the `unit`
    reach: NDArray  # how far the fitted rows lie from the centre, in their own units
    diameter: float  # of the fitted rows
    is_scaled: bool
    # Bambi takes c times the raw range as the half width of scaled inputs too, which flattens the
    # curve. Its own families have that box, and so have fits up to format 5.
    bambis: "Box | None" = None

    @property
    def unit(self) -> float:
        """The inputs are divided by this."""
        return self.diameter if self.is_scaled else 1.0


@dataclass(frozen=True, eq=False)
class Smooth:
    """A Gaussian process as a sum of sine waves (HSGP), with one set of weights for each level."""

    name: str
    label: str
    inputs: Expression
    by: Expression | None  # the factor that gives the levels
    box: Box
    waves: NDArray  # the number of half-periods, by basis function and input
    axes: tuple[Axis, Axis]  # levels, then basis functions
    covariance: str  # PyMC's name for the function
    is_shared: bool  # whether the levels have one scale and one length
    is_isotropic: bool
    is_centred: bool  # whether its weights are sampled as they are, and not standardised

    def aliased(self, label: str) -> "Smooth":
        axes = self.axes[0].renamed(f"{label}_by"), self.axes[1].renamed(f"{label}_weights_dim")
        return replace(self, label=label, axes=axes)

    @property
    def variable(self) -> str:
        return f"{self.label}_weights"

    @property
    def expressions(self) -> list[Expression]:
        return [self.inputs] if self.by is None else [self.inputs, self.by]

    @property
    def frequencies(self) -> NDArray:
        """By level, wave and input."""
        return np.pi * self.waves / (2 * self.box.half_width[:, None])

    def placed(self, rows: Rows) -> tuple[NDArray, NDArray]:
        """Each row's level, and its inputs on a scale on which the box runs from -1 to 1."""
        x, box = rows.values[self.inputs], self.box
        level = np.zeros(len(x), dtype=int) if self.by is None else rows.values[self.by]
        return level, (x - box.centre[level]) / box.unit / box.half_width[level]

    def matrix(self, rows: Rows) -> NDArray:
        if self not in rows.matrices:
            (level, x), (levels, inputs) = self.placed(rows), self.box.centre.shape
            half, place = self.box.half_width[level], (x + 1) / 2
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
