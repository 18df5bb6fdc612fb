"""What each kernel does with one group of rows.

A step takes ``(work, table, tier, option, y, mu, phi, nu)`` and returns the lanes it has settled
and five outputs: a logarithm and its derivatives in ``y``, ``mu``, ``phi`` and ``nu``.
Invalid parameters give minus infinity, and no output is NaN unless ``y`` is.
"""

import math
from typing import Any, TypeAlias

from numpy.typing import NDArray

from pymc_xbx.numerics.quadrature.xb import xb_density, xb_tails
from pymc_xbx.numerics.quadrature.xbx import integral, xbx_density, xbx_tail
from pymc_xbx.numerics.simd.lanes import Lanes, Mask, inline, maximum, merged, minimum, splat, where
from pymc_xbx.numerics.special.beta import Beta, Log, add, choose, consistent, make_beta

Result: TypeAlias = tuple[Mask, tuple[Lanes, Lanes, Lanes, Lanes, Lanes]]


@inline
def _fold(y: Lanes, mu: Lanes, phi: Lanes, nu: Lanes) -> tuple[Beta, Lanes, Lanes]:
    """Use the symmetry to bring ``y`` into [0, 1/2], and make every lane safe to evaluate."""
    mirrored = y > 0.5
    near = maximum(where(mirrored, 1.0 - y, y), 0.0)
    law = make_beta(minimum(maximum(mu, 0.0), 1.0), phi, mirrored)
    return law, near, maximum(nu, 0.0)


@inline
def _valid(mu: Lanes, phi: Lanes, nu: Lanes) -> Mask:
    return (mu > 0.0) & (mu < 1.0) & (phi > 0.0) & (phi < math.inf) & (nu >= 0.0) & (nu < math.inf)


@inline
def _finite(keep: Mask, x: Lanes) -> Lanes:
    return where(keep & (x == x), minimum(maximum(x, -1e300), 1e300), 0.0)


@inline
def _unfold(x: Log, law: Beta, y: Lanes, keep: Mask, otherwise: Lanes) -> Any:
    keep = keep & (abs(x.value) < math.inf)
    sign = where(y > 0.5, -1.0, 1.0)
    return (
        where(keep, x.value, where(y == y, otherwise, y)),
        _finite(keep & (y > 0.0) & (y < 1.0), sign * x.dy),
        _finite(keep, sign * (law.a + law.b) * (x.da - x.db)),
        _finite(keep, law.p * x.da + law.q * x.db),
        _finite(keep, x.dnu),
    )


@inline
def _density(x: Log, law: Beta, y: Lanes, valid: Mask) -> Any:
    return _unfold(x, law, y, valid & (y >= 0.0) & (y <= 1.0), splat(-math.inf))


@inline
def _folded_above(above: int, y: Lanes) -> Mask:
    return y <= 0.5 if above else y > 0.5


@inline
def _tail(x: Log, above: int, law: Beta, y: Lanes, valid: Mask) -> Any:
    """``P(Y > y)`` if ``above``, else ``P(Y <= y)``. The derivative in ``y`` is left at zero."""
    certain = valid & (y < 0.0 if above else y >= 1.0)
    x = Log(where(x.value > 0.0, 0.0, x.value), x.da, x.db, x.dnu, splat(0.0))
    return _unfold(x, law, y, valid & (y >= 0.0) & (y < 1.0), where(certain, 0.0, -math.inf))


@merged
def xbx_logpdf(
    work: NDArray, table: NDArray, tier: int, _: int, y: Lanes, mu: Lanes, phi: Lanes, nu: Lanes
) -> Result:
    law, near, scale = _fold(y, mu, phi, nu)
    settled, result = xbx_density(work, table, tier, law, near, scale)
    return settled, _density(result, law, y, _valid(mu, phi, nu))


@merged
def xbx_logtail(
    work: NDArray, table: NDArray, tier: int, above: int, y: Lanes, mu: Lanes, phi: Lanes, nu: Lanes
) -> Result:
    law, near, scale = _fold(y, mu, phi, nu)
    settled, result = xbx_tail(work, table, tier, law, near, scale, _folded_above(above, y))
    return settled, _tail(result, above, law, y, _valid(mu, phi, nu))


@merged
def xbx_overshoot(
    work: NDArray, table: NDArray, tier: int, power: int, y: Lanes, mu: Lanes, phi: Lanes, nu: Lanes
) -> Result:
    """``E[d ** power] / (power! nu ** power)``, with ``d`` the distance beyond the bound ``y``.

    Given ``Z`` and that the bound is passed, ``d`` is exponential with mean ``nu |1 - 2Z|``.
    """
    law, near, scale = _fold(y, mu, phi, nu)
    settled, result = integral(table, tier, law, near, scale, 2.0 + power, 2.0 + power)
    return settled, _density(result, law, y, _valid(mu, phi, nu))


@inline
def _component(x: Log, table: NDArray, j: int) -> Log:
    return Log(x.value + table[2 * j + 1], x.da, x.db, x.dnu * table[2 * j], x.dy)


@merged
def mixture_logpdf(
    work: NDArray, table: NDArray, tier: int, _: int, y: Lanes, mu: Lanes, phi: Lanes, nu: Lanes
) -> Result:
    """A finite mixture of XB laws. The table holds pairs of ``u / nu`` and a log-weight."""
    law, near, scale = _fold(y, mu, phi, nu)
    total = _component(xb_density(law, near, scale * table[0]), table, 0)
    for j in range(1, len(table) // 2):
        total = add(total, _component(xb_density(law, near, scale * table[2 * j]), table, j))
    return near == near, _density(total, law, y, _valid(mu, phi, nu))


@merged
def mixture_logtail(
    work: NDArray, table: NDArray, tier: int, above: int, y: Lanes, mu: Lanes, phi: Lanes, nu: Lanes
) -> Result:
    law, near, scale = _fold(y, mu, phi, nu)
    lower, upper = xb_tails(law, near, scale * table[0])
    lower, upper = _component(lower, table, 0), _component(upper, table, 0)
    for j in range(1, len(table) // 2):
        below, beyond = xb_tails(law, near, scale * table[2 * j])
        lower = add(lower, _component(below, table, j))
        upper = add(upper, _component(beyond, table, j))
    lower, upper = consistent(lower, upper)
    result = choose(_folded_above(above, y), upper, lower)
    return near == near, _tail(result, above, law, y, _valid(mu, phi, nu))
