"""A model's response, and its log-likelihood under a law."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.formula.expressions import Expression
from pymc_xbx.numerics.kernels import values_on_curves
from pymc_xbx.stats.law import Law

MOST_PEOPLE = 10**7


@dataclass(frozen=True)
class Observed:
    y: NDArray
    weights: NDArray | None = None
    cells: NDArray | None = None  # of censored rows, by row and end. Other rows have NaN
    # Sampling weights say only how rows compare. They are divided by this, to have a mean of 1.
    weight_scale: float | None = None

    @property
    def are_sampled(self) -> bool:
        """Whether the weights are sampling weights, and not frequencies."""
        return self.weight_scale is not None

    def as_sampled(self) -> "Observed":
        if self.weights is None or self.are_sampled or not self.counted.any():
            return self
        scale = float(self.weights[self.counted].mean())
        return replace(self, weights=self.weights / scale, weight_scale=scale)

    @property
    def is_censored(self) -> NDArray:
        return np.zeros(len(self.y), bool) if self.cells is None else ~np.isnan(self.cells[:, 0])

    @property
    def is_absent(self) -> bool:
        """As in the rows of a study that is only planned."""
        return bool(np.isnan(self.y).all())

    @property
    def counted(self) -> NDArray:
        return np.ones(len(self.y), dtype=bool) if self.weights is None else self.weights > 0

    @property
    def counts(self) -> NDArray | None:
        """The weights, if they are whole numbers and so say how many people each row stands for."""
        is_whole = self.weights is not None and np.all(self.weights == np.round(self.weights))
        return self.weights if is_whole and not self.are_sampled else None

    @property
    def people(self) -> NDArray:
        """The row of each of those people."""
        rows = np.arange(len(self.y))
        if (counts := self.counts) is None:
            return rows
        if counts.sum() > MOST_PEOPLE:
            raise ValueError(
                f"This takes the {counts.sum():,.0f} counted responses one by one, and the limit "
                f"is {MOST_PEOPLE:,}. Use a random sample of them."
            )
        return np.repeat(rows, counts.astype(np.int64))

    @property
    def singly(self) -> "Observed":
        """With one person for each row that has any."""
        return self if self.counts is None else replace(self, weights=1.0 * self.counted)

    @property
    def frequencies(self) -> NDArray:
        """How many rows each stands for. Weights that are not whole say only how they compare."""
        if self.weights is None:
            return np.ones(len(self.y))
        return self.weights / (self.weights[self.counted].mean() if self.counts is None else 1)

    def take(self, index: slice | NDArray) -> "Observed":
        weights, cells = (None if x is None else x[index] for x in (self.weights, self.cells))
        return Observed(self.y[index], weights, cells, self.weight_scale)

    def score(self, law: Law) -> tuple[NDArray, ...]:
        """Each row's log-likelihood and its derivatives, without the weights."""
        exact = law._loglik_and_score(self.y)
        if self.cells is None:
            return exact
        censored = law._cell_score(*np.nan_to_num(self.cells).T, *law._params)
        return tuple(np.where(self.is_censored, *x) for x in zip(censored, exact, strict=True))

    def logpdf(self, law: Law, on_curves: bool = True) -> NDArray:
        with values_on_curves() if on_curves else contextlib.nullcontext():
            if self.cells is None:
                return law.logpdf(self.y)
            censored = law._logcell(*np.nan_to_num(self.cells).T, *law._params)
            return np.where(self.is_censored, censored, law.logpdf(self.y))

    def log_likelihood(self, law: Law, piece: slice | NDArray, on_curves: bool = True) -> NDArray:
        """Given the law of a block of the rows. A row of weight zero counts for nothing."""
        block = self.take(piece)
        values = block.logpdf(law, on_curves)
        return (
            values
            if block.weights is None
            else np.where(block.counted, values, 0.0) * block.weights
        )


@dataclass(frozen=True)
class Response:
    """The left side of the main formula."""

    name: str
    label: str  # its name in a fit
    title: str  # for an axis: the name without any weighted() or censored() around it
    # By role: the "value", and any "weights", censoring "status" and "upper" end of an interval.
    parts: dict[str, Expression]

    @property
    def is_censored(self) -> bool:
        return "status" in self.parts

    @property
    def is_plain(self) -> bool:
        """Whether it is neither weighted nor censored."""
        return len(self.parts) == 1

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts.values() for name in part.columns))

    def column(self, role: str) -> str | None:
        """The column that has a role, if it enters as it stands."""
        part = self.parts.get(role)
        return part.columns[0] if part is not None and part.is_column else None


def difference(first: Observed, second: Observed) -> str | None:
    """How the responses of two models differ, if they do."""
    y, weights, cells = first.y, first.weights, first.cells
    other, other_weights = second.y, second.weights
    if len(y) != len(other):
        return f"their responses have {len(y)} and {len(other)} rows"
    if count := np.sum(~np.isclose(y, other, rtol=1e-12, atol=0)):
        return f"their responses differ in {count} of {len(y)} rows"
    censored = first.is_censored
    if np.any(censored != second.is_censored) or (
        censored.any() and not np.array_equal(cells, second.cells, equal_nan=True)  # type: ignore[arg-type]
    ):
        return "their responses are censored differently, and a probability is not a density"
    if not np.allclose(
        1 if weights is None else weights, 1 if other_weights is None else other_weights, 1e-12, 0
    ):
        return "they weight the responses differently"
    return None
