"""How much room a panel has, in points."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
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
