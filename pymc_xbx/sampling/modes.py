"""The modes of a posterior, and the places around them where chains start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.sampling import newton

Density = Callable[[NDArray], tuple[float, NDArray]]  # the logarithm, and its gradient

_CONTENDERS, _REACH = 4, 15.0  # the most modes to weigh, and how far below the highest
_SMALLEST_SHARE = 0.05
_DIFFERENCE = 1e-3  # in standard deviations
_WIDTH = 2.0  # of the starts, against that of the posterior


def height(density: Density, z: NDArray) -> float:
    """The log-density, or minus infinity where a sampler could not stand."""
    value, gradient = density(z)
    return value if np.isfinite(value) and np.isfinite(gradient).all() else -np.inf


@dataclass(frozen=True)
class Mode:
    place: NDArray
    root: NDArray  # of the covariance of the searched coordinates
    log_mass: float  # by the Laplace approximation
    is_peak: bool  # and not a wall, a kink or a ridge
    share: float = 1.0  # of the posterior


@dataclass(frozen=True)
class Search:
    """A search along some coordinates of a density, with the others held."""

    density: Density
    places: NDArray
    is_linear: NDArray  # by coordinate: whether it has units. Others are logarithms, or the like

    def polish(self, z: NDArray, max_iter: int = 50) -> Mode:
        """The mode that a point leads to."""
        if not len(self.places):
            return Mode(z, np.eye(0), height(self.density, z), True)
        surface = _Posterior(self, z, tolerance=1e-4)
        climb = newton.climb(surface, np.zeros(len(self.places)), max_iter)
        for _ in range(3):
            surface.information(climb.theta)
            if surface.is_settled:
                break
        root = surface.units[:, None] * surface.basis
        log_mass = climb.value + np.linalg.slogdet(root)[1]
        return Mode(
            surface.whole(climb.theta), root, log_mass, climb.arrived and surface.is_settled
        )

    def _scout(self, z: NDArray) -> tuple[float, NDArray]:
        surface = _Posterior(self, z, tolerance=0.05)
        climb = newton.climb(surface, np.zeros(len(self.places)), 25)
        return climb.value, surface.whole(climb.theta)

    def modes(self, candidates: Sequence[NDArray]) -> list[Mode]:
        """Those that hold much of the posterior, from the largest. Each candidate is feasible."""
        if len(candidates) == 1 or not len(self.places):
            return [self.polish(candidates[0])]
        scouts = sorted(map(self._scout, candidates), key=lambda scout: -scout[0])
        modes: list[Mode] = []

        def is_known(z: NDArray) -> bool:
            gaps = (np.linalg.solve(m.root, (z - m.place)[self.places]) for m in modes)
            return any(np.linalg.norm(gap) < 1 for gap in gaps)

        for value, rough in scouts:
            if len(modes) < _CONTENDERS and value >= scouts[0][0] - _REACH and not is_known(rough):
                mode = self.polish(rough)
                modes += [] if is_known(mode.place) else [mode]
        shares = special.softmax([mode.log_mass for mode in modes])
        weighed = [replace(mode, share=share) for mode, share in zip(modes, shares, strict=True)]
        return sorted((m for m in weighed if m.share > _SMALLEST_SHARE), key=lambda m: -m.share)


class _Posterior:
    """A `newton.Surface` around a point, with each coordinate in its own standard deviations."""

    def __init__(self, search: Search, origin: NDArray, tolerance: float) -> None:
        self.search, self.origin, self.tolerance = search, origin, tolerance
        value, gradient = search.density(origin)
        self.units = np.array([self._unit(k, value, gradient[k]) for k in search.places])
        # Differences follow the last information's axes, so that collinear terms lose no digits.
        self.basis, self.is_settled = np.eye(len(self.units)), False

    def _unit(self, place: int, value: float, slope: float) -> float:
        """A standard deviation along one coordinate, from a difference whose step suits it."""
        step, largest, unit = 1e-3, 1e12 if self.search.is_linear[place] else 1.0, 1.0
        for _ in range(10):
            z = self.origin.copy()
            z[place] += step
            there, gradient = self.search.density(z)
            if not abs(there - value - slope * step) < 0.5 or not np.isfinite(gradient[place]):
                step, unit = -step / 100, abs(step)
                continue
            curvature = abs((gradient[place] - slope) / step)
            unit = min(curvature**-0.5 if curvature else 1e5 * abs(step), largest)
            if abs(step) > 1e-4 * unit:
                break
            step = unit / 100
        return unit

    def whole(self, theta: NDArray) -> NDArray:
        z = self.origin.copy()
        z[self.search.places] += self.units * theta
        return z

    def evaluate(self, theta: NDArray) -> tuple[float, NDArray]:
        value, gradient = self.search.density(self.whole(theta))
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return value if is_finite else -np.inf, self.units * gradient[self.search.places]

    def information(self, theta: NDArray) -> NDArray:
        gradient, changes = self.evaluate(theta)[1], np.zeros_like(self.basis)
        for k, axis in enumerate(self.basis.T):
            for step in (_DIFFERENCE, -_DIFFERENCE):  # one side may be ruled out
                value, there = self.evaluate(theta + step * axis)
                if np.isfinite(value):
                    changes[k] = (gradient - there) / step
                    break
        standard, inverse = changes @ self.basis, np.linalg.inv(self.basis)
        standard = (standard + standard.T) / 2
        curvatures, axes = np.linalg.eigh(standard)
        self.is_settled = bool(curvatures[0] > 0.5 and curvatures[-1] < 2)
        self.basis = self.basis @ (axes / np.sqrt(np.clip(np.abs(curvatures), 1e-2, 1e8)))
        self.basis /= np.maximum(np.linalg.norm(self.basis, axis=0) / 1e6, 1)
        return inverse.T @ standard @ inverse

    def stride(self, step: NDArray) -> float:
        return np.abs(self.units * step)[~self.search.is_linear[self.search.places]].max(initial=0)

    def is_lost(self, theta: NDArray) -> bool:
        return False


def feasible(density: Density, z: NDArray) -> NDArray | None:
    """A point that the model allows, looked for ever farther from one that it rules out."""
    rng = np.random.default_rng(0)
    for radius in 2.0 ** np.repeat(np.arange(-6, 12), 30):
        is_moved = rng.random(len(z)) < rng.choice([1 / len(z), 0.5])
        if np.isfinite(height(density, trial := z + radius * is_moved * rng.normal(size=len(z)))):
            return trial
    return None


@dataclass(frozen=True)
class Starts:
    """Chains start around the modes, wider than the posterior, so that R-hat means something."""

    search: Search
    modes: list[Mode]
    # For what the search held or could not see: half-widths by coordinate, each applied in turn.
    jitters: Sequence[NDArray] = ()
    jitter_cost: float = np.inf  # the most that each may lower the log-density

    @property
    def spread(self) -> NDArray:
        """A rough standard deviation for each coordinate."""
        spread = np.ones(len(self.modes[0].place))
        spread[self.search.places] = np.linalg.norm(self.modes[0].root, axis=1)
        return spread

    def _shortened(self, z: NDArray, step: NDArray, cost: float) -> NDArray:
        least = height(self.search.density, z) - cost
        for k in range(80):
            if height(self.search.density, trial := z + (-1) ** k * 0.5 ** (k // 2) * step) > least:
                return trial
        return z

    def draw(self, rng: np.random.Generator, chain: int | None = None) -> NDArray:
        """A point that the model allows. Chains with a number take the modes in turn."""
        mode = self.modes[
            rng.integers(len(self.modes)) if chain is None else chain % len(self.modes)
        ]
        normal, step = _WIDTH * rng.normal(size=len(mode.root)), np.zeros(len(mode.place))
        step[self.search.places] = mode.root @ normal
        # Twice what a normal posterior would cost: any more shows that it is far from normal here.
        z = self._shortened(mode.place, step, float(normal @ normal) + 5)
        for jitter in self.jitters:
            z = self._shortened(z, jitter * rng.uniform(-1, 1, len(z)), self.jitter_cost)
        return z
