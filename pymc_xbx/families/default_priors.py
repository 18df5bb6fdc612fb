"""Default priors, scaled to the predictors of every formula. See docs/reference/priors.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.design.parameters import Regression
from pymc_xbx.design.priors import Prior
from pymc_xbx.design.rows import Rows
from pymc_xbx.distributions import transforms


class Slopes(NamedTuple):
    """Prior standard deviations for a change of one standard deviation in a predictor."""

    least: float
    alone: float  # when it is the only one
    most: float


LOG_SLOPES = Slopes(1.0, 1.0, 2.5)
CONCENTRATION = 2.0  # of the LKJ prior of correlated effects


@dataclass(frozen=True)
class Scales:
    """The default prior of one parameter, on the scale of its link."""

    centre: float
    spread: float
    slopes: Slopes
    group: float  # for the standard deviation between groups
    unit: float = 1.0  # the size of an ordinary value of the linear predictor
    alone: Prior | None = None  # with no formula, in place of the lognormal
    if_few: Prior | None = None  # the same on another scale, for few values on a bound
    ceiling: float | None = None  # of a parameter with the log link

    def constant(self, few_on_bounds: bool = False) -> Prior:
        """The prior of a parameter that has no formula."""
        if self.ceiling is not None:
            arguments = {"mu": self.centre, "sigma": self.spread, "upper": self.ceiling}
            return Prior("TruncatedLogNormal", arguments, transforms.truncated_lognormal)
        given = self.if_few if few_on_bounds and self.if_few else self.alone
        return given or Prior("LogNormal", {"mu": self.centre, "sigma": self.spread})


def _normal(mu: ArrayLike, sigma: ArrayLike) -> Prior:
    return Prior("Normal", {"mu": np.asarray(mu, float), "sigma": np.asarray(sigma, float)})


def _truncated(prior: Prior, top: float, is_level: bool) -> Prior:
    """A normal prior whose coefficient cannot take a parameter far beyond its ceiling."""
    mu, sigma = (np.asarray(prior.arguments[key]) for key in ("mu", "sigma"))
    lower, upper = (mu - 6 * sigma, top) if is_level else (-2.5 * sigma, 2.5 * sigma)
    return Prior("TruncatedNormal", {"mu": mu, "sigma": sigma, "lower": lower, "upper": upper})


def _spread(x: NDArray) -> NDArray:
    """Each column's standard deviation, or its size if it is constant, or else 1."""
    sd, size = x.std(axis=0), np.abs(x).max(axis=0)
    return np.where(sd > 1e-12 * size, sd, np.where(size > 0, size, 1.0))


def _inflation(x: NDArray) -> NDArray:
    """Each column's variance inflation factor: huge, but finite, if the others determine it."""
    z = (x - x.mean(axis=0)) / _spread(x)
    return np.diag(np.linalg.inv(z.T @ z / len(z) + 1e-10 * np.eye(z.shape[1])))


def _slope_scales(
    columns: dict[str, NDArray], levels: str | None, slopes: Slopes
) -> dict[str, NDArray]:
    """The standardised prior SDs of the terms other than ``levels``.

    Within their limits, these are the marginal SDs of Zellner's g-prior: the columns share one
    variance for the linear predictor, and collinear ones may have large coefficients that cancel.
    """
    owner = np.repeat(list(columns), [x.shape[1] for x in columns.values()])
    names = [name for name in columns if name != levels]
    if not names:
        return {}
    share = _inflation(np.hstack(list(columns.values()))) / np.isin(owner, names).sum()
    scales = np.clip(slopes.alone * np.sqrt(share), slopes.least, slopes.most)
    return {name: scales[owner == name] for name in names}


def term_priors(regression: Regression, rows: Rows, scales: Scales) -> dict[str, Prior]:
    """A prior for each common and group-specific term of one formula, by the term's name."""
    priors = {}
    centre, variance = scales.centre - regression.offset(rows).mean(), scales.spread**2
    columns = {term.name: term.matrix(rows) for term in regression.slopes}
    levels = None
    if regression.intercept is None:  # in 0 + g, each level is an intercept
        levels = next((name for name, x in columns.items() if np.allclose(x.sum(axis=1), 1)), None)
    if levels is not None:
        ones = np.ones(columns[levels].shape[1])
        priors[levels] = _normal(centre * ones, scales.spread * ones)
    for name, slope in _slope_scales(columns, levels, scales.slopes).items():
        sd = _spread(columns[name])
        priors[name] = _normal(0 * sd, slope / sd)
        if not regression.is_centred:
            variance += np.sum((slope * columns[name].mean(axis=0) / sd) ** 2)
    if regression.intercept is not None:
        priors[regression.intercept.name] = _normal(centre, np.sqrt(variance))
    if scales.ceiling is not None:
        top = np.log(scales.ceiling) + centre - scales.centre
        for name, prior in priors.items():
            is_intercept = name not in columns
            # With slopes, an intercept that is not centred is no row's precision.
            if regression.is_centred or not is_intercept or not columns:
                priors[name] = _truncated(prior, top, is_intercept or name == levels)
    for term in regression.groups:
        sigma = Prior("HalfNormal", {"sigma": scales.group / _spread(term.matrix(rows))})
        priors[term.name] = Prior("Normal", {"mu": 0, "sigma": sigma})
    return priors
