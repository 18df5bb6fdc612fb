"""The mean and the variance of a law on [0, 1] that is rounded to equal steps.

Each is a sum over the tails at every step, which is too slow for all draws, rows and group effects.
But it is smooth in the law's parameters, so a table gives it, wherever the table passes its check.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.numerics.tiles import Tiles
from pymc_xbx.stats import discrete

Tail = Callable[..., NDArray]  # a log-tail: of the side, the point, and the law's parameters


def summed(power: int, steps: int, logtail: Tail, *params: NDArray) -> NDArray:
    """The mean or the variance, for vectors. The tails lead away from it, so nothing cancels."""
    about = summed(1, steps, logtail, *params) if power == 2 else np.zeros(len(params[0]))
    start = np.round(about * steps)[:, None]
    total = (start[:, 0] / steps - about) ** power
    for k in discrete.spans(steps, len(about)):
        left, right = (((k + j) / steps - about[:, None]) ** power for j in (0, 1))
        edges, terms = (k + 0.5) / steps, np.zeros(left.shape)
        if power == 1:
            terms = np.exp(logtail(True, edges, *(p[:, None] for p in params)))
        for above in (True, False) if power == 2 else ():
            rows, places = np.nonzero((k >= start) == above)
            tails = np.exp(logtail(above, edges[places], *(p[rows] for p in params)))
            terms[rows, places] = tails if above else -tails
        total = total + ((right - left) * terms).sum(axis=1)
    return total


def mixed(
    power: int, parts: Iterable[tuple[NDArray | float, Callable[[int], NDArray | float]]]
) -> NDArray:
    """The same of a mixture, from each part's probability, and its moment by power."""
    known = [(weight, moment, moment(1)) for weight, moment in parts]
    mean = np.asarray(sum(weight * own for weight, _, own in known))
    if power == 1:
        return mean
    return np.asarray(sum(w * (moment(2) + (own - mean) ** 2) for w, moment, own in known))


def point(place: float) -> Callable[[int], float]:
    """The moments of a part that is one value."""
    return lambda power: place if power == 1 else 0.0


@dataclass(frozen=True)
class Chart:
    """Where the laws that lean to the lower bound lie among tiles. A name stands for one law."""

    name: Hashable
    shape: tuple[int, int, int]
    parameters: Callable[..., tuple[NDArray, ...]] = field(compare=False)  # of the coordinates
    logtail: Tail = field(compare=False)


@functools.lru_cache(32)
def _table(chart: Chart, power: int, steps: int) -> Tiles:
    def log_moment(*coordinates: NDArray) -> NDArray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(summed(power, steps, chart.logtail, *chart.parameters(*coordinates)))

    return Tiles(log_moment, chart.shape)


_has_tables = contextvars.ContextVar("has_tables", default=True)


@contextlib.contextmanager
def without_tables() -> Iterator[None]:
    """For second differences, which would magnify the tiny steps between tiles."""
    token = _has_tables.set(False)
    try:
        yield
    finally:
        _has_tables.reset(token)


def tabled(
    power: int, steps: int, chart: Chart, coordinates: Iterable[NDArray], params: tuple
) -> NDArray:
    """As `summed`. A negative first coordinate stands for the mirror image of its opposite."""
    if not _has_tables.get():
        return summed(power, steps, chart.logtail, *params)
    lean, *others = coordinates
    values = np.exp(_table(chart, power, steps)(np.abs(lean), *others))
    if power == 1:
        values = np.where(lean < 0, 1 - values, values)
    if len(rows := np.flatnonzero(np.isnan(values))):
        values[rows] = summed(power, steps, chart.logtail, *(p[rows] for p in params))
    return values
