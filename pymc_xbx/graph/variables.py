"""The PyMC variables that priors stand for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_xbx.design.priors import Prior
from pymc_xbx.design.terms import Axis
from pymc_xbx.distributions.transforms import Standardised

# PyMC's distributions on the whole real line, each with the argument that is its scale.
REAL_LINE = {
    pm.Normal: "sigma",
    pm.StudentT: "sigma",
    pm.SkewNormal: "sigma",
    pm.Cauchy: "beta",
    pm.Laplace: "b",
    pm.Logistic: "s",
    pm.Flat: "",
}
# For a column of any other size, steps of about 1 in its coefficient are far too long or short.
_ORDINARY = (0.1, 3.0)


def offset_name(label: str) -> str:
    return f"{label}_offset"


def numbers(value: object) -> NDArray | None:
    """An argument as an array, if it is finite numbers."""
    if not isinstance(value, np.ndarray | np.generic | float | int | list | tuple):
        return None
    if isinstance(value, list | tuple) and any(isinstance(x, Variable) for x in value):
        return None
    array = np.asarray(value)
    is_numeric = array.dtype.kind in "biuf" and np.isfinite(array).all()
    return array.astype(float) if is_numeric else None


def add_dims(axes: Sequence[Axis]) -> list[str]:
    """The names of those axes that have one, which the model then knows."""
    model, named = pm.modelcontext(None), [axis for axis in axes if axis.name]
    for axis in named:
        if axis.name not in model.coords:
            model.add_coord(axis.name, axis.labels)
    return [str(axis.name) for axis in named]


def standardised(prior: Prior, columns: NDArray, unit: float, is_scalar: bool) -> Prior:
    """The same prior, sampled on a scale on which a step of 1 suits the coefficients' columns.

    ``unit`` is an ordinary size of the linear predictor.
    """
    if prior.maker not in REAL_LINE or {"transform", "default_transform"} & set(prior.arguments):
        return prior
    size = np.sqrt(np.mean(columns**2, axis=0)) / unit
    largest = np.abs(columns).max(axis=0) / unit
    if not np.any((size > _ORDINARY[1]) | ((largest < _ORDINARY[0]) & (largest > 0))):
        return prior
    shift, spread = (numbers(prior.arguments.get(key)) for key in ("mu", REAL_LINE[prior.maker]))
    scale = np.minimum(1 / np.where(size > 0, size, 1), np.inf if spread is None else spread)
    parts = (0.0 if shift is None else shift, scale.squeeze() if is_scalar else scale)
    transform = Standardised(*(np.asarray(x, pytensor.config.floatX) for x in parts))
    return replace(prior, arguments={**prior.arguments, "default_transform": transform})


def _checked(name: str, result: object, ndim: int, dims: Sequence[str] | None) -> TensorVariable:
    """Refuse what a fit would not hold as the model uses it."""
    model = pm.modelcontext(None)
    if name not in model.named_vars and isinstance(result, TensorVariable):
        result = pm.Deterministic(name, result, dims=dims or None)
    if not any(x is result for x in model.unobserved_RVs if x.name == name):
        raise TypeError(
            f"The prior of '{name}' must return the random or deterministic variable of that name. "
            "To fix a parameter, give a number as its prior. To fix a coefficient, use an offset."
        )
    assert isinstance(result, TensorVariable)
    if result.ndim != ndim:
        raise ValueError(
            f"The prior of '{name}' has {result.ndim} dimension(s), but '{name}' has {ndim}. Give "
            "each of its arguments one number, or one for each coefficient."
        )
    return result


@dataclass(frozen=True)
class Noncentred:
    """A variable that is ``mean + scale * offset``. A string is the name of another variable."""

    name: str
    mean: str | NDArray | None  # None for an expression of the user's
    scale: str


def hyperpriors(prior: Prior, label: str, dims: list[str] | None) -> dict[str, object]:
    """The arguments, with a variable in place of each prior."""
    made = {
        key: variable(hyperprior, prior.hyperprior_name(label, key), dims, dims, is_checked=False)
        for key, hyperprior in prior.hyperpriors.items()
    }
    return {**prior.arguments, **made}


def variable(
    prior: Prior,
    name: str,
    dims: list[str] | None = None,
    hyperprior_dims: list[str] | None = None,
    label: str | None = None,
    is_checked: bool = True,
) -> TensorVariable:
    """Hyperpriors are named after ``label``, or else after the variable."""
    assert prior.maker is not None
    arguments = hyperpriors(prior, label or name, hyperprior_dims)
    if prior.is_noncentred:
        effect = pm.Normal(offset_name(name), mu=0, sigma=1, dims=dims) * arguments["sigma"]
        mean = arguments.get("mu", 0.0)
        is_zero = not isinstance(mean, Variable) and not np.any(mean)  # type: ignore[call-overload]
        return pm.Deterministic(name, effect if is_zero else effect + mean, dims=dims)
    result = prior.maker(name, **arguments, **({} if dims is None else {"dims": dims}))
    return _checked(name, result, len(dims or ()), dims) if is_checked else result


def noncentred(prior: Prior, name: str) -> list[Noncentred]:
    """Those among a variable and its hyperpriors."""
    names = {key: prior.hyperprior_name(name, key) for key in prior.hyperpriors}
    inner = [x for key, hyper in prior.hyperpriors.items() for x in noncentred(hyper, names[key])]
    if not prior.is_noncentred:
        return inner
    mean = names.get("mu") or numbers(prior.arguments.get("mu", 0.0))
    return [Noncentred(name, mean, names["sigma"]), *inner]
