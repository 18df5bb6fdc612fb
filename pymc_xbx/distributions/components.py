"""A mixture of ordered components of any law, as in `stats.components`."""

import functools
from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_xbx.distributions.recorded import Underlying, log_mixture
from pymc_xbx.distributions.score_op import is_data
from pymc_xbx.stats.components import split


def _each(law: Underlying, params: Any) -> list[tuple[Any, tuple]]:
    return split(params, law.count, pt.exp, pt.minimum)


def _checked(law: Underlying, result: Any, params: Any) -> Any:
    return check_parameters(result, *(x > 0 for x in params[law.count :]), msg="gap, phi, odds > 0")


def _log_sum(law: Underlying, function: Callable, params: Any) -> Any:
    odds, logs = zip(*((w, function(*own)) for w, own in _each(law, params)), strict=True)
    return _checked(law, log_mixture(list(logs), odds[1:]), params)


def _draw(law: Underlying, *arguments: Any) -> Any:
    *params, size = arguments
    each = _each(law, pt.broadcast_arrays(*params))
    left, chosen = pm.Uniform.dist(0, sum(odds for odds, _ in each), size=size) - 1, each[0][1]
    for odds, own in each[1:]:
        chosen = tuple(pt.switch(left > 0, *pair) for pair in zip(own, chosen, strict=True))
        left = left - odds
    return law.dist(*chosen, size=size)


def mixture(law: Underlying, added: int) -> Underlying:
    """The law's parameters are followed by ``added`` more."""

    def of_value(function: Callable) -> Callable:
        return lambda value, *params: _log_sum(
            law, lambda *own: function(law.dist(*own), value), params
        )

    def quick(log_sum: Callable, params: Any) -> Any:
        each = _each(law, params)
        return _checked(law, log_sum(each) - pt.log1p(sum(odds for odds, _ in each[1:])), params)

    def logp(value: Any, *params: Any) -> Any:
        if law.log_sum is None or not is_data(value):  # the quick sum has no gradient in the value
            return of_value(pm.logp)(value, *params)
        return quick(functools.partial(law.log_sum, value), params)

    def dist(*params: Any, **options: Any) -> Any:
        return pm.CustomDist.dist(
            *params,
            dist=functools.partial(_draw, law),
            logp=logp,
            logcdf=of_value(pm.logcdf),
            class_name="Components",
            **options,
        )

    def logcell(low: Any, high: Any, *params: Any) -> Any:
        if law.log_cell_sum is None:
            return _log_sum(law, functools.partial(law.logcell, low, high), params)
        return quick(functools.partial(law.log_cell_sum, low, high), params)

    return Underlying(dist, logcell, law.count + added)
