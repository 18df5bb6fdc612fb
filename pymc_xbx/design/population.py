"""The population that a term's group effects come from, and the effects of new groups."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.formula.expressions import key_of
from pymc_xbx.stats import shapes


@dataclass(frozen=True, eq=False)
class GroupPrior:
    """A term's prior, as the model states it."""

    name: str
    fixed: dict[str, list]  # by argument
    variables: dict[str, str]  # by argument, the name of its hyperprior in a fit
    obstacle: str | None = None  # why a new group would not follow it
    is_custom: bool = False  # whether it is, or takes, a function of the user's

    @property
    def has_mean(self) -> bool:
        location = shapes.SHAPES.get(self.name, shapes.SHAPES["Normal"]).location
        return location in self.variables or bool(np.any(self.fixed.get(location, 0)))


@dataclass(frozen=True)
class Population:
    """The law of one term's effects. Arrays are by draw and column.

    Correlated effects are made of the normal scores of all the terms of their factor. ``sources``
    has those terms' labels and widths, and ``mixing`` this term's rows of the Cholesky factor.
    """

    shape: str
    location: NDArray
    scale: NDArray
    degrees: NDArray
    mixing: NDArray | None = None
    sources: tuple[tuple[str, int], ...] = ()
    rho: NDArray | None = (
        None  # of neighbouring levels. The scale is then that of a level at random
    )

    def take(self, index: slice | NDArray) -> "Population":
        arrays = self.location[index], self.scale[index], self.degrees[index]
        mixing, rho = (None if x is None else x[index] for x in (self.mixing, self.rho))
        return Population(self.shape, *arrays, mixing, self.sources, rho)

    def at(self, z: NDArray) -> NDArray:
        """The effects that have these normal scores, both by draw, group and column."""
        if self.mixing is None:
            standard = shapes.value(self.shape, z, self.degrees[:, None])
        else:
            standard = z @ self.mixing.mT
        return self.location[:, None] + self.scale[:, None] * standard

    def quantiles(self, p: NDArray) -> NDArray:
        return self.at(special.ndtri(p))

    def scores(self, effects: NDArray) -> NDArray:
        """Of one group, by draw and column. Those of correlated effects are correlated too."""
        with np.errstate(all="ignore"):
            standard = np.nan_to_num((effects - self.location) / self.scale, posinf=0, neginf=0)
        return shapes.score(self.shape, standard, self.degrees)


def as_triangular(root: NDArray) -> NDArray:
    """The Cholesky factor of ``root @ root.T``, without the digits that this product would lose."""
    triangle = np.asarray(np.linalg.qr(root.mT, mode="r")).mT
    return triangle * np.where(np.diagonal(triangle, 0, -2, -1) < 0, -1, 1)[..., None, :]


def triangular_root(matrices: NDArray) -> NDArray:
    """Cholesky factors, also where a correlation is 1, or is rounded to just beyond it."""
    sizes, axes = np.linalg.eigh(matrices)
    return as_triangular(axes * np.sqrt(np.maximum(sizes, 1e-14))[..., None, :])


def obstacle(prior: GroupPrior, width: int) -> str | None:
    """Why `population_of` cannot follow the prior of a term with so many columns."""
    if prior.obstacle:
        return prior.obstacle
    if prior.name not in shapes.SHAPES:
        return f"their prior is {prior.name}, which is none of {list(shapes.SHAPES)}"
    shape = shapes.SHAPES[prior.name]
    others = {"Normal": ["tau", "rho"], "StudentT": ["lam", "nu"]}.get(prior.name, [])
    known = [shape.location, shape.scale, *others, "initval"]
    if unknown := [name for name in (*prior.fixed, *prior.variables) if name not in known]:
        return f"their prior has the argument(s) {unknown}"
    if any(np.shape(x) not in ((), (1,), (width,)) for x in prior.fixed.values()):
        return "their prior differs between the groups"
    return None


def population_of(name: str, arguments: dict[str, NDArray], size: tuple[int, int]) -> Population:
    shape, precision = shapes.SHAPES[name], arguments.get("tau", arguments.get("lam", 1.0))
    parts = (
        arguments.get(shape.location, 0.0),
        arguments.get(shape.scale, precision**-0.5),
        arguments.get("nu", 0.0),
    )
    location, scale, degrees = (np.broadcast_to(x, size) for x in parts)
    return Population(name, location, scale, degrees)


def combined(first: NDArray, second: NDArray | int) -> NDArray:
    """A key for each pair of keys, by the output function of SplitMix64 (Steele et al., 2014)."""
    x = first.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    x = x + np.asarray(second).astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def uniforms(draws: NDArray, groups: NDArray, term: str, columns: int) -> NDArray:
    """Independent numbers by draw, group and column, which depend on nothing but their keys.

    So a new group has the same effect in every block of rows and of draws, with nothing stored.
    """
    own = combined(combined(groups, key_of(term))[:, None], np.arange(columns))
    return ((combined(draws[:, None, None], own) >> np.uint64(12)) + 0.5) / 2.0**52
