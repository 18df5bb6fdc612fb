"""What the PyMC distributions on an interval share: their random op, rescaling and sampling."""

import inspect
from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import (
    _change_dist_size,
    implicit_size_from_params,
    rv_size_is_none,
)
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_xbx.distributions import inflated, limits, recorded
from pymc_xbx.numerics.bounds import BELOW_ONE, UNIT, Bounds, check_bounds


def _is_unit(*ends: Any) -> bool:
    return all(
        isinstance(end, Constant) and end.data == x for end, x in zip(ends, UNIT, strict=True)
    )


def to_unit(value: Any, lower: Any, upper: Any) -> TensorVariable:
    """Rescale, so that only the bounds themselves become 0 and 1."""
    value = pt.as_tensor(value).astype("float64")
    if _is_unit(lower, upper):
        return value
    if pytensor.config.floatX == "float32":  # PyMC has rounded the data, but not the bounds
        for end in (lower, upper):
            value = pt.switch(pt.eq(value, end.astype("float32")), end, value)
    x = pt.minimum((value - lower) / (upper - lower), BELOW_ONE)
    return pt.switch(value >= upper, 1 + (value > upper), x)


def from_unit(x: TensorVariable, lower: Any, upper: Any) -> TensorVariable:
    """Censor at 0 and 1 and rescale, giving the bounds exactly."""
    return pt.switch(x >= 1, upper, pt.clip(lower + (upper - lower) * x, lower, upper))


def rescale_density(logp: TensorVariable, x: TensorVariable, lower: Any, upper: Any) -> Any:
    """A density shrinks as the interval widens, and a mass does not."""
    if _is_unit(lower, upper):
        return logp
    return logp - pt.switch((x > 0) & (x < 1), pt.log(upper - lower), 0.0)


def tensors(*params: Any) -> list[TensorVariable]:
    return [pt.as_tensor(p if isinstance(p, Variable) else np.asarray(p, float)) for p in params]


def bound_parameters(bounds: Bounds) -> list[TensorVariable]:
    return [pt.constant(end, dtype="float64") for end in check_bounds(bounds)]


class BoundedRV(SymbolicRandomVariable):
    """A random op whose last two parameters are the bounds."""

    @classmethod
    @abstractmethod
    def sample(cls, rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        """The next generator, and draws that censoring to [0, 1] turns into the law."""

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        params = tuple(pt.as_tensor(p) for p in params)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inner = [p.type() for p in params]  # one variable may serve as two parameters
        # The op keeps an absent size absent, or PyMC would not let a value broadcast beyond it.
        shape = size
        if rv_size_is_none(size):
            shape = implicit_size_from_params(*inner, ndims_params=cls.ndims_params)
        next_rng, x = cls.sample(rng, shape, *inner)
        op = cls(inputs=[rng, size, *inner], outputs=[next_rng, from_unit(x, *inner[-2:])])
        return op(rng, size, *params)


@_change_dist_size.register(BoundedRV)
def _resize(op: BoundedRV, rv: TensorVariable, new_size: Any, expand: bool) -> TensorVariable:
    size = (*new_size, *rv.shape) if expand else new_size
    return op.rv_op(*op.dist_params(rv.owner), size=size)


def _below_lower_mass(limit: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    lower, upper = inputs[-2:]
    return pt.switch(limit <= lower, 2 * lower - upper, limit)


limits.mark_masses(BoundedRV, _below_lower_mass, lambda limit, *inputs: pt.eq(limit, inputs[-1]))


class SpreadMasses(Transform):
    """Let a sampler move through the masses of an unobserved variable.

    Each mass is spread over the half-line beyond its bound, as an exponential tail that
    integrates to one. Clipping a draw of that density gives a draw of the law itself.
    """

    name = "spread"
    ndim_supp = 0
    bounds: Bounds | None = None  # unless they are the variable's last inputs

    def __init__(self, bounds: Bounds | None = None) -> None:
        self.bounds = bounds

    def _ends(self, inputs: tuple) -> Any:
        return inputs[-2:] if self.bounds is None else bound_parameters(self.bounds)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return to_unit(value, *self._ends(inputs))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return from_unit(value, *self._ends(inputs))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        scale, (lower, upper) = 0.2, self._ends(inputs)
        outside = -pt.maximum(-value, value - 1) / scale - np.log(scale)
        return pt.switch((value > 0) & (value < 1), pt.log(upper - lower), outside)


def check_precision(name: str, values: NDArray, bounds: Bounds) -> None:
    """Refuse values that PyMC would round onto a bound, where they would count as its mass."""
    stored = values.astype(pytensor.config.floatX)
    moved = values[np.isin(stored, np.array(bounds, stored.dtype)) & ~np.isin(values, bounds)]
    if moved.size:
        raise ValueError(
            f"With PyTensor's floatX={stored.dtype}, {moved.size} value(s) of '{name}' would be "
            f"rounded onto a bound, such as {float(moved[0])!r}. Set floatX=float64."
        )


def _checked_observed(name: str, observed: Any, bounds: Bounds) -> Any:
    """The data, with the single-precision copy of a bound put on that bound."""
    if isinstance(observed, pd.Series | pd.DataFrame):
        values = observed.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
    if np.isnan(values).any():
        raise ValueError(
            f"'{name}' has {np.isnan(values).sum()} missing values in observed, and PyMC cannot "
            "impute from a law with masses. Drop those rows, which leaves the posterior as it is, "
            "and draw their values afterwards with pm.sample_posterior_predictive."
        )
    lower, upper = bounds
    if np.asarray(observed).dtype == np.float32:
        observed = values = np.select([values == np.float32(b) for b in bounds], bounds, values)
    wrong = values[(values < lower) | (values > upper)]
    if wrong.size:
        raise ValueError(
            f"'{name}' must lie in [{lower:g}, {upper:g}], but {wrong.size} of {values.size} "
            f"values do not (they range from {wrong.min()} to {wrong.max()}). "
            "If the scale has other ends, pass them as bounds=(lower, upper)."
        )
    check_precision(name, values, bounds)
    return observed


class Bounded(pm.Continuous):
    """A distribution with a density inside an interval and a mass at each end."""

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        observed, bounds = kwargs.get("observed"), check_bounds(kwargs.get("bounds", UNIT))
        options = [kwargs.get(key) for key in ("step", "classes", "heaps", "spike")]
        recording = recorded.read_arguments(bounds, *options)
        if observed is None:
            spread = SpreadMasses(bounds if kwargs.get("inflated") else None)
            transform = spread if recording is None else recorded.NotSampled()
            kwargs.setdefault("default_transform", transform)
        elif not isinstance(observed, TensorVariable):
            if recording is not None and recording.has_codes:
                observed = recording.read(name, observed)
            kwargs["observed"] = observed = _checked_observed(name, observed, bounds)
            if recording is not None:
                values = observed if recording.has_codes else recording.read(name, observed)
                kwargs["observed"] = recording.as_numbers(values)
        if recording is not None:
            kwargs |= recorded.default_odds(recording, *options[2:])
        if (
            kwargs.get("inflated") is not None
            and "inflated" in inspect.signature(cls.dist).parameters
        ):
            kwargs["inflated"] = inflated.default_odds(kwargs["inflated"])
        return super().__new__(cls, name, *args, **kwargs)
