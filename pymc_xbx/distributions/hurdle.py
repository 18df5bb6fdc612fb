"""The three-part hurdle beta distribution, composed from PyMC's beta distribution."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import beta, uniform

from pymc_xbx import _compat
from pymc_xbx.distributions.bounded import (
    Bounded,
    BoundedRV,
    bound_parameters,
    rescale_density,
    to_unit,
)
from pymc_xbx.numerics.bounds import UNIT, Bounds


class HurdleBetaRV(BoundedRV):
    name = "hurdle_beta"
    extended_signature = "[rng],[size],(),(),(),(),(),()->[rng],()"
    _print_name = ("HurdleBeta", "\\operatorname{HurdleBeta}")

    @classmethod
    def sample(cls, rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        mu, phi, odds_lower, odds_upper = params
        rng, z = _compat.draw(beta, mu * phi, (1 - mu) * phi, size=size, rng=rng)
        rng, part = _compat.draw(uniform, 0.0, 1 + odds_lower + odds_upper, size=size, rng=rng)
        return rng, pt.switch(part < odds_lower + odds_upper, part >= odds_lower, z)


class HurdleBeta(Bounded):
    """A beta variable, or one of the bounds, each with given odds against the interior."""

    rv_type = HurdleBetaRV
    rv_op = HurdleBetaRV.rv_op

    @classmethod
    def dist(
        cls,
        mu: Any,
        phi: Any,
        odds_lower: Any,
        odds_upper: Any,
        bounds: Bounds = UNIT,
        **kwargs: Any,
    ) -> TensorVariable:
        params = [pt.as_tensor(p).astype("float64") for p in (mu, phi, odds_lower, odds_upper)]
        return super().dist([*params, *bound_parameters(bounds)], **kwargs)

    def logp(value: Any, *params: Any) -> TensorVariable:
        mu, phi, odds_lower, odds_upper, lower, upper = params
        x = to_unit(value, lower, upper)
        at_bound = pt.eq(x, 0) | pt.eq(x, 1)
        # Each branch gets a harmless argument where it is unused, or its gradient would be NaN.
        inside = pm.logp(pm.Beta.dist(mu * phi, (1 - mu) * phi), pt.switch(at_bound, 0.5, x))
        odds = pt.switch(at_bound, pt.switch(pt.eq(x, 0), odds_lower, odds_upper), 1.0)
        result = pt.switch(at_bound, pt.log(odds), inside) - pt.log1p(odds_lower + odds_upper)
        result = rescale_density(result, x, lower, upper)
        return check_parameters(result, odds_lower >= 0, odds_upper >= 0, msg="odds >= 0")
