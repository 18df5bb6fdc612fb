"""A quantile function as a graph, so that it runs on every backend."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pymc_xbx.numerics.quantile import LOGIT_RANGE

_BISECTIONS = 44


def unit_icdf(law: Callable[..., TensorVariable], q: Any, *params: Any) -> TensorVariable:
    """The quantile on [0, 1], given ``law(quantity, x, *params)`` as for a `Kernel`."""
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
