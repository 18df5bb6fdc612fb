"""Moments before censoring, and those of the overshoot that censoring removes."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.numerics.kernels import Kernel, laguerre


def uncensored(
    mu: NDArray, phi: NDArray, nu: NDArray, order: int | None
) -> tuple[NDArray, NDArray]:
    """Mean and variance of ``(1 + 2u) Z - u``. Only the rule of order 1 gives ``u`` no variance."""
    var_u = 0.0 if order == 1 else nu**2
    var_z = mu * (1 - mu) / (1 + phi)
    return mu + nu * (2 * mu - 1), (2 * mu - 1) ** 2 * var_u + (
        (1 + 2 * nu) ** 2 + 4 * var_u
    ) * var_z


def _xb_overshoot(power: int, a: NDArray, b: NDArray, u: NDArray) -> NDArray:
    z, mean = u / (1 + 2 * u), a / (a + b)
    mass, first = special.betainc(a, b, z), mean * special.betainc(a + 1, b, z)
    if power == 1:
        return (1 + 2 * u) * (z * mass - first)
    second = mean * (a + 1) / (a + b + 1) * special.betainc(a + 2, b, z)
    return (1 + 2 * u) ** 2 * (z * z * mass - 2 * z * first + second)


def overshoot(
    bound: int, power: int, mu: NDArray, phi: NDArray, nu: NDArray, order: int | None
) -> NDArray:
    """``E[d ** power]`` for a power of 1 or 2, with ``d`` the distance beyond a bound, or zero."""
    if order is None:
        kernel = Kernel("overshoot" if power == 1 else "overshoot_squared")
        return power * nu**power * np.exp(kernel(bound, mu, phi, nu))
    a, b = mu * phi, (1 - mu) * phi
    shapes = (b, a) if bound else (a, b)
    parts = (
        np.exp(log_weight) * _xb_overshoot(power, *shapes, nu * node)
        for node, log_weight in laguerre(order)
    )
    return sum(parts, np.zeros(()))
