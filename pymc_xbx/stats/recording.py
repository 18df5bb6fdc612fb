"""How a response is recorded: on a grid of steps, with heaps and a spike, or in classes.

Records are numbered from 0. Cells are on the unit scale, as in `numerics.quadrature.cells`. Methods
that take an index use operators alone, and so serve NumPy and PyTensor alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.limits import STEPS
from pymc_xbx.numerics.bounds import BELOW_ONE, Bounds

Cell = tuple[Any, Any]
BELOW, ABOVE = -1.0, 2.0  # ends of a cell that holds a bound's mass


@dataclass(frozen=True)
class Recording(ABC):
    bounds: Bounds
    has_codes: ClassVar[bool]  # whether responses are labels, with an order and no distances
    needs_masses: ClassVar[bool]  # whether a record can hold a bound and nothing else

    @property
    def is_text(self) -> bool:
        return False

    @property
    def multiples(self) -> list[int]:
        """For each grid: how many records make one of its steps."""
        return [1]

    @property
    def width(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @property
    def odds(self) -> tuple[str, ...]:
        """The names of the parameters that it adds."""
        return ()

    @property
    def spike_index(self) -> int | None:
        return None

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def support(self) -> str:
        """In words, and equal for recordings whose probabilities can be compared."""

    @property
    @abstractmethod
    def title(self) -> str:
        """In words, and in full."""

    @abstractmethod
    def describe(self) -> dict: ...

    @abstractmethod
    def value(self, index: Any) -> Any:
        """The number on the scale that stands for a record."""

    @abstractmethod
    def locate(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """The last record at or below a point of the unit scale, and whether it is that point."""

    @abstractmethod
    def cells(self, index: Any) -> list[Cell]:
        """For each grid: the cell that it reports as this record, empty if it has none."""

    @abstractmethod
    def tops(self, index: Any) -> list[Any]:
        """For each grid: the end of all that it reports at or below this record."""

    @abstractmethod
    def nearest(self, x: NDArray) -> list[NDArray]:
        """For each grid: the record that it reports for a point of the unit scale."""

    @abstractmethod
    def read(self, name: str, given: ArrayLike) -> NDArray:
        """The user's responses as values, or a refusal. Missing ones stay missing."""

    def written(self, values: NDArray) -> NDArray:
        """The reverse."""
        return values

    def as_numbers(self, values: NDArray) -> NDArray:
        """What a PyMC variable holds for these values."""
        return values

    def from_numbers(self, numbers: NDArray) -> NDArray:
        """What a PyMC variable holds, as the user writes it."""
        return numbers

    @property
    def values(self) -> NDArray:
        return self.value(np.arange(self.size))

    @property
    def ends(self) -> Bounds:
        """The values of the first and the last record."""
        return self.bounds

    def record(self, index: NDArray) -> NDArray:
        """Its `value`, which for the last is the end itself, with no rounding error."""
        return np.where(index == self.size - 1, self.ends[1], self.value(index))

    def index(self, values: NDArray) -> NDArray:
        return self.locate((values - self.bounds[0]) / self.width)[0]


def _count(length: float, step: float) -> int | None:
    count = round(length / step)
    return count if abs(length / step - count) < 1e-9 * max(count, 1) else None


