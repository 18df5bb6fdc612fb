"""A grouping factor's effects as a linear map of standard normal variables.

Each group's effects are ``basis @ triangle @ u``. The search moves the entries of the triangle with
no constraint. The likelihood is even in its diagonal, so a variance of zero is an ordinary peak.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.groupings import Grouping, correlations_of
from pymc_xbx.design.model import Design


@dataclass(frozen=True)
class TermNames:
    name: str
    label: str
    scale: str  # the name of its standard deviation
    dims: list[str]
    levels: list | None


@dataclass(frozen=True)
class FactorLaw:
    """What a result keeps of a factor."""

    name: str
    groups: list[str]
    terms: list[TermNames]
    effects: list[str]
    matrices: dict[str, list[int]]  # each correlation matrix, with the places of its effects
    basis: NDArray  # in which the columns have a size of 1, and are orthogonal if correlated

    @property
    def entries(self) -> tuple[NDArray, ...]:
        """The free ones of the triangle."""
        return np.nonzero(np.tril(self.joined))

    @property
    def joined(self) -> NDArray:
        """Whether each pair of effects may have a covariance."""
        joined = np.eye(len(self.effects), dtype=bool)
        for places in self.matrices.values():
            joined[np.ix_(places, places)] = True
        return joined

    def root(self, free: NDArray) -> NDArray:
        """Of the effects' covariance, for free entries along a last axis."""
        triangle = np.zeros((*free.shape[:-1], *self.basis.shape))
        rows, columns = self.entries
        triangle[..., rows, columns] = free
        return self.basis @ triangle


@dataclass(frozen=True)
class FactorRows:
    law: FactorLaw
    index: NDArray  # each row's group
    columns: NDArray  # by row and effect
    owners: NDArray  # the place of each effect's parameter in the law


def _check_normal(grouping: Grouping) -> None:
    for term in grouping.terms:
        prior = term.prior
        if (
            prior.obstacle
            or prior.name != "Normal"
            or prior.has_mean
            or [*prior.variables] != ["sigma"]
        ):
            raise ValueError(
                f"fit_ml takes group effects as normal around zero, but '{term.name}' has another "
                "prior. Leave that prior out, or use model.fit()."
            )


def _basis(law: FactorLaw, columns: NDArray, owners: NDArray, units: list[float]) -> NDArray:
    basis = np.zeros((len(owners), len(owners)))
    for is_member in np.unique(law.joined & (owners == owners[:, None]), axis=0):
        places = np.flatnonzero(is_member)
        x = columns[:, places] / np.sqrt(len(columns))
        sizes, triangle = np.linalg.norm(x, axis=0), np.linalg.qr(x, mode="r")
        if len(triangle) < len(sizes) or np.any(np.abs(np.diag(triangle)) <= 1e-10 * sizes):
            raise ValueError(
                f"One of the effects {law.effects} has a column of zeros, or is a combination "
                "of the others, so its variance has no unique estimate. Drop a term."
            )
        basis[np.ix_(places, places)] = units[owners[places[0]]] * np.linalg.inv(triangle)
    return basis


def factors_of(design: Design, keep: NDArray, units: list[float]) -> list[FactorRows]:
    """Given the rows that count, and an ordinary size of each linear predictor."""
    places = {
        term.name: k
        for k, parameter in enumerate(design.parameters.values())
        for term in getattr(parameter, "groups", ())
    }
    factors = []
    for grouping in design.groupings:
        _check_normal(grouping)
        terms, index = grouping.terms, grouping.factor.index(design.rows)[keep]
        if np.ptp(index) == 0:
            raise ValueError(
                f"'{grouping.factor.name}' has one group only, so it has no variance. Drop it."
            )
        columns = np.hstack([term.matrix(design.rows) for term in terms])[keep]
        owners = np.array([places[term.name] for term in terms for _ in term.axes[1].labels])
        names = [
            TermNames(
                term.name,
                term.label,
                term.prior.variables["sigma"],
                [axis.name for axis in term.axes if axis.name],
                list(term.axes[1].labels) if term.axes[1].name else None,
            )
            for term in terms
        ]
        joined = correlations_of(grouping, design.family.correlated)
        law = FactorLaw(
            grouping.factor.name,
            [str(label) for label in terms[0].axes[0].labels],
            names,
            grouping.effects,
            {x.label: grouping.places(x.term_labels) for x in joined},
            np.empty(0),
        )
        law = replace(law, basis=_basis(law, columns, owners, units))
        factors.append(FactorRows(law, index, columns, owners))
    # The first gets the quadrature, which small groups need most.
    return sorted(factors, key=lambda factor: -len(factor.law.groups) * len(factor.owners))


def split_entries(laws: list[FactorLaw], coefficients: NDArray) -> list[NDArray]:
    """Each factor's free entries, which are the last of all coefficients."""
    ends = np.cumsum([len(law.entries[0]) for law in laws])
    return np.split(coefficients[..., -ends[-1] :], ends[:-1], axis=-1)


def split_effects(laws: list[FactorLaw], values: NDArray) -> list[NDArray]:
    """Along the last axis: each factor's, by group and effect."""
    shapes = [(len(law.groups), len(law.effects)) for law in laws]
    parts = np.split(values, np.cumsum([g * k for g, k in shapes])[:-1], axis=-1)
    return [x.reshape(*x.shape[:-1], *shape) for x, shape in zip(parts, shapes, strict=True)]


def effects_of(laws: list[FactorLaw], coefficients: NDArray, scores: NDArray) -> NDArray:
    """From the standard normal variables, along a last axis."""
    parts = zip(laws, split_entries(laws, coefficients), split_effects(laws, scores), strict=True)
    flat = [(u @ law.root(free).T).reshape(*scores.shape[:-1], -1) for law, free, u in parts]
    return np.concatenate(flat, axis=-1)
