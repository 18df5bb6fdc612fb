"""A panel's text, fitted to the room that the panel has when it is drawn.

That room is not known when a plot is made: the user may yet add panels or a title, or resize the
figure. So one artist in each figure fits the text anew. It leaves alone any that the user replaced.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text
from matplotlib.ticker import AutoLocator
from matplotlib.transforms import Bbox, ScaledTranslation, Transform
from numpy.typing import NDArray

from pymc_xbx.plots.legend import FittedLegend
from pymc_xbx.plots.ticks import Ticks
from pymc_xbx.plots.wrapping import (
    axes_size,
    cell_size,
    height_of,
    in_points,
    literal,
    shortened,
    sized,
    width_of,
    wrapped,
)

_PASSES = 5


def _places(axis: Axis, positions: NDArray, room: NDArray) -> NDArray:
    side = int(axis is axis.axes.yaxis)
    points = axis.axes.transData.transform(np.column_stack([positions, positions]))
    return points[:, side] * room[side] / axis.axes.bbox.size[side]


class _Label:
    """Of an axis, or the title."""

    def __init__(self, ax: Axes, artist: Text, text: str) -> None:
        self.ax, self.artist, self.text = ax, artist, text
        self.font, self.shown = artist.get_fontproperties().copy(), artist.get_text()

    def fit(self, room: NDArray) -> None:
        if self.artist.get_text() != self.shown:
            return
        length = room[int(self.artist is self.ax.yaxis.label)]
        for scale in (1, 0.9, 0.8, 0.7):
            font = sized(self.font, scale * self.font.get_size_in_points())
            lines = wrapped(self.text, length, font)
            if lines.count("\n") < 3 and width_of(lines, font) <= length:
                break
        self.shown = literal(shortened(self.text, length, 5 * height_of("", font), font))
        self.artist.set(text=self.shown, fontsize=font.get_size_in_points())


class _HeightAlone(Text):
    def get_tightbbox(self, renderer: RendererBase | None = None) -> Bbox:
        """If it is too wide, it is about to be laid out anew."""
        box = self.get_window_extent(renderer)
        return Bbox.from_extents(box.x0, box.y0, box.x0 + 1, box.y1)


class _Note:
    """Small text above the panel and its legend, and under any title."""

    def __init__(self, ax: Axes, text: str) -> None:
        self.text, self.taken_height = text, 0.0
        self.artist = _HeightAlone(0, 1, fontsize="x-small", color="0.3", va="bottom")
        ax.add_artist(self.artist).set_clip_on(False)

    def fit(self, room: NDArray) -> None:
        font = self.artist.get_fontproperties()
        lines = shortened(self.text, room[0], 3 * height_of("", font), font)
        self.artist.set_text(literal(lines))
        self.taken_height = height_of(lines, font) + 5


class _LabelledTicks:
    def __init__(self, axis: Axis, ticks: Ticks) -> None:
        self.axis, self.ticks = axis, ticks
        self.font = axis.get_major_ticks(1)[0].label1.get_fontproperties().copy()
        self.formatter, self.look = axis.get_major_formatter(), self._look()

    def _look(self) -> tuple[float, float]:
        label = self.axis.get_major_ticks(1)[0].label1
        return label.get_fontproperties().get_size_in_points(), label.get_rotation()

    def fit(self, room: NDArray) -> None:
        axis, ticks, ax = self.axis, self.ticks, self.axis.axes
        if axis.get_major_formatter() is not self.formatter or self._look() != self.look:
            return
        places = _places(axis, ticks.positions, room)
        if axis is ax.xaxis:
            best = ticks.across(places, room[0], 0.33 * cell_size(ax)[1], self.font)
        else:
            best = ticks.beside(places, room[1], 0.5 * cell_size(ax)[0], self.font)
        axis.set_ticks(ticks.positions[list(best.texts)], [*map(literal, best.texts.values())])
        axis.set_tick_params(labelsize=best.size, labelrotation=best.rotation)
        for tick in axis.get_major_ticks() if axis is ax.xaxis else ():
            tick.label1.set_multialignment("right" if best.rotation else "center")
        self.formatter, self.look = axis.get_major_formatter(), self._look()


class _Numbers:
    """Matplotlib allows for ticks of three letters, whatever their length."""

    def __init__(self, ax: Axes) -> None:
        self.axis, self.locator = ax.xaxis, ax.xaxis.get_major_locator()

    def fit(self, room: NDArray) -> None:
        if (
            self.axis.get_major_locator() is not self.locator
            or type(self.locator) is not AutoLocator
        ):
            return
        font = self.axis.get_major_ticks(1)[0].label1.get_fontproperties()
        for bins in ("auto", 6, 4, 3, 2, 1):
            self.locator.set_params(nbins=bins)
            positions = np.asarray(self.locator())
            texts = self.axis.get_major_formatter().format_ticks(list(positions))
            slot = np.abs(np.diff(_places(self.axis, positions, room))).min(initial=np.inf)
            if width_of("\n".join(texts), font) + 4 < slot:
                break


class _Fitter(Artist):
    """It is drawn before the axes, and draws nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.set(zorder=-np.inf, in_layout=False)
        self.panels: list[Panel] = []
        self._fitted_to: list = []

    def draw(self, renderer: RendererBase) -> None:
        figure: Any = self.figure
        self.panels = [panel for panel in self.panels if panel.is_current]
        for turn in range(_PASSES):
            if self._states() == self._fitted_to:
                break
            for panel in self.panels:
                # Late passes only tighten, or two labels could take turns in making room.
                panel.fit(only_tighter=turn > 1)
            self._fitted_to = self._states()
            if (engine := figure.get_layout_engine()) is not None:
                engine.execute(figure)
        self._fitted_to = self._states()

    def _states(self) -> list[tuple]:
        return [panel.state for panel in self.panels]


