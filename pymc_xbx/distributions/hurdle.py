"""The hurdle beta and ordered beta distributions: two masses, and a beta variable between them."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import beta, uniform

from pymc_xbx import _compat
from pymc_xbx.distributions import cells, inflated, recorded
from pymc_xbx.distributions.bounded import Bounded, BoundedRV, bound_parameters, tensors
from pymc_xbx.distributions.methods import methods
from pymc_xbx.distributions.recorded import Underlying
from pymc_xbx.distributions.score_op import evaluate
from pymc_xbx.numerics.bounds import UNIT, Bounds, interior
from pymc_xbx.numerics.kernels import Kernel, Quantity

_ZERO = np.float64(0)


class ThreePartsRV(BoundedRV):
    """Its parameters are mu, phi, two that give the parts their probabilities, and the bounds."""

    extended_signature = "[rng],[size],(),(),(),(),(),()->[rng],()"
    RULES: str

    @staticmethod
    @abstractmethod
    def log_parts(*params: Any) -> tuple[Any, Any, Any]:
        """The log-probabilities of the lower bound, the interior and the upper bound."""

    @staticmethod
    @abstractmethod
    def allows(first: Any, second: Any) -> Any: ...

    @classmethod
    def is_valid(cls, mu: Any, phi: Any, *others: Any) -> Any:
        return pt.all((mu > 0) & (mu < 1) & (phi > 0) & cls.allows(*others[:2]))

    @classmethod
    def sample(cls, rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        (mu, phi), (lower, _, upper) = params[:2], map(pt.exp, cls.log_parts(*params[:4]))
        rng, z = _compat.draw(beta, mu * phi, (1 - mu) * phi, size=size, rng=rng)
        rng, part = _compat.draw(uniform, 0.0, 1.0, size=size, rng=rng)
        inside = pt.clip(z, *interior(*params[4:]))
        return rng, pt.switch(part < lower + upper, part >= lower, inside)

    @classmethod
    def on_unit(cls, quantity: Quantity, x: Any, *params: Any) -> TensorVariable:
        lower, inside, upper = cls.log_parts(*params)
        is_inside = pt.and_(pt.gt(x, 0), pt.lt(x, 1)) | pt.isnan(x)
        # The beta gets a harmless argument where it is unused, or its gradient would be NaN.
        own = inside + evaluate(
            Kernel(quantity, 1), pt.switch(is_inside, x, 0.5), *params[:2], _ZERO
        )
        if quantity == "logpdf":
            other = pt.switch(pt.eq(x, 0), lower, pt.switch(pt.eq(x, 1), upper, -np.inf))
            return pt.switch(is_inside, own, other)
        if quantity == "logsf":
            mass, before, after = upper, 0.0, -np.inf
            at_lower = pt.logaddexp(inside, upper)
        else:
            mass, before, after, at_lower = lower, -np.inf, 0.0, lower
        other = pt.switch(pt.eq(x, 0), at_lower, pt.switch(pt.lt(x, 0), before, after))
        return pt.switch(is_inside, pt.logaddexp(mass, own), other)

    @classmethod
    def logcell(cls, low: Any, high: Any, *params: Any) -> TensorVariable:
        value = cells.three_parts(cls.log_parts(*params), low, high, *params[:2])
        return check_parameters(value, cls.is_valid(*params), msg=cls.RULES)


class HurdleBetaRV(ThreePartsRV):
    name = "hurdle_beta"
    _print_name = ("HurdleBeta", "\\operatorname{HurdleBeta}")
    RULES = "0 < mu < 1, phi > 0, and both odds >= 0"

    @staticmethod
    def log_parts(*params: Any) -> tuple[Any, Any, Any]:
        lower, upper = params[2:]
        inside = -pt.log1p(lower + upper)
        return pt.log(lower) + inside, inside, pt.log(upper) + inside

    @staticmethod
    def allows(first: Any, second: Any) -> Any:
        return (first >= 0) & (second >= 0)

    @classmethod
    def logcell(cls, low: Any, high: Any, *params: Any) -> TensorVariable:
        inner = cells.beta(low, high, *params[:2])
        return inflated.joined(inflated.holds_bounds(low, high), inner, params[2:])


class OrderedBetaRV(ThreePartsRV):
    name = "ordered_beta"
    _print_name = ("OrderedBeta", "\\operatorname{OrderedBeta}")
    RULES = "0 < mu < 1, phi > 0, and cut_width > 0"

    @staticmethod
    def log_parts(*params: Any) -> tuple[Any, Any, Any]:
        mu, _, cut, width = params
        x = pt.log(mu) - pt.log1p(-mu) - cut
        above, below = -pt.softplus(-x), -pt.softplus(x - width)  # each of the cutpoints
        return above - x, above + below + pt.log(-pt.expm1(-width)), below + x - width

    @staticmethod
    def allows(first: Any, second: Any) -> Any:
        return second > 0


def _methods(rv: type[ThreePartsRV]) -> tuple[Callable, ...]:
    return methods(lambda params: rv.on_unit, 4, rv.is_valid, rv.RULES)


class _ThreeParts(Bounded):
    @classmethod
    def _dist(cls, params: tuple, bounds: Bounds, recording: tuple, **kwargs: Any) -> Any:
        if found := recorded.with_odds(bounds, *recording):
            own = tensors(*params, *found[1])
            return recorded.recorded(cls.underlying(bounds), found[0], own, **kwargs)
        own = [x.astype("float64") for x in tensors(*params)]
        return super().dist([*own, *bound_parameters(bounds)], **kwargs)

    @classmethod
    def underlying(cls, bounds: Bounds) -> Underlying:
        return Underlying(functools.partial(cls.dist, bounds=bounds), cls.rv_type.logcell, 4)


class HurdleBeta(_ThreeParts):
    """A beta variable, or one of the bounds, each with given odds against the interior.

    With `total = 1 + odds_lower + odds_upper`, the bounds have the masses `odds_lower / total` and
    `odds_upper / total`, and the rest is spread as `Beta(mu phi, (1 - mu) phi)`. It is also known
    as the zero-one-inflated beta distribution.

    Parameters
    ----------
    mu : tensor_like of float
        Mean of the beta variable, strictly between 0 and 1.
    phi : tensor_like of float
        Its precision, positive.
    odds_lower, odds_upper : tensor_like of float
        The probability of each bound, divided by that of the interior. Either may be zero.
    bounds : tuple of float
        The interval that the variable is rescaled to.
    step, classes, heaps, spike : optional
        As for `XBX`.
    """

    rv_type = HurdleBetaRV
    rv_op = HurdleBetaRV.rv_op
    logp, logcdf, logccdf, icdf, support_point = _methods(HurdleBetaRV)

    @classmethod
    def dist(
        cls,
        mu: Any,
        phi: Any,
        odds_lower: Any,
        odds_upper: Any,
        *,
        bounds: Bounds = UNIT,
        step: float | None = None,
        classes: Mapping | None = None,
        heaps: Any = None,
        spike: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        params = mu, phi, odds_lower, odds_upper
        return cls._dist(params, bounds, (step, classes, heaps, spike), **kwargs)


class OrderedBeta(_ThreeParts):
    """The ordered beta distribution of Kubinec (2023), in which `mu` also decides the masses.

        P(lower bound) = expit(cut_lower - logit(mu))
        P(upper bound) = expit(logit(mu) - cut_lower - cut_width)

    The rest is spread as `Beta(mu phi, (1 - mu) phi)`.

    Parameters
    ----------
    mu : tensor_like of float
        Mean of the beta variable, strictly between 0 and 1.
    phi : tensor_like of float
        Its precision, positive.
    cut_lower : tensor_like of float
        The lower cutpoint, on the logit scale.
    cut_width : tensor_like of float
        The distance from there to the upper cutpoint, positive.
    bounds : tuple of float
        The interval that the variable is rescaled to.
    step, classes, heaps, spike : optional
        As for `XBX`.
    """

    rv_type = OrderedBetaRV
    rv_op = OrderedBetaRV.rv_op
    logp, logcdf, logccdf, icdf, support_point = _methods(OrderedBetaRV)

    @classmethod
    def dist(
        cls,
        mu: Any,
        phi: Any,
        cut_lower: Any,
        cut_width: Any,
        *,
        bounds: Bounds = UNIT,
        step: float | None = None,
        classes: Mapping | None = None,
        heaps: Any = None,
        spike: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        params = mu, phi, cut_lower, cut_width
        return cls._dist(params, bounds, (step, classes, heaps, spike), **kwargs)
