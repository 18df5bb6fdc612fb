"""Any distribution on an interval, as it is recorded or censored."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logccdf
from pymc.logprob.transforms import Transform
from pytensor.gradient import disconnected_grad
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_xbx.distributions import limits
from pymc_xbx.numerics.bounds import Bounds, check_bounds
from pymc_xbx.stats.recording import ABOVE, BELOW, Cell, Classes, Recording, Steps, recording_of

# The default prior of the odds of a heap or a spike is lognormal.
ODDS_CENTRE, ODDS_SPREAD = 0.0, 2.5
Odds = float | Sequence[float] | Mapping | None  # heaps or a spike, with their odds or without
Located = tuple[TensorVariable, TensorVariable, list[Cell]]


@dataclass(frozen=True)
class Underlying:
    """What a law brings. Both functions end with its parameters."""

    dist: Callable[..., TensorVariable]
    logcell: Callable[..., TensorVariable]  # of a cell's ends on the unit scale
    count: int  # of its parameters
    # Fast logs of a weighted sum of its densities at data, and of its probabilities of a cell.
    # Their last argument has pairs of a weight and parameters.
    log_sum: Callable[..., TensorVariable] | None = None
    log_cell_sum: Callable[..., TensorVariable] | None = None


@functools.singledispatch
def _locate(recording: Recording, value: TensorVariable) -> Located:
    """The nearest record, whether the value is that record, and its cell in each grid."""
    raise NotImplementedError


def _steps(recording: Steps, value: TensorVariable) -> TensorVariable:
    from_lower = pt.as_tensor(value).astype("float64") - recording.bounds[0]
    return from_lower / np.float64(recording.step)


@_locate.register(Steps)
def _locate_step(recording: Steps, value: TensorVariable) -> Located:
    steps = _steps(recording, value)
    index = pt.clip(pt.round(steps), 0, recording.size - 1)
    slack = recording.slack * (250 if pytensor.config.floatX == "float32" else 1)
    return index, pt.abs(steps - index) <= slack, recording.cells(index)


@_locate.register(Classes)
def _locate_class(recording: Classes, value: TensorVariable) -> Located:
    gaps, edges = pt.abs(value[..., None] - recording.numbers), pt.as_tensor(recording.edges)
    index, slack = pt.argmin(gaps, axis=-1), 2e-7 * (pytensor.config.floatX == "float32")
    is_on = pt.min(gaps, axis=-1) <= slack * pt.abs(value)
    return index, is_on, [(edges[index], edges[index + 1])]


@functools.singledispatch
def _report(
    recording: Recording, x: TensorVariable, odds: Sequence[TensorVariable], size: TensorVariable
) -> TensorVariable:
    """A random record of a point of the unit scale."""
    raise NotImplementedError


@_report.register(Steps)
def _report_step(
    recording: Steps, x: TensorVariable, odds: Sequence[TensorVariable], size: TensorVariable
) -> TensorVariable:
    index, *others = [*recording.nearest(x), recording.spike_index]
    if odds:
        left = pm.Uniform.dist(0, 1 + sum(odds), size=size)
        for weight, other in zip([1.0, *odds[:-1]], others, strict=False):
            left = left - weight
            index = pt.switch(left > 0, other, index)
    return recording.value(index)


@_report.register(Classes)
def _report_class(
    recording: Classes, x: TensorVariable, odds: Sequence[TensorVariable], size: TensorVariable
) -> TensorVariable:
    return pt.as_tensor(recording.numbers)[(x[..., None] > recording.cuts).sum(axis=-1)]


def log_mixture(
    logs: list[TensorVariable],
    odds: Sequence[TensorVariable],
    at_spike: TensorVariable | None = None,
) -> TensorVariable:
    """Each choice after the first has odds against it. Odds that are left over are a spike's."""
    if not odds:
        return logs[0]
    if len(odds) == len(logs):
        logs = [*logs, pt.switch(at_spike, 0.0, -np.inf)]
    top = disconnected_grad(pt.maximum(functools.reduce(pt.maximum, logs), np.float64(-1e300)))
    total = sum(w * pt.exp(x - top) for w, x in zip([1.0, *odds], logs, strict=True))
    # An empty cell has a total of 0, whose logarithm would make every gradient NaN.
    log_total = pt.switch(pt.eq(total, 0), -np.inf, pt.log(pt.switch(pt.eq(total, 0), 1.0, total)))
    result = top + log_total - pt.log1p(sum(odds))
    return check_parameters(result, *(x >= 0 for x in odds), msg="odds >= 0")


