"""Default priors, scaled to the predictors of every formula. docs/priors.md gives the reasons."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import bambi as bmb
import numpy as np
from numpy.typing import NDArray

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.model import Design
from pymc_xbx.distributions import transforms

# A predictor with a standard deviation outside this range is sampled on a standardised scale.
_ORDINARY = (0.02, 20.0)


class Slopes(NamedTuple):
    """Prior standard deviations for a change of one standard deviation in a predictor."""

    least: float
    alone: float  # when it is the only one
    most: float


LOG_SLOPES = Slopes(1.0, 1.0, 2.5)


@dataclass(frozen=True)
class Scales:
    """The default prior of one parameter, on the scale of its link."""

    centre: float
    spread: float
    slopes: Slopes
    group: float  # for the standard deviation between groups
    unit: float = 1.0  # the size of an ordinary value of the linear predictor
    alone: bmb.Prior | None = None  # with no formula, in place of the lognormal
    if_few: bmb.Prior | None = None  # the same on another scale, for few values on a bound
    ceiling: float | None = None  # of a parameter with the log link

    def constant(self, few_on_bounds: bool = False) -> bmb.Prior:
        """The prior of a parameter that has no formula."""
        if self.ceiling is not None:
            own = {"mu": self.centre, "sigma": self.spread, "upper": self.ceiling}
            return bmb.Prior("TruncatedLogNormal", dist=transforms.truncated_lognormal, **own)
        given = self.if_few if few_on_bounds and self.if_few else self.alone
        return copy.deepcopy(given) or bmb.Prior("LogNormal", mu=self.centre, sigma=self.spread)


def _normal(mu: Any, sigma: Any, size: Any) -> bmb.Prior:
    """A normal prior for a coefficient that is ordinarily of about ``1 / size``."""
    extreme = np.any((size < _ORDINARY[0]) | (size > _ORDINARY[1]))
    dist = transforms.standardised_normal if extreme else None
    return bmb.Prior("Normal", dist=dist, mu=np.asarray(mu, float), sigma=np.asarray(sigma, float))


def _truncated(prior: bmb.Prior, top: Any, is_level: bool) -> bmb.Prior:
    """A normal prior whose coefficient cannot take a parameter far beyond its ceiling."""
    mu, sigma = prior.args["mu"], prior.args["sigma"]
    if is_level:
        return bmb.Prior("TruncatedNormal", mu=mu, sigma=sigma, lower=mu - 6 * sigma, upper=top)
    return bmb.Prior("TruncatedNormal", mu=mu, sigma=sigma, lower=-2.5 * sigma, upper=2.5 * sigma)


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


def default_priors(component: Any, scales: Scales, centred: bool) -> dict[str, bmb.Prior]:
    """A prior for each common and group-specific term of one formula, by the term's name."""
    priors = {}
    centre = scales.centre - sum(np.mean(term.data) for term in component.offset_terms.values())
    variance = scales.spread**2
    columns = {name: objects.columns(term) for name, term in component.common_terms.items()}
    levels = None
    if component.intercept_term is None:  # in 0 + g, each level is an intercept
        levels = next((name for name, x in columns.items() if np.allclose(x.sum(axis=1), 1)), None)
    if levels is not None:
        ones = np.ones(columns[levels].shape[1])
        priors[levels] = _normal(centre * ones, scales.spread * ones, 1 / scales.unit)
    for name, slope in _slope_scales(columns, levels, scales.slopes).items():
        sd = _spread(columns[name])
        priors[name] = _normal(0 * sd, slope / sd, sd / scales.unit)
        if not centred:
            variance += np.sum((slope * columns[name].mean(axis=0) / sd) ** 2)

    for name, term in component.terms.items():
        if term is component.intercept_term:
            priors[name] = _normal(centre, np.sqrt(variance), 1 / scales.unit)
        elif name in component.group_specific_terms:
            x = np.asarray(term.predictor, dtype=float)
            sd = _spread(x.reshape(len(x), -1))
            sigma = bmb.Prior("HalfNormal", sigma=scales.group / sd)
            priors[name] = bmb.Prior("Normal", mu=0, sigma=sigma)
    if scales.ceiling is not None:
        top = np.log(scales.ceiling) + centre - scales.centre
        for name in priors.keys() - component.group_specific_terms.keys():
            is_intercept = name not in columns
            if centred or not is_intercept or not columns:  # or else it is no row's precision
                priors[name] = _truncated(priors[name], top, is_intercept or name == levels)
    return priors


def set_defaults(model: Model, design: Design) -> None:
    """Give a default prior to every term and parameter that has none."""
    for name, component in objects.components(model).items():
        scales = model.family.all_scales()[name]
        if objects.has_formula(component):
            for term, prior in default_priors(component, scales, model.center_predictors).items():
                if component.terms[term].prior is None:
                    component.terms[term].prior = prior
        elif component.prior is None and model.family.default_priors[name] == scales.constant():
            component.prior = scales.constant(few_on_bounds=design.count_at_masses < 10)
