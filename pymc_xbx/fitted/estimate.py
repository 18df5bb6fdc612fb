"""What a fit with estimates and their covariance must offer, to stand in for a posterior."""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx._compat import InferenceData, Seed
from pymc_xbx.design.terms import Loadings


def knot_weights(knots: NDArray, x: NDArray) -> NDArray:
    """By point and knot, for straight lines between the knots and level ones beyond them."""
    return np.column_stack([np.interp(x, knots, unit) for unit in np.eye(len(knots))])


class Curve(NamedTuple):
    """A path that the estimates follow as a normal score moves."""

    loadings: NDArray  # what each standard normal variable adds to that score
    scores: NDArray
    points: xr.Dataset  # a draw for each of the scores


class Spread(NamedTuple):
    """The uncertainty of estimates, as a function of independent standard normal variables."""

    centre: xr.Dataset  # the point at which to take a quantity's slopes
    roots: dict[str, NDArray]  # by element and normal variable, on the scale of the link
    curves: list[Curve]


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
        own effects stay at their means, and take no memory.
        """

    @abstractmethod
    def _steps(self, with_effects: bool) -> tuple[xr.Dataset, NDArray]:
        """The estimates, then a step along each axis of their uncertainty, then each step back.

        With those come the steps' lengths, in standard errors.
        """

    @abstractmethod
    def _spread(self) -> Spread:
        """The same uncertainty, for the delta method in a model with no groups."""

    @property
    @abstractmethod
    def _uncertainty_of_effects(self) -> Loadings | None:
        """That of the fitted groups' effects, if the parameters were known."""

    @property
    @abstractmethod
    def _has_curves(self) -> bool:
        """Then draws can pile up on a boundary, and the shortest interval is too short."""

    @property
    @abstractmethod
    def _has_wild_draws(self) -> bool:
        """Whether only the delta method gives sound intervals."""


AnyFit: TypeAlias = InferenceData | xr.Dataset | Estimate
