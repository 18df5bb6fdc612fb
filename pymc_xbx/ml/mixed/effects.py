"""What a fit has found of its effects: their structures' parameters, and their own values."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.design.population import triangular_root
from pymc_xbx.design.roots import Root
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.variables import Variable
from pymc_xbx.latent import structures
from pymc_xbx.latent.effect import effects_of, split_effects, split_free
from pymc_xbx.latent.precision import Precision, from_matrix
from pymc_xbx.latent.structures import Dependent, Groups, OfTerms

_DIFFERENCE = 1e-7


def on_links(own: list[OfTerms], coefficients: NDArray) -> NDArray:
    """With the structures' parameters in place of their free numbers."""
    if not own:
        return coefficients
    parts = [x.on_links(free) for x, free in zip(own, split_free(own, coefficients), strict=True)]
    return np.concatenate([coefficients[: -sum(map(len, parts))], *parts])


def link_slopes(own: list[OfTerms], coefficients: NDArray) -> NDArray:
    """Those of `on_links`, by result and coefficient. They are zero for one on a boundary."""
    slopes, here = np.eye(len(coefficients)), on_links(own, coefficients)
    count = sum(structure.count for structure in own)
    for k in range(-count, 0):
        step = _DIFFERENCE * slopes[:, k]
        with np.errstate(invalid="ignore"):
            change = on_links(own, coefficients + step) - on_links(own, coefficients - step)
            change = np.where(np.isfinite(here + change), change, 0)
        slopes[-count:, k] = change[-count:] / (2 * _DIFFERENCE)
    return slopes


