"""XBX with one sampled exceedance for each observation."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_xbx.distributions.extended import XB, XBX
from pymc_xbx.numerics.bounds import UNIT, Bounds


def LatentXBX(  # noqa: N802 (used like a distribution)
    name: str,
    mu: Any,
    phi: Any,
    nu: Any,
    *,
    observed: Any,
    bounds: Bounds = UNIT,
    dims: Any = None,
    u_name: str = "u",
    u_dims: Any = None,
) -> TensorVariable:
    """An observed `XBX` variable whose exceedances are sampled with the other parameters.

    The joint density `p(u) p(y | u)` is split as `p(y) p(u | y)`. The observed variable keeps its
    marginal law, so its log-likelihood is valid for LOO and its predictions draw a fresh `u`.

    Parameters
    ----------
    name : str
        Name of the observed variable.
    mu, phi, nu : tensor_like of float
        As for `XBX`.
    observed : tensor_like of float
        The responses.
    bounds : tuple of float
        The interval of the responses.
    dims : str or tuple of str, optional
        Dimensions of the observed variable.
    u_name : str
        Name of the exceedances. The sampler works on `u / nu`, named with the suffix `_offset`.
    u_dims : str or tuple of str, optional
        Dimensions of the exceedances, if not `dims`.
    """
    if observed is None:
        raise ValueError(f"'{name}' needs observed values. Without them, use XBX.")
    response = XBX(name, mu, phi, nu, bounds=bounds, observed=observed, dims=dims)
    y = pm.modelcontext(None).rvs_to_values[response]

    def prior(*params: Any) -> TensorVariable:
        return pm.Exponential.dist(1.0, size=params[-1])

    def given_y(offset: Any, y: Any, mu: Any, phi: Any, nu: Any) -> TensorVariable:
        marginal = pm.logp(XBX.dist(mu, phi, nu, bounds=bounds), y)
        joint = pm.logp(XB.dist(mu, phi, nu * offset, bounds=bounds), y) - offset
        return pt.switch(pt.isinf(marginal), -np.inf, joint - marginal)

    u_dims = dims if u_dims is None else u_dims
    offset = pm.CustomDist(
        f"{u_name}_offset",
        *(pt.as_tensor(x).astype("float64") for x in (y, mu, phi, nu)),
        dist=prior,
        logp=given_y,
        transform=pm.distributions.transforms.log,
        shape=y.shape,
        dims=u_dims,
    )
    pm.Deterministic(u_name, nu * offset, dims=u_dims)
    return response