def log_record(
    law: Underlying, cells: list[Cell], at_spike: TensorVariable, params: Sequence[TensorVariable]
) -> TensorVariable:
    """The log-probability of a record, given its cell in each grid."""
    logs = [law.logcell(*cell, *params[: law.count]) for cell in cells]
    return log_mixture(logs, params[law.count :], at_spike)


def _logp(
    law: Underlying, recording: Recording, value: TensorVariable, *params: TensorVariable
) -> TensorVariable:
    index, is_on, cells = _locate(recording, pt.as_tensor(value).astype("float64"))
    cells = [(low, pt.switch(is_on, high, low)) for low, high in cells]
    return log_record(law, cells, is_on & pt.eq(index, recording.spike_index or 0), params)


def _log_tail(
    law: Underlying,
    recording: Steps,
    is_upper: bool,
    value: TensorVariable,
    *params: TensorVariable,
) -> TensorVariable:
    if recording.has_codes:
        raise NotImplementedError("The codes of classes are labels, and so have no CDF.")
    index = pt.clip(pt.floor(_steps(recording, value) + recording.slack), -1, recording.size - 1)
    tops = (pt.switch(x < 0, BELOW, pt.switch(x > 1, ABOVE, x)) for x in recording.tops(index))
    cells = ((top, ABOVE) if is_upper else (BELOW, top) for top in tops)
    logs = [law.logcell(*cell, *params[: law.count]) for cell in cells]
    has_spike = pt.neq(index >= (recording.spike_index or 0), int(is_upper))
    return pt.minimum(log_mixture(logs, params[law.count :], has_spike), 0.0)


def _below_record(recording: Steps, limit: TensorVariable, *inputs: object) -> TensorVariable:
    """Halfway between the first record from the limit on, and the one before."""
    index = pt.ceil(_steps(recording, limit) - recording.slack)
    return recording.bounds[0] + (index - 0.5) * np.float64(recording.step)


def _draw(law: Underlying, recording: Recording, *arguments: TensorVariable) -> TensorVariable:
    *params, size = arguments
    params = pt.broadcast_arrays(*params)
    y, odds = law.dist(*params[: law.count], size=size), params[law.count :]
    x = (y.astype("float64") - recording.bounds[0]) / np.float64(recording.width)
    return _report(recording, x, odds, size)


def _weighted(
    logp: Callable, weights: NDArray, value: TensorVariable, *params: TensorVariable
) -> TensorVariable:
    return pt.switch(weights > 0, logp(value, *params), 0.0) * weights


def _custom(
    name: str,
    params: Sequence[TensorVariable],
    weights: NDArray | None,
    logp: Callable,
    **options: object,
) -> TensorVariable:
    if weights is not None:
        logp = functools.partial(_weighted, logp, weights)
    return pm.CustomDist.dist(*params, class_name=name, logp=logp, **options)


def recorded(
    law: Underlying,
    recording: Recording,
    params: Sequence[TensorVariable],
    weights: NDArray | None = None,
    **options: object,
) -> TensorVariable:
    """An unnamed variable. The law's parameters are followed by the recording's odds."""
    methods: list[Callable] = [_draw, _logp, _log_tail]
    draw, logp, tail = (functools.partial(f, law, recording) for f in methods)
    logcdf, count = functools.partial(tail, False), len(params)
    rv = _custom("Recorded", params, weights, logp, dist=draw, logcdf=logcdf, **options)
    op_type = type(rv.owner.op)  # its inputs are the size, the parameters and the generators
    _logccdf.register(op_type, lambda op, x, size, *rest, **_: tail(True, x, *rest[:count]))
    if isinstance(recording, Steps):
        limits.mark_masses(
            op_type, functools.partial(_below_record, recording), lambda *_: np.array(True)
        )
    return rv


