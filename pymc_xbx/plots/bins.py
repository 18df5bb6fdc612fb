"""The axis of a check that counts responses in bins."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from pymc_xbx.checks.bins import Records, counts_in
from pymc_xbx.design.model import Spec
from pymc_xbx.inputs import coarseness, new_data
from pymc_xbx.plots.panel import Panel

MOST_BARS = 42  # that can be told apart, each with its interval
_MOST_POOLS = 30


def _round_ticks(lower: float, upper: float) -> NDArray:
    quarters = np.linspace(lower, upper, 5)
    if all(float(f"{x:.2g}") == round(x, 12) for x in quarters):
        return quarters
    ticks = np.round(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(lower, upper), 12) + 0.0
    return ticks[(ticks >= lower) & (ticks <= upper)]


def name_of(code: Any) -> str:
    return code if isinstance(code, str) else f"{code:g}"


def readable_bins(spec: Spec, data: pd.DataFrame | None, bins: Any) -> Any:
    """The edges that pool the many values of a score evenly, unless that would hide heaps."""
    recording = spec.recording
    if bins is not None or recording is None or recording.has_codes or recording.size <= MOST_BARS:
        return bins
    counts = counts_in(Records(recording), new_data.observed(spec, data))
    if recording.odds or coarseness.has_favourites(counts):
        return None
    values, inner = recording.values, recording.size - 2
    edges = ((values[:-1] + values[1:]) / 2)[: inner : -(-inner // _MOST_POOLS)]
    return np.r_[values[0], edges[1:], values[-1]]


def lay_out_classes(panel: Panel, codes: NDArray) -> NDArray:
    positions = np.arange(len(codes))
    is_numeric = not isinstance(codes[0], str)
    panel.ticks(panel.ax.xaxis, positions, [*map(name_of, codes)], is_numeric)
    return positions


def lay_out_bins(panel: Panel, spec: Spec, table: pd.DataFrame) -> tuple[NDArray, NDArray]:
    """The centre and width of each bar, with the two bounds set off to the sides."""
    panel.labels(x=spec.response.title)
    if "value" in table:
        values = table["value"].to_numpy()
        if spec.family.has_codes or len(values) <= 16:
            return lay_out_classes(panel, values), np.full(len(values), 0.85)
        return values, np.full(len(values), values[1] - values[0])
    lower, upper = table["left"].iloc[0], table["right"].iloc[-1]
    span = upper - lower
    centres = np.array((table["left"] + table["right"]) / 2)
    widths = np.array(table["right"] - table["left"])
    centres[[0, -1]] += 0.16 * span * np.array([-1, 1])
    widths[[0, -1]] = 0.05 * span
    ticks = _round_ticks(lower, upper)
    labels = [f"exactly\n{lower:g}", *(f"{t:g}" for t in ticks), f"exactly\n{upper:g}"]
    if spec.family.traits.is_linear_model:
        labels[0], labels[-1] = f"{lower:g} or\nless", f"{upper:g} or\nmore"
    panel.ticks(panel.ax.xaxis, [centres[0], *ticks, centres[-1]], labels, is_ordered=True)
    return centres, widths
