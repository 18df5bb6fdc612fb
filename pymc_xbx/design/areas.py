"""The areas of a map, whose effects are a conditional autoregression."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.design.dependence import Dependence, GroupTerm
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.population import uniforms
from pymc_xbx.design.rows import Rows


@dataclass(frozen=True, eq=False)
class Areas(Dependence):
    """Leroux's precision: ``rho`` times the Laplacian of the map, plus ``1 - rho`` times one."""

    step: ClassVar = 1.0
    is_signed: ClassVar = False
    size: int
    pairs: tuple[NDArray, NDArray]

    @property
    def marks(self) -> NDArray:
        sums = np.bincount(
            np.r_[self.pairs[0], self.pairs[1]], np.r_[self.pairs[1], self.pairs[0]], self.size
        )
        return 2 + np.sin(sums)

    def precision(self, rho: Any) -> tuple[Any, Any]:
        counts = np.bincount(np.concatenate(self.pairs), minlength=self.size)
        return rho * counts + 1 - rho, -rho * np.ones(len(self.pairs[0]))

    def precision_of_waves(self, rho: Any, roughness: NDArray) -> Any:
        return rho * roughness + 1 - rho

    @cached_property
    def _spectrum(self) -> tuple[NDArray, NDArray]:
        """Values and weights that stand in for the Laplacian's eigenvalues, which would be dear.

        The weights give the exact log-determinant at many values of ``rho``, to about 1e-8 of it.
        """
        most = 2 * self.precision(1.0)[0].max()
        values = np.r_[0, np.geomspace(min(0.1 / self.size, 1e-3), most + 1, 30)]
        rhos = special.expit(np.linspace(-7, 14, 43))
        exact = [self.log_determinant(rho) for rho in rhos]
        terms = np.log(rhos[:, None] * values + 1 - rhos[:, None])
        equations = np.vstack([terms, np.ones(len(values))])
        return values, np.linalg.lstsq(equations, np.r_[exact, self.size], rcond=1e-11)[0]

    def log_determinant(self, rho: Any, module: Any = np) -> Any:
        if module is np:
            return -2 * self.factorised(rho).log_sizes.sum()
        values, weights = self._spectrum
        return (weights * module.log(rho * values + 1 - rho)).sum()

    def mean_variance(self, rho: NDArray) -> NDArray:
        values, weights = self._spectrum
        return (1 / (rho[..., None] * values + 1 - rho[..., None])) @ weights / self.size

    def random(self, term: GroupTerm, draws: Draws, rows: Rows) -> NDArray:
        """A whole new map, or else areas at random."""
        if term.factor.name not in rows.renewed or draws.strata:
            return super().random(term, draws, rows)
        population = draws.populations[term.label]
        assert draws.keys is not None and population.rho is not None
        normals = special.ndtri(uniforms(draws.keys, np.arange(self.size), term.label, 1))
        pairs = zip(population.rho, normals, strict=True)
        maps = np.array([self.factorised(rho).noise(z) for (rho,), z in pairs])
        sigma = population.scale / np.sqrt(self.mean_variance(population.rho))
        return sigma[..., None] * maps[:, -1 - rows.values[term.factor.parts[0]]]
