"""Moving a numeric predictor without leaving the domain of any term that reads it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Spec
from pymc_xbx.design.rows import Rows
from pymc_xbx.formula.expressions import Expression
from pymc_xbx.inputs import boxes, new_data

_UNIT_STEPS = ((-0.5, 0.5), (0, 1), (-1, 0))
_SHRINKINGS = 8


@dataclass(frozen=True)
class Mover:
    spec: Spec
    rows: Rows
    frame: pd.DataFrame
    name: str
    is_integrated: bool  # whether the answer is an integral over group effects
    draws: Draws  # a few, which show how large the coefficients can be

    @property
    def x(self) -> NDArray:
        return self.frame[self.name].to_numpy(dtype=float)

    def to(self, x: NDArray) -> Rows:
        """If the predictor also names groups, each row stays in its own."""
        return new_data.with_column(self.spec, self.rows, self.frame, self.name, x, False)

    @property
    def _reading(self) -> list[Expression]:
        """The calls that read the predictor."""
        own = (e for e in self.rows.values if self.name in e.columns and not e.is_grouping)
        return [e for e in own if not e.is_column]

    def _calls(self, rows: Rows) -> tuple[NDArray, list[str]]:
        """The values of those calls, and the name of the call of each column."""
        names = [e.name for e in self._reading for _ in range(e.width)]
        values = (rows.values[e] for e in self._reading)
        return np.hstack([np.empty((rows.size, 0)), *values]), names

    def unit_step(self) -> list[tuple[str, Rows]]:
        """The first step of one unit, around, from or up to each value, that suits all rows."""
        for shifts in _UNIT_STEPS:
            ends = [self.to(self.x + shift) for shift in shifts]
            values, names = zip(*map(self._calls, ends), strict=True)
            if (defined := np.isfinite(values).all(axis=(0, 1))).all():
                boxes.check(self.spec, ends)
                return [(f"{shift:+g}", end) for shift, end in zip(shifts, ends, strict=True)]
        raise ValueError(
            f"A step of one unit in '{self.name}' takes some rows to where "
            f"'{names[0][np.argmin(defined)]}' is undefined. Name the two values to compare, as "
            f'in {{"{self.name}": [a, b]}}, or use slopes.'
        )

    def _quotient(self, step: NDArray, here: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Each call's difference quotient and its two ends, one-sided at the edge of a domain."""
        x, ends, values = self.x, [], []
        for moved in (x - step, x + step):
            own = self._calls(self.to(moved))[0]
            defined = np.isfinite(own).all(axis=1)
            ends.append(np.where(defined, moved, x))
            values.append(np.where(defined[:, None], own, here))
        with np.errstate(all="ignore"):
            return (values[1] - values[0]) / (ends[1] - ends[0])[:, None], ends[0], ends[1]

    def _shrinking(self, step: NDArray, share: float) -> float:
        """A predictor that is nearly collinear moves the link by far more than its spread says."""
        some, family = slice(None, None, 1 + len(step) // 100), self.spec.family
        below, above = (self.to(self.x + side * step).take(some) for side in (-1, 1))
        most = 0.0
        for own in self.spec.regressions:
            unit = np.ptp(family.limits or (0, np.inf)) / 4 if own.link == "identity" else 1.0
            with np.errstate(all="ignore"):
                moves = own.linear_predictor(self.draws, above) - own.linear_predictor(
                    self.draws, below
                )
            most = max(most, np.median(np.abs(np.nan_to_num(moves)).max(axis=0)) / unit)
        return min(1.0, 20 * share / most) if most else 1.0

    def small_step(self) -> tuple[NDArray, NDArray]:
        """Values below and above each row's, so near that every term is straight between them."""
        x, spread = self.x, self.spec.columns[self.name].sd or 1.0
        # An adaptive integral jumps a little where its rule changes: a tiny step would magnify it.
        share = 2e-3 if self.is_integrated else 1e-4
        step = np.full(len(x), share * spread)
        step *= self._shrinking(step, share)
        here, names = self._calls(self.rows)
        if not names:
            return x - step, x + step
        ordinary = np.concatenate([e.spreads for e in self._reading]) / spread
        slopes, below, above = self._quotient(step, here)
        unsettled = np.ones(len(x), dtype=bool)
        for _ in range(_SHRINKINGS):
            step = step / 8
            finer, low, high = self._quotient(step, here)
            agree = np.abs(finer - slopes) <= 1e-4 * np.abs(finer) + 1e-3 * ordinary
            # A jump within both steps shows as disagreement, and so does an infinite slope.
            unsettled &= ~agree.all(axis=1)
            if not unsettled.any():
                return below, above
            slopes = finer
            below, above = np.where(unsettled, low, below), np.where(unsettled, high, above)
        row = np.argmax(unsettled)
        raise ValueError(
            f"'{names[np.argmin(agree[row])]}' jumps or is infinitely steep at {self.name} = "
            f"{x[row]:g}, so {unsettled.sum()} row(s) have no slope. Use comparisons, or ask for "
            f'the slope elsewhere, as in {{"{self.name}": [a, b]}}.'
        )
