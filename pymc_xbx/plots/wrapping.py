"""The room that a panel has, and breaking text into lines that fit. All lengths are in points."""

import bisect
import functools
import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import BboxBase
from numpy.typing import NDArray

_INSIDE, _LEAST_INSIDE = 0.775, np.array([0.35, 0.25])  # the axes' share of a cell


def in_points(box: BboxBase, ax: Axes) -> NDArray:
    return np.array(box.size) * 72 / ax.figure.dpi


def cell_size(ax: Axes) -> NDArray:
    """The width and height of its share of the figure, which do not depend on its labels."""
    spec, box = ax.get_subplotspec(), ax.bbox
    if spec is not None:
        figure: Any = ax.figure
        box = spec.get_position(figure).transformed(figure.transSubfigure)
    return in_points(box, ax) / _INSIDE


def axes_size(ax: Axes) -> NDArray:
    """In a figure that has just shrunk, the old labels squeeze the axes far more than new will."""
    return np.maximum(in_points(ax.bbox, ax), _LEAST_INSIDE * cell_size(ax))


_LINE = 1.25  # the height of a line, in font sizes
_HINTING = 1.06  # on a screen, text is up to this much wider than its outline


def literal(text: str) -> str:
    """Matplotlib would take what stands between two dollar signs for mathematics."""
    return text.replace("$", r"\$")


def sized(font: FontProperties, size: float) -> FontProperties:
    font = font.copy()
    font.set_size(size)
    return font


@functools.lru_cache(4096)
def _letter_width(letter: str, font: FontProperties) -> float:
    width = text_to_path.get_text_width_height_descent
    return width(f"|{letter}|", font, False)[0] - width("||", font, False)[0]


def width_of(text: str, font: FontProperties) -> float:
    lines = text.split("\n")
    return _HINTING * max(sum(_letter_width(x, font) for x in line) for line in lines)


def height_of(text: str, font: FontProperties) -> float:
    return (text.count("\n") + 1) * _LINE * font.get_size_in_points()


def _filled(pieces: list[str], width: float, font: FontProperties) -> list[str]:
    lines = [""]
    for piece in pieces:
        if lines[-1] and width_of((lines[-1] + piece).rstrip(), font) > width:
            lines.append("")
        lines[-1] += piece
    return lines


def wrapped(text: str, width: float, font: FontProperties, cuts_words: bool = False) -> str:
    """Lines end after a space, an underscore, a slash, or a hyphen between letters."""
    lines = []
    for line in text.split("\n"):
        words = re.split(r"(?<=[ _/])|(?<=[^\W\d]-)(?=[^\W\d])", line)
        if cuts_words:
            words = [part for word in words for part in _filled(list(word), width, font)]
        lines += [x.rstrip() for x in _filled(words, width, font)]
    return "\n".join(lines)


def fits(texts: list[str], width: float, height: float, font: FontProperties) -> bool:
    return all(width_of(x, font) <= width and height_of(x, font) <= height for x in texts)


def _elided(line: str, most: int) -> str:
    if len(line) <= most:
        return line
    return f"{line[: most - most // 3].rstrip()}…{line[len(line) - most // 3 :].lstrip()}"


def shortened(text: str, width: float, height: float, font: FontProperties) -> str:
    """Wrapped, and if need be with the middle of each of its lines left out."""
    height, lines = max(height, height_of("", font)), text.split("\n")

    def cut_to(most: int) -> str:
        return wrapped(" ".join(_elided(x, most) for x in lines), width, font, cuts_words=True)

    def is_too_long(most: int) -> bool:
        return not fits([cut_to(most)], width, height, font)

    if fits([whole := wrapped(text, width, font, cuts_words=True)], width, height, font):
        return whole
    return cut_to(max(1, bisect.bisect(range(1, len(text) + 1), False, key=is_too_long)))
