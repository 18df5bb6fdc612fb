"""A model: a law, and for each of its parameters a constant or a regression."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.design.blocks import BLOCK, pieces
from pymc_xbx.design.expressions import Expression
from pymc_xbx.design.response import Response
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import SCALAR, Axis, Common, Draws, GroupSpecific, Smooth, Term
from pymc_xbx.numerics.bounds import Bounds
from pymc_xbx.stats.law import Law

# The sampled exceedances have a dimension of their own: predicting replaces that of the rows.
LATENT, LATENT_ROWS = "u", "u_dim"


@dataclass(frozen=True)
class Constant:
    """A parameter with no formula: one variable of the fit, or a fixed number."""

    name: str
    label: str
    fixed: float | None = None

    def value(self, draws: Draws, rows: Rows) -> NDArray:
        return draws.values[self.label] if self.fixed is None else np.full((1, 1), self.fixed)


@dataclass(frozen=True)
class Regression:
    """A parameter with a formula."""

    name: str
    label: str
    link: str
    inverse_link: Callable[[NDArray], NDArray]
    intercept: Common | None
    slopes: tuple[Common, ...]
    offsets: tuple[Common, ...]
    smooths: tuple[Smooth, ...]
    groups: tuple[GroupSpecific, ...]
    is_centred: bool  # whether the sampler's intercept is that at the predictors' means

    @property
    def coefficients(self) -> tuple[Common, ...]:
        return self.slopes if self.intercept is None else (self.intercept, *self.slopes)

    @property
    def estimated(self) -> tuple[Term, ...]:
        return (*self.coefficients, *self.smooths, *self.groups)

    def offset(self, rows: Rows) -> NDArray:
        return sum((term.matrix(rows)[:, 0] for term in self.offsets), np.zeros(1))

    def linear_predictor(self, draws: Draws, rows: Rows) -> NDArray:
        """By draw and row, with one column if it is the same in every row."""
        eta = np.zeros((draws.size, 1))
        if self.intercept is not None:
            eta += self.intercept.effect(draws, rows)
        if self.slopes:  # one product is much quicker than one for each term
            if self.name not in rows.matrices:
                rows.matrices[self.name] = np.hstack([t.matrix(rows) for t in self.slopes])
            slopes = np.hstack([draws.values[term.label] for term in self.slopes])
            eta = eta + slopes @ rows.matrices[self.name].T
        others: list[Term] = [*self.smooths, *(self.groups if rows.with_groups else ())]
        for term in others:
            eta = eta + term.effect(draws, rows)
        return eta + self.offset(rows) if self.offsets else eta

    def value(self, draws: Draws, rows: Rows) -> NDArray:
        with np.errstate(over="ignore"):
            return self.inverse_link(self.linear_predictor(draws, rows))


@dataclass(frozen=True)
class Family:
    name: str
    law: Callable[..., Law] | None  # from the parameters, in their order
    support: str  # in words, and equal for families whose log-likelihoods can be compared
    bounds: Bounds | None = None  # if it has masses there
    quadrature: int | None = None


@dataclass(frozen=True)
class Design:
    """All that is needed to turn draws and rows into the law of the response."""

    family: Family
    formulas: tuple[str, ...]
    response: Response
    components: dict[str, Constant | Regression]  # in the order of the law's parameters
    data: pd.DataFrame  # the fitted rows
    has_potentials: bool = False

    @property
    def regressions(self) -> list[Regression]:
        return [c for c in self.components.values() if isinstance(c, Regression)]

    @property
    def groups(self) -> list[GroupSpecific]:
        return [term for regression in self.regressions for term in regression.groups]

    @property
    def variables(self) -> dict[str, tuple[Axis, ...]]:
        """The variables that a fit must have, with their dimensions."""
        found: dict[str, tuple[Axis, ...]] = {}
        for component in self.components.values():
            if isinstance(component, Regression):
                found |= {term.variable: term.axes for term in component.estimated}
            elif component.fixed is None:
                found[component.label] = (SCALAR,)
        return found

    def terms(self, with_groups: bool = True) -> list[Term]:
        found = [term for r in self.regressions for term in (*r.estimated, *r.offsets)]
        return [term for term in found if with_groups or not isinstance(term, GroupSpecific)]

    def expressions(self, with_groups: bool = True) -> list[Expression]:
        return list(dict.fromkeys(e for term in self.terms(with_groups) for e in term.expressions))

    def predictors(self, with_groups: bool = True) -> list[str]:
        """The columns that the right sides of the formulas read, in the order of the data."""
        names = {name for e in self.expressions(with_groups) for name in e.columns}
        return [name for name in self.data.columns if name in names]

    @property
    def grouping_columns(self) -> set[str]:
        return {name for e in self.expressions() if e.is_grouping for name in e.columns}

    @property
    def count_on_bounds(self) -> int:
        return int(np.isin(self.response.observed.y, self.family.bounds or ()).sum())

    @cached_property
    def rows(self) -> Rows:
        """The fitted rows."""
        return Rows(len(self.data), {e: e.fitted for e in self.expressions()})

    def parameters(self, draws: Draws, rows: Rows) -> dict[str, NDArray]:
        """Each parameter by draw and row, with a length of 1 along what it does not depend on."""
        return {name: component.value(draws, rows) for name, component in self.components.items()}

    def law_of(self, parameters: dict[str, NDArray], shape: tuple[int, ...]) -> Law:
        assert self.family.law is not None
        first, *others = parameters.values()
        return self.family.law(np.broadcast_to(first, shape), *others)

    def law(self, draws: Draws, rows: Rows) -> Law:
        """The law of the response, by draw and row."""
        return self.law_of(self.parameters(draws, rows), (draws.size, rows.size))


def row_blocks(
    draws: Draws, rows: Rows, description: str, progressbar: bool = True, size: int = BLOCK
) -> Iterator[tuple[slice, Rows]]:
    """The rows in blocks that have about ``size`` elements over all the draws."""
    for piece in pieces(rows.size, size // max(draws.size, 8), description, progressbar):
        yield piece, rows.take(piece)
