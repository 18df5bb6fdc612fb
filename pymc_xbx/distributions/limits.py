"""``pm.Truncated`` and ``pm.Censored`` of a law that has a mass on one of their limits.

PyMC takes any variable of floats as continuous, and would leave that mass out.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.truncated import _truncated
from pymc.logprob.abstract import _logprob
from pymc.logprob.censoring import MeasurableClip
from pytensor.graph import Op
from pytensor.tensor import TensorVariable

_MOST_REJECTIONS = 10_000  # PyMC's default, as it does not pass the user's on
OfLimit = Callable[..., TensorVariable]  # of a limit, and then the inputs of the random op


def mark_masses(op_type: type[Op], just_below: OfLimit, has_mass: OfLimit) -> None:
    """``just_below`` moves a limit under its own mass, and no further if it is applied again."""

    def truncated(
        op: Op, lower: TensorVariable | None, upper: object, size: object, *inputs: TensorVariable
    ) -> TensorVariable:
        if lower is None or hasattr(getattr(lower, "tag", None), "is_below_mass"):
            raise NotImplementedError  # so PyMC takes its general route
        lower = just_below(pt.as_tensor(lower).astype("float64"), *inputs)
        lower.tag.is_below_mass = True
        rv = op.make_node(*inputs).default_output()
        return pm.Truncated.rv_op(rv, lower, upper, _MOST_REJECTIONS, size=size)

    _truncated.register(op_type, truncated)
    op_type.has_mass = staticmethod(has_mass)


_PYMCS_CLIPPED = _logprob.dispatch(MeasurableClip)


@_logprob.register(MeasurableClip)
def _clipped(
    op: Op,
    values: list[TensorVariable],
    base: TensorVariable,
    lower: TensorVariable,
    upper: TensorVariable,
    **options: object,
) -> TensorVariable:
    logp = _PYMCS_CLIPPED(op, values, base, lower, upper, **options)
    if upper is base or not hasattr(base.owner.op, "has_mass"):
        return logp
    (value,), inputs = values, base.owner.inputs
    has_mass = pt.eq(value, upper) & base.owner.op.has_mass(value, *inputs)
    log_mass = _logprob(base.owner.op, values, *inputs)
    # Each is finite where it is not used, so that the gradient is as well.
    terms = (pt.switch(has_mass, pt.maximum(x, np.float64(-1e300)), 0.0) for x in (logp, log_mass))
    return pt.switch(has_mass, pt.logaddexp(*terms), logp)
