"""A PyMC model's free variables as one vector, on the scale on which samplers work."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pymc import pytensorf
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.tensor import TensorVariable

# Functions that are called a few times are not worth compiling.
INTERPRETED = pytensor.compile.Mode(linker="py", optimizer=None)


def _interpreted(inputs: list, outputs: list) -> pytensor.compile.Function:
    options = {"allow_input_downcast": True, "on_unused_input": "ignore"}
    return pytensor.function(inputs, outputs, mode=INTERPRETED, **options)


class Vector:
    """``kept`` names the variables that a fit holds, and includes all free ones."""

    def __init__(self, model: pm.Model, kept: Sequence[str]) -> None:
        self.model, self.kept = model, list(kept)
        self.places: dict[str, NDArray] = {}  # of each free variable, in its shape
        self.size = 0
        for k, rv in enumerate(model.free_RVs):
            shape = self._shape_by_dims(rv)
            shape = self._initial_values[k].shape if shape is None else shape
            self.places[rv.name] = self.size + np.arange(math.prod(shape)).reshape(shape)
            self.size += math.prod(shape)

    def _shape_by_dims(self, rv: TensorVariable) -> tuple[int, ...] | None:
        dims, transform = self.model.named_vars_to_dims.get(rv.name, ()), self.transform(rv.name)
        labels = [self.model.coords.get(dim) for dim in dims]
        is_elementwise = transform is None or getattr(transform, "ndim_supp", None) == 0
        if len(dims) != rv.ndim or None in labels or not is_elementwise:
            return None
        return tuple(map(len, labels))

    def transform(self, name: str) -> pm.logprob.transforms.Transform | None:
        return self.model.rvs_to_transforms[self.model[name]]

    @cached_property
    def _initial_values(self) -> list[NDArray]:
        values = make_initial_point_expression(
            free_rvs=self.model.free_RVs,
            rvs_to_transforms=self.model.rvs_to_transforms,
            initval_strategies=self.model.rvs_to_initial_values,
            return_transformed=True,
        )
        return pytensorf.compile([], values, random_seed=0, mode=INTERPRETED)()

    @property
    def default(self) -> NDArray:
        """PyMC's initial point."""
        return np.concatenate([np.ravel(x) for x in self._initial_values], dtype=float)

    def point(self, z: NDArray) -> dict[str, NDArray]:
        """PyMC's form of a vector, by the names of its value variables."""
        pairs = zip(self.model.value_vars, self.places.values(), strict=True)
        return {x.name: np.asarray(z[places], x.dtype) for x, places in pairs}

    @cached_property
    def _expand(self) -> pytensor.compile.Function:
        outputs = self.model.replace_rvs_by_values([self.model[name] for name in self.kept])
        many = {
            x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in self.model.value_vars
        }
        return _interpreted(list(many.values()), vectorize_graph(outputs, many))

    def variables(self, z: NDArray) -> dict[str, NDArray]:
        """The kept variables at one vector, or at each along the leading axes of many."""
        flat, variables = z.reshape(-1, self.size), {}
        parts = (
            flat[:, places.flat[0] : places.flat[-1] + 1].reshape(-1, *places.shape)
            for places in self.places.values()
        )
        with np.errstate(all="ignore"):  # the first draws of a warm-up can be anywhere
            arrays = self._expand(*parts)
        for name, x in zip(self.kept, arrays, strict=True):
            shape = x.shape[x.ndim - self.model[name].ndim :]
            # A variable that depends on no parameter comes with no axis for the draws.
            variables[name] = np.broadcast_to(x, (len(flat), *shape)).reshape(
                (*z.shape[:-1], *shape)
            )
        return variables

    @cached_property
    def _transformed(self) -> pytensor.compile.Function:
        inputs, outputs = {rv: rv.type() for rv in self.model.free_RVs}, []
        for rv, x in inputs.items():
            transform = self.transform(rv.name)
            outputs.append(transform.forward(x, *rv.owner.inputs) if transform else x + 0)
        return _interpreted(list(inputs.values()), graph_replace(outputs, inputs, strict=False))

    def moved(self, z: NDArray, values: Mapping[str, ArrayLike]) -> NDArray:
        """With these values for the free variables among them, or NaN if a prior forbids one."""
        now, z = self.variables(z), z.copy()
        inputs = [np.resize(values.get(name, now[name]), now[name].shape) for name in self.places]
        with np.errstate(all="ignore"):
            for (name, places), x in zip(
                self.places.items(), self._transformed(*inputs), strict=True
            ):
                if name in values:
                    z[places] = np.where(np.isfinite(x), x, np.nan)
        return z
