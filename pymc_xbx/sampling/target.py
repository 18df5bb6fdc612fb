"""All that the default sampler needs of a model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.sampling import joint_rescaling
from pymc_xbx.sampling.joint_rescaling import Joint
from pymc_xbx.sampling.modes import Starts
from pymc_xbx.sampling.native import NativeDensity
from pymc_xbx.sampling.rescaling import Rescaled, learn_curve, log_line
from pymc_xbx.sampling.vector import Vector

# Up to this many parameters, a low-rank mass matrix is quick to estimate, and learns correlations.
SMALL = 100


class JointNames(NamedTuple):
    """The free variables of one factor's correlated effects."""

    offsets: list[str]
    scales: list[str]
    partials: str

    def places(self, vector: Vector) -> NDArray:
        """By group and effect."""
        return np.column_stack([vector.places[name] for name in self.offsets])


@dataclass(frozen=True)
class Target:
    vector: Vector
    density: NativeDensity
    starts: Starts
    # For each noncentred term's standard normal, its standard deviation. Both are free variables.
    scales: dict[str, str]
    joints: Sequence[JointNames] = ()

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
        offsets = [*self.scales, *(name for joint in self.joints for name in joint.offsets)]
        for name in offsets:
            centre[places[name]], spread[places[name]] = 0, 1
        if pilot is None:
            return Rescaled(self.density, centre, spread)
        of_groups = {*offsets, *self.scales.values()}
        of_groups.update(name for joint in self.joints for name in (*joint.scales, joint.partials))
        others = [x.ravel() for name, x in places.items() if name not in of_groups]
        common = np.concatenate([np.empty(0, int), *others])
        largest = max(offsets, key=lambda name: len(places[name]))

        def followed(*names: str) -> NDArray:
            follows = largest in names and not self.is_small and len(common) <= SMALL
            return common if follows else common[:0]

        variables, curves, joints = self.vector.variables(pilot), [], []
        for name, scale in self.scales.items():
            columns = places[name].reshape(len(places[name]), -1).T
            scales = variables[scale].reshape(len(pilot), -1).T
            for column, s, place in zip(columns, scales, places[scale].flat, strict=True):
                if np.all(s > 0):
                    curves.append(
                        learn_curve(self.density, pilot, s, column, place, followed(name), spread)
                    )
        for names in self.joints:
            scales = np.hstack([variables[name].reshape(len(pilot), -1) for name in names.scales])
            at = np.concatenate([places[name].ravel() for name in names.scales])
            if np.all(scales > 0):
                lines = np.array(
                    [log_line(pilot[:, k], s) for k, s in zip(at, scales.T, strict=True)]
                )
                first, moving = places[names.partials][0], followed(*names.offsets)
                blank = Joint(names.places(self.vector), at, lines, first, moving)
                joints.append(joint_rescaling.learn(self.density, pilot, blank, spread))
        return Rescaled(self.density, centre, spread, curves, joints)
