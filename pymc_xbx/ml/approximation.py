"""The uncertainty of maximum likelihood estimates.

It is normal on the scale of the links. For a parameter near zero that fails: the logarithm has a
huge standard error, and its draws reach values that the data rule out. Such a parameter follows its
profile likelihood instead, and takes the others along that curve (Bates and Watts, 1988).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.fitted.estimate import knot_weights

_NEXT_TO_ZERO = 1e-15


@dataclass(frozen=True, eq=False)
class Profile:
    """The maxima with one coefficient, a logarithm, held at each of some values."""

    place: int
    scores: NDArray  # signed roots of the deviance, which are about standard normal; increasing
    points: NDArray  # the coefficients at each
    spreads: NDArray  # and their standard errors there, over those at the estimate
    # What a score of 1 adds to the coefficients by the normal law. It is zero on the boundary.
    direction: NDArray


@dataclass(frozen=True)
class Approximation:
    coefficients: NDArray
    covariance: NDArray
    profiles: tuple[Profile, ...] = ()  # each with the parameters of the earlier ones held
    inflation: float = 1.0  # of robust standard errors, for a parameter that has none

    def _correlation(self) -> tuple[NDArray, NDArray]:
        """The coefficients' correlations and scales."""
        scale = np.sqrt(np.where(np.diag(self.covariance) > 0, np.diag(self.covariance), 1.0))
        return self.covariance / np.outer(scale, scale), scale

    def _split(self, deviations: NDArray, normals: NDArray) -> tuple[NDArray, NDArray]:
        """Into what stays normal, and each profile's score. One on the boundary takes a normal."""
        scores = self.inflation * normals
        for k, profile in enumerate(self.profiles):
            if profile.direction[profile.place]:
                scores[:, k] = deviations[:, profile.place] / profile.direction[profile.place]
                deviations = deviations - np.outer(scores[:, k], profile.direction)
        return deviations, scores

    def roots(self) -> tuple[NDArray, NDArray]:
        """What each of some independent standard normal variables adds to those two."""
        (correlation, scale), count = self._correlation(), len(self.profiles)
        sizes, axes = np.linalg.eigh(correlation)
        root = (scale * np.diag(correlation))[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
        deviations = np.vstack([root.T, np.zeros((count, len(root)))])
        return self._split(deviations, np.eye(len(deviations), count, -len(root)))

    def _points(self, rest: NDArray, scores: NDArray) -> NDArray:
        """Each profile adds its shift, and scales all that follows it.

        The profiles' own parameters add up on their own scale, and the others on their links'.
        """
        small = [profile.place for profile in self.profiles]

        def additive(points: NDArray) -> NDArray:
            points = points.copy()
            points[..., small] = np.exp(points[..., small])
            return points

        centre = additive(self.coefficients)
        for profile, drawn in zip(self.profiles[::-1], scores.T[::-1], strict=True):
            weights = knot_weights(profile.scores, drawn)
            rest = rest * (weights @ profile.spreads) + weights @ (
                additive(profile.points) - centre
            )
        points = centre + rest
        points[:, small] = np.log(np.maximum(points[:, small], _NEXT_TO_ZERO))
        return points

    def draws(self, count: int, rng: np.random.Generator) -> NDArray:
        correlation, scale = self._correlation()
        deviations = scale * rng.multivariate_normal(0 * scale, correlation, count)
        return self._points(*self._split(deviations, rng.normal(size=(count, len(self.profiles)))))

    def profile_ends(self, profile: Profile, scores: NDArray) -> NDArray:
        """Its coefficient at these standard normal scores, infinite beyond the profile's reach."""
        spread = np.linalg.norm(self.roots()[1][:, self.profiles.index(profile)])
        values = np.exp(profile.points[:, profile.place])
        with np.errstate(divide="ignore"):
            return np.log(np.interp(spread * scores, profile.scores, values, 0.0, np.inf))

    def centre(self) -> NDArray:
        """A point among the draws that is off the boundary, as the estimate may not be."""
        return self._points(
            np.zeros((1, len(self.coefficients))), np.full((1, len(self.profiles)), 0.5)
        )[0]
