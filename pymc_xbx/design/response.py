"""A model's response, and the checks of its values against the bounds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.design.expressions import Expression
from pymc_xbx.numerics.bounds import Bounds, snap_to_bounds
from pymc_xbx.stats.law import Law


class Observed(NamedTuple):
    y: NDArray
    weights: NDArray | None

    def log_likelihood(self, law: Law, piece: slice | NDArray) -> NDArray:
        """Given the law of a block of the rows. A row of weight zero counts for nothing."""
        values = law.logpdf(self.y[piece])
        if self.weights is None:
            return values
        return np.where(self.weights[piece] > 0, values, 0.0) * self.weights[piece]


@dataclass(frozen=True)
class Response:
    name: str
    label: str  # its name in a fit
    expression: Expression
    observed: Observed
    plain_columns: tuple[str, ...]  # those that enter as they stand, and not through a function

    @property
    def title(self) -> str:
        """The name for an axis, without any ``weighted()`` around it."""
        is_weighted = self.observed.weights is not None
        return self.name.removeprefix("weighted(").rpartition(",")[0] if is_weighted else self.name

    def split(self, values: NDArray) -> Observed:
        return split(values, self.observed.weights is not None)


def split(values: ArrayLike, is_weighted: bool) -> Observed:
    """The values of the left side of a formula as the response and its weights, if it has any."""
    table = np.asarray(values).astype(float)
    return Observed(table[:, 0], table[:, 1]) if is_weighted else Observed(table.reshape(-1), None)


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


def within_bounds(
    name: str, values: ArrayLike, bounds: Bounds, family: str | None = None
) -> NDArray:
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


def squeeze_notice(name: str, y: NDArray, bounds: Bounds) -> str | None:
    x = (y - bounds[0]) / (bounds[1] - bounds[0])
    if np.isin(y, bounds).any() or not (_looks_squeezed(x) or _looks_squeezed(1 - x)):
        return None
    return (
        f"'{name}' looks squeezed: it has ties just short of a bound (it ranges from "
        f"{y.min():g} to {y.max():g}) and no value on one. This family needs no squeeze, "
        "and the raw values give a better fit."
    )


def difference(first: Response, second: Response) -> str | None:
    """How the responses of two models differ, if they do."""
    (y, weights), (other, other_weights) = first.observed, second.observed
    if len(y) != len(other):
        return f"their responses have {len(y)} and {len(other)} rows"
    if count := np.sum(~np.isclose(y, other, rtol=1e-12, atol=0)):
        return f"their responses differ in {count} of {len(y)} rows"
    if np.any(
        (1 if weights is None else weights) != (1 if other_weights is None else other_weights)
    ):
        return "they weight the responses differently"
    return None
