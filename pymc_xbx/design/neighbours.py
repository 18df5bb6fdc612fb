"""Reading ``ar1()`` and ``car()``: group effects whose levels have neighbours."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_xbx.design.areas import Areas
from pymc_xbx.design.factors import Factor
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.series import Series
from pymc_xbx.formula.expressions import Expression


def series_of(factor: Factor, rows: Rows) -> Series:
    """The factor's parts are any series, and then the time."""
    assert factor.clock is not None
    index, (series, times) = factor.index(rows), np.zeros((2, factor.size))
    if rows.values[factor.clock].shape[1] > 1 or not np.isfinite(rows.values[factor.clock]).all():
        raise ValueError("its time must be one column of finite numbers")
    series[index], times[index] = factor.series(rows), rows.values[factor.clock][:, 0]
    gaps = np.diff(times)[np.diff(series) == 0]
    if not len(gaps):
        raise ValueError("no series has two times. Give each row's series as by=, or use (1|group)")
    step = float(np.quantile(gaps, 0.5, method="lower"))
    if gaps.min() < 1e-6 * step:
        raise ValueError("some of its times differ only by rounding. Round them")
    return Series(series, times, step, step == 1 and bool(np.all(gaps == np.round(gaps))))


def areas_of(expression: Expression, given: Any) -> tuple[Expression, Areas]:
    """With the areas that have no rows as further levels."""
    if np.ndim(given) != 2 or np.shape(given)[1] != 2:
        raise ValueError(
            "its second argument must be a frame with two columns, and a row for each pair of "
            f"neighbours, but it has the shape {np.shape(given)}"
        )
    table, own = pd.DataFrame(given).astype(object), list(expression.levels or ())
    labels = dict.fromkeys(table.to_numpy()[table.notna().to_numpy()].tolist())
    if absent := [label for label in own if label not in labels]:
        raise ValueError(
            f"{len(absent)} of the areas are not on the map, such as {absent[:5]}, whose labels "
            f"are like {list(labels)[:3]}. Correct the labels. For an island, add a row that pairs "
            "it with itself"
        )
    levels = pd.Index([*own, *sorted(set(labels).difference(own), key=str)], dtype=object)
    ends = np.sort([levels.get_indexer(table.iloc[:, k]) for k in (0, 1)], axis=0)
    first, second = np.unique(ends[:, (ends[0] >= 0) & (ends[0] < ends[1])], axis=1)
    if not len(first):
        raise ValueError("no two areas are neighbours. Use (1|area)")
    return replace(expression, levels=tuple(levels), is_closed=True), Areas(
        len(levels), (first, second)
    )
