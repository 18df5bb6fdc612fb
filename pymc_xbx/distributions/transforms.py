"""Default priors that Bambi has no name for, or that are sampled on another scale than usual."""

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable
from pytensor.tensor import TensorLike, TensorVariable


class Standardised(Transform):
    """Samplers start with steps of about 1, which a coefficient of 1e-6 does not survive."""

    name = "standardised"
    ndim_supp = 0

    def __init__(self, shift: TensorLike, scale: TensorLike) -> None:
        self.shift, self.scale = shift, scale

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return (value - self.shift) / self.scale

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self.shift + value * self.scale

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return pt.zeros_like(value) + pt.log(self.scale)


class _SoftRoot(Transform):
    """``(KNEE softplus(x)) ** 3``: a logarithm far below ``KNEE ** 3``, and a cube root above.

    Data with few values on a bound only cap the exceedance. In its logarithm the posterior is then
    a long shelf that ends in a wall, and no one step size suits both.
    """

    name = "softroot"
    ndim_supp = 0
    KNEE = 0.1

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        root = value ** (1 / 3) / self.KNEE
        return root + pt.log1mexp(-root)

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return (self.KNEE * pt.softplus(value)) ** 3

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return pt.log(3 * self.KNEE**3 * pt.softplus(value) ** 2) - pt.softplus(-value)


class _Softplus(Transform):
    """A logarithm near 0, and the value itself above 1.

    The data often fix the sum of a distance and the point that it is measured from. That ridge is
    straight in the distance, and bent in its logarithm.
    """

    name = "softplus"
    ndim_supp = 0

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return value + pt.log1mexp(-value)

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return pt.softplus(value)

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return -pt.softplus(-value)


def softplus_gamma(name: str, **kwargs: object) -> TensorVariable:
    return pm.Gamma(name, default_transform=_Softplus(), **kwargs)


def truncated_lognormal(
    name: str, mu: TensorLike, sigma: TensorLike, upper: TensorLike, **kwargs: object
) -> TensorVariable:
    return pm.Truncated(name, pm.LogNormal.dist(mu, sigma), lower=0, upper=upper, **kwargs)


def soft_root_gamma(name: str, **kwargs: object) -> TensorVariable:
    return pm.Gamma(name, default_transform=_SoftRoot(), **kwargs)