@dataclass(frozen=True)
class EffectFindings:
    structures: list[OfTerms]
    nodes: int
    error: float | None  # of the log-likelihood, if the rule was checked
    modes: NDArray  # of all effects
    means: NDArray
    # The rest is as at the centre of the inference.
    centre: NDArray  # the means there
    variances: NDArray  # of each, if the parameters were known
    drift: NDArray  # the slopes of the modes, by effect and coefficient
    precision: tuple[NDArray, NDArray, NDArray]  # of the standard effects, as a compressed matrix
    is_propagated: bool = False  # in the value and the gradient. With one node, not in the rest

    def stored(self) -> dict[str, Any]:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return own | {"structures": list(map(structures.stored, self.structures))}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "EffectFindings":
        return replace(cls(**state), structures=list(map(structures.restored, state["structures"])))

    @property
    def groups(self) -> list[Groups]:
        return [x for x in self.structures if isinstance(x, Groups)]

    @property
    def variables(self) -> list[Variable]:
        return [variable for structure in self.structures for variable in structure.variables]

    @property
    def count(self) -> int:
        """Of the free numbers."""
        return sum(structure.count for structure in self.structures)

    @property
    def method(self) -> str:
        if self.nodes == 1:
            correction = ", corrected by expectation propagation" if self.is_propagated else ""
            return f"Laplace's approximation{correction}"
        if self.is_propagated:
            return f"expectation propagation with {self.nodes} nodes"
        whose, *others = (f"'{structure.name}'" for structure in self.structures)
        check = "" if self.error is None else f" (error about {max(self.error, 1e-4):.1g})"
        rest = f" of {whose}, and Laplace's approximation for the rest" if others else ""
        return f"adaptive quadrature with {self.nodes} nodes for each effect{rest}{check}"

    @property
    def is_rough(self) -> bool:
        """Whether groups take Laplace's approximation, and no finer rule has been seen to agree."""
        return self.nodes == 1 and self.error is None and bool(self.groups)

    @property
    def bases(self) -> int:
        """The number of their coefficients."""
        return sum(structure.size for structure in self.structures if structure.is_basis)

    @cached_property
    def _precision(self) -> Precision:
        return from_matrix(sparse.csr_array(self.precision, (len(self.modes),) * 2), self.bases)

    def noise(self, centre: NDArray, normals: NDArray) -> NDArray:
        """Of the effects around their means, from standard normal rows."""
        return effects_of(self.structures, centre, self._precision.noise(normals.T).T)

    def noise_of_bases(self, centre: NDArray) -> NDArray:
        """By each of the normal variables that the bases are made of."""
        return effects_of(self.structures, centre, self._precision.of_bases.T)

    @property
    def root_given_bases(self) -> Root:
        return self._precision.root

    @property
    def _scores(self) -> list[NDArray]:
        """The places of each structure's standard effects, by level and column."""
        return split_effects(self.structures, np.arange(len(self.modes)))

    def steps(self, centre: NDArray) -> NDArray:
        """For each column of the effects that have levels, a unit step of all its levels."""
        own = (x for x, y in zip(self._scores, self.structures, strict=True) if not y.is_basis)
        steps = [np.isin(np.arange(len(self.modes)), column) for x in own for column in x.T]
        return effects_of(self.structures, centre, np.array(steps, float))

    def places(self, terms: list, rows: Rows) -> NDArray:
        """By such column and row, the standard effect that these terms give it, or -1."""
        found = []
        for structure, scores in zip(self.structures, self._scores, strict=True):
            if not structure.is_basis:
                index = structure.columns_of(terms, rows)[0]
                found.append(np.where(index >= 0, scores[index].T, -1))
        return np.vstack(found)

    def of_levels(self, kept: dict[str, NDArray]) -> "EffectFindings":
        """With no other groups of some factors than those at these places."""
        parts = zip(self.structures, self._scores, strict=True)
        places = np.concatenate([x[kept.get(own.name, slice(None))].ravel() for own, x in parts])
        structures = [
            replace(x, groups=[x.groups[k] for k in kept[x.name]])
            if isinstance(x, Groups) and x.name in kept
            else x
            for x in self.structures
        ]
        left, right = (x.ravel() for x in np.meshgrid(places, places))
        covariance = self._precision.covariances(left, right, are_entries=False)
        matrix = sparse.csr_array(np.linalg.inv(covariance.reshape(len(places), -1)))
        names = "modes", "means", "centre", "variances", "drift"
        arrays = {name: getattr(self, name)[places] for name in names}
        precision = matrix.data, matrix.indices, matrix.indptr
        return replace(self, structures=structures, precision=precision, **arrays)

    def loadings(self, centre: NDArray, terms: list, rows: Rows) -> list[NDArray]:
        """What that noise adds by each term: by row, and by some standard normal variables."""
        places, found, first = list[NDArray](), {}, 0
        for structure, free in zip(
            self.structures, split_free(self.structures, centre), strict=True
        ):
            (index, columns), width = structure.columns_of(terms, rows), structure.shape[1]
            if columns:
                start = sum(x.shape[1] for x in places)
                places.append(first + width * np.maximum(index, 0)[:, None] + np.arange(width))
                for label, x in columns.items():
                    found[label] = start, x * (index >= 0)[:, None] @ structure.root(free)
            first += structure.size
        distinct, sets = np.unique(np.hstack(places), axis=0, return_inverse=True)
        left, right = np.broadcast_arrays(distinct[:, :, None], distinct[:, None])
        covariances = self._precision.covariances(left.ravel(), right.ravel(), are_entries=False)
        roots = triangular_root(covariances.reshape(left.shape))[sets.ravel()]
        parts = (found[term.label] for term in terms)
        return [np.einsum("rk,rkl->rl", x, roots[:, k : k + x.shape[1]]) for k, x in parts]

    def as_variables(self, coefficients: NDArray, effects: NDArray) -> dict[str, tuple]:
        """Those of a posterior with one chain, from arrays by draw."""
        parts = split_free(self.structures, coefficients), split_effects(self.structures, effects)
        return {
            name: variable
            for structure, free, values in zip(self.structures, *parts, strict=True)
            for name, variable in structure.as_variables(free, values).items()
        }

    def table(self, root: NDArray) -> pd.DataFrame:
        """Of the groups' effects, given a root of the coefficients' covariance."""
        errors = np.sqrt(self.variances + np.sum((self.drift @ root) ** 2, axis=1))
        parts = split_effects(self.structures, np.array([self.modes, errors]))
        return pd.concat(
            [
                pd.DataFrame(
                    {"factor": own.name, "effect": effect, "group": own.groups}
                    | {"estimate": values[0, :, k], "se": values[1, :, k]}
                )
                for own, values in zip(self.structures, parts, strict=True)
                if isinstance(own, Groups | Dependent)
                for k, effect in enumerate(own.effects)
            ],
            ignore_index=True,
        )
