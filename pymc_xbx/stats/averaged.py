"""A law with random shifts of its linear predictors integrated out."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.numerics.quadrature.normal import expectation
from pymc_xbx.stats import shapes
from pymc_xbx.stats.law import Law, by_chunk
from pymc_xbx.stats.mixed import Mixed, Quantity

_ROUGH = 1e-6  # a mean this near a bound needs the slow formula, in which nothing cancels


class Shift(NamedTuple):
    """A random addition to one linear predictor: ``scale`` times a variable of a standard shape."""

    place: int
    shape: str
    scale: NDArray
    degrees: NDArray  # of freedom, if the shape has them
    others: tuple[tuple[int, NDArray], ...] = ()  # the places and scales of any that it also moves

    @property
    def places(self) -> list[int]:
        return [self.place, *(place for place, _ in self.others)]

    @property
    def arrays(self) -> list[NDArray]:
        """The degrees of freedom, and then the scale at each place."""
        return [self.degrees, self.scale, *(scale for _, scale in self.others)]

    def with_arrays(self, degrees: NDArray, scale: NDArray, *scales: NDArray) -> "Shift":
        others = tuple(zip(self.places[1:], scales, strict=True))
        return self._replace(degrees=degrees, scale=scale, others=others)

    def moved(self, predictors: list[NDArray], z: NDArray) -> list[NDArray]:
        """At the normal score ``z``."""
        value, moved = shapes.value(self.shape, z, self.degrees), list(predictors)
        for place, scale in ((self.place, self.scale), *self.others):
            moved[place] = moved[place] + scale * value
        return moved


def refilled(shifts: Sequence[Shift], arrays: Sequence[NDArray]) -> list[Shift]:
    """The same shifts with other values, given as all their `arrays` in a row."""
    values = iter(arrays)
    return [shift.with_arrays(*(next(values) for _ in shift.arrays)) for shift in shifts]


class Averaged(Mixed):
    """The mixture of ``make(*predictors)`` over independent shifts, the last integrated first."""

    def __init__(
        self, make: Callable[..., Law], predictors: Sequence[NDArray], shifts: Sequence[Shift]
    ) -> None:
        self._make, self._shifts, self._count = make, shifts, len(predictors)
        spreads = (x for shift in shifts for x in shift.arrays)
        like = make(*(x.ravel()[:1] for x in predictors))
        super().__init__(like, *predictors, *spreads)
        self._components = len(like._parts())

    def _average(self, quantity: Quantity, log: bool, x: NDArray, *params: NDArray) -> NDArray:
        if not log or self._components == 1:
            return self._integral(quantity, log, x, *params)

        def part(k: int, law: Law, x: NDArray) -> NDArray:
            weight, own = law._parts()[k]
            return np.log(weight) + quantity(own, x)

        # Together, the peak of a narrow component could hide between the nodes of a wide one.
        parts = (functools.partial(part, k) for k in range(self._components))
        with np.errstate(invalid="ignore"):
            return functools.reduce(
                np.logaddexp, (self._integral(f, log, x, *params) for f in parts)
            )

    def _integral(
        self, quantity: Quantity, log: bool, x: NDArray, *params: NDArray, floor: float = 0.0
    ) -> NDArray:
        def over(k: int, x: NDArray, *params: NDArray) -> NDArray:
            def function(z: NDArray, i: NDArray) -> NDArray:
                own = [p[i] for p in params]
                own = refilled(self._shifts, own[self._count :])[k].moved(own, z)
                if k == len(self._shifts) - 1:
                    return quantity(self._make(*own[: self._count]), x[i])
                arrays = np.broadcast_arrays(x[i], *own)
                return over(k + 1, *(a.ravel() for a in arrays)).reshape(arrays[0].shape)

            return expectation(function, len(x), log, floor)

        return over(0, x, *params)

    def _mean(self, *params: NDArray) -> NDArray:
        if not self.is_bounded:
            return super()._mean(*params)

        def quick(law: Law, _: NDArray) -> NDArray:
            return by_chunk(lambda *own: law._quick_mean(*own)[0].clip(0, 1), *law._params)

        mean = self._integral(quick, False, np.zeros(len(params[0])), *params, floor=_ROUGH)
        rows = np.flatnonzero(mean < _ROUGH)
        mean[rows] = super()._mean(*(p[rows] for p in params))
        return mean

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> NDArray:
        rng, shape = np.random.default_rng(random_state), self.shape if size is None else size
        own = [np.broadcast_to(x, shape) for x in self._params[: self._count]]
        for shift in self._shifts:
            own = shift.moved(own, rng.normal(size=shape))
        return self._make(*own).rvs(random_state=rng)
