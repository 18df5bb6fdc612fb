"""Default priors, scaled to the predictors of every formula. docs/priors.md gives the reasons."""

from dataclasses import dataclass
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.transforms import Transform

from pymc_xbx.families import design

# A predictor with a standard deviation outside this range is sampled on a standardised scale.
_ORDINARY = (0.02, 20.0)


@dataclass(frozen=True)
class Scales:
    """The default prior of one parameter, on the scale of its link."""

    centre: float
    spread: float
    slope: float  # for a change of one standard deviation in a predictor
    group: float  # for the standard deviation between groups
    unit: float = 1.0  # the size of an ordinary value of the linear predictor
    rate: float | None = None  # of an exponential prior, for when the parameter has no formula

    def constant(self) -> bmb.Prior:
        """The prior of a positive parameter that has no formula."""
        if self.rate is not None:
            return bmb.Prior("Exponential", lam=self.rate)
        return bmb.Prior("LogNormal", mu=self.centre, sigma=self.spread)


class _Standardised(Transform):
    """Samplers start with steps of about 1, which a coefficient of 1e-6 does not survive."""

    name = "standardised"
    ndim_supp = 0

    def __init__(self, shift: Any, scale: Any) -> None:
        self.shift, self.scale = shift, scale

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - self.shift) / self.scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.shift + value * self.scale

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + np.log(self.scale)


def _standardised_normal(name: str, mu: Any, sigma: Any, **kwargs: Any) -> Any:
    return pm.Normal(name, mu, sigma, default_transform=_Standardised(mu, sigma / 2.5), **kwargs)


def _normal(mu: Any, sigma: Any, size: Any) -> bmb.Prior:
    """A normal prior for a coefficient that is ordinarily of about ``1 / size``."""
    extreme = np.any((size < _ORDINARY[0]) | (size > _ORDINARY[1]))
    dist = _standardised_normal if extreme else None
    return bmb.Prior("Normal", dist=dist, mu=np.asarray(mu, float), sigma=np.asarray(sigma, float))


def _spread(x: NDArray) -> NDArray:
    """Each column's standard deviation, or its size if it is constant, or else 1."""
    sd, size = x.std(axis=0), np.abs(x).max(axis=0)
    return np.where(sd > 1e-12 * size, sd, np.where(size > 0, size, 1.0))


def default_priors(component: Any, scales: Scales, centred: bool) -> dict[str, bmb.Prior]:
    """A prior for each common and group-specific term of one formula, by the term's name."""
    priors = {}
    centre = scales.centre - design.offset(component).mean()
    has_level = component.intercept_term is not None
    variance = scales.spread**2
    for name, term in component.common_terms.items():
        x = design.columns(term)
        ones = np.ones(x.shape[1])
        if not has_level and np.allclose(x.sum(axis=1), 1):  # as in 0 + g: each is an intercept
            priors[name] = _normal(centre * ones, scales.spread * ones, 1 / scales.unit)
            has_level = True
            continue
        sd = _spread(x)
        priors[name] = _normal(0 * ones, scales.slope / sd, sd / scales.unit)
        if not centred:
            variance += np.sum((scales.slope * x.mean(axis=0) / sd) ** 2)

    for name, term in component.terms.items():
        if term is component.intercept_term:
            priors[name] = _normal(centre, np.sqrt(variance), 1 / scales.unit)
        elif name in component.group_specific_terms:
            x = np.asarray(term.predictor, dtype=float)
            sd = _spread(x.reshape(len(x), -1))
            sigma = bmb.Prior("HalfNormal", sigma=scales.group / sd)
            priors[name] = bmb.Prior("Normal", mu=0, sigma=sigma)
    return priors


def set_defaults(model: Any) -> None:
    """Give a default prior to every term that has none."""
    for component in design.formulas(model):
        scales = model.family.scales()[component.name]
        for name, prior in default_priors(component, scales, model.center_predictors).items():
            if component.terms[name].prior is None:
                component.terms[name].prior = prior