class Panel:
    """Takes text as the user wrote it, once the data are drawn. `finish` comes last."""

    def __init__(self, ax: Axes) -> None:
        self.ax, self._background = ax, ax.patch  # which clearing the axes replaces
        self._room = axes_size(ax)
        self._parts: list[_Label | _LabelledTicks | _Numbers] = [_Numbers(ax)]
        self._above: list[FittedLegend | _Note] = []  # from the panel upwards

    def labels(self, x: str = "", y: str = "", title: str = "") -> None:
        ax = self.ax
        if title:
            ax.title.set_fontsize("medium")
        for artist, text in ((ax.xaxis.label, x), (ax.yaxis.label, y), (ax.title, title)):
            if text:
                self._parts.append(_Label(ax, artist, text))

    def ticks(self, axis: Axis, positions: Any, texts: list[str], is_ordered: bool) -> None:
        ticks = Ticks(np.asarray(positions, dtype=float), texts, is_ordered)
        self._parts.append(_LabelledTicks(axis, ticks))

    def legend(self, handles: Sequence[Any], texts: list[str], title: str = "") -> None:
        self._above.insert(0, FittedLegend(self.ax, handles, texts, title))

    def note(self, text: str) -> None:
        self._above.append(_Note(self.ax, text))

    @property
    def is_current(self) -> bool:
        return self.ax.patch is self._background and self.ax in self.ax.figure.axes

    @property
    def state(self) -> tuple:
        """What the fit depends on. Setting a title gives it a new transform."""
        ax = self.ax
        size = tuple(np.round(in_points(ax.bbox, ax) / 2))
        return size, ax.get_xlim(), ax.get_ylim(), id(ax.title.get_transform()), id(ax.get_legend())

    def fit(self, only_tighter: bool = False) -> None:
        room = axes_size(self.ax)
        self._room = np.minimum(room, self._room) if only_tighter else room
        self.ax.autoscale_view()
        for part in (*self._parts, *self._above):
            part.fit(self._room)
        height = 0.0
        for upper in self._above:
            if isinstance(upper, _Note):
                upper.artist.set_transform(self._lifted(6 + height if height else 3))
            height += upper.taken_height
        titles = [x for x in self.ax.get_children() if type(x) is Text and x not in self.ax.texts]
        for title in titles if self._above else ():
            title.set_transform(self._lifted(6 + height))

    def _lifted(self, points: float) -> Transform:
        return self.ax.transAxes + ScaledTranslation(0, points / 72, self.ax.figure.dpi_scale_trans)

    def finish(self) -> Axes:
        figure: Any = self.ax.figure.figure  # the whole of it, if the axes are in a subfigure
        fitter = next((x for x in figure.artists if isinstance(x, _Fitter)), None)
        (fitter or figure.add_artist(_Fitter())).panels.append(self)
        self.fit()
        return self.ax

    def finish_with_legend(self, x: str = "", y: str = "") -> Axes:
        """With these labels of the axes, and a legend of all that was drawn with a label."""
        self.labels(x, y)
        self.legend(*self.ax.get_legend_handles_labels())
        return self.finish()
