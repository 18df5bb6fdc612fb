"""How the effects at a factor's levels go together, and so what a new level's are.

The sampler, `fit_ml`, the answers, the held-out scores and `simulate` all ask these classes.
"""

import functools
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.draws import Draws
from pymc_xbx.design.factors import Factor
from pymc_xbx.design.population import uniforms
from pymc_xbx.design.roots import Root, Sparsity
from pymc_xbx.design.rows import Rows


class GroupTerm(Protocol):
    @property
    def label(self) -> str: ...
    @property
    def factor(self) -> Factor: ...


class NewLevels:
    """The law of a term's effects at levels that were not fitted. Here they are independent.

    Effects are by draw, row and column.
    """

    def members(self, factor: Factor, rows: Rows) -> tuple[NDArray, NDArray | None]:
        """A key for each row. Rows with one key have one effect, or else one for each *place*."""
        return factor.keys(rows), None

    def law(
        self, term: GroupTerm, draws: Draws, rows: Rows, sets: NDArray, ranks: Any
    ) -> tuple[NDArray, NDArray | None]:
        """The means, and with places, a root of each set's covariance over the squared scale.

        Each row has its set, and the rank of its place in that. It gets its own row of the root.
        """
        return draws.populations[term.label].location[:, None], None

    def random(self, term: GroupTerm, draws: Draws, rows: Rows) -> NDArray:
        """For rows that all have new levels. With no known population, fitted groups stand in."""
        assert draws.keys is not None
        population = draws.populations.get(term.label)
        fitted = draws.values[term.label]
        sources = (population and population.sources) or ((term.label, fitted.shape[-1]),)
        keys, places = np.unique(term.factor.keys(rows), return_inverse=True)
        if draws.strata:
            parts = [draws.strata[label][:, None] for label, _ in sources]
        else:
            parts = [uniforms(draws.keys, keys, *source) for source in sources]
        chances = np.concatenate(parts, axis=-1)
        if population is not None:
            effects = population.quantiles(chances)
        else:
            chosen = (chances[..., :1] * term.factor.size).astype(int)
            effects = np.take_along_axis(fitted, chosen, axis=1)
        return effects if effects.shape[1] == 1 else effects[:, places]


class Dependence(NewLevels, ABC):
    """Levels whose effects depend on their neighbours, with the scale 1 and a correlation ``rho``.

    That may be an array or a graph, so a method may take the ``module`` that suits it: NumPy or
    PyTensor's. A new kind defines all that is here, and whatever differs in `NewLevels`.
    """

    if TYPE_CHECKING:

        @property
        def size(self) -> int: ...
        @property
        def pairs(self) -> tuple[NDArray, NDArray]: ...  # of neighbours
        @property
        def step(self) -> float: ...  # the distance over which rho is the correlation
        @property
        def is_signed(self) -> bool: ...  # whether rho may be negative

    @property
    @abstractmethod
    def marks(self) -> NDArray:
        """A number for each level, which tells this structure from others."""

    @abstractmethod
    def precision(self, rho: Any) -> tuple[Any, Any]:
        """On the diagonal, and at the pairs."""

    @abstractmethod
    def log_determinant(self, rho: Any, module: Any = np) -> Any: ...

    @abstractmethod
    def precision_of_waves(self, rho: Any, roughness: NDArray) -> Any:
        """Roughly that of the Laplacian's eigenvectors, given its eigenvalues."""

    @abstractmethod
    def mean_variance(self, rho: NDArray) -> NDArray: ...


def links_of(dependence: Dependence) -> tuple[NDArray, NDArray]:
    """The places of a precision's entries: the diagonal, the pairs, and their mirror images."""
    (first, second), own = dependence.pairs, np.arange(dependence.size)
    return np.r_[own, first, second], np.r_[own, second, first]


def entries_of(dependence: Dependence, rho: float) -> NDArray:
    diagonal, at_pairs = dependence.precision(rho)
    return np.r_[diagonal, at_pairs, at_pairs]


@functools.lru_cache(4)
def _sparsity(dependence: Dependence) -> Sparsity:
    return Sparsity(dependence.size, *links_of(dependence))


def factorised(dependence: Dependence, rho: float) -> Root:
    sparsity = _sparsity(dependence)
    return sparsity.factorised(np.bincount(sparsity.slots, entries_of(dependence, rho)))