@dataclass(frozen=True)
class Steps(Recording):
    step: float
    heaps: tuple[float, ...] = ()
    spike: float | None = None
    has_codes, needs_masses = False, False

    @property
    def size(self) -> int:
        return round(self.width / self.step) + 1

    @property
    def multiples(self) -> list[int]:
        return [1, *(round(heap / self.step) for heap in self.heaps)]

    @property
    def odds(self) -> tuple[str, ...]:
        return (*(f"heap_{heap:g}" for heap in self.heaps), *["spike"] * (self.spike is not None))

    @property
    def spike_index(self) -> int | None:
        return None if self.spike is None else round((self.spike - self.bounds[0]) / self.step)

    @property
    def support(self) -> str:
        return "the {} values from {!r} to {!r}".format(self.size, *self.bounds)

    @property
    def title(self) -> str:
        heaps = " and ".join(f"{heap:g}" for heap in self.heaps)
        parts = [f"steps of {self.step:g}", *[f"heaps on multiples of {heaps}"] * bool(heaps)]
        return ", ".join(parts if self.spike is None else [*parts, f"a spike at {self.spike:g}"])

    @property
    def slack(self) -> float:
        """How far rounding may take a value from its record, in steps."""
        return min(1e-9 * max(map(abs, self.bounds)) / self.step, 0.01)

    def describe(self) -> dict:
        return {"steps": self.size - 1, "heaps": self.multiples[1:], "spike": self.spike_index}

    def value(self, index: Any) -> Any:
        # One division of whole numbers gives 0.3, where three steps of 0.1 would not.
        lower, steps = self.bounds[0], self.size - 1
        for digits in range(10):
            if all(round(x, digits) == x for x in (*self.bounds, self.step)):
                unit = 10.0**digits
                return (float(round(lower * unit)) + index * float(round(self.step * unit))) / unit
        return lower * ((steps - index) / steps) + self.bounds[1] * index / steps

    def locate(self, x: NDArray) -> tuple[NDArray, NDArray]:
        steps = np.clip(x * (self.size - 1), -0.5, self.size - 0.5)
        index = np.floor(np.nan_to_num(steps) + self.slack)
        return index.astype(int), np.abs(steps - index) <= self.slack

    def cells(self, index: Any) -> list[Cell]:
        steps = self.size - 1.0
        return [
            ((index - m / 2) / steps, (index - m / 2 + (index % m < 0.5) * float(m)) / steps)
            for m in self.multiples
        ]

    def tops(self, index: Any) -> list[Any]:
        return [(index - index % m + m / 2) / (self.size - 1.0) for m in self.multiples]

    def nearest(self, x: Any) -> list[Any]:
        counts = {m: x * ((self.size - 1) / m) + 0.5 for m in self.multiples}
        return [(k - k % 1) * m for m, k in counts.items()]  # PyTensor 2 rewrites k // 1 as k

    def read(self, name: str, given: ArrayLike) -> NDArray:
        y = np.asarray(given, dtype=float)
        steps = (y - self.bounds[0]) / self.step
        is_single = y.astype(np.float32) == y
        slack = np.where(is_single, min(250 * self.slack, 0.2), self.slack)
        if (wrong := y[np.abs(steps - np.round(steps)) > slack]).size:
            raise ValueError(
                f"'{name}' must be {self.bounds[0]:g} plus a multiple of step={self.step:g}, but "
                f"{wrong.size} of {y.size} values are not, such as {np.unique(wrong)[:3].tolist()}"
                ". Correct them, or pass the step in which the values were recorded."
            )
        return self.record(np.round(steps))


@dataclass(frozen=True)
class Classes(Recording):
    """A class stands as its midpoint, so that the order of the values is that of the classes."""

    intervals: tuple[tuple[float, float], ...]  # in rising order
    codes: tuple[tuple[Any, int], ...]  # each with its class
    has_codes, needs_masses = True, True

    @property
    def size(self) -> int:
        return len(self.intervals)

    @property
    def support(self) -> str:
        return f"the classes {list(self.intervals)}"

    @property
    def title(self) -> str:
        parts = []
        for index, (low, high) in enumerate(self.intervals):
            codes = " or ".join(str(code) for code, place in self.codes if place == index)
            parts.append(f"{codes} = {low:g}" + f" to {high:g}" * (high > low))
        return f"the classes {'; '.join(parts)}"

    @cached_property
    def names(self) -> NDArray:
        """The first code of each class."""
        first = {index: code for code, index in reversed(self.codes)}
        return np.array([first[k] for k in range(self.size)], dtype=str if self.is_text else None)

    @property
    def is_text(self) -> bool:
        return not all(isinstance(code, Real) for code, _ in self.codes)

    @property
    def numbers(self) -> NDArray:
        """What a PyMC variable holds: the codes or, for text, the classes' places."""
        return np.arange(self.size, dtype=float) if self.is_text else self.names.astype(float)

    @cached_property
    def edges(self) -> NDArray:
        inner = [(high - self.bounds[0]) / self.width for _, high in self.intervals[:-1]]
        return np.array([BELOW, *inner, ABOVE])

    @property
    def cuts(self) -> NDArray:
        """A point is in the class whose index is the number of these below it."""
        return np.minimum(self.edges[1:-1], BELOW_ONE)

    @property
    def ends(self) -> Bounds:
        return float(self.value(0)), float(self.value(-1))

    def describe(self) -> dict:
        return {"classes": [list(x) for x in self.intervals]}

    def value(self, index: Any) -> Any:
        return np.mean(self.intervals, axis=1)[index]

    def locate(self, x: NDArray) -> tuple[NDArray, NDArray]:
        points = (self.values - self.bounds[0]) / self.width
        index = np.searchsorted(points, x, side="right") - 1
        return index, points[index] == x

    def cells(self, index: Any) -> list[Cell]:
        return [(self.edges[index], self.edges[index + 1])]

    def tops(self, index: Any) -> list[Any]:
        return [self.edges[index + 1]]

    def nearest(self, x: NDArray) -> list[NDArray]:
        return [np.searchsorted(self.cuts, x)]

    def _class_of(self, value: Any) -> int | None:
        places = dict(self.codes)
        if self.is_text:  # a column that mixes text with numbers is read as text
            places = {str(code): k for code, k in self.codes} | places
        elif isinstance(value, Real):
            places = {float(np.float32(code)): k for code, k in self.codes} | places
        return places.get(value)

    def read(self, name: str, given: ArrayLike) -> NDArray:
        array = np.asarray(given, dtype=object)
        index, seen = pd.factorize(array.ravel())
        found = [self._class_of(value) for value in seen]
        if unknown := [value for value, k in zip(seen, found, strict=True) if k is None]:
            raise ValueError(
                f"'{name}' has the value(s) {unknown[:5]}, which are not codes of classes: "
                f"{[code for code, _ in self.codes]}. Add them there, or correct the data."
            )
        return np.r_[self.values[np.array(found, dtype=int)], np.nan][index].reshape(array.shape)

    def written(self, values: NDArray) -> NDArray:
        return self.names[self.index(values)]

    def as_numbers(self, values: NDArray) -> NDArray:
        return self.numbers[self.index(values)]

    def from_numbers(self, numbers: NDArray) -> NDArray:
        return self.names[numbers.astype(int)] if self.is_text else numbers


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise TypeError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def _steps(bounds: Bounds, step: Any, heaps: Any, spike: Any) -> Steps:
    (lower, upper), step = bounds, _number("step", step)
    scale = f"the scale from {lower:g} to {upper:g}"
    if step > 0:
        STEPS.check(f"step={step:g}", round(min((upper - lower) / step, 1e18)), "Leave it out.")
    if step <= 0 or (_count(upper - lower, step) or 0) < 2:
        raise ValueError(
            f"step={step:g} does not divide {scale} into two or more equal steps. Check the step, "
            "and the bounds. For uneven steps, use classes=."
        )
    listed = () if heaps is None else heaps if np.iterable(heaps) else [heaps]
    own = sorted(_number("Each of heaps", heap) for heap in listed)
    for heap in own:
        if heap <= step or not _count(heap, step) or own.count(heap) > 1:
            raise ValueError(
                f"Each of heaps must be another multiple of step={step:g}, and above it, but "
                f"heaps={tuple(listed)} has {heap:g}."
            )
        if not _count(upper - lower, heap):
            raise ValueError(f"The heap {heap:g} does not divide {scale}. Leave it out of heaps.")
    if spike is not None:
        spike = _number("spike", spike)
        if not lower <= spike <= upper or _count(spike - lower, step) is None:
            raise ValueError(f"spike={spike:g} is not a value of {scale} with step={step:g}.")
    return Steps(bounds, step, tuple(own), spike)


