"""The modes of a posterior that has several, for samplers to start from."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from scipy import optimize, special

from pymc_xbx.sampling import laplace
from pymc_xbx.sampling.laplace import Density
from pymc_xbx.sampling.target import INTERPRETED, SMALL

Values = dict[str, NDArray]  # of some of the free variables, on their own scales

_CONTENDERS, _REACH = 4, 15.0  # the most modes to weigh, and how far below the highest
_SMALLEST_SHARE = 0.05


@dataclass(frozen=True)
class Mode:
    place: NDArray
    root: NDArray  # of the covariance around it
    share: float  # of the posterior, by the Laplace approximation


class _Part:
    """Some of a model's free variables, between their own scales and their places in its vector."""

    def __init__(self, model: pm.Model, point: Values, names: Collection[str]) -> None:
        arrays = [point[x.name] for x in model.value_vars]
        ends = np.cumsum([0, *(x.size for x in arrays)])
        places: list[int] = []
        self._shapes, forward, backward, inputs = {}, [], [], []
        for k, value in enumerate(model.value_vars):
            if (rv := model.values_to_rvs[value]).name in names:
                transform, x = model.rvs_to_transforms[rv], value.type()
                forward.append(transform.forward(x, *rv.owner.inputs) if transform else x + 0)
                backward.append(transform.backward(x, *rv.owner.inputs) if transform else x + 0)
                self._shapes[rv.name] = arrays[k].shape
                places += range(ends[k], ends[k + 1])
                inputs.append(x)
        self.places = np.array(places, dtype=int)
        self._forward, self._backward = (
            pytensor.function(inputs, own, mode=INTERPRETED, allow_input_downcast=True)
            for own in (forward, backward)
        )

    def vector(self, values: Values, start: NDArray) -> NDArray:
        """A value that its prior rules out gives way to that of ``start``."""
        with np.errstate(all="ignore"):
            found = self._forward(*(np.reshape(values[n], s) for n, s in self._shapes.items()))
        vector = np.concatenate([np.empty(0), *(np.ravel(x) for x in found or ())])
        return np.where(np.isfinite(vector), vector, start[self.places])

    def values(self, vector: NDArray) -> Values:
        shapes = self._shapes.values()
        parts = np.split(vector, np.cumsum([*map(math.prod, shapes)], dtype=int)[:-1])
        found = self._backward(*(x.reshape(s) for x, s in zip(parts, shapes, strict=False)))
        return dict(zip(self._shapes, found or (), strict=True))


class Modes:
    """It searches the candidates' variables. The rest are ``held``, or stay at PyMC's start."""

    def __init__(
        self, model: pm.Model, density: Density, candidates: list[Values], held: Values
    ) -> None:
        with pytensor.config.change_flags(mode=INTERPRETED):
            point = model.initial_point(0)
        self._start = np.concatenate([point[x.name].ravel() for x in model.value_vars], dtype=float)
        self._part, self._held = _Part(model, point, candidates[0]), _Part(model, point, held)
        self._free, self._density = self._part.places, density
        self._start[self._held.places] = self._held.vector(held, self._start)
        starts = [self._part.vector(x, self._start) for x in candidates if len(self._free)]
        self.found = self._weighed([self._climb(x) for x in starts])

    def _whole(self, place: NDArray) -> NDArray:
        vector = self._start.copy()
        vector[self._free] = place
        return vector

    def _restricted(self, place: NDArray) -> tuple[float, NDArray]:
        value, gradient = self._density(self._whole(place))
        return value, gradient[self._free]

    def _climb(self, place: NDArray) -> tuple[float, NDArray]:
        def cost(x: NDArray) -> tuple[float, NDArray]:
            value, gradient = self._restricted(x)
            is_finite = np.isfinite(value) and np.isfinite(gradient).all()
            return (-value, -gradient) if is_finite else (np.inf, np.zeros(len(x)))

        method = "BFGS" if len(place) <= SMALL else "L-BFGS-B"
        options = {"gtol": 0.01, "maxiter": 300}
        with np.errstate(all="ignore"):
            found = optimize.minimize(cost, place, jac=True, method=method, options=options)
        return -found.fun, found.x

    def _weighed(self, climbs: list[tuple[float, NDArray]]) -> list[Mode]:
        """The modes that hold much of the posterior, from the largest."""
        climbs = sorted((x for x in climbs if np.isfinite(x[0])), key=lambda x: -x[0])
        modes: list[tuple[NDArray, NDArray, float]] = []

        def is_known(x: NDArray) -> bool:
            return any(np.linalg.norm(np.linalg.solve(r, x - m)) < 1 for m, r, _ in modes)

        for value, rough in climbs:
            if len(modes) == _CONTENDERS or value < climbs[0][0] - _REACH or is_known(rough):
                continue
            try:
                place, root = laplace.mode_of(self._restricted, rough)
            except ValueError:
                place, root = rough, 0.1 * np.eye(len(rough))
            if not is_known(place):
                modes.append((place, root, self._restricted(place)[0] + np.linalg.slogdet(root)[1]))
        shares = special.softmax([mass for *_, mass in modes]) if modes else []
        found = [Mode(m, root, share) for (m, root, _), share in zip(modes, shares, strict=True)]
        return sorted((x for x in found if x.share > _SMALLEST_SHARE), key=lambda x: -x.share)

    @property
    def best(self) -> NDArray:
        return self._whole(self.found[0].place)

    def _near(self, mode: Mode, rng: np.random.Generator) -> NDArray:
        return mode.place + np.clip(mode.root @ rng.normal(size=len(mode.place)), -1, 1)

    def vector(self, rng: np.random.Generator) -> NDArray:
        """A random start for one chain, in any of the modes."""
        vector = self._start + rng.uniform(-0.1, 0.1, len(self._start))
        vector[self._free] = self._near(self.found[rng.integers(len(self.found))], rng)
        return vector

    def values(self, k: int, rng: np.random.Generator | None = None) -> Values:
        """The variables at the ``k``-th mode, counted round and round, or at random near it."""
        mode = self.found[k % len(self.found)]
        return self._part.values(mode.place if rng is None else self._near(mode, rng))

    def initial_values(self, k: int, rng: np.random.Generator | None = None) -> Values:
        """The same, with those that are held."""
        return self.values(k, rng) | self._held.values(self._start[self._held.places])
