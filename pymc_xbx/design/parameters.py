"""The two kinds of parameter of a law: a constant, and a regression."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.design.draws import Draws
from pymc_xbx.design.rows import Rows, choice_of
from pymc_xbx.design.terms import Common, GroupSpecific, Smooth, Spline, Term


def _inside(p: NDArray) -> NDArray:
    """Far out, rounding alone takes a probability to 0 or 1."""
    p[p == 0], p[p == 1] = _EPSILON, 1 - _EPSILON
    return p


_EPSILON = np.finfo(float).eps
INVERSE_LINKS: dict[str, Callable[[NDArray], NDArray]] = {
    "identity": np.asarray,
    "log": np.exp,
    "inverse": np.reciprocal,
    "logit": lambda eta: _inside(special.expit(eta)),
    "probit": lambda eta: _inside(special.ndtr(eta)),
    "cloglog": lambda eta: _inside(-np.expm1(-np.exp(eta))),
}


def centred_name(label: str) -> str:
    """That of an intercept at the predictors' means."""
    return f"{label}_centered"


@dataclass(frozen=True)
class Constant:
    """A parameter with no formula: one variable of the fit, or a fixed number."""

    name: str
    label: str
    fixed: float | None = None
    is_positive: bool = True  # then it is estimated as its logarithm

    def value(self, draws: Draws, rows: Rows) -> NDArray:
        return draws.values[self.label] if self.fixed is None else np.full((1, 1), self.fixed)


@dataclass(frozen=True)
class Regression:
    """A parameter with a formula."""

    name: str
    label: str
    link: str
    inverse_link: Callable[[NDArray], NDArray]
    is_centred: bool  # whether the sampler's intercept is that at the predictors' means
    intercept: Common | None = None
    slopes: tuple[Common, ...] = ()
    offsets: tuple[Common, ...] = ()
    smooths: tuple[Smooth | Spline, ...] = ()
    groups: tuple[GroupSpecific, ...] = ()
    # The means of the slopes' columns, if the sampler's intercept is not the formula's.
    means: NDArray | None = None

    @property
    def coefficients(self) -> tuple[Common, ...]:
        return self.slopes if self.intercept is None else (self.intercept, *self.slopes)

    @property
    def estimated(self) -> tuple[Term, ...]:
        return (*self.coefficients, *self.smooths, *self.groups)

    def with_means(self, rows: Rows, weights: NDArray | None = None) -> "Regression":
        """With the `means` of these rows."""
        if not (self.is_centred and self.intercept and self.slopes):
            return replace(self, means=None)
        columns = [term.matrix(Rows(rows.size, rows.values)) for term in self.slopes]
        with np.errstate(all="ignore"):
            means = np.concatenate([np.average(x, axis=0, weights=weights) for x in columns])
        sizes = np.concatenate([np.abs(x).max(axis=0) for x in columns])
        return replace(self, means=means if np.any(np.abs(means) > 1e-12 * sizes) else None)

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
        for smooth in self.smooths:
            eta = eta + smooth.effect(draws, rows)
        for term in self.groups:
            if choice_of(rows.with_groups, term.factor.name) is True:
                eta = eta + term.effect(draws, rows)
            elif term.prior.has_mean and term.label in draws.populations:
                eta = eta + draws.populations[term.label].location @ term.matrix(rows).T
        return eta + self.offset(rows) if self.offsets else eta

    def value(self, draws: Draws, rows: Rows) -> NDArray:
        with np.errstate(over="ignore"):
            return self.inverse_link(self.linear_predictor(draws, rows))
