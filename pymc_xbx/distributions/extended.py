"""The XBX and XB distributions."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import beta, exponential

from pymc_xbx import _compat
from pymc_xbx.distributions import cells, recorded
from pymc_xbx.distributions.bounded import (
    Bounded,
    BoundedRV,
    bound_parameters,
    rescale_density,
    tensors,
    to_unit,
)
from pymc_xbx.distributions.inflated import Inflation, inflate, with_odds
from pymc_xbx.distributions.methods import methods
from pymc_xbx.distributions.recorded import Underlying
from pymc_xbx.distributions.score_op import NO_END, evaluate, scores
from pymc_xbx.numerics.bounds import UNIT, Bounds, check_bounds
from pymc_xbx.numerics.kernels import Kernel, Scores, check_order, laguerre

_RULES = "0 < mu < 1, phi > 0, and an exceedance (nu or u) >= 0"


class ExtendedRV(BoundedRV):
    """Its parameters are mu, phi, the exceedance and the two bounds."""

    extended_signature = "[rng],[size],(),(),(),(),()->[rng],()"

    @classmethod
    def exceedance(cls, rng: Any, size: Any, scale: Any) -> tuple[Any, TensorVariable]:
        return rng, scale

    @classmethod
    def sample(cls, rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        mu, phi, scale = params[:3]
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


class LaguerreRV(XBXRV):
    """The rule's nodes come before the bounds. Their static number survives any rewrite."""

    extended_signature = "[rng],[size],(),(),(),(n),(),()->[rng],()"


def _is_valid(mu: Any, phi: Any, scale: Any) -> Any:
    return pt.all((mu > 0) & (mu < 1) & (phi > 0) & (scale >= 0))


def _methods(order_of: Callable[[tuple], int | None]) -> tuple[Callable, ...]:
    """Given how to read the rule's order from the parameters."""

    def law_of(params: tuple) -> Callable[..., TensorVariable]:
        return lambda quantity, *arrays: evaluate(Kernel(quantity, order_of(params)), *arrays)

    return methods(law_of, 3, _is_valid, _RULES)


def _log_sum(low: Any, high: Any | None, parts: list[tuple[Any, tuple]]) -> TensorVariable:
    """On the unit scale, of densities if there is no ``high``. The parts share their exceedance."""
    kind, nu = Scores(high is not None, components=len(parts)), parts[0][1][2]
    each = [p for weight, own in parts for p in (weight, *own[:2])]
    result = scores(kind, low, NO_END if high is None else high, nu, *each)
    return check_parameters(result, *(_is_valid(*own) for _, own in parts), msg=_RULES)


def _log_density_sum(bounds: Bounds, value: Any, parts: list[tuple[Any, tuple]]) -> TensorVariable:
    ends = bound_parameters(bounds)
    x = to_unit(value, *ends)
    return rescale_density(_log_sum(x, None, parts), x, *ends)


def _layered(
    law: Underlying,
    params: tuple,
    bounds: Bounds,
    inflation: Inflation,
    recording: tuple,
    options: dict,
) -> TensorVariable | None:
    """The law as it is inflated and then recorded, if it is either."""
    sides, odds = with_odds(inflation)
    law = inflate(law, check_bounds(bounds), sides) if sides else law
    if found := recorded.with_odds(bounds, *recording):
        return recorded.recorded(law, found[0], tensors(*params, *odds, *found[1]), **options)
    return law.dist(*tensors(*params, *odds), **options) if sides else None


class _LaguerreXBX(Bounded):
    rv_type = LaguerreRV
    rv_op = LaguerreRV.rv_op
    logp, logcdf, logccdf, icdf, support_point = _methods(lambda params: params[3].type.shape[-1])


class XBX(Bounded):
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
    step, classes : optional
        How `Y` is recorded, as for `family`. `logp` then gives a record's log-probability. Where
        the codes of classes are text, the variable holds their places, from 0 for the lowest class.
    heaps, spike : optional
        As for `family`, which adds their odds to the model with the default priors. Or give the
        odds yourself, as in `heaps={5: a, 10: b}` and `spike={50: c}`.
    inflated : {"lower", "upper", "both"} or dict, optional
        As for `family`, which adds `odds_lower` or `odds_upper` to the model with the default
        prior. Or give the odds yourself, as in `inflated={"lower": a}`.
    """

    rv_type = XBXRV
    rv_op = XBXRV.rv_op
    logp, logcdf, logccdf, icdf, support_point = _methods(lambda params: None)

    @classmethod
    def dist(
        cls,
        mu: Any,
        phi: Any,
        nu: Any,
        *,
        bounds: Bounds = UNIT,
        quadrature: int | None = None,
        step: float | None = None,
        classes: Mapping | None = None,
        heaps: Any = None,
        spike: Any = None,
        inflated: Inflation = None,
        **kwargs: Any,
    ) -> TensorVariable:
        order, ends = check_order(quadrature), bound_parameters(bounds)
        law, recording = cls.underlying(bounds, order), (step, classes, heaps, spike)
        if (rv := _layered(law, (mu, phi, nu), bounds, inflated, recording, kwargs)) is not None:
            return rv
        if order is None:
            return super().dist([*tensors(mu, phi, nu), *ends], **kwargs)
        return _LaguerreXBX.dist([*tensors(mu, phi, nu, laguerre(order)[:, 0]), *ends], **kwargs)

    @classmethod
    def underlying(cls, bounds: Bounds, order: int | None) -> Underlying:
        dist = functools.partial(cls.dist, bounds=bounds, quadrature=order)
        sums = () if order else (functools.partial(_log_density_sum, bounds), _log_sum)
        return Underlying(dist, functools.partial(cells.extended, order), 3, *sums)


class XB(Bounded):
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
    step, classes, heaps, spike, inflated : optional
        As for `XBX`.
    """

    rv_type = XBRV
    rv_op = XBRV.rv_op
    logp, logcdf, logccdf, icdf, support_point = _methods(lambda params: 1)

    @classmethod
    def dist(
        cls,
        mu: Any,
        phi: Any,
        u: Any,
        *,
        bounds: Bounds = UNIT,
        step: float | None = None,
        classes: Mapping | None = None,
        heaps: Any = None,
        spike: Any = None,
        inflated: Inflation = None,
        **kwargs: Any,
    ) -> Any:
        law, recording = cls.underlying(bounds), (step, classes, heaps, spike)
        if (rv := _layered(law, (mu, phi, u), bounds, inflated, recording, kwargs)) is not None:
            return rv
        return super().dist([*tensors(mu, phi, u), *bound_parameters(bounds)], **kwargs)

    @classmethod
    def underlying(cls, bounds: Bounds) -> Underlying:
        dist = functools.partial(cls.dist, bounds=bounds)
        return Underlying(dist, functools.partial(cells.extended, 1), 3)
