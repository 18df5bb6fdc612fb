"""Default priors that are sampled on another scale than usual. The posterior stays the same."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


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


class _SoftRoot(Transform):
    """``(KNEE softplus(x)) ** 3``: a logarithm far below ``KNEE ** 3``, and a cube root above.

    Data with few values on a bound only cap the exceedance. In its logarithm the posterior is then
    a long shelf that ends in a wall, and no one step size suits both.
    """

    name = "softroot"
    ndim_supp = 0
    KNEE = 0.1

    def forward(self, value: Any, *inputs: Any) -> Any:
        root = value ** (1 / 3) / self.KNEE
        return root + pt.log1mexp(-root)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return (self.KNEE * pt.softplus(value)) ** 3

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(3 * self.KNEE**3 * pt.softplus(value) ** 2) - pt.softplus(-value)


def standardised_normal(name: str, mu: Any, sigma: Any, **kwargs: Any) -> Any:
    return pm.Normal(name, mu, sigma, default_transform=_Standardised(mu, sigma / 2.5), **kwargs)


def soft_root_gamma(name: str, **kwargs: Any) -> Any:
    return pm.Gamma(name, default_transform=_SoftRoot(), **kwargs)
