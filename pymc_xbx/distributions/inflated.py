"""Any distribution with further masses on its bounds, as in `stats.inflated`."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _icdf, _logccdf
from pytensor.tensor import TensorVariable

from pymc_xbx.distributions import limits, transforms, vectorised
from pymc_xbx.distributions.recorded import Underlying
from pymc_xbx.numerics.bounds import Bounds
from pymc_xbx.stats.inflated import ENDS, Sides, by_side, odds_names, sides_of

# The default prior of constant odds is a gamma law. docs/reference/priors.md gives the reasons.
ODDS_PRIOR = {"alpha": 0.5, "beta": 1.0}
Inflation = str | Mapping | None  # the inflated bounds, with their odds or without
_RULES = "odds_lower and odds_upper >= 0"


def joined(
    holds: Sequence[TensorVariable], inner: TensorVariable, odds: Sequence[TensorVariable]
) -> TensorVariable:
    """The log-probability of the bounds that ``holds`` marks, and of the ``inner`` law's part."""
    mass = sum(pt.switch(is_held, x, 0.0) for is_held, x in zip(holds, odds, strict=True))
    has_mass = mass > 0
    # The unused branch gets a harmless argument, or its gradient would be NaN.
    total = mass + vectorised.exp(pt.switch(has_mass, inner, 0.0))
    result = pt.switch(has_mass, vectorised.log(total), inner) - vectorised.log(1.0 + sum(odds))
    return check_parameters(result, *(x >= 0 for x in odds), msg=_RULES)


def holds_bounds(low: TensorVariable, high: TensorVariable) -> list[TensorVariable]:
    return [pt.and_(x, pt.gt(high, low)) for x in (pt.lt(low, 0), pt.gt(high, 1))]


def inflate(law: Underlying, bounds: Bounds, sides: Sides) -> Underlying:
    """The law's parameters are followed by the odds of these bounds."""
    count = law.count

    def with_masses(holds: list, inner: TensorVariable, params: tuple) -> TensorVariable:
        return joined([holds[side] for side in sides], inner, params[count:])

    def ends_like(value: TensorVariable) -> list[np.ndarray]:
        """In the precision in which PyMC holds the data, so that the two can be equal."""
        return [np.array(x, "float32" if value.dtype == "float32" else "float64") for x in bounds]

    def logp(value: TensorVariable, *params: TensorVariable) -> TensorVariable:
        holds = [pt.eq(value, end) for end in ends_like(value)]
        return with_masses(holds, pm.logp(law.dist(*params[:count]), value), params)

    def log_tail(is_upper: bool, value: TensorVariable, *params: TensorVariable) -> TensorVariable:
        holds = [value < end if is_upper else value >= end for end in ends_like(value)]
        inner = law.dist(*params[:count])
        tail = pm.logprob.basic.logccdf(inner, value) if is_upper else pm.logcdf(inner, value)
        return pt.minimum(with_masses(holds, tail, params), 0.0)

    def logcell(
        low: TensorVariable, high: TensorVariable, *params: TensorVariable
    ) -> TensorVariable:
        return with_masses(holds_bounds(low, high), law.logcell(low, high, *params[:count]), params)

    def icdf(q: TensorVariable, *params: TensorVariable) -> TensorVariable:
        lower, upper = by_side(sides, params[count:])
        within = q * (1 + lower + upper) - lower
        result = pm.icdf(law.dist(*params[:count]), pt.clip(within, 0, 1))
        return check_icdf_parameters(
            check_icdf_value(result, q), lower >= 0, upper >= 0, msg=_RULES
        )

    def draw(*arguments: TensorVariable) -> TensorVariable:
        *params, size = arguments
        params = pt.broadcast_arrays(*params)
        lower, upper = by_side(sides, params[count:])
        left = pm.Uniform.dist(0, 1 + lower + upper, size=size)
        inner = law.dist(*params[:count], size=size).astype("float64")
        end = pt.switch(left < lower, *map(np.float64, bounds))
        return pt.switch(left < lower + upper, end, inner)

    def middle(rv: TensorVariable, size: TensorVariable, *params: TensorVariable) -> TensorVariable:
        point = pt.broadcast_arrays(np.mean(bounds), *params[: count + len(sides)])[0]
        return point if rv_size_is_none(size) else pt.full(size, point)

    def dist(*params: TensorVariable, **options: object) -> TensorVariable:
        methods = {
            "logp": logp,
            "logcdf": functools.partial(log_tail, False),
            "support_point": middle,
        }
        rv = pm.CustomDist.dist(*params, dist=draw, class_name="Inflated", **methods, **options)
        op_type, last = type(rv.owner.op), len(params)  # its inputs begin with the size
        _logccdf.register(op_type, lambda op, x, size, *rest, **_: log_tail(True, x, *rest[:last]))
        _icdf.register(op_type, lambda op, q, size, *rest, **_: icdf(q, *rest[:last]))
        below = np.float64(2 * bounds[0] - bounds[1])
        limits.mark_masses(
            op_type,
            lambda limit, *_: pt.switch(limit <= bounds[0], below, limit),
            lambda limit, *_: pt.eq(limit, np.float64(bounds[1])),
        )
        return rv

    return Underlying(dist, logcell, count + len(sides))


def with_odds(inflation: Inflation) -> tuple[Sides, list]:
    """From the argument of a PyMC distribution."""
    if not isinstance(inflation, Mapping):
        if sides := sides_of(inflation):
            example = ", ".join(f'"{ENDS[side]}": 0.2' for side in sides)
            raise TypeError(
                "An unnamed distribution needs the odds of its inflated bounds. Pass a dict, as in "
                f"inflated={{{example}}}."
            )
        return (), []
    if not set(inflation) <= set(ENDS):
        raise ValueError(f'The keys of inflated must be "lower" or "upper", not {list(inflation)}.')
    sides = tuple(side for side, end in enumerate(ENDS) if end in inflation)
    return sides, [inflation[ENDS[side]] for side in sides]


def default_odds(inflation: Inflation) -> Mapping:
    """The same argument as a dict, with a new variable of the model for any odds that it lacks."""
    if isinstance(inflation, Mapping):
        return inflation
    sides = sides_of(inflation)
    pairs = zip(sides, odds_names(sides), strict=True)
    return {ENDS[side]: transforms.soft_root_gamma(name, **ODDS_PRIOR) for side, name in pairs}
