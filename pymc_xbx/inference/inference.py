"""The uncertainty of maximum likelihood estimates, from which every interval and test comes.

It follows a t law on the scale of the links. For a parameter near zero that fails: the logarithm
has a huge standard error, and its draws reach values that the data rule out. Such a parameter
follows its profile likelihood instead, and takes the others along (Bates and Watts, 1988).
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from pymc_xbx.inference.freedom import Freedom
from pymc_xbx.inference.laws import HypothesisTest, f_test

_NEXT_TO_ZERO = 1e-15
_FEWEST_DEGREES = 3  # of the law of the draws


def knot_weights(knots: NDArray, x: NDArray) -> NDArray:
    """By point and knot, for straight lines between the knots and level ones beyond them."""
    return np.column_stack([np.interp(x, knots, unit) for unit in np.eye(len(knots))])


@dataclass(frozen=True, eq=False)
class Profile:
    """The maxima with one parameter held at each of some values."""

    scores: NDArray  # signed roots of the deviance, which are about standard normal; increasing
    values: NDArray  # at each, the parameter on a scale on which its limit is zero
    points: NDArray  # the coefficients at each
    spreads: NDArray  # and their standard errors there, over those at the estimate
    # What a score of 1 adds to the coefficients by the normal law. It is zero on the boundary.
    direction: NDArray
    gradient: NDArray  # of the parameter, in the coefficients


@dataclass(frozen=True)
class Inference:
    """The estimates err by ``root`` times independent standard normal variables.

    The errors are measured at the ``centre``, which in a small sample is the maximum of the
    restricted likelihood. An estimate's distance from there counts as a further error of its own.
    """

    estimate: NDArray
    centre: NDArray
    root: NDArray
    freedom: Freedom = Freedom()  # noqa: RUF009 (it is frozen)
    is_normal: bool = False  # whether the likelihood is that of a linear model
    # The move that doubles the scatter's variance, as that is skewed to the right.
    widening: NDArray | None = None
    # The slopes of the logarithm of a factor that all the mean's slopes share. Its error cannot
    # take one of them off zero.
    scaling: NDArray | None = None
    inflation: float = 1.0  # of robust standard errors, for a parameter that has none
    # By the place of each parameter that needs a profile, its kind: "vanishing", "spread",
    # "cutpoint" or "width". Each is traced when it is first asked for.
    profiled: dict[int, str] = field(default_factory=dict)
    profile: Callable[[int], Profile] = dict[int, Profile]().__getitem__

    def stored(self) -> dict[str, Any]:
        own = vars(self) | {"freedom": asdict(self.freedom)}
        return own | {"profile": {place: asdict(self.profile(place)) for place in self.profiled}}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Inference":
        profiles = {place: Profile(**own) for place, own in state["profile"].items()}
        own = {"freedom": Freedom(**state["freedom"]), "profile": profiles.__getitem__}
        return cls(**state | own)  # type: ignore[arg-type]

    def places(self, kind: str) -> list[int]:
        return [place for place, own in self.profiled.items() if own == kind]

    def test(self, gaps: NDArray, slopes: NDArray, is_of_mean: bool) -> HypothesisTest:
        """That some quantities are zero, given their values at the centre and their slopes."""
        df, slopes = self.freedom.joint(slopes), slopes.copy()
        if is_of_mean and self.scaling is not None:
            slopes[:, : len(self.scaling)] -= np.outer(gaps, self.scaling)
        sizes = np.linalg.norm(slopes, axis=1)
        triangle = np.asarray(np.linalg.qr((slopes / sizes[:, None]).T, mode="r"))
        square, count = float(np.sum(np.linalg.solve(triangle.T, gaps / sizes) ** 2)), len(gaps)
        if self.freedom.is_sandwich:
            square, df = square * max(df - count + 1, 1) / df, max(df - count + 1, 1)
        return f_test(square, count, df)

    def split(self, deviations: NDArray, normals: NDArray, places: list[int]) -> list[NDArray]:
        """Into what stays normal, and these profiles' scores. One on a boundary takes a normal."""
        scores = self.inflation * normals
        for k, profile in enumerate(map(self.profile, places)):
            if unit := profile.direction @ profile.gradient:
                scores[:, k] = deviations @ profile.gradient / unit
                deviations = deviations - np.outer(scores[:, k], profile.direction)
        return [deviations, scores]

    def roots(self, places: list[int]) -> list[NDArray]:
        """What each of some independent standard normal variables adds to those two."""
        deviations = np.vstack([self.root.T, np.zeros((len(places), len(self.root)))])
        normals = np.eye(len(deviations), len(places), -self.root.shape[1])
        return self.split(deviations, normals, places)

    def points(self, rest: NDArray, scores: NDArray, places: list[int]) -> NDArray:
        """Each vanishing parameter's profile adds its shift, and scales all that follows it.

        Those parameters add up on their own scale, and the others on their links'.
        """

        def additive(points: NDArray) -> NDArray:
            points = points.copy()
            points[..., places] = np.exp(points[..., places])
            return points

        centre = additive(self.centre)
        for profile, drawn in zip(map(self.profile, places[::-1]), scores.T[::-1], strict=True):
            weights = knot_weights(profile.scores, drawn)
            shifts = weights @ (additive(profile.points) - centre)
            rest = rest * (weights @ profile.spreads) + shifts
        points = centre + rest
        points[:, places] = np.log(np.maximum(points[:, places], _NEXT_TO_ZERO))
        return points

    def draws(self, count: int, rng: np.random.Generator, places: list[int]) -> NDArray:
        """They are spread evenly, so that a mean over them owes little to the seed."""
        size = self.root.shape[1]
        df = max(float(np.median(self.freedom(self.root))), _FEWEST_DEGREES)
        even = stats.qmc.Sobol(size + len(places) + 1, seed=rng)
        chances = even.random_base2(int(np.ceil(np.log2(count))))[:count] + 2.0**-31
        normals, extra = np.split(special.ndtri(chances[:, 1:]), [size], axis=1)
        deviations = normals @ self.root.T
        if np.isfinite(df):
            deviations *= np.sqrt(df / special.chdtri(df, chances[:, :1]))
        if self.widening is not None:
            deviations += self.widening / (self.freedom.most * np.log(2))
        rest, scores = self.split(deviations, extra, places)
        return self.points(rest, scores, places)

    def profile_ends(self, place: int, scores: NDArray) -> NDArray:
        """A profile's values at these standard normal scores, and its limits beyond its reach."""
        profile = self.profile(place)
        spread = np.linalg.norm(self.roots([place])[1])  # which is 1 unless the errors are robust
        if self.profiled[place] == "vanishing":
            places = self.places("vanishing")
            spread = np.linalg.norm(self.roots(places)[1][:, places.index(place)])
        return np.interp(spread * scores, profile.scores, profile.values, 0.0, np.inf)
