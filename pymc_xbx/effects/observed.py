"""What the data themselves show of a prediction's target, to lay over its plot."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.design.model import Spec
from pymc_xbx.effects import averages, covariates
from pymc_xbx.effects.options import Options
from pymc_xbx.effects.question import column_name
from pymc_xbx.inputs import labels, new_data

_MOST_VALUES, _BINS = 30, 10


def _obstacle(spec: Spec, options: Options, is_censored: NDArray) -> str | None:
    if options.target.startswith("structural") or not options.inflated:
        return "the data do not show which rows are structural"
    if options.target == "link":
        return "the data are not on the scale of the link"
    if options.hypothesis is not None:
        return "a hypothesis is no summary of some rows"
    if is_censored.any():
        return f"{is_censored.sum()} of the rows are censored"
    is_of_codes = spec.family.has_codes and not options.target.startswith("mass")
    if spec.recording is not None and (is_of_codes or not options.recorded):
        return "the data show the records, and this plot is of the underlying response"
    return None


def _summary(spec: Spec, options: Options, y: NDArray, weights: NDArray) -> float:
    if options.target == "quantile":
        return float(np.quantile(y, float(options.q or 0), weights=weights, method="inverted_cdf"))
    if options.target == "prob_above":
        y = y > options.threshold
    elif options.target.startswith("mass"):
        ends = spec.family.ends or (np.nan, np.nan)
        y = y == ends[options.target == "mass_upper"]
    return float(np.average(y, weights=weights))


def _bins(x: NDArray, weights: NDArray) -> NDArray:
    """Of about equal weight. A value that many rows share, such as a baseline, has its own."""
    index = np.unique(x, return_inverse=True)[1]
    shares = np.bincount(index, weights) / weights.sum()
    tenths = np.floor(_BINS * (np.cumsum(shares) - shares / 2))
    is_common = shares >= 0.5 / _BINS
    is_first = (np.diff(tenths) > 0) | is_common[1:] | is_common[:-1]
    return np.r_[0, np.cumsum(is_first)][index]


def summaries(
    spec: Spec,
    data: pd.DataFrame | None,
    settings: dict[str, list],
    along: str | None,
    given: dict[str, Any],
) -> pd.DataFrame:
    """The target among the rows at each combination of the settings, in a column ``estimate``.

    A number with many values is cut into bins if it is ``along`` the axis, and passed over if held.
    """
    options, observed = Options.of(given), new_data.observed(spec, data)
    if obstacle := _obstacle(spec, options, observed.is_censored):
        raise ValueError(f"There are no observed values to show: {obstacle}. Leave observed out.")
    frame = new_data.frame_of(spec, data)
    given_weights = observed.frequencies if options.weights is None else options.weights
    weights = averages.checked_weights(frame, given_weights)
    keys, binned, is_shown = pd.DataFrame(index=range(len(frame))), [], weights > 0
    for name, values in settings.items():
        if name not in frame:
            raise ValueError(f"The observed rows lack '{name}'. {labels.absence(name, frame)}")
        column = frame[name].reset_index(drop=True)
        is_number = name in spec.columns and not covariates.is_categorical(spec, name)
        if is_number and name == along:
            is_shown &= column.between(min(values), max(values)).to_numpy()
            binned = [name] * (column.nunique() > _MOST_VALUES)
        elif not is_number or column.nunique() <= _MOST_VALUES:
            is_shown &= column.isin(values).to_numpy()
        elif len(values) == 1:
            continue
        else:
            raise ValueError(
                f"'{name}' has {column.nunique()} values, so few rows or none lie at those that "
                "are plotted. Put it first, or leave observed out."
            )
        keys[name] = column
    if not is_shown.any():
        raise ValueError(f"No observed row has the values {settings}. Leave observed out.")
    keys, y, weights = keys[is_shown], observed.y[is_shown], weights[is_shown]
    cells = [_bins(x.to_numpy(), weights) if name in binned else x for name, x in keys.items()]
    lines = []
    for index in keys.groupby(cells or [np.zeros(len(y))], observed=True).indices.values():
        line = keys.iloc[index[:1]].to_dict("records")[0] if cells else {}
        line |= {x: np.average(keys[x].iloc[index], weights=weights[index]) for x in binned}
        lines.append((line, _summary(spec, options, y[index], weights[index])))
    table = pd.DataFrame([line for line, _ in lines]).rename(columns=column_name)
    return table.assign(estimate=[value for _, value in lines])
