"""A model's response, and the checks of its values against the bounds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.design.expressions import Expression
from pymc_xbx.numerics.bounds import Bounds, snap_to_bounds, to_unit
from pymc_xbx.stats.law import Law
from pymc_xbx.stats.recording import ABOVE, BELOW, Classes, Recording


@dataclass(frozen=True)
class Observed:
    y: NDArray
    weights: NDArray | None = None
    cells: NDArray | None = None  # of censored rows, by row and end. Other rows have NaN

    @property
    def is_censored(self) -> NDArray:
        return np.zeros(len(self.y), bool) if self.cells is None else ~np.isnan(self.cells[:, 0])

    @property
    def counted(self) -> NDArray:
        return np.ones(len(self.y), dtype=bool) if self.weights is None else self.weights > 0

    def take(self, index: slice | NDArray) -> "Observed":
        weights, cells = (None if x is None else x[index] for x in (self.weights, self.cells))
        return Observed(self.y[index], weights, cells)

    def score(self, law: Law) -> tuple[NDArray, ...]:
        """Each row's log-likelihood and its derivatives, without the weights."""
        exact = law._loglik_and_score(self.y)
        if self.cells is None:
            return exact
        censored = law._cell_score(*np.nan_to_num(self.cells).T, *law._params)
        return tuple(np.where(self.is_censored, *x) for x in zip(censored, exact, strict=True))

    def logpdf(self, law: Law) -> NDArray:
        if self.cells is None:
            return law.logpdf(self.y)
        censored = law._logcell(*np.nan_to_num(self.cells).T, *law._params)
        return np.where(self.is_censored, censored, law.logpdf(self.y))

    def log_likelihood(self, law: Law, piece: slice | NDArray) -> NDArray:
        """Given the law of a block of the rows. A row of weight zero counts for nothing."""
        own = self.take(piece)
        values = own.logpdf(law)
        return values if own.weights is None else np.where(own.counted, values, 0.0) * own.weights


@dataclass(frozen=True)
class Response:
    name: str
    label: str  # its name in a fit
    expression: Expression
    observed: Observed
    plain_columns: tuple[str, ...]  # those that enter as they stand, and not through a function
    kind: str | None = None  # "weighted" or "censored"

    @property
    def title(self) -> str:
        """The name for an axis, without any ``weighted()`` or ``censored()`` around it."""
        if self.kind is None:
            return self.name
        inner = self.name.removeprefix(f"{self.kind}(")
        return (
            self.plain_columns[0]
            if inner.startswith(self.plain_columns[:1])
            else inner.rpartition(",")[0]
        )


def _censored(name: str, table: NDArray, bounds: Bounds, call: str | None) -> Observed:
    """Bambi's columns are the value, any upper end, and a status: left -1, right 1, interval 2."""
    status = table[:, -1]
    if table.shape[1] == 2 and (status == 2).any():
        raise ValueError(
            f"'{name}' has intervals, which need two ends: censored(from, to, status)."
        )
    y = within_bounds(name, table[:, 0], bounds, call)
    top = within_bounds(name, np.where(status == 2, table[:, 1], y), bounds, call)
    low, high = to_unit(y, bounds), to_unit(top, bounds)
    low = np.where((status == -1) | (low == 0), BELOW, low)
    high = np.where((status == 1) | (high == 1), ABOVE, high)
    return Observed(y, None, np.where(status[:, None] == 0, np.nan, np.column_stack([low, high])))


def read(
    name: str,
    values: ArrayLike,
    kind: str | None,
    call: str | None,
    bounds: Bounds | None,
    recording: Recording | None,
) -> Observed:
    """The values of the left side of a formula, checked. Errors offer the `family_call`."""
    if isinstance(recording, Classes) and kind is None:
        return Observed(recording.read(name, np.ravel(values)))
    table = np.asarray(values).astype(float)
    if kind == "censored" and bounds is not None:
        return _censored(name, table, bounds, call)
    y, weights = (table[:, 0], table[:, 1]) if kind == "weighted" else (table.reshape(-1), None)
    if bounds is not None and not isinstance(recording, Classes):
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


def family_call(name: str, components: int) -> str:
    """The code that asks for this family, left open for more arguments."""
    own = f'"{name}", ' * (name != "xbx") + f"components={components}, " * (components > 1)
    return f"family=pymc_xbx.family({own}"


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
    y, weights, cells = first.observed.y, first.observed.weights, first.observed.cells
    other, other_weights = second.observed.y, second.observed.weights
    if len(y) != len(other):
        return f"their responses have {len(y)} and {len(other)} rows"
    if count := np.sum(~np.isclose(y, other, rtol=1e-12, atol=0)):
        return f"their responses differ in {count} of {len(y)} rows"
    censored = first.observed.is_censored
    if np.any(censored != second.observed.is_censored) or (
        censored.any() and not np.array_equal(cells, second.observed.cells, equal_nan=True)  # type: ignore[arg-type]
    ):
        return "their responses are censored differently, and a probability is not a density"
    if np.any(
        (1 if weights is None else weights) != (1 if other_weights is None else other_weights)
    ):
        return "they weight the responses differently"
    return None