def _plain_draw(law: Underlying, *arguments: TensorVariable) -> TensorVariable:
    return law.dist(*arguments[:-1], size=arguments[-1])


def exact(
    law: Underlying,
    params: Sequence[TensorVariable],
    weights: NDArray | None,
    alike: tuple[NDArray, NDArray],
    **options: object,
) -> TensorVariable:
    """An unnamed variable of the law itself, which computes repeated rows once.

    ``alike`` holds one row of each set with equal parameters and responses, and every row's set.
    """
    first, sets = alike

    def logp(value: TensorVariable, *arguments: TensorVariable) -> TensorVariable:
        is_data = isinstance(value, Constant) and value.data.shape == sets.shape
        if not (
            is_data
            and len(first) < 0.6 * len(sets)
            and np.all(value.data[first][sets] == value.data)
        ):
            return pm.logp(law.dist(*arguments), value)
        few = (x if all(x.broadcastable) else x[first] for x in arguments)
        return pm.logp(law.dist(*few), value.data[first])[sets]

    draw = functools.partial(_plain_draw, law)
    return _custom("Exact", params, weights, dist=draw, logp=logp, **options)


def censored(
    law: Underlying,
    cells: Sequence[TensorVariable],
    params: Sequence[TensorVariable],
    weights: NDArray | None = None,
    **options: object,
) -> TensorVariable:
    """An unnamed variable. ``cells`` says which rows are exact, and gives the others' two ends."""
    is_exact, low, high = cells

    def logp(value: TensorVariable, *arguments: TensorVariable) -> TensorVariable:
        return pt.switch(
            is_exact, pm.logp(law.dist(*arguments), value), law.logcell(low, high, *arguments)
        )

    draw = functools.partial(_plain_draw, law)
    return _custom("PartlyCensored", params, weights, dist=draw, logp=logp, **options)


def read_arguments(
    bounds: Bounds, step: float | None, classes: Mapping | None, heaps: Odds, spike: Odds
) -> Recording | None:
    """The recording of a PyMC distribution, whose heaps and spike may be dicts of their odds."""
    if isinstance(spike, Mapping):
        if len(spike) != 1:
            raise ValueError(f"spike must be one value, or a dict of it and its odds, not {spike}.")
        (spike,) = spike
    return recording_of(check_bounds(bounds), step, classes, heaps, spike)


def with_odds(
    bounds: Bounds, step: float | None, classes: Mapping | None, heaps: Odds, spike: Odds
) -> tuple[Recording, list] | None:
    if (recording := read_arguments(bounds, step, classes, heaps, spike)) is None:
        return None
    given: list = [{} if x is None or np.array(x, object).size == 0 else x for x in (heaps, spike)]
    if not all(isinstance(x, Mapping) for x in given):
        raise TypeError(
            "An unnamed distribution needs the odds of its heaps and its spike. Pass dicts, as in "
            "heaps={5: 2.0, 10: 1.0} and spike={50: 0.1}."
        )
    return recording, [odds[key] for odds in given for key in sorted(odds)]


def default_odds(recording: Recording, heaps: Odds, spike: Odds) -> dict[str, Odds]:
    """The same two arguments as dicts, with a new variable of the model for any that lacks odds."""

    def odds(name: str) -> TensorVariable:
        return pm.LogNormal(name, ODDS_CENTRE, ODDS_SPREAD)

    if heaps is not None and not isinstance(heaps, Mapping):
        steps = sorted(heaps if np.iterable(heaps) else [heaps])
        heaps = {step: odds(name) for step, name in zip(steps, recording.odds, strict=False)}
    if spike is not None and not isinstance(spike, Mapping):
        spike = {spike: odds("spike")}
    return {"heaps": heaps, "spike": spike}


class NotSampled(Transform):
    """Prior draws need no transform. MCMC does, and would never leave its first record."""

    name = "recorded"
    ndim_supp = 0

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        raise ValueError(
            "A recorded variable with no observed values cannot be sampled by MCMC. Add it to the "
            "model after sampling, and draw it with pm.sample_posterior_predictive."
        )
