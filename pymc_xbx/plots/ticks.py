"""Labelled ticks that do not overprint. All lengths are in points."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.font_manager import FontProperties
from numpy.typing import NDArray

from pymc_xbx.plots.wrapping import fits, height_of, shortened, sized, width_of, wrapped

_GAP, _SMALLEST = 3.0, 6.0
_STRIDES = (1, 2, 3, 4, 5, 10, 20, 25, 50, 100)


class Arrangement(NamedTuple):
    texts: dict[int, str]  # by the place of each tick that has a label
    size: float
    rotation: int = 0


def _fonts(font: FontProperties, least: float) -> Iterator[FontProperties]:
    size = font.get_size_in_points()
    for smaller in (*np.arange(size, min(least, size), -1.0), min(least, size)):
        yield sized(font, smaller)


def _apart(places: NDArray, extents: NDArray, chosen: list[int]) -> bool:
    pairs = itertools.pairwise(sorted(chosen))
    return all(abs(places[k] - places[j]) >= (extents[j] + extents[k]) / 2 for j, k in pairs)


@dataclass(frozen=True)
class Ticks:
    positions: NDArray  # on the axis, in their order
    texts: list[str]
    is_ordered: bool  # then a reader can tell the labels that are left out

    def _thinned(self, places: NDArray, extents: NDArray) -> list[int]:
        """Every so many, at round positions. If they are uneven, the ends and what then fits."""
        count, steps = len(places), np.diff(self.positions)
        if np.allclose(steps, steps[:1]):
            numbers = np.round(self.positions / abs(steps[0])) if count > 1 else np.zeros(1)
            for stride in _STRIDES:
                chosen = np.flatnonzero(numbers % stride == 0).tolist()
                if chosen and _apart(places, extents, chosen):
                    return chosen
        chosen = []
        for k in (0, count - 1, *range(1, count - 1)):
            chosen += [k] * _apart(places, extents, [*chosen, k])
        return sorted(chosen)

    def _some(self, texts: list[str], places: NDArray, extents: list[float]) -> dict[int, str]:
        return {k: texts[k] for k in self._thinned(places, np.array(extents))}

    def across(
        self, places: NDArray, length: float, depth: float, font: FontProperties
    ) -> Arrangement:
        """Under a panel: level if they can be, and otherwise turned."""
        slot = np.abs(np.diff(places)).min(initial=length)
        is_short = max(map(len, "\n".join(self.texts).split("\n"))) <= 10
        for smaller in _fonts(font, 0.8 * font.get_size_in_points()):
            texts = [wrapped(x, slot - _GAP, smaller) for x in self.texts]
            if fits(texts, slot - _GAP, min(depth, 5 * height_of("", smaller)), smaller):
                return Arrangement(dict(enumerate(texts)), smaller.get_size_in_points())
            if self.is_ordered and is_short:
                widths = [width_of(x, font) + _GAP for x in self.texts]
                return Arrangement(
                    self._some(self.texts, places, widths), font.get_size_in_points()
                )
        return self.beside(places, length, depth, font)._replace(rotation=90)

    def beside(
        self, places: NDArray, length: float, depth: float, font: FontProperties
    ) -> Arrangement:
        """With lines that run away from the axis. The last resort is to leave text out."""
        slot = 0.85 * np.abs(np.diff(places)).min(initial=length)  # the rest sets labels apart
        for smaller in _fonts(font, _SMALLEST):
            for reach in (0.75 * depth, depth):
                texts = [wrapped(x, reach, smaller) for x in self.texts]
                if fits(texts, depth, slot, smaller):
                    return Arrangement(dict(enumerate(texts)), smaller.get_size_in_points())
        texts = [shortened(x, depth, slot, smaller) for x in self.texts]
        heights = [height_of(x, smaller) for x in texts]
        return Arrangement(self._some(texts, places, heights), smaller.get_size_in_points())
