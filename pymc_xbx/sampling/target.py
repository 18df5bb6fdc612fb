"""A PyMC model as nutpie samples it: one vector in, the log-posterior and the variables out.

Group effects are sampled on a scale that suits any standard deviation ``s``. If a group's rows
alone give its effect the log-likelihood ``h b - I b**2 / 2``, then given ``s`` the noncentred
effect ``b / s`` has the precision ``P = 1 + s**2 I`` and the mean ``s h / P``. The sampler works on
its standard score. That is the noncentred form where the rows say little, and the centred form
where they say much. It is a change of variables: a rough ``I`` and ``h`` cost time, not accuracy.
In a large model, the ``h`` of the largest term also follows the coefficients, to first order, so
that its effects do not trade off against them.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.replace import graph_replace, vectorize_graph

from pymc_xbx.sampling.gradient import Gradient

# Up to this many parameters, a low-rank mass matrix is quick to estimate, and learns correlations.
SMALL = 100
_STEP = 1e-4
# Functions that are called a few times are not worth compiling.
INTERPRETED = pytensor.compile.Mode(linker="py", optimizer=None)


class Target:
    """``scales`` names, for each noncentred effect's standard normal, its standard deviation."""

    def __init__(self, model: pm.Model, names: list[str], scales: dict[str, str]) -> None:
        self.model, self.names, self.scales = model, names, scales
        with pytensor.config.change_flags(mode=INTERPRETED):
            point = model.initial_point(0)
        self._shapes = {x.name: point[x.name].shape for x in model.value_vars}
        ends = np.cumsum([0, *map(math.prod, self._shapes.values())]).tolist()
        self._places = {name: slice(*ends[k : k + 2]) for k, name in enumerate(self._shapes)}
        self.start = np.concatenate([point[name].ravel() for name in self._shapes]).astype(float)

        z = pt.tensor("z", dtype="float64", shape=self.start.shape)
        values = {x: self._part(z, x.name).astype(x.dtype) for x in model.value_vars}
        kept = list(dict.fromkeys([*names, *scales.values()]))
        outputs = dict(
            zip(kept, model.replace_rvs_by_values([model[n] for n in kept]), strict=True)
        )
        self.is_small = len(self.start) <= SMALL
        self._common = self._common_places()
        jacobian, self._curves = 0 * z[0], {}
        for name, scale in scales.items():
            x, s = (
                model.rvs_to_values[model[name]],
                graph_replace(outputs[scale], values, strict=False),
            )
            shape, common = self._shapes[name], self._common.get(name, [])
            shapes = shape, shape, (math.prod(shape), len(common))
            self._curves[name] = [pytensor.shared(np.zeros(own), shape=own) for own in shapes]
            information, pull, cross = self._curves[name]
            if common:
                pull = pull + (cross @ z[np.array(common)]).reshape(shape)
            precision = 1 + s**2 * information
            values[x] = values[x] / pt.sqrt(precision) + s * pull / precision
            jacobian -= pt.log(precision).sum() / 2
        logp, *found = graph_replace([model.logp(), *outputs.values()], values, strict=False)
        with model:  # which says whether to check the parameters' bounds
            self.gradient = Gradient(z, logp + jacobian)
        many = pt.tensor("draws", dtype="float64", shape=(None, len(self.start)))
        batched = vectorize_graph([*found, jacobian], {z: many})
        self._kept, self._expand = kept, pytensor.function([many], batched, mode=INTERPRETED)

    def _common_places(self) -> dict[str, list[int]]:
        """The places in ``z`` of the parameters that a term follows, if one does."""
        own = {
            self.model.rvs_to_values[x].name
            for x in self.model.free_RVs
            if x.name in {*self.scales, *self.scales.values()}
        }
        every = range(len(self.start))
        places = [
            k for name, place in self._places.items() if name not in own for k in every[place]
        ]
        if self.is_small or not self.scales or len(places) > SMALL:
            return {}
        return {max(self.scales, key=lambda name: self._shapes[name][0]): places}

    def _part(self, vector: Any, name: str) -> Any:
        place, shape = self._places[name], self._shapes[name]
        return vector[place].reshape(shape) if shape else vector[place.start]

    def variables(self, z: NDArray) -> tuple[dict[str, NDArray], NDArray]:
        """The variables by name, and the log-Jacobian of the groups' scales, by chain and draw."""
        with np.errstate(all="ignore"):  # the first draws of a warm-up can be anywhere
            found = self._expand(z.reshape(-1, z.shape[-1]))
        *arrays, jacobian = (x.reshape(*z.shape[:2], *x.shape[1:]) for x in found)
        return dict(zip(self._kept, arrays, strict=True)), jacobian

    def from_noncentred(self, z: NDArray) -> NDArray:
        """The vector for a point of the PyMC model. Each effect is linear in its own entry."""
        own = np.array([[z, z]])
        for name in self.scales:
            own[0, :, self._places[name]] = [[0], [1]]
        found, z = self.variables(own)[0], z.copy()
        for name in self.scales:
            zero, one = found[name].reshape(2, -1)
            z[self._places[name]] = (z[self._places[name]] - zero) / (one - zero)
        return z

    def _curve(self, name: str, points: NDArray, spreads: NDArray) -> list[NDArray]:
        """One term's ``I``, ``h`` and the slopes of ``h``, from differences of the gradient."""
        function, shape = self.gradient.for_python(), self._shapes[name]
        common = self._common.get(name, [])
        places = self._part(np.arange(len(self.start)), name)

        def change(x: NDArray, slope: NDArray, moved: NDArray | int) -> NDArray:
            x = x.copy()
            x[moved] += _STEP
            return (function(x)[1][places] - slope) / _STEP

        found = []
        for x, s in zip(points, spreads, strict=True):
            slope, bend, cross = (
                function(x)[1][places],
                np.empty(shape),
                np.empty((*shape, len(common))),
            )
            for column in np.ndindex(shape[1:]):  # groups share no rows, so all move at once
                bend[:, *column] = -change(x, slope, places[:, *column])[:, *column]
            for k, place in enumerate(common):
                cross[..., k] = change(x, slope, place) / s
            found.append(((bend - 1) / s**2, (slope + x[places]) / s, s * x[places], cross))
        information, score, effect, cross = (
            np.nan_to_num(np.mean(x, axis=0), posinf=0, neginf=0) for x in zip(*found, strict=True)
        )
        pull, known = (
            score + information * effect - cross @ points.mean(axis=0)[common],
            information > 0,
        )
        return [
            information * known,
            pull * known,
            (cross * known[..., None]).reshape(pull.size, len(common)),
        ]

    def learn_scales(self, z: NDArray) -> None:
        """Set each group's ``I`` and ``h``, given draws that were taken with both at zero."""
        variables = self.variables(z)[0]
        learnt = [
            self._curve(name, np.concatenate(z), np.concatenate(variables[scale]))
            for name, scale in self.scales.items()
        ]
        for curves, arrays in zip(self._curves.values(), learnt, strict=True):
            for variable, array in zip(curves, arrays, strict=True):
                variable.set_value(array)