def _interval(code: Any, given: Any, bounds: Bounds) -> tuple[float, float]:
    if pd.isna(code) is True or np.shape(given) != (2,):
        raise ValueError(
            f"classes must map a code to a pair (from, to), not {code!r} to {given!r}."
        )
    low, high = (_number(f"Each end of the class {code!r}", x) for x in given)
    if not bounds[0] <= low <= high <= bounds[1] or (low == high and low not in bounds):
        raise ValueError(
            f"The class {code!r} is {given!r}, but it must rise within bounds={bounds}. Only a "
            "bound can be a class by itself."
        )
    return low, high


def _classes(bounds: Bounds, classes: Any) -> Classes:
    if not isinstance(classes, Mapping):
        raise TypeError(
            f"classes must be a dict of codes and intervals, such as {{0: (0, 0), 1: (0, 5), "
            f"2: (5, 100)}}, not {classes!r}."
        )
    given = {code: _interval(code, own, bounds) for code, own in classes.items()}
    intervals, names = sorted(set(given.values())), {x: code for code, x in given.items()}
    end, last = bounds[0], None
    for own in [*intervals, (bounds[1], bounds[1])]:
        if own[0] < end:
            raise ValueError(
                f"The classes {names[last]!r} {last} and {names[own]!r} {own} overlap. Each must "  # type: ignore[index]
                "start where the one before ends."
            )
        if own[0] > end:
            raise ValueError(
                f"The classes leave a gap from {end:g} to {own[0]:g}. Together they must cover "
                f"bounds={bounds}, also where the data have no value."
            )
        end, last = own[1], own
    if len(intervals) < 3:
        raise ValueError('There must be three or more classes. For two, use family="bernoulli".')
    codes = tuple((code, intervals.index(own)) for code, own in given.items())
    return Classes(bounds, tuple(intervals), codes)


def recording_of(
    bounds: Bounds, step: Any = None, classes: Any = None, heaps: Any = None, spike: Any = None
) -> Recording | None:
    """From the user's arguments."""
    others = {"step": step, "heaps": heaps, "spike": spike}
    given = [name for name, value in others.items() if value is not None]
    if classes is not None and given:
        raise ValueError(f"classes contradicts {' and '.join(given)}. Pass one or the other.")
    if step is None and given:
        raise ValueError(f"{' and '.join(given)} need step=, the finest step of the responses.")
    if classes is not None:
        return _classes(bounds, classes)
    return None if step is None else _steps(bounds, step, heaps, spike)
