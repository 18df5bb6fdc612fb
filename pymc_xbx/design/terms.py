"""The kinds of term in a formula, and what each adds to the linear predictor."""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import spatial, special

from pymc_xbx.design.dependence import Dependence, Independent, LevelLaw
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.factors import Factor
from pymc_xbx.design.population import GroupPrior
from pymc_xbx.design.rows import Rows
from pymc_xbx.formula.coding import Coding
from pymc_xbx.formula.expressions import Expression
from pymc_xbx.formula.transforms import cardinal_spline, natural_spline


def without_slash(name: str) -> str:
    """No variable of PyMC's or of a saved fit may have a slash in its name."""
    return " over ".join(piece.strip() for piece in name.split("/"))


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
    dependence: Dependence | None = None  # of a series or a map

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
        return [*self.product.expressions, *self.factor.expressions]

    @property
    def level_law(self) -> LevelLaw:
        return self.dependence or Independent(self.factor.size)

    def matrix(self, rows: Rows) -> NDArray:
        return self.product.matrix(rows)

    def effect(self, draws: Draws, rows: Rows) -> NDArray:
        effects, index = draws.values[self.label], self.factor.index(rows)
        held = draws.levels.get(self.factor.name)
        by_row = effects[:, index if held is None else np.searchsorted(held, index)]
        if len(new := np.flatnonzero(index < 0)):
            by_row[:, new] = self.level_law.random(self, draws, rows.take(new))
        return np.einsum("srk,rk->sr", by_row, self.matrix(rows))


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
class Basis:
    """Functions of some inputs whose weights are penalised. Each level has its own weights."""

    name: str
    label: str
    inputs: Expression
    by: Expression | None  # the factor that gives the levels
    axes: tuple[Axis, Axis]  # levels, then functions
    is_shared: bool  # whether the levels have one penalty

    def aliased(self, label: str) -> Self:
        axes = self.axes[0].renamed(f"{label}_by"), self.axes[1].renamed(f"{label}_weights_dim")
        return replace(self, label=label, axes=axes)

    @property
    def variable(self) -> str:
        return f"{self.label}_weights"

    @property
    def expressions(self) -> list[Expression]:
        return [self.inputs] if self.by is None else [self.inputs, self.by]

    def levels(self, rows: Rows) -> NDArray:
        return np.zeros(rows.size, dtype=int) if self.by is None else rows.values[self.by]

    def functions(self, rows: Rows) -> NDArray:
        """By row and function."""
        raise NotImplementedError

    def matrix(self, rows: Rows) -> NDArray:
        if self not in rows.matrices:
            columns = np.zeros((rows.size, *(len(axis.labels) for axis in self.axes)))
            with np.errstate(invalid="ignore"):
                columns[np.arange(rows.size), self.levels(rows)] = self.functions(rows)
            rows.matrices[self] = columns.reshape(rows.size, -1)
        return rows.matrices[self]

    def effect(self, draws: Draws, rows: Rows) -> NDArray:
        return draws.values[self.variable].reshape(draws.size, -1) @ self.matrix(rows).T


@dataclass(frozen=True, eq=False)
class Smooth(Basis):
    """A Gaussian process as a sum of sine waves (HSGP)."""

    straight: ClassVar = ()
    box: Box
    waves: NDArray  # the number of half-periods, by basis function and input
    covariance: str  # PyMC's name for the function
    is_isotropic: bool
    is_centred: bool  # whether its weights are sampled as they are, and not standardised

    @property
    def frequencies(self) -> NDArray:
        """By level, wave and input."""
        return np.pi * self.waves / (2 * self.box.half_width[:, None])

    def placed(self, rows: Rows) -> tuple[NDArray, NDArray]:
        """Each row's level, and its inputs on a scale on which the box runs from -1 to 1."""
        x, box, level = rows.values[self.inputs], self.box, self.levels(rows)
        return level, (x - box.centre[level]) / box.unit / box.half_width[level]

    def functions(self, rows: Rows) -> NDArray:
        level, x = self.placed(rows)
        half, place = self.box.half_width[level], (x + 1) / 2
        factors = (
            np.sin(np.pi * place[:, [d]] * self.waves[:, d]) / np.sqrt(half[:, [d]])
            for d in range(x.shape[1])
        )
        return functools.reduce(np.multiply, factors)


def thin_plates(x: NDArray, knots: NDArray) -> NDArray:
    """A plate at each knot, then ones, and then the inputs, all on the scale of the knots."""
    centre, unit = knots.mean(axis=0), np.sqrt(knots.var(axis=0).sum())
    x, knots = (x - centre) / unit, (knots - centre) / unit
    distances = spatial.distance.cdist(x, knots)
    plates = distances**3 if x.shape[1] == 1 else special.xlogy(distances**2, distances)
    return np.column_stack([plates, np.ones(len(x)), x])


@dataclass(frozen=True, eq=False)
class Spline(Basis):
    """The curved part of ``cr()``, ``cc()`` or ``tp()``, with independent weights of one size."""

    kind: str
    knots: NDArray
    values: NDArray  # of each function: at the knots, or as the weights of the `thin_plates`
    straight: tuple[str, ...] = ()  # the names of the common terms that were added for it

    def basis(self, x: NDArray) -> NDArray:
        if self.kind == "cr":
            return natural_spline(x[:, 0], self.knots, self.values)
        if self.kind == "cc":
            return np.asarray(cardinal_spline(self.knots, self.values, is_cyclic=True)(x[:, 0]))
        parts = np.array_split(x, 1 + len(x) // 2000)
        return np.vstack([thin_plates(part, self.knots) @ self.values for part in parts])

    def functions(self, rows: Rows) -> NDArray:
        return self.basis(rows.values[self.inputs])


Term = Common | GroupSpecific | Smooth | Spline
