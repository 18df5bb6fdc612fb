"""The functions that PyMC looks for in a distribution, made from a law on [0, 1]."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pymc_xbx.distributions.bounded import from_unit, rescale_density, to_unit
from pymc_xbx.numerics.kernels import Quantity
from pymc_xbx.numerics.quantile import LOGIT_RANGE

_BISECTIONS = 44


def _unit_icdf(law: Callable[..., TensorVariable], q: Any, *params: Any) -> TensorVariable:
    """The quantile on [0, 1], given ``law(quantity, x, *params)`` as for a `Kernel`.

    It is a graph, so that it runs on every backend.
    """
    q, *arrays = pt.broadcast_arrays(pt.as_tensor(q).astype("float64"), *params)
    at_lower, at_upper = (pt.exp(law("logpdf", end, *arrays)) for end in (0.0, 1.0))
    upper = pt.eq(q, 1) | ((q > at_lower) & (1 - q <= at_upper))
    inside = ~upper & (q > at_lower)
    q = pt.switch(inside, q, 0.5)

    # The log-CDF is accurate in both tails, since it is log1p of the upper one where that is small.
    def halve(low: Any, width: Any, target: Any, *own: Any) -> Any:
        middle = low + width / 2
        is_below = law("logcdf", pt.sigmoid(pt.sinh(middle)), *own) < target
        return pt.switch(is_below, middle, low), width / 2

    first, last = np.arcsinh(LOGIT_RANGE)
    lows, _ = pytensor.scan(
        halve,
        outputs_info=[pt.full_like(q, first), pt.constant(last - first)],
        non_sequences=[disconnected_grad(x) for x in (pt.log(q), *arrays)],
        n_steps=_BISECTIONS,
        return_updates=False,
    )
    x = disconnected_grad(pt.sigmoid(pt.sinh(lows[-1])))

    # One Newton step polishes the root, and gives it the gradient of the implicit function.
    logcdf = law("logcdf", x, *arrays)
    step = (pt.log(q) - logcdf) * pt.exp(pt.minimum(logcdf - law("logpdf", x, *arrays), 600.0))
    x += pt.switch(pt.abs(step) < 1e-6 * x * (1 - x), step, 0.0)
    return pt.switch(inside, x, pt.switch(upper, 1.0, 0.0))


def methods(
    law_of: Callable[[tuple], Callable[..., TensorVariable]],
    count: int,
    is_valid: Callable[..., Any],
    rules: str,
) -> tuple[Callable, ...]:
    """``logp``, ``logcdf``, ``logccdf``, ``icdf`` and ``support_point``.

    The op's parameters begin with the ``count`` of the law and end with the bounds. Given them all,
    ``law_of`` returns ``law(quantity, x, *params)`` as for a `Kernel`.
    """

    def log_of(quantity: Quantity) -> Callable[..., TensorVariable]:
        def method(value: Any, *params: Any) -> TensorVariable:
            x = to_unit(value, *params[-2:])
            result = law_of(params)(quantity, x, *params[:count])
            if quantity == "logpdf":
                result = rescale_density(result, x, *params[-2:])
            return check_parameters(result, is_valid(*params[:count]), msg=rules)

        return method

    def icdf(value: Any, *params: Any) -> TensorVariable:
        result = from_unit(_unit_icdf(law_of(params), value, *params[:count]), *params[-2:])
        return check_icdf_parameters(
            check_icdf_value(result, value), is_valid(*params[:count]), msg=rules
        )

    def support_point(rv: Any, size: Any, *params: Any) -> TensorVariable:
        point = pt.broadcast_arrays(from_unit(params[0], *params[-2:]), *params[1:count])[0]
        return point if rv_size_is_none(size) else pt.full(size, point)

    return log_of("logpdf"), log_of("logcdf"), log_of("logsf"), icdf, support_point
