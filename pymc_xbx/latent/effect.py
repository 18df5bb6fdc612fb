"""The one kind of effect: columns that multiply normal variables with a structure."""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.dependence import Independent, LevelLaw


class Structure(ABC):
    """The law of some effects, as a function of a few *free* numbers that have no constraint.

    The effects are a table by level and column. Each level's are ``root(free) @ u``. Each column of
    the table ``u`` follows the `level_law`, with the correlation ``rho(free)``.
    """

    # Whether it has a single level, which every row has, as for a smooth.
    is_basis: ClassVar = False
    # Whether its levels are independent, as groups are. They can then have quadrature.
    is_exchangeable: ClassVar = False
    of_precision: ClassVar[tuple[int, ...]] = ()  # the free numbers that `rho` depends on

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of levels and of columns."""

    @abstractmethod
    def start(self, spread: float) -> NDArray:
        """Free numbers at which the effects add about so much to a linear predictor."""

    @abstractmethod
    def root(self, free: NDArray) -> NDArray:
        """A root of the covariance of one level's effects. The free numbers are on a last axis."""

    @property
    def level_law(self) -> LevelLaw:
        return Independent(self.shape[0])

    def rho(self, free: NDArray) -> Any:
        return 0.0

    def precision(self, free: NDArray) -> NDArray:
        """That of ``u``: for each link of the levels, an entry for each column."""
        return np.repeat(self.level_law.entries(self.rho(free)), self.shape[1])

    def log_determinant(self, free: NDArray) -> float:
        """That of the precision."""
        return self.shape[1] * float(self.level_law.log_determinant(self.rho(free)))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def count(self) -> int:
        """Of the free numbers."""
        return len(self.start(1.0))


@dataclass(frozen=True)
class Effect:
    """It adds ``columns[i] @ effects[index[i]]`` to the linear predictors of row ``i``."""

    structure: Structure
    index: NDArray  # each row's level
    columns: NDArray  # by row
    owners: NDArray  # for each column, the place of its parameter in the law


def split_free(structures: list, coefficients: NDArray) -> list[NDArray]:
    """Each structure's free numbers, which are the last of all coefficients."""
    ends = list(itertools.accumulate(x.count for x in structures))
    free = coefficients[..., coefficients.shape[-1] - ends[-1] :]
    return [free[..., start:end] for start, end in itertools.pairwise([0, *ends])]


def split_effects(structures: list, values: NDArray) -> list[NDArray]:
    """Along the last axis: each structure's, by level and column."""
    parts = np.split(values, np.cumsum([x.size for x in structures])[:-1], axis=-1)
    return [x.reshape(*x.shape[:-1], *own.shape) for x, own in zip(parts, structures, strict=True)]


def effects_of(structures: list, coefficients: NDArray, scores: NDArray) -> NDArray:
    """From the tables ``u``, along a last axis."""
    parts = split_free(structures, coefficients), split_effects(structures, scores)
    flat = [
        (u @ structure.root(free).T).reshape(*scores.shape[:-1], structure.size)
        for structure, free, u in zip(structures, *parts, strict=True)
    ]
    return np.concatenate(flat, axis=-1)
