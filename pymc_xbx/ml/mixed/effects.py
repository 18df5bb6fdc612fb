"""What a mixed model has found of its groups: their spread, and each one's effects."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.design.population import triangular_root
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import SAMPLES, GroupSpecific
from pymc_xbx.ml.mixed.factors import FactorLaw, TermNames, effects_of, split_effects, split_entries
from pymc_xbx.ml.mixed.precision import Precision
from pymc_xbx.ml.variables import Variable

_DIFFERENCE = 1e-7


def _moments(law: FactorLaw, free: NDArray) -> tuple[NDArray, NDArray]:
    """The standard deviations and the correlations. An effect with no spread has none."""
    root = law.root(free)
    scales = np.linalg.norm(root, axis=-1)
    standard, unit = root / np.where(scales > 0, scales, 1)[..., None], np.eye(len(law.effects))
    return scales, (standard @ standard.mT).clip(-1, 1) * (1 - unit) + unit


def variables_of(laws: list[FactorLaw]) -> list[Variable]:
    """There are as many as the factors have free entries."""
    variables = []
    for law in laws:
        variables += [Variable(x.scale, x.scale, x.levels, logged=True) for x in law.terms]
        for name, places in law.matrices.items():
            pairs = itertools.combinations((law.effects[k] for k in places), 2)
            variables.append(Variable(name, name, list(map(", ".join, pairs)), is_correlation=True))
    return variables


@dataclass(frozen=True)
class GroupFindings:
    laws: list[FactorLaw]
    nodes: int
    error: float | None  # of the log-likelihood, if the rule was checked
    modes: NDArray  # of all effects
    means: NDArray
    variances: NDArray  # of each, if the parameters were known
    drift: NDArray  # the slopes of the modes, by effect and coefficient
    blocks: NDArray  # of the precision of the standard normal effects
    rest: tuple[NDArray, NDArray, NDArray] | None  # and of that, as a compressed sparse matrix

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "GroupFindings":
        laws = [
            FactorLaw(**law | {"terms": [TermNames(**term) for term in law["terms"]]})
            for law in fields["laws"]
        ]
        return replace(cls(**fields), laws=laws)

    @property
    def count(self) -> int:
        """Of the free entries."""
        return sum(len(law.entries[0]) for law in self.laws)

    @property
    def method(self) -> str:
        if self.nodes == 1:
            return "Laplace's approximation"
        whose, *others = (f"'{law.name}'" for law in self.laws)
        check = "" if self.error is None else f" (error about {max(self.error, 1e-4):.1g})"
        rest = f" of {whose}, and Laplace's approximation for the rest" if others else ""
        return f"adaptive quadrature with {self.nodes} nodes for each effect{rest}{check}"

    @property
    def is_rough(self) -> bool:
        """Whether it takes Laplace's approximation, and no finer rule has been seen to agree."""
        return self.nodes == 1 and self.error is None

    def on_links(self, coefficients: NDArray) -> NDArray:
        """With log standard deviations and Fisher's z in place of the free entries."""
        parts = [coefficients[: -self.count]]
        for law, free in zip(self.laws, split_entries(self.laws, coefficients), strict=True):
            scales, matrix = _moments(law, free)
            known = np.where(np.outer(scales, scales) > 0, matrix, np.nan)
            known = np.where(np.abs(known) > 1 - 1e-12, np.sign(known), known)
            pairs = [
                x for places in law.matrices.values() for x in itertools.combinations(places, 2)
            ]
            with np.errstate(divide="ignore"):
                parts += [np.log(scales), np.arctanh([known[pair] for pair in pairs])]
        return np.concatenate(parts)

    def slopes(self, coefficients: NDArray) -> NDArray:
        """Those of `on_links`, by result and coefficient. They are zero for one on a boundary."""
        slopes, here = np.eye(len(coefficients)), self.on_links(coefficients)
        for k in range(-self.count, 0):
            step = _DIFFERENCE * slopes[:, k]
            with np.errstate(invalid="ignore"):
                change = self.on_links(coefficients + step) - self.on_links(coefficients - step)
            slopes[-self.count :, k] = np.where(np.isfinite(here + change), change, 0)[
                -self.count :
            ] / (2 * _DIFFERENCE)
        return slopes

    @cached_property
    def _precision(self) -> Precision:
        size = len(self.modes)
        rest = self.rest and sparse.csr_array(self.rest, (size, size - self.blocks[..., 0].size))
        return Precision(self.blocks, rest)

    def noise(self, estimate: NDArray, normals: NDArray) -> NDArray:
        """Of the effects around their means, from standard normal rows."""
        return effects_of(self.laws, estimate, self._precision.noise(normals.T).T)

    def loadings(self, estimate: NDArray, terms: list[GroupSpecific], rows: Rows) -> list[NDArray]:
        """What that noise adds by each term: by row, and by some standard normal variables."""
        places, found, first = list[NDArray](), {}, 0
        size = sum(len(law.effects) for law in self.laws)
        for law, free in zip(self.laws, split_entries(self.laws, estimate), strict=True):
            own = {term.label: term for term in terms if term.factor.name == law.name}
            index = next((x.factor.index(rows) for x in own.values()), np.zeros(rows.size, int))
            width, column = len(law.effects), sum(x.shape[1] for x in places)
            places.append(first + width * np.maximum(index, 0)[:, None] + np.arange(width))
            first += width * len(law.groups)
            owners = np.array([x.label for x in law.terms for _ in x.levels or [None]])
            for label, term in own.items():
                x = term.matrix(rows) * (index >= 0)[:, None] @ law.root(free)[owners == label]
                found[label] = np.pad(x, ((0, 0), (column, size - column - width)))
        roots = triangular_root(self._precision.covariances(np.hstack(places)))
        return [np.einsum("rk,rkl->rl", found[term.label], roots) for term in terms]

    def as_variables(self, coefficients: NDArray, effects: NDArray) -> dict[str, tuple]:
        """Those of a posterior with one chain, from arrays by draw."""
        variables: dict[str, tuple] = {}
        entries, by_factor = (
            split_entries(self.laws, coefficients),
            split_effects(self.laws, effects),
        )
        for law, free, values in zip(self.laws, entries, by_factor, strict=True):
            (scales, matrix), first = _moments(law, free), 0
            for term in law.terms:
                last = first + len(term.levels or [None])
                places, first = slice(first, last) if term.levels else first, last
                variables[term.label] = (*SAMPLES, *term.dims), values[None, ..., places]
                variables[term.scale] = (*SAMPLES, *term.dims[1:]), scales[None, ..., places]
            for name, own in law.matrices.items():
                dims = *SAMPLES, f"{name}_row", f"{name}_column"
                variables[name] = dims, matrix[None, :, own][..., own]
        return variables

    def table(self, covariance: NDArray) -> pd.DataFrame:
        errors = np.sqrt(
            self.variances + np.einsum("qp,qp->q", self.drift @ covariance, self.drift)
        )
        parts = zip(
            self.laws, split_effects(self.laws, np.array([self.modes, errors])), strict=True
        )
        return pd.concat(
            [
                pd.DataFrame(
                    {"factor": law.name, "effect": effect, "group": law.groups}
                    | {"estimate": values[0, :, k], "se": values[1, :, k]}
                )
                for law, values in parts
                for k, effect in enumerate(law.effects)
            ],
            ignore_index=True,
        )
