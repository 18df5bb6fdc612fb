"""Colours and marks that stay apart for colour-blind readers, and in grey print."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

# Okabe and Ito's colours, in an order in which neighbours also differ in lightness.
BLUE, ORANGE, RED = "#0072b2", "#e69f00", "#d55e00"
_COLOURS = (BLUE, ORANGE, "#000000", "#56b4e9", RED, "#009e73", "#cc79a7")
PALE_BLUE, GREY = "#cfe4f3", "0.55"
COMPONENTS = (PALE_BLUE, ORANGE, BLUE)
_MARKERS = "os^DvPX<>*"
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
_WIDTH, _HEIGHT, _LONGEST = 6.4, 4.2, 14.0  # inches


class Series(NamedTuple):
    colour: str
    marker: str
    dashes: Any


def series(place: int) -> Series:
    """No two of the first 70 have the same colour and marker."""
    colour, marker = _COLOURS[place % len(_COLOURS)], _MARKERS[place % len(_MARKERS)]
    return Series(colour, marker, _DASHES[place % len(_DASHES)])


def axes(ax: Axes | None, width: float = _WIDTH, height: float = _HEIGHT) -> Axes:
    """The user's axes, or new ones with about this room, in inches."""
    if ax is not None:
        return ax
    size = min(max(width, _WIDTH), _LONGEST), min(height, _LONGEST)
    return plt.subplots(figsize=size, layout="constrained")[1]
