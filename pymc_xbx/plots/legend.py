"""A legend that takes as many columns as its panel has room for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from pymc_xbx.plots.wrapping import cell_size, height_of, literal, width_of, wrapped


class _AbovePanel(Legend):
    def get_tightbbox(self, renderer: RendererBase | None = None) -> Bbox:
        """It asks for height alone. If it is too wide, it is about to be laid out anew."""
        box, panel = self.get_window_extent(renderer), self.parent.bbox
        right = min(box.x1, panel.x1) if box.y0 >= panel.y1 else box.x1
        return Bbox.from_extents(min(box.x0, right), box.y0, right, box.y1)


class FittedLegend:
    """It stands above the panel, where it covers nothing, and under any title."""

    def __init__(self, ax: Axes, handles: Sequence[Any], texts: list[str], title: str) -> None:
        self.ax, self.handles, self.texts, self.title = ax, list(handles), texts, title
        self.legend, self.height = ax.get_legend(), 0.0
        self.layout: tuple | None = None

    def _laid_out(self, size: float, room: float) -> tuple[int, list[str], str, float]:
        """The columns, texts, title and height that take the least room."""
        font, layouts = FontProperties(size=size), []
        line, title = height_of("", font), wrapped(self.title, room, font, cuts_words=True)
        for columns in range(1, min(len(self.texts), 12) + 1):
            for cap in (room - 2.4 * size, room / columns - 3.2 * size):
                texts = [wrapped(x, cap, font, cuts_words=columns == 1) for x in self.texts]
                parts = np.array_split(np.array(texts, dtype=object), columns)
                width = sum(width_of("\n".join(x), font) + 3.2 * size for x in parts) - size
                heights = [height_of("\n".join(x), font) + 0.2 * line * len(x) for x in parts]
                if width <= room or columns == 1:
                    top = height_of(title, font) + 0.2 * line if title else 0
                    layouts.append((columns, texts, title, max(heights) + top))
        return min(layouts, key=lambda layout: layout[3])

    def _shown(self) -> list[str]:
        assert self.legend is not None
        return [x.get_text() for x in (self.legend.get_title(), *self.legend.get_texts())]

    def _make(self, room: float) -> None:
        usual = FontProperties(size="small").get_size_in_points()
        for size in (usual, 0.9 * usual, 0.8 * usual, 0.7 * usual):
            columns, texts, title, self.height = self._laid_out(size, room)
            if self.height < 0.22 * cell_size(self.ax)[1]:
                break
        if (layout := (size, columns, [*map(literal, (title, *texts))])) == self.layout:
            return
        self.layout = layout
        self.legend = self.ax.legend(
            self.handles,
            ["-"] * len(texts),  # it would drop a label that begins with an underscore
            title=literal(title),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            alignment="left",
            ncols=columns,
            fontsize=size,
            title_fontsize=size,
            frameon=False,
            borderpad=0,
            borderaxespad=0.3,
            labelspacing=0.25,
            columnspacing=1,
            handlelength=1.8,
            handletextpad=0.4,
        )
        self.legend.__class__ = _AbovePanel  # axes have no public way to take a legend
        for artist, text in zip(self.legend.get_texts(), layout[2][1:], strict=True):
            artist.set_text(text)

    def fit(self, room: NDArray) -> None:
        is_ours = self.ax.get_legend() is self.legend
        if is_ours and (self.layout is None or self._shown() == self.layout[2]):
            self._make(room[0])

    @property
    def taken_height(self) -> float:
        is_ours = self.legend is not None and self.ax.get_legend() is self.legend
        return self.height if is_ours and self.legend and self.legend.get_visible() else 0.0
