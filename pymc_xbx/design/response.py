"""Checking the values of a response against its bounds."""

import warnings
from typing import Any

import formulae
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx.families import reader as design
from pymc_xbx.numerics.bounds import Bounds, snap_to_bounds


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


def within_bounds(name: str, values: Any, bounds: Bounds, family: str | None = None) -> NDArray:
    """The values as floats, on a bound where only rounding kept them off it. NaN passes."""
    y = np.array(values, dtype=float)
    known = ~np.isnan(y)
    if np.isinf(y).any():
        raise ValueError(f"'{name}' has infinite values (inf or -inf). Correct or drop them.")
    y[known] = snap_to_bounds(y[known], bounds)
    wrong = y[(y < bounds[0]) | (y > bounds[1])]
    if wrong.size:
        kind = "" if family == "xbx" else f'"{family}", '
        how = f"family=pymc_xbx.family({kind}bounds=({{}}))" if family else "bounds=({})"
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
    x = (y - lower) / (upper - lower)
    if not at_bound.any() and (_looks_squeezed(x) or _looks_squeezed(1 - x)):
        warnings.warn(
            f"'{name}' looks squeezed: it has ties just short of a bound (it ranges from "
            f"{y.min():g} to {y.max():g}) and no value on one. This family needs no squeeze, "
            "and the raw values give a better fit.",
            UserWarning,
            stacklevel=6,  # the call of bmb.Model
        )


def split(model: Any, data: Any) -> tuple[NDArray, NDArray | None]:
    """A response term's data as the response and its weights, if it has any."""
    data = np.asarray(data).astype(float)
    if _compat.response_term(model).is_weighted:
        return data[:, 0], data[:, 1]
    return data.reshape(-1), None


def observed(model: Any, data: pd.DataFrame | None = None) -> tuple[NDArray, NDArray | None]:
    """The checked response and its weights, from the model or from a `frames.new_frame`."""
    term = _compat.response_term(model)
    if data is None:
        return split(model, term.data)
    for name in sorted(design.response_names(model) & set(model.data.columns)):
        if name not in data.columns:
            raise ValueError(f"The new data lack '{name}', which the response needs. Add it.")
        if count := data[name].isna().sum():
            raise ValueError(f"'{name}' is missing in {count} rows of the new data. Drop them.")
    parent = _compat.components(model)[model.family.likelihood.parent]
    left = model.formula.main.split("~")[0]
    y, weights = split(
        model, formulae.design_matrices(f"{left} ~ 1", data, env=parent.design.env).response
    )
    if hasattr(model.family, "bounds"):
        y = within_bounds(term.name, y, model.family.bounds, model.family.name)
    return y, weights


def count_on_bounds(model: Any) -> int:
    return int(np.isin(observed(model)[0], model.family.bounds).sum())


def check_new_response(model: Any, data: pd.DataFrame) -> None:
    """Check whatever values of the response new data hold, though a prediction needs none."""
    names = sorted(design.response_names(model) & set(model.data.columns))
    if set(names) <= set(data.columns) and len(known := data.dropna(subset=names)):
        observed(model, known)


def difference(first: Any, second: Any) -> str | None:
    """How the responses of two models differ, if they do."""
    (y, weights), (other, other_weights) = observed(first), observed(second)
    if len(y) != len(other):
        return f"their responses have {len(y)} and {len(other)} rows"
    if count := np.sum(~np.isclose(y, other, rtol=1e-12, atol=0)):
        return f"their responses differ in {count} of {len(y)} rows"
    if np.any(
        (1 if weights is None else weights) != (1 if other_weights is None else other_weights)
    ):
        return "they weight the responses differently"
    return None
