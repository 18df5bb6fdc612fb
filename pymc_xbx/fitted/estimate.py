"""What a fit with estimates and their errors must offer, to stand in for a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import xarray as xr
from numpy.typing import NDArray

from pymc_xbx._compat import InferenceData, Seed
from pymc_xbx.design.draws import Loadings
from pymc_xbx.design.roots import Root
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.inference.inference import Inference


class Curve(NamedTuple):
    """A path that the estimates follow as a normal score moves."""

    loadings: NDArray  # what each standard normal variable adds to that score
    scores: NDArray
    marks: slice  # the places of its points, one for each of the scores


class OwnEffects(NamedTuple):
    """The uncertainty of the groups' own effects, if all parameters and curves were known.

    Each group has a standard variable for each of its columns of effects.
    """

    marks: xr.Dataset  # the centre, a step in each column for all groups at once, and those back
    step: float
    places: Callable[[list[GroupSpecific], Rows], NDArray]  # of those, by column and row, or -1
    root: Root  # of their covariance


class Spread(NamedTuple):
    """The uncertainty of estimates, as a function of independent standard normal variables."""

    # The estimate twice, the centre of the inference, the points of the curves, and any steps.
    marks: xr.Dataset
    curves: list[Curve]
    # With effects: the length of a step along each variable. The steps forward precede those back.
    steps: NDArray | None
    anchor: xr.Dataset  # without: the point at which to take a quantity's slopes
    roots: dict[str, NDArray]  # and each variable's, by element and normal variable, on its link
    own: OwnEffects | None = None


class Estimate(ABC):
    @abstractmethod
    def _posterior(
        self,
        draws: int = 0,
        random_seed: Seed = None,
        is_led: bool = False,
        with_effects: bool = True,
    ) -> xr.Dataset:
        """The estimates in the form of a posterior, or draws of their uncertainty.

        If ``is_led``, the estimates come before the draws. Unless ``with_effects``, the groups'
        own effects get no noise.
        """

    @abstractmethod
    def _spread(self, with_effects: bool, follows_spreads: bool = False) -> Spread:
        """The same uncertainty for the delta method, if need be with profiles of the spreads."""

    @abstractmethod
    def _of_levels(self, kept: dict[str, NDArray]) -> "Estimate":
        """The same with no other groups of some factors than those at these places."""

    @property
    @abstractmethod
    def _inference(self) -> Inference: ...

    @property
    @abstractmethod
    def _uncertainty_of_effects(self) -> Loadings | None:
        """That of the fitted groups' effects, if the parameters were known."""

    @property
    @abstractmethod
    def _has_spread(self) -> bool:
        """It has none if some estimates run off."""

    @property
    @abstractmethod
    def _has_wild_draws(self) -> bool:
        """Whether only the delta method gives sound intervals."""


AnyFit: TypeAlias = InferenceData | xr.Dataset | Estimate
