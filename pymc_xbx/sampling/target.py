"""All that the default sampler needs of a model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.sampling import joint_rescaling, valleys
from pymc_xbx.sampling.joint_rescaling import Joint, log_line
from pymc_xbx.sampling.modes import Starts
from pymc_xbx.sampling.native import NativeDensity
from pymc_xbx.sampling.rescaling import Rescaled
from pymc_xbx.sampling.vector import Vector

# Up to this many parameters, a low-rank mass matrix is quick to estimate, and learns correlations.
SMALL = 100


_MOST_INDEPENDENT = 4  # effects that are rescaled together, at a cost that grows with their cube


class EffectNames(NamedTuple):
    """The free variables of one factor's noncentred effects."""

    offsets: list[str]
    scales: list[str]
    partials: dict[str, list[int]]  # of each correlation matrix, with the places of its effects

    def blanks(self, vector: Vector, pilot: NDArray, followed: NDArray) -> list[Joint]:
        """What `joint_rescaling.learn` starts from."""
        places = np.column_stack([vector.places[name] for name in self.offsets])
        scale_places = np.concatenate([vector.places[name].ravel() for name in self.scales])
        variables, size = vector.variables(pilot), places.shape[1]
        scales = np.hstack([variables[name].reshape(len(pilot), -1) for name in self.scales])
        if not np.all(scales > 0):
            return []
        lines = np.array(list(map(log_line, pilot[:, scale_places].T, scales.T)))
        partials = np.full((size, size), -1)
        for name, own in self.partials.items():
            rows, columns = np.take(own, np.tril_indices(len(own), -1))
            partials[rows, columns] = vector.places[name]
        if self.partials or size <= _MOST_INDEPENDENT:
            return [
                Joint(places, scale_places, lines, partials[np.tril_indices(size, -1)], followed)
            ]
        none = np.empty(0, int)
        return [
            Joint(places[:, [k]], scale_places[[k]], lines[[k]], none, followed)
            for k in range(size)
        ]


@dataclass(frozen=True)
class Target:
    vector: Vector
    density: NativeDensity
    starts: Starts
    effects: Sequence[EffectNames] = ()

    @property
    def is_small(self) -> bool:
        return self.vector.size <= SMALL

    def starter(self, rescaled: Rescaled) -> Callable[[int], NDArray]:
        """From a seed to a start that nutpie accepts: one with no derivative that is exactly zero.

        If nutpie refuses a start, its other chains run on, and can crash Python as it exits.
        """

        def attempts(seed: int) -> Iterator[tuple[NDArray, NDArray]]:
            """Points, each with the coordinates that are at fault."""
            rng = np.random.default_rng(seed)
            for _ in range(20):
                w = rescaled.fold(self.starts.draw(rng)) + 1e-6 * rng.normal(size=self.vector.size)
                value, slope = rescaled.density(w)
                yield w, (slope == 0) | ~np.isfinite(slope + value)

        for reserve, is_faulty in attempts(0):  # noqa: B007 (the last is kept)
            if not is_faulty.any():
                break
        else:
            names = [name for name, x in self.vector.places.items() if is_faulty[x].any()]
            raise ValueError(
                f"No chain can start: the posterior is flat or undefined in {names}. If the rows "
                "say nothing of a coefficient, as for an empty level, give it a Normal prior."
            )
        return lambda seed: next((w for w, faults in attempts(seed) if not faults.any()), reserve)

    def rescaled(self, pilot: NDArray | None = None) -> Rescaled:
        """The groups' scales are learnt from the draws of a pilot run, if there was one."""
        places, centre, spread = (
            self.vector.places,
            self.starts.modes[0].place.copy(),
            self.starts.spread,
        )
        offsets = [name for names in self.effects for name in names.offsets]
        for name in offsets:
            centre[places[name]], spread[places[name]] = 0, 1
        if pilot is None:
            return Rescaled(self.density, centre, spread)
        of_groups = {name for x in self.effects for name in (*x.offsets, *x.scales, *x.partials)}
        others = [x.ravel() for name, x in places.items() if name not in of_groups]
        # Of many, the intercepts and the single slopes come first.
        common = np.concatenate([np.empty(0, int), *sorted(others, key=len)])
        followed = common[: 0 if self.is_small else SMALL]
        blanks = [x for names in self.effects for x in names.blanks(self.vector, pilot, followed)]
        if not blanks:
            return Rescaled(self.density, centre, spread)
        joints = [joint_rescaling.learn(self.density, pilot, blank, spread) for blank in blanks]
        # If several factors followed one parameter, each would make up for all of its move.
        mean = pilot.mean(axis=0)
        closest = np.argmax([x.imitation(mean) for x in joints], axis=0)
        joints = [x.following(closest == k, mean) for k, x in enumerate(joints)]
        rescaled = Rescaled(self.density, centre, spread, joints)
        if self.is_small or len(joints) == 1:
            return rescaled
        factors = [joint.places.ravel() for joint in joints]
        found = valleys.find(rescaled.density, rescaled.fold(mean), factors)
        return Rescaled(self.density, centre, spread, joints, found)
