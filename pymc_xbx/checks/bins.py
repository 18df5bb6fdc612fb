"""The bins in which responses are counted."""

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.design.family import Family
from pymc_xbx.design.response import Observed
from pymc_xbx.limits import BINS
from pymc_xbx.numerics.bounds import UNIT, Bounds, check_bounds, from_unit
from pymc_xbx.stats.law import Law
from pymc_xbx.stats.recording import Recording

_DEFAULT, _MOST_VALUES = 20, 201


def _table(left: NDArray, right: NDArray) -> pd.DataFrame:
    kinds = ["lower", *["interior"] * (len(left) - 2), "upper"]
    return pd.DataFrame({"bin": kinds, "left": left, "right": right})


@dataclass(frozen=True)
class Intervals:
    """At or below the lower bound, each (left, right], and at or above the upper bound."""

    edges: NDArray

    def table(self) -> pd.DataFrame:
        return _table(np.r_[self.edges[0], self.edges], np.r_[self.edges, self.edges[-1]])

    @property
    def size(self) -> int:
        return len(self.edges) + 1

    def index(self, y: NDArray) -> NDArray:
        return np.where(y >= self.edges[-1], len(self.edges), np.searchsorted(self.edges, y))

    def probabilities(self, law: Law) -> list[NDArray]:
        below, last = [*map(law.cdf, self.edges[:-1])], law.mass_upper() + law.sf(self.edges[-1])
        return [*np.diff([*below, 1 - last], axis=0, prepend=0), last]


@dataclass(frozen=True)
class Records:
    """One bin for each value or class."""

    recording: Recording

    def table(self) -> pd.DataFrame:
        own = self.recording
        table = _table(
            *(from_unit(x.clip(0, 1), own.bounds) for x in own.cells(np.arange(own.size))[0])
        )
        table.insert(1, "value", own.written(own.values))
        return table

    @property
    def size(self) -> int:
        return self.recording.size

    def index(self, y: NDArray) -> NDArray:
        return self.recording.index(y)

    def probabilities(self, law: Law) -> list[NDArray]:
        return [*map(law.pdf, self.recording.values)]


@dataclass(frozen=True)
class Ends:
    """The lowest response, the highest, and all others."""

    ends: tuple[float, ...]
    size = 3

    def index(self, y: NDArray) -> NDArray:
        return np.select([y == end for end in self.ends], [0, 1], 2)

    def probabilities(self, law: Law) -> list[NDArray]:
        lower, upper = law.mass_lower(), law.mass_upper()
        return [lower, upper, 1 - lower - upper]


Bins: TypeAlias = Intervals | Records | Ends


def counts_in(bins: Bins, observed: Observed) -> NDArray:
    weights = None if observed.weights is None else observed.frequencies
    return np.bincount(bins.index(observed.y), weights, bins.size)


def _bounds(family: Family, y: NDArray, bounds: Bounds | None) -> Bounds:
    limits = family.limits
    if bounds is not None and limits is not None and check_bounds(bounds) != limits:
        raise ValueError(f"The model's bounds are {limits}, not {bounds}. Leave bounds out.")
    lower, upper = limits or check_bounds(UNIT if bounds is None else bounds)
    if y.min() < lower or y.max() > upper:
        raise ValueError(
            f"The response ranges from {y.min():g} to {y.max():g}, beyond [{lower:g}, {upper:g}]. "
            "Pass the ends of its scale as bounds=(a, b)."
        )
    return lower, upper


def _edges(bins: Any, bounds: Bounds) -> NDArray:
    if isinstance(bins, int | np.integer | Sized):
        BINS.check("bins", len(bins) - 1 if isinstance(bins, Sized) else int(bins))
    if isinstance(bins, int | np.integer) and bins >= 1:
        # Rounded, so that a response of 0.3 meets an edge of 0.3 and not one a hair below it.
        inner = [float(f"{x:.14g}") for x in np.linspace(*bounds, bins + 1)[1:-1]]
        return np.array([bounds[0], *inner, bounds[1]])
    edges = np.asarray(bins, dtype=float)
    if (
        edges.ndim != 1
        or len(edges) < 2
        or (edges[0], edges[-1]) != bounds
        or np.any(np.diff(edges) <= 0)
    ):
        raise ValueError(
            f"bins must be a positive integer, or edges that rise from {bounds[0]:g} to "
            f"{bounds[1]:g}. Got {bins!r}."
        )
    return edges


def bins_of(family: Family, y: NDArray, bins: Any, bounds: Bounds | None) -> Intervals | Records:
    recording, bounds = family.recording, _bounds(family, y, bounds)
    if family.has_codes and bins is not None:
        raise ValueError("The classes of this response are its bins. Leave bins out.")
    if recording and bins is None and (recording.has_codes or recording.size <= _MOST_VALUES):
        return Records(recording)
    return Intervals(_edges(_DEFAULT if bins is None else bins, bounds))
