"""The numbers in a row of a table, from draws or from a standard error."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from pymc_xbx import _compat
from pymc_xbx.design import blocks
from pymc_xbx.design.rows import ROWS
from pymc_xbx.design.terms import SAMPLES

_CHANCES = {"hypothesis": "prob_positive", "ratio": "prob_above_one"}


def two_sided(distance: NDArray, error: NDArray) -> NDArray:
    """The p-value of a distance from the null value. One of exactly zero has the p-value 1."""
    with np.errstate(all="ignore"):
        return 2 * special.ndtr(-np.where(distance == 0, 0.0, np.abs(distance / error)))


@dataclass(frozen=True)
class Summary:
    first_is_estimate: bool  # and not a draw
    prob: float
    use_hdi: bool
    kind: str | None = None  # "ratio" or "hypothesis"
    takes_mean: bool = False  # of an estimate's draws, as a new group's effects have no estimate

    @property
    def null(self) -> float:
        return float(self.kind == "ratio")

    @property
    def columns(self) -> list[str]:
        chance = [_CHANCES[self.kind]] if self.kind else []
        return ["estimate", "lower", "upper", *chance, *["se", "p"] * self.first_is_estimate]

    def draws(self, values: NDArray) -> NDArray:
        return values[:, int(self.first_is_estimate) :]

    def estimate(self, values: NDArray) -> NDArray:
        if self.first_is_estimate and not self.takes_mean:
            return values[:, 0]
        return self.draws(values).mean(axis=1)

    def _interval(self, values: NDArray) -> Any:
        if self.use_hdi:
            return _compat.hdi(xr.DataArray(values.T[None], dims=(*SAMPLES, ROWS)), self.prob)
        return np.quantile(values, [(1 - self.prob) / 2, (1 + self.prob) / 2], axis=1)

    def _test(self, estimate: NDArray, draws: NDArray) -> list[NDArray]:
        """A positive ratio is tested by its logarithm."""
        error = draws.std(axis=1)
        p = two_sided(estimate - self.null, error)
        if self.kind == "ratio":
            rows = (estimate > 0) & (draws > 0).all(axis=1)
            p[rows] = two_sided(np.log(estimate[rows]), np.log(draws[rows]).std(axis=1))
        return [error, p]

    def _block(self, values: NDArray) -> list[NDArray]:
        estimate, draws = self.estimate(values), self.draws(values)
        chance = [np.mean(draws > self.null, axis=1)] if self.kind else []
        test = self._test(estimate, draws) if self.first_is_estimate else []
        return [estimate, *self._interval(draws), *chance, *test]

    def __call__(self, values: NDArray) -> NDArray:
        """By column and row, of values by row and draw."""
        step = blocks.BLOCK // values.shape[1]
        pieces = blocks.pieces(len(values), step, "", progressbar=False)
        return np.hstack([self._block(values[piece]) for piece in pieces])
