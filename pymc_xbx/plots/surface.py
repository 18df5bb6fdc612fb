"""Drawing a prediction over two numbers as a surface."""

import pandas as pd
from matplotlib.axes import Axes

from pymc_xbx.plots import style
from pymc_xbx.plots.panel import Panel
from pymc_xbx.plots.wrapping import literal


def draw_surface(table: pd.DataFrame, titles: dict[str, str], ax: Axes | None) -> Axes:
    """``titles`` has the two columns. Darker is lower, also in grey print."""
    (across, up), ax = titles, style.axes(ax, height=4.8)
    grid = table.pivot_table("estimate", up, across)
    filled = ax.contourf(grid.columns, grid.index, grid, levels=10, cmap="viridis")
    ax.contour(filled, colors="white", linewidths=0.4)
    ax.figure.colorbar(filled, ax=ax, label=literal(table.attrs["quantity"]))
    panel = Panel(ax)
    panel.labels(titles[across], titles[up], table.attrs["groups"])
    if held := table.attrs["held"]:
        panel.note(f"at {held}")
    return panel.finish()
