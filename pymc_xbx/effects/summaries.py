"""The columns of a table, and their numbers from draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import stats

from pymc_xbx import _compat
from pymc_xbx.design import blocks
from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.rows import ROWS


def _least_tails(draws: NDArray) -> NDArray:
    """For each draw, the least two-sided tail that it has among the draws of any row; sorted."""
    least = np.ones(draws.shape[1])
    for piece in blocks.pieces(len(draws), blocks.BLOCK // len(least), "", progressbar=False):
        below, above = (stats.rankdata(x, "max", axis=1) for x in (draws[piece], -draws[piece]))
        least = np.minimum(least, 2 * (np.minimum(below, above).min(axis=0) - 1) / len(least))
    return np.sort(least)


@dataclass(frozen=True)
class Summary:
    first_is_estimate: bool  # and not a draw
    prob: float
    use_hdi: bool
    kind: str | None = None  # "ratio", "hypothesis", or "effect" for any other that can be zero
    takes_mean: bool = False  # of an estimate's draws, as a new group's effects have no estimate
    is_simultaneous: bool = False

    @property
    def null(self) -> float:
        return float(self.kind == "ratio")

    @property
    def chance(self) -> str:
        return "prob_above_one" if self.kind == "ratio" else "prob_positive"

    @property
    def is_tested(self) -> bool:
        return self.first_is_estimate and self.kind is not None

    @property
    def columns(self) -> list[str]:
        columns = ["estimate", "lower", "upper"]
        if self.kind in ("ratio", "hypothesis"):
            columns.append(self.chance)
        if self.first_is_estimate:
            columns.append("se")
        return [*columns, "p"] if self.is_tested else columns

    def draws(self, values: NDArray) -> NDArray:
        return values[:, int(self.first_is_estimate) :]

    def estimate(self, values: NDArray) -> NDArray:
        if self.first_is_estimate and not self.takes_mean:
            return values[:, 0]
        return self.draws(values).mean(axis=1)

    def _interval(self, values: NDArray, prob: float) -> Any:
        if self.use_hdi:
            return _compat.hdi(xr.DataArray(values.T[None], dims=(*SAMPLES, ROWS)), prob)
        return np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=1)

    def _block(self, values: NDArray, least_tails: NDArray | None) -> list[NDArray]:
        draws, prob = self.draws(values), self.prob
        if least_tails is not None:  # the share of each row's draws that holds whole draws so often
            prob = 1 - least_tails[int((1 - prob) * len(least_tails))]
        lower, upper = self._interval(draws, prob)
        numbers = {"estimate": self.estimate(values), "lower": lower, "upper": upper}
        numbers[self.chance] = np.mean(draws > self.null, axis=1)
        if self.first_is_estimate:
            p = 2 * np.minimum(
                np.mean(draws <= self.null, axis=1), np.mean(draws >= self.null, axis=1)
            )
            if least_tails is not None:
                p = np.searchsorted(least_tails, p, "right") / len(least_tails)
            numbers |= {"se": draws.std(axis=1), "p": np.clip(p, 1 / draws.shape[1], 1)}
        return [numbers[name] for name in self.columns]

    def __call__(self, values: NDArray) -> NDArray:
        """By column and row, of values by row and draw."""
        least_tails = _least_tails(self.draws(values)) if self.is_simultaneous else None
        pieces = blocks.pieces(len(values), blocks.BLOCK // values.shape[1], "", progressbar=False)
        return np.hstack([self._block(values[piece], least_tails) for piece in pieces])
