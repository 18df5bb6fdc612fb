"""All that the default sampler needs of a model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.sampling.modes import Starts, height
from pymc_xbx.sampling.native import NativeDensity
from pymc_xbx.sampling.rescaling import Rescaled, learn_curve
from pymc_xbx.sampling.vector import Vector

# Up to this many parameters, a low-rank mass matrix is quick to estimate, and learns correlations.
SMALL = 100


@dataclass(frozen=True)
class Target:
    vector: Vector
    density: NativeDensity
    starts: Starts
    # For each noncentred term's standard normal, its standard deviation. Both are free variables.
    scales: dict[str, str]

    @property
    def is_small(self) -> bool:
        return self.vector.size <= SMALL

    def start(self, rng: np.random.Generator) -> NDArray:
        """nutpie refuses a point at which a derivative is exactly zero, as it may be at a mode."""
        z = self.starts.draw(rng)
        nudged = z + 1e-6 * self.starts.spread * rng.normal(size=len(z))
        return nudged if np.isfinite(height(self.density, nudged)) else z

    def check_slopes(self) -> None:
        rng = np.random.default_rng(0)
        is_flat = np.all([self.density(self.start(rng))[1] == 0 for _ in range(2)], axis=0)
        if names := [name for name, x in self.vector.places.items() if is_flat[x].any()]:
            raise ValueError(
                f"The posterior is flat in {names}: neither the rows nor the prior say anything "
                "about it, as for a level with no rows. Give it a prior such as Normal."
            )

    def rescaled(self, pilot: NDArray | None = None) -> Rescaled:
        """The groups' scales are learnt from the draws of a pilot run, if there was one."""
        places, centre, spread = (
            self.vector.places,
            self.starts.modes[0].place.copy(),
            self.starts.spread,
        )
        for name in self.scales:
            centre[places[name]], spread[places[name]] = 0, 1
        if pilot is None:
            return Rescaled(self.density, centre, spread)
        others = [
            x.ravel()
            for name, x in places.items()
            if name not in {*self.scales, *self.scales.values()}
        ]
        common, none = np.concatenate([np.empty(0, int), *others]), np.empty(0, int)
        largest = max(self.scales, key=lambda name: len(places[name]))
        variables, curves = self.vector.variables(pilot), []
        for name, scale in self.scales.items():
            follows = name == largest and not self.is_small and len(common) <= SMALL
            columns = places[name].reshape(len(places[name]), -1).T
            scales = variables[scale].reshape(len(pilot), -1).T
            for column, s, place in zip(columns, scales, places[scale].flat, strict=True):
                if np.all(s > 0):
                    followed = common if follows else none
                    curves.append(
                        learn_curve(self.density, pilot, s, column, place, followed, spread)
                    )
        return Rescaled(self.density, centre, spread, curves)
