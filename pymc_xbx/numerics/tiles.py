"""A costly smooth function of three coordinates, as Chebyshev series on unit cubes.

A tile is made when enough points first fall into it. Points that differ in little but the first
coordinate get series in that one alone, which cost far less. What is kept changes no result.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

_TRIES = (16, 8, 8), (32, 10, 10)  # the orders by axis
_TOLERANCE = 3e-7  # of the last terms along each axis. The error is a fraction of that
_MOST_LINES, _FEWEST_POINTS = 16, 16


@functools.cache
def _rule(order: int) -> tuple[NDArray, NDArray]:
    """Nodes on [-1, 1], and the map from their values to a series."""
    nodes = chebyshev.chebpts1(order) if order > 1 else -np.ones(1)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, order - 1))


def _run_starts(y: NDArray, z: NDArray) -> NDArray:
    return np.flatnonzero(np.r_[True, (y[1:] != y[:-1]) | (z[1:] != z[:-1])])


def _evaluate(series: NDArray, x: NDArray, y: NDArray, z: NDArray) -> NDArray:
    """On [-1, 1]. Runs of points that differ in ``x`` alone share the sum over the other axes."""
    if series[0].size == 1:
        return chebyshev.chebval(x, series.ravel())
    starts = _run_starts(y, z)
    second, third = (
        chebyshev.chebvander(t[starts], n - 1).T
        for t, n in zip((y, z), series.shape[1:], strict=True)
    )
    lines = series.reshape(len(series), -1) @ (second[:, None] * third).reshape(series[0].size, -1)
    by_point = np.repeat(lines, np.diff(starts, append=len(x)), axis=1)
    return chebyshev.chebval(x, by_point, tensor=False)


def _sets(numbers: NDArray) -> Iterator[NDArray]:
    """The places of each number that is frequent enough, and not negative."""
    order = np.argsort(numbers.astype(np.int16), kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        if len(rows) >= _FEWEST_POINTS and numbers[rows[0]] >= 0:
            yield rows


class Tiles:
    """A function of vectors, in the box from zero to ``shape``. An axis of size 1 is only at 0."""

    def __init__(self, function: Callable[..., NDArray], shape: tuple[int, int, int]) -> None:
        self._function, self._shape = function, shape
        self._series = functools.lru_cache(2048)(self._make)

    def _make(self, corner: tuple[float, ...], is_line: bool) -> NDArray | None:
        for first, second, third in _TRIES:
            orders = first, 1 if is_line else second, 1 if is_line or self._shape[2] == 1 else third
            nodes, maps = zip(*map(_rule, orders), strict=True)
            axes = (start + (x + 1) / 2 for start, x in zip(corner, nodes, strict=True))
            values = self._function(*map(np.ravel, np.meshgrid(*axes, indexing="ij")))
            if not np.isfinite(values).all():
                return None
            series = np.tensordot(maps[0], maps[1] @ values.reshape(orders) @ maps[2].T, 1)
            sizes = np.abs(series)
            last = sizes[-2:].sum(), sizes[:, -1].sum(), sizes[:, :, -1].sum()
            if all(x < _TOLERANCE or n == 1 for x, n in zip(last, orders, strict=True)):
                return series
        return None

    def __call__(self, x: NDArray, y: NDArray, z: NDArray) -> NDArray:
        """NaN for the points that no series serves."""
        result = np.full(len(x), np.nan)
        if len(x) < _FEWEST_POINTS:
            return result
        starts, (width, depth, height) = _run_starts(y, z), self._shape
        is_inside = (x >= 0) & (x < width) & (y >= 0) & (y < depth) & (z >= 0) & (z < height)
        if is_line := len(starts) <= _MOST_LINES:
            others = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(x)))
        else:
            others = np.floor(np.where(is_inside, y, 0)) * height + np.floor(
                np.where(is_inside, z, 0)
            )
        for rows in _sets(np.where(is_inside, width * others + np.floor(x), -1)):
            i = rows[0]
            corner = (x[i] // 1, y[i], z[i]) if is_line else (x[i] // 1, y[i] // 1, z[i] // 1)
            if (series := self._series(corner, is_line)) is not None:
                within = (2 * (t[rows] - k) - 1 for t, k in zip((x, y, z), corner, strict=True))
                result[rows] = _evaluate(series, *within)
        return result
