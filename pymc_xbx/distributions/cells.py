"""Each law's log-probability of a cell, as a graph. See `numerics.quadrature.cells` for cells."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_xbx.distributions.inflated import holds_bounds
from pymc_xbx.distributions.score_op import scores
from pymc_xbx.numerics.bounds import Bounds
from pymc_xbx.numerics.kernels import Scores

_FAR = 30.0


def extended(order: int | None, low: Any, high: Any, mu: Any, phi: Any, nu: Any) -> Any:
    value = scores(Scores(True, order), low, high, mu, phi, nu)
    valid = pt.all((mu > 0) & (mu < 1) & (phi > 0) & (nu >= 0))
    return check_parameters(value, valid, msg="0 < mu < 1, phi > 0, and an exceedance >= 0")


def beta(low: Any, high: Any, mu: Any, phi: Any) -> Any:
    return extended(1, low, high, mu, phi, pt.as_tensor(np.float64(0)))


def three_parts(log_parts: tuple, low: Any, high: Any, mu: Any, phi: Any) -> Any:
    """Given the log-probabilities of the lower bound, the beta variable and the upper bound."""
    lower, inside, upper = log_parts
    inside = inside + beta(low, high, mu, phi)
    at_lower, at_upper = holds_bounds(low, high)
    has_mass = at_lower | at_upper
    # The unused branch gets a harmless argument, or its gradient would be NaN.
    masses = at_lower * pt.exp(lower) + at_upper * pt.exp(upper)
    total = pt.switch(has_mass, masses + pt.exp(inside), 1.0)
    return pt.switch(has_mass, pt.log(total), inside)


def _log_ndtr(z: Any) -> Any:
    """With no branch that overflows, and no function that JAX lacks."""
    far, near = pt.minimum(z, -_FAR), pt.maximum(z, -_FAR)
    r = far**-2
    series = pt.log1p(r * (-1 + r * (3 + r * (-15 + 105 * r))))
    tail = series - far**2 / 2 - pt.log(-far * np.sqrt(2 * np.pi))
    return pt.switch(z < -_FAR, tail, pt.log(pt.erfc(-near / np.sqrt(2)) / 2))


def tobit(bounds: Bounds, low: Any, high: Any, mu: Any, sigma: Any) -> Any:
    lower, width = np.float64(bounds[0]), np.float64(bounds[1] - bounds[0])
    is_empty = pt.le(high, low)
    left, right = ((lower + width * x - mu) / sigma for x in (low, high))
    left = pt.switch(pt.lt(low, 0) | is_empty, pt.minimum(right, 0) - 40, left)
    right = pt.switch(pt.gt(high, 1) | is_empty, pt.maximum(left, 0) + 40, right)
    is_above = left + right > 0  # then take the mirror image, in which nothing cancels
    outer = _log_ndtr(pt.switch(is_above, -left, right))
    inner = _log_ndtr(pt.switch(is_above, -right, left))
    value = outer + pt.log1mexp(pt.maximum(inner - outer, -700))
    return check_parameters(pt.switch(is_empty, -np.inf, value), sigma > 0, msg="sigma > 0")
