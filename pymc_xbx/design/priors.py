"""Priors as plain data."""

import itertools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.population import as_triangular


@dataclass(frozen=True, eq=False)
class Prior:
    name: str
    arguments: Mapping[str, object]  # among which another prior is a hyperprior
    # What makes the PyMC variable, from its name and the arguments. Defaults may leave it out.
    maker: Callable | None = None
    is_noncentred: bool = False  # only a normal prior of group effects can be
    aliases: Mapping[str, str] = field(default_factory=dict)  # for the names of hyperpriors

    @property
    def hyperpriors(self) -> dict[str, "Prior"]:
        return {key: x for key, x in self.arguments.items() if isinstance(x, Prior)}

    def hyperprior_name(self, label: str, key: str) -> str:
        return f"{label}_{self.aliases.get(key, key)}"


@dataclass(frozen=True, eq=False)
class SmoothPrior:
    """That of a Gaussian process, or of a spline, which has no length."""

    sigma: Prior | float
    ell: Prior | float | None = None


@dataclass(frozen=True, eq=False)
class JointPrior:
    """A normal prior of several coefficients, which are ``mean + root @ offsets``.

    The offsets are standard normal, and are what is sampled.
    """

    widths: dict[str, int]  # the number of coefficients of each term, by the term's name
    mean: NDArray
    root: NDArray  # with a row for each coefficient

    @property
    def places(self) -> dict[str, NDArray]:
        ends = zip(self.widths.items(), itertools.accumulate(self.widths.values()), strict=True)
        return {name: np.arange(end - width, end) for (name, width), end in ends}

    def among(self, names: Collection[str]) -> "JointPrior | None":
        """The prior of those of these terms whose coefficients are not independent of the rest."""
        places = {name: x for name, x in self.places.items() if name in names}
        is_used = self.root != 0
        is_shared = is_used[np.concatenate([np.empty(0, int), *places.values()])].sum(axis=0) > 1
        places = {name: x for name, x in places.items() if is_used[x][:, is_shared].any()}
        if not places:
            return None
        kept = np.concatenate([*places.values()])
        widths = {name: len(x) for name, x in places.items()}
        return JointPrior(widths, self.mean[kept], as_triangular(self.root[kept]))


class Centre(NamedTuple):
    """The priors of an intercept's spread and correlations apply at these values of a slope."""

    intercept: str  # its label
    means: NDArray


@dataclass(frozen=True)
class Priors:
    """Those of a whole model, by the label of each term or constant."""

    plain: dict[str, Prior]
    smooths: dict[str, SmoothPrior]
    potentials: tuple[tuple[tuple[str, ...], Callable], ...]  # each with the variables it takes
    concentrations: dict[str, float] = field(default_factory=dict)  # of each LKJ prior
    # By parameter. `plain` then has the prior of the offsets of these terms.
    joints: dict[str, JointPrior] = field(default_factory=dict)
    # By the label of a slope that is correlated with a group's intercept.
    centres: dict[str, Centre] = field(default_factory=dict)
