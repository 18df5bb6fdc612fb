"""How the effects at a factor's levels go together, and so what a new level's are.

The sampler, `fit_ml`, the answers, the held-out scores and `simulate` all ask these classes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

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


class LevelLaw:
    """The law of a term's effects over its levels: a sparse precision, and the law of new levels.

    The precision has the scale 1 and a correlation ``rho``. That may be an array or a graph, so a
    method may take the ``module`` that suits it: NumPy or PyTensor's. The methods here are those of
    independent levels. Effects are by draw, row and column.
    """

    if TYPE_CHECKING:

        @property
        def size(self) -> int: ...
        @property
        def pairs(self) -> tuple[NDArray, NDArray]: ...  # of neighbours

    def precision(self, rho: Any) -> tuple[Any, Any]:
        """On the diagonal, and at the pairs."""
        return np.ones(self.size), np.empty(0)

    def log_determinant(self, rho: Any, module: Any = np) -> Any:
        return 0.0

    @cached_property
    def links(self) -> tuple[NDArray, NDArray]:
        """The places of the entries: the diagonal, the pairs, and their mirror images."""
        (first, second), own = self.pairs, np.arange(self.size)
        return np.concatenate([own, first, second]), np.concatenate([own, second, first])

    def entries(self, rho: float) -> NDArray:
        diagonal, at_pairs = self.precision(rho)
        return np.concatenate([diagonal, at_pairs, at_pairs])

    def factorised(self, rho: float) -> Root:
        sparsity = _sparsity(self)
        return sparsity.factorised(np.bincount(sparsity.slots, self.entries(rho)))

    def members(self, factor: Factor, rows: Rows) -> tuple[NDArray, NDArray | None]:
        """For new levels, a key for each row. A key has one effect, or one for each *place*."""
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


@lru_cache(4)  # and not a property, which would be pickled with the model
def _sparsity(law: LevelLaw) -> Sparsity:
    return Sparsity(law.size, *law.links)


@dataclass(frozen=True, eq=False)
class Independent(LevelLaw):
    """Groups: the diagonal case."""

    size: int
    pairs: ClassVar = np.empty(0, int), np.empty(0, int)


class Dependence(LevelLaw, ABC):
    """Levels whose effects depend on their neighbours.

    A new kind defines all that is here, and whatever differs in `LevelLaw`.
    """

    if TYPE_CHECKING:

        @property
        def step(self) -> float: ...  # the distance over which rho is the correlation
        @property
        def is_signed(self) -> bool: ...  # whether rho may be negative

    @property
    @abstractmethod
    def marks(self) -> NDArray:
        """A number for each level, which tells this structure from others."""

    @abstractmethod
    def precision(self, rho: Any) -> tuple[Any, Any]: ...

    @abstractmethod
    def log_determinant(self, rho: Any, module: Any = np) -> Any: ...

    @abstractmethod
    def precision_of_waves(self, rho: Any, roughness: NDArray) -> Any:
        """Roughly that of the Laplacian's eigenvectors, given its eigenvalues."""

    @abstractmethod
    def mean_variance(self, rho: NDArray) -> NDArray: ...
