"""Reading the values of a response, and checking them against its bounds."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.design.response import Observed, Response
from pymc_xbx.inputs.response_calls import BOTH, STATUSES
from pymc_xbx.numerics.bounds import Bounds, snap_to_bounds, to_unit
from pymc_xbx.stats.recording import ABOVE, BELOW, Recording


def _censored(name: str, table: NDArray, bounds: Bounds, call: str | None) -> Observed:
    """The columns are those of `response_calls.censored`."""
    weights = table[:, -1] if table.shape[1] == BOTH else None
    status, y = table[:, :3][:, -1], within_bounds(name, table[:, 0], bounds, call)
    is_interval = status == STATUSES["interval"]
    top = np.where(is_interval, table[:, 1] if table.shape[1] > 2 else np.nan, y)
    if count := np.isnan(top[is_interval]).sum():
        raise ValueError(
            f"'{name}' has {count} intervals with no upper end. They need two ends: "
            "censored(from, to, status). Give them both, or drop those rows."
        )
    top = within_bounds(name, top, bounds, call)
    if (wrong := is_interval & (top <= y)).any():
        raise ValueError(
            f"'{name}' has {wrong.sum()} intervals whose upper end is not above the lower, such as "
            f'{y[wrong][0]:g} to {top[wrong][0]:g}. An exact value has the status "none".'
        )
    low, high = to_unit(y, bounds), to_unit(top, bounds)
    low = np.where((status == STATUSES["left"]) | (low == 0), BELOW, low)
    high = np.where((status == STATUSES["right"]) | (high == 1), ABOVE, high)
    is_exact = status == STATUSES["none"]
    return Observed(y, weights, np.where(is_exact[:, None], np.nan, np.column_stack([low, high])))


def read(
    name: str,
    values: ArrayLike,
    kind: str | None,
    call: str | None,
    bounds: Bounds | None,
    recording: Recording | None,
) -> Observed:
    """The values of the left side of a formula, checked. Errors offer the `family_call`."""
    if kind is None and pd.isna(np.ravel(values)).all():
        return Observed(np.full(np.size(values), np.nan))
    has_codes = recording is not None and recording.has_codes
    if recording is not None and has_codes and kind is None:
        return Observed(recording.read(name, np.ravel(values)))
    table = np.asarray(values).astype(float)
    if kind == "censored" and bounds is not None:
        return _censored(name, table, bounds, call)
    if kind == "weighted" and table.shape[1] != 2:
        raise ValueError(
            f"Bambi's own families misread '{name}': they take its second column as the weights. "
            'Use one of this package\'s, such as family="tobit".'
        )
    y, weights = (table[:, 0], table[:, 1]) if kind == "weighted" else (table.reshape(-1), None)
    if bounds is not None and not has_codes:
        y = within_bounds(name, y, bounds, call)
    return Observed(y if recording is None else recording.read(name, y), weights)


def _show(x: float) -> str:
    return repr(float(x)).removesuffix(".0")


def _outside_message(name: str, y: NDArray, wrong: NDArray, bounds: Bounds, how: str) -> str:
    lower, upper = bounds
    low, high = y.min(), y.max()
    lines = [
        f"'{name}' must lie in [{_show(lower)}, {_show(upper)}], but {wrong.size} of {y.size} "
        f"values do not (they range from {_show(wrong.min())} to {_show(wrong.max())})."
    ]
    codes = np.unique(wrong)
    are_codes = len(codes) <= 3 and np.all(codes == np.round(codes)) and 2 * wrong.size < y.size
    if are_codes or (low == round(low) and low < min(lower, 0)):
        listed = " or ".join(map(_show, codes if are_codes else [low]))
        lines.append(
            f"If {listed} is a code for a missing value, replace it with NaN and pass dropna=True."
        )
    if are_codes:
        lines.append(f"If the scale runs from a to b, pass {how.format('a, b')}.")
    else:
        a, b = (0, 100) if low >= 0 and 11 < high <= 100 else (np.floor(low), np.ceil(high))
        lines.append(f"If the scale runs from {a:g} to {b:g}, pass {how.format(f'{a:g}, {b:g}')}.")
    if (low, high) != (wrong.min(), wrong.max()):
        lines.append(f"The whole column ranges from {_show(low)} to {_show(high)}.")
    return "\n".join(lines)


def family_call(name: str, components: int, inflated: str | None) -> str:
    """The code that asks for this family, left open for more arguments."""
    options = f'"{name}", ' * (name != "xbx") + f"components={components}, " * (components > 1)
    options += f'inflated="{inflated}", ' * bool(inflated)
    return f"family=pymc_xbx.family({options}"


def within_bounds(name: str, values: ArrayLike, bounds: Bounds, call: str | None = None) -> NDArray:
    """The values as floats, on a bound where only rounding kept them off it. NaN passes."""
    y = np.array(values, dtype=float)
    known = ~np.isnan(y)
    if np.isinf(y).any():
        raise ValueError(f"'{name}' has infinite values (inf or -inf). Correct or drop them.")
    y[known] = snap_to_bounds(y[known], bounds)
    wrong = y[(y < bounds[0]) | (y > bounds[1])]
    if wrong.size:
        how = call + "bounds=({}))" if call else "bounds=({})"
        raise ValueError(_outside_message(name, y[known], wrong, bounds, how))
    return y


def _looks_squeezed(x: NDArray) -> bool:
    """Whether the distances to one bound pile up just short of it."""
    values, counts = np.unique(x, return_counts=True)
    if counts[0] < 2:
        return False
    if np.isclose(values[0], 0.5 / len(x), rtol=1e-3):
        return True
    # Rounded data have ties too, but those neither stand apart nor outnumber their neighbours.
    stands_out = values[1] > 3.5 * values[0] or counts[0] > 3 * counts[1] + 1
    return bool(values[0] < 0.0101 and stands_out)


def check_present(response: Response) -> None:
    """Refuse to fit the rows of a study that is only planned."""
    if response.observed.is_absent:
        raise ValueError(
            f"'{response.title}' is missing (NaN) in every row, so this model cannot be fitted, "
            "and serves only for pymc_xbx.simulate. Check how the data were read."
        )


def check_informative(name: str, y: NDArray, bounds: Bounds) -> None:
    """Refuse a response that a model with a continuous part cannot be fitted to."""
    lower, upper = bounds
    if np.isnan(y).any():
        raise ValueError(f"'{name}' has missing values (NaN). Drop those rows.")
    if y.min() == y.max():
        raise ValueError(
            f"'{name}' is constant: all {y.size} values are {_show(y[0])}, so there is no "
            "variation to model. Check that it is the right column and the right rows."
        )
    at_bound = (y == lower) | (y == upper)
    if at_bound.all():
        raise ValueError(
            f"'{name}' takes only the values {_show(lower)} and {_show(upper)}, with nothing in "
            'between. A binary response needs family="bernoulli".'
        )


def squeeze_notice(name: str, y: NDArray, bounds: Bounds) -> str | None:
    x = (y - bounds[0]) / (bounds[1] - bounds[0])
    if np.isin(y, bounds).any() or not (_looks_squeezed(x) or _looks_squeezed(1 - x)):
        return None
    return (
        f"'{name}' looks squeezed: it has ties just short of a bound (it ranges from "
        f"{y.min():g} to {y.max():g}) and no value on one. This family needs no squeeze, "
        "and the raw values give a better fit."
    )
