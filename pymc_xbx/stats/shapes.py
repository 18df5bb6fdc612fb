"""The symmetric laws that group effects may follow, as functions of a normal score."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special


class Shape(NamedTuple):
    location: str  # PyMC's names
    scale: str
    quantile: Callable[[NDArray, NDArray], NDArray]  # of the lower half
    cdf: Callable[[NDArray, NDArray], NDArray]


SHAPES = {
    "Normal": Shape("mu", "sigma", lambda p, _: special.ndtri(p), lambda x, _: special.ndtr(x)),
    "StudentT": Shape(
        "mu", "sigma", lambda p, nu: special.stdtrit(nu, p), lambda x, nu: special.stdtr(nu, x)
    ),
    "Laplace": Shape("mu", "b", lambda p, _: np.log(2 * p), lambda x, _: np.exp(x) / 2),
    "Logistic": Shape("mu", "s", lambda p, _: special.logit(p), lambda x, _: special.expit(x)),
    "Cauchy": Shape(
        "alpha", "beta", lambda p, _: -1 / np.tan(np.pi * p), lambda x, _: np.arctan2(1, -x) / np.pi
    ),
}
_LARGEST = 1e100


def value(shape: str, z: NDArray, degrees: NDArray) -> NDArray:
    """The standard variable that has the same quantile as the normal score ``z``."""
    if shape == "Normal":
        return z
    if shape == "StudentT" and degrees.size and np.ptp(degrees) == 0:  # its quantiles are slow
        degrees = degrees.ravel()[:1]
    lower = SHAPES[shape].quantile(np.maximum(special.ndtr(-np.abs(z)), 1e-300), degrees)
    return np.sign(z) * np.minimum(np.abs(lower), _LARGEST)


def score(shape: str, x: NDArray, degrees: NDArray) -> NDArray:
    """The inverse of `value`."""
    if shape == "Normal":
        return x
    return -np.sign(x) * special.ndtri(np.maximum(SHAPES[shape].cdf(-np.abs(x), degrees), 1e-300))
