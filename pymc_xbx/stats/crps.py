"""The continuous ranked probability score of many laws on [0, 1], from their tails."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.numerics.quadrature.integrate import integrate

_REACH, _FIRST_NODES, _HALVINGS = 3.0, 49, 2
_AGREEMENT = 3e-5  # of the rules on the odd and on the even nodes. The error is far less
_LEAST = 1e-4  # a smaller score needs the digits of the upper tail


def from_tails(cdf: Callable, sf: Callable, x: NDArray) -> NDArray:
    """Given the two tails as functions of a point and an index into ``x``."""
    inside = np.clip(x, 0, 1)
    below = integrate(lambda t, i: cdf(t, i) ** 2, np.zeros(len(x)), inside)
    above = integrate(lambda t, i: sf(t, i) ** 2, inside, np.ones(len(x)))
    return below + above + np.abs(x - inside)


def _points(nodes: NDArray) -> NDArray:
    """They crowd towards both bounds, where a tail has branch points."""
    return special.expit(2 * np.sinh(nodes))


def _by_sinc(nodes: NDArray, cdfs: NDArray, x: NDArray) -> NDArray:
    """Stenger's (1993) rule for an integral that ends between the nodes."""
    step, t = nodes[1] - nodes[0], _points(nodes)
    ends = np.arcsinh(special.logit(x.clip(1e-300, 1 - 1e-16)) / 2)[:, None]
    below = 0.5 + special.sici(np.pi * (ends - nodes) / step)[0] / np.pi
    below = np.where(np.abs(ends) > _REACH, ends > 0, below)
    return (below * cdfs**2 + (1 - below) * (1 - cdfs) ** 2) @ (
        2 * step * np.cosh(nodes) * t * (1 - t)
    )


def on_shared_points(cdf: Callable[[NDArray, NDArray], NDArray], x: NDArray) -> NDArray:
    """NaN where those do not suffice. ``cdf`` takes points and indices, and is by index first."""
    scores, index, inside = np.full(len(x), np.nan), np.arange(len(x)), np.clip(x, 0, 1)
    nodes = np.linspace(-_REACH, _REACH, _FIRST_NODES)
    cdfs = cdf(_points(nodes), index)
    for halvings in range(_HALVINGS + 1):
        whole, *halves = (
            _by_sinc(nodes[some], cdfs[:, some], inside[index])
            for some in (slice(None), slice(0, None, 2), slice(1, None, 2))
        )
        is_settled = np.abs(halves - whole).max(axis=0) < _AGREEMENT * whole
        scores[index] = np.where(is_settled & (whole > _LEAST), whole, np.nan)
        is_rough = ~is_settled & (whole > _LEAST)
        if halvings == _HALVINGS or not is_rough.any():
            break
        index, nodes = index[is_rough], np.linspace(-_REACH, _REACH, 2 * len(nodes) - 1)
        coarse, cdfs = cdfs[is_rough], np.empty((len(index), len(nodes)))
        cdfs[:, ::2], cdfs[:, 1::2] = coarse, cdf(_points(nodes[1::2]), index)
    return scores + np.abs(x - inside)
