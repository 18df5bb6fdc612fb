"""What a fit with estimates and their covariance must offer, to stand in for a posterior."""

from abc import ABC, abstractmethod
from typing import TypeAlias

import xarray as xr
from numpy.typing import NDArray

from pymc_xbx._compat import Fit, Seed


class Estimate(ABC):
    @abstractmethod
    def _posterior(self, draws: int = 0, random_seed: Seed = None) -> xr.Dataset:
        """The estimates in the form of a posterior, or draws from their normal approximation."""

    @abstractmethod
    def _spread(self) -> dict[str, NDArray]:
        """Each variable's rows of a square root of the covariance, on the scale of its link."""


AnyFit: TypeAlias = Fit | xr.Dataset | Estimate
