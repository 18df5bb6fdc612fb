"""The XBX and XB distributions."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import beta, exponential

from pymc_xbx import _compat
from pymc_xbx.distributions import numba_backend  # noqa: F401 (registers the op)
from pymc_xbx.distributions.bounded import (
    Bounded,
    BoundedRV,
    bound_parameters,
    constant,
    from_unit,
    rescale_density,
    to_unit,
)
from pymc_xbx.distributions.icdf import unit_icdf
from pymc_xbx.distributions.op import evaluate
from pymc_xbx.numerics.bounds import UNIT, Bounds
from pymc_xbx.numerics.kernels import Kernel, Quantity, check_order

_RULES = "0 < mu < 1, phi > 0, and an exceedance (nu or u) >= 0"


class ExtendedRV(BoundedRV):
    """Parameters: mu, phi, the exceedance, the rule's order (0 if exact) and the bounds."""

    extended_signature = "[rng],[size],(),(),(),(),(),()->[rng],()"

    @classmethod
    def exceedance(cls, rng: Any, size: Any, scale: Any) -> tuple[Any, TensorVariable]:
        return rng, scale

    @classmethod
    def sample(cls, rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        mu, phi, scale, _ = params
        rng, z = _compat.draw(beta, mu * phi, (1 - mu) * phi, size=size, rng=rng)
        rng, u = cls.exceedance(rng, size, scale)
        return rng, z + u * (2 * z - 1)


class XBRV(ExtendedRV):
    name = "xb"
    _print_name = ("XB", "\\operatorname{XB}")


class XBXRV(ExtendedRV):
    name = "xbx"
    _print_name = ("XBX", "\\operatorname{XBX}")

    @classmethod
    def exceedance(cls, rng: Any, size: Any, scale: Any) -> tuple[Any, TensorVariable]:
        rng, unit = _compat.draw(exponential, 1.0, size=size, rng=rng)
        return rng, scale * unit


def _law(quantity: Quantity, order: Any, x: Any, *params: Any) -> TensorVariable:
    return evaluate(Kernel(quantity, int(constant(order)) or None), x, *params)


def _conditions(mu: Any, phi: Any, scale: Any) -> tuple:
    return mu > 0, mu < 1, phi > 0, scale >= 0


def _tail(quantity: Quantity, value: Any, *params: Any) -> TensorVariable:
    *own, order, lower, upper = params
    result = _law(quantity, order, to_unit(value, lower, upper), *own)
    return check_parameters(result, *_conditions(*own), msg=_RULES)


class _Extended(Bounded):
    rv_type: Any = ExtendedRV

    @classmethod
    def _dist(cls, params: list, order: int | None, bounds: Bounds, kwargs: dict) -> Any:
        arrays = [
            pt.as_tensor(p if isinstance(p, TensorVariable) else np.asarray(p, float))
            for p in params
        ]
        return super().dist([*arrays, pt.constant(order or 0), *bound_parameters(bounds)], **kwargs)

    def support_point(rv: Any, size: Any, *params: Any) -> TensorVariable:
        mu, phi, scale, _, lower, upper = params
        point = pt.broadcast_arrays(from_unit(mu, lower, upper), phi, scale)[0]
        return point if rv_size_is_none(size) else pt.full(size, point)

    def logp(value: Any, *params: Any) -> TensorVariable:
        *own, order, lower, upper = params
        x = to_unit(value, lower, upper)
        result = rescale_density(_law("logpdf", order, x, *own), x, lower, upper)
        return check_parameters(result, *_conditions(*own), msg=_RULES)

    def logcdf(value: Any, *params: Any) -> TensorVariable:
        return _tail("logcdf", value, *params)

    def logccdf(value: Any, *params: Any) -> TensorVariable:
        return _tail("logsf", value, *params)

    def icdf(value: Any, *params: Any) -> TensorVariable:
        *own, order, lower, upper = params
        x = unit_icdf(lambda quantity, *arrays: _law(quantity, order, *arrays), value, *own)
        result = check_icdf_value(from_unit(x, lower, upper), value)
        return check_icdf_parameters(result, *_conditions(*own), msg=_RULES)


class XBX(_Extended):
    """The extended-support beta mixture: a density on (0, 1), and a mass at 0 and at 1.

    It is the law of

        Y = clip((1 + 2u) Z - u, 0, 1),   Z ~ Beta(mu phi, (1 - mu) phi),   u ~ Exponential(mean nu)

    with a `u` of its own for every element. `logp` gives the log-density inside the interval,
    the log-mass on a bound, and minus infinity outside.

    Parameters
    ----------
    mu : tensor_like of float
        Mean of `Z`, strictly between 0 and 1. It is not the mean of `Y`.
    phi : tensor_like of float
        Precision of `Z`, positive.
    nu : tensor_like of float
        Mean of the exceedance. Zero gives the beta distribution.
    bounds : tuple of float
        The interval that `Y` is rescaled to.
    quadrature : int, optional
        Average over this many Gauss-Laguerre nodes in place of the exact integral.
        Random draws do not use the rule.
    """

    rv_type = XBXRV
    rv_op = XBXRV.rv_op

    @classmethod
    def dist(
        cls,
        mu: Any,
        phi: Any,
        nu: Any,
        *,
        bounds: Bounds = UNIT,
        quadrature: int | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        return cls._dist([mu, phi, nu], check_order(quadrature), bounds, kwargs)


class XB(_Extended):
    """The extended-support beta distribution with a given exceedance.

    It is the law of

        Y = clip((1 + 2u) Z - u, 0, 1),   Z ~ Beta(mu phi, (1 - mu) phi)

    Parameters
    ----------
    mu : tensor_like of float
        Mean of `Z`, strictly between 0 and 1. It is not the mean of `Y`.
    phi : tensor_like of float
        Precision of `Z`, positive.
    u : tensor_like of float
        The exceedance. Zero gives the beta distribution.
    bounds : tuple of float
        The interval that `Y` is rescaled to.
    """

    rv_type = XBRV
    rv_op = XBRV.rv_op

    @classmethod
    def dist(cls, mu: Any, phi: Any, u: Any, *, bounds: Bounds = UNIT, **kwargs: Any) -> Any:
        return cls._dist([mu, phi, u], 1, bounds, kwargs)
