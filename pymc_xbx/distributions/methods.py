"""The functions that PyMC looks for in a distribution, made from a law on [0, 1]."""

from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor import TensorVariable

from pymc_xbx.distributions.bounded import from_unit, rescale_density, to_unit
from pymc_xbx.distributions.icdf import unit_icdf
from pymc_xbx.numerics.kernels import Quantity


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
        result = from_unit(unit_icdf(law_of(params), value, *params[:count]), *params[-2:])
        return check_icdf_parameters(
            check_icdf_value(result, value), is_valid(*params[:count]), msg=rules
        )

    def support_point(rv: Any, size: Any, *params: Any) -> TensorVariable:
        point = pt.broadcast_arrays(from_unit(params[0], *params[-2:]), *params[1:count])[0]
        return point if rv_size_is_none(size) else pt.full(size, point)

    return log_of("logpdf"), log_of("logcdf"), log_of("logsf"), icdf, support_point
