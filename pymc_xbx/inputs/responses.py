"""Reading the values of a response, and checking them against its bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.design.family import Family
from pymc_xbx.design.model import Design
from pymc_xbx.design.response import Observed
from pymc_xbx.numerics.bounds import UNIT, Bounds, check_bounds, snap_to_bounds, to_unit
from pymc_xbx.stats.recording import ABOVE, BELOW

_STATUSES = ["left", "none", "right", "interval"]


def _numbers(name: str, values: ArrayLike) -> NDArray:
    array = np.asarray(values)
    if array.size != len(array) or pd.api.types.infer_dtype(array.ravel()) in ("string", "mixed"):
        raise ValueError(f"The response '{name}' must be one numeric column.")
    return array.ravel().astype(float)


def _censored(
    name: str, y: NDArray, upper: NDArray, given: ArrayLike, bounds: Bounds, call: str
) -> NDArray:
    """The cell of each row, by its status."""
    status = np.asarray(given, dtype=object)
    if len(unknown := pd.unique(status[~pd.Series(status).isin(_STATUSES)])):
        raise ValueError(
            f"The status in censored() must be one of {_STATUSES}, but it is also "
            f"{list(unknown[:5])}. Recode it with the column's map method."
        )
    is_interval = status == "interval"
    top = np.where(is_interval, upper, y)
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
    low = np.where((status == "left") | (low == 0), BELOW, low)
    high = np.where((status == "right") | (high == 1), ABOVE, high)
    return np.where((status == "none")[:, None], np.nan, np.column_stack([low, high]))


def checked_weights(name: str, given: ArrayLike) -> NDArray:
    weights = _numbers(name, given)
    if (negative := weights[weights < 0]).size:
        raise ValueError(
            f"Weights must be positive or zero, but {negative.size} are not, such as "
            f"{negative[0]:g}. Correct them, or drop those rows."
        )
    return weights


def observed_of(
    name: str, parts: Mapping[str, Any], family: Family, call: str | None = None
) -> Observed:
    """The checked values of a response, from those of its parts by their roles.

    A refusal offers ``call`` with other bounds, or else the family's own call.
    """
    values, recording, call = parts["value"], family.recording, call or family_call(family)
    if len(parts) == 1 and pd.isna(np.ravel(values)).all():
        return Observed(np.full(np.size(values), np.nan))
    y = np.ravel(values) if family.has_codes else _numbers(name, values)
    if family.bounds is not None and not family.has_codes:
        y = within_bounds(name, y, family.bounds, call)
    weights = checked_weights(name, parts["weights"]) if "weights" in parts else None
    if "status" not in parts or family.bounds is None:
        observed = Observed(y if recording is None else recording.read(name, y), weights)
    else:
        upper = _numbers(name, parts["upper"]) if "upper" in parts else np.full(len(y), np.nan)
        cells = _censored(name, y, upper, parts["status"], family.bounds, call)
        observed = Observed(y, weights, cells)
    kind = family.weights or ("sampling" if observed.counts is None else "frequency")
    return observed.as_sampled() if kind == "sampling" else observed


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


def family_call(family: Family) -> str:
    """The code that asks for this family, left open for more arguments."""
    options = "" if family.name == "xbx" else f'"{family.name}", '
    if family.components > 1:
        options += f"components={family.components}, "
    if family.inflated:
        options += f'inflated="{family.inflated}", '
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


def check_present(design: Design) -> None:
    """Refuse to fit the rows of a study that is only planned."""
    if design.observed.is_absent:
        raise ValueError(
            f"'{design.response.title}' is missing (NaN) in every row, so this model cannot be "
            "fitted, and serves only for pymc_xbx.simulate. Check how the data were read."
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


def squeeze(y: Any, u: float | None = None, *, bounds: Bounds = UNIT) -> Any:
    """Map responses into (0, 1) as `(y + u) / (1 + 2u)`, after Smithson and Verkuilen (2006).

    The default `u` is `1 / (2 (n - 1))` for `n` values that are not missing. Results can depend
    heavily on it, and the `"xbx"` family needs no squeeze. A Series keeps its index and name.
    """
    bounds = check_bounds(bounds)
    is_series = isinstance(y, pd.Series)
    values = y.to_numpy(dtype=float, na_value=np.nan) if is_series else y
    name = y.name if is_series and y.name is not None else "y"
    x = to_unit(within_bounds(str(name), values, bounds), bounds)
    if u is None:
        count = np.sum(~np.isnan(x))
        if count < 2:
            raise ValueError(f"The default squeeze needs at least two values, not {count}. Pass u.")
        u = 1 / (2 * (count - 1))
    if not 0 < u < np.inf:
        raise ValueError(f"u must be positive and finite, not {u}.")
    squeezed = (x + u) / (1 + 2 * u)
    return pd.Series(squeezed, y.index, name=y.name) if is_series else squeezed
