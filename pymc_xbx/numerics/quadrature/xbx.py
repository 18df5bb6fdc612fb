"""The XBX law on lanes, for ``y <= 1/2``."""

import math

from numpy.typing import NDArray

from pymc_xbx.numerics import limits
from pymc_xbx.numerics.quadrature.gauss import gauss_average
from pymc_xbx.numerics.quadrature.graded import graded_integral
from pymc_xbx.numerics.quadrature.grid import grid_integral
from pymc_xbx.numerics.quadrature.tables import PLAIN_RULES
from pymc_xbx.numerics.quadrature.trapezoid import FALLING, RISING, trapezoid_integral
from pymc_xbx.numerics.quadrature.xb import xb_interior
from pymc_xbx.numerics.simd.elementary import exp, log, log1mexp
from pymc_xbx.numerics.simd.lanes import (
    Lanes,
    Mask,
    bits,
    inline,
    maximum,
    merged,
    minimum,
    splat,
    where,
)
from pymc_xbx.numerics.special.beta import (
    Beta,
    Log,
    add,
    blend,
    choose,
    consistent,
)
from pymc_xbx.numerics.special.beta_tails import beta_tails

# A row tries the Gauss rules in turn and then the graded rule, or else the stored grid if it is on
# a bound. What they leave goes to the trapezoid rule, which always answers.
GRADED_TIER = len(PLAIN_RULES)
BOUND_TIER, LAST_TIER = GRADED_TIER + 1, GRADED_TIER + 2


@inline
def first_tier(y: Lanes, phi: Lanes, nu: Lanes) -> Lanes:
    """Skip the rules that would very likely fail. The constants bear on the speed alone."""
    near = minimum(y, 1.0 - y)
    # The squares of the distance to the branch point, and of the spread of the nodes.
    room, spread = near * (0.05 + nu), (0.5 - near) * nu
    room, spread = room * room, spread * spread * maximum(phi, 8.0)
    tier = where(
        room > (0.02 + 0.12 * minimum(nu, 0.5)) * spread,
        0.0,
        where(room > 3e-4 * spread, 1.0, float(GRADED_TIER)),
    )
    return where(near > 0.0, tier, float(BOUND_TIER))


@merged
def integral(
    table: NDArray, tier: int, law: Beta, y: Lanes, nu: Lanes, k: float, k_at_bound: float
) -> tuple[Mask, Log]:
    """The integral of `trapezoid`, from one of the last two tiers."""
    if tier == BOUND_TIER:
        return grid_integral(table, law, y, nu, k_at_bound)
    return y == y, trapezoid_integral(law, y, nu, where(y == 0.0, k_at_bound, k), FALLING)


@inline
def _times_nu(x: Log, nu: Lanes, power: Lanes) -> Log:
    nu = minimum(maximum(nu, limits.NU_MIN), limits.NU_MAX)
    return Log(x.value + power * log(nu), x.da, x.db, x.dnu + power / nu, x.dy)


@merged
def xbx_density(
    work: NDArray, table: NDArray, tier: int, law: Beta, y: Lanes, nu: Lanes
) -> tuple[Mask, Log]:
    """The density, or the mass at ``y = 0``, and the lanes that this tier has settled."""
    if tier < GRADED_TIER:
        return gauss_average(work, table, tier, law, y, nu, 1.0)
    # Integrating by parts turns the beta CDF into its density, so y = 0 needs no incomplete beta.
    at_bound = y == 0.0
    if tier == GRADED_TIER:
        settled, result = graded_integral(work, law, y, nu, 1.0)
    else:
        settled, result = integral(table, tier, law, y, nu, 1.0, 2.0)
    result = _times_nu(result, nu, where(at_bound, 0.0, -1.0))
    if bits(nu == 0.0):
        plain = xb_interior(law, y, nu)
        plain = Log(
            where(at_bound, -math.inf, plain.value), plain.da, plain.db, plain.dnu, plain.dy
        )
        result = choose(nu == 0.0, plain, result)
    return settled, result


@inline
def _stretch(x: Log, y: Lanes, nu: Lanes) -> Log:
    """Multiply an integral over ``u`` by ``1 - 2y``, which makes it one over ``z``."""
    return Log(where(nu > 0.0, x.value + log(1.0 - 2.0 * y), -math.inf), x.da, x.db, x.dnu, x.dy)


@merged
def xbx_tail(
    work: NDArray, table: NDArray, tier: int, law: Beta, y: Lanes, nu: Lanes, above: Mask
) -> tuple[Mask, Log]:
    """``P(Y > y)`` where ``above``, else ``P(Y <= y)``, and the lanes settled. No ``dy``."""
    if tier < GRADED_TIER:
        settled, moved = gauss_average(work, table, tier, law, y, nu, 2.0)
        moved = _times_nu(moved, nu, splat(1.0))
    elif tier == GRADED_TIER:
        settled, moved = graded_integral(work, law, y, nu, 2.0)
    else:
        settled, moved = integral(table, tier, law, y, nu, 2.0, 2.0)
    if not bits(settled):
        return settled, moved
    # The chance that Z is above y and the exceedance carries it below.
    moved = _stretch(moved, y, nu)
    beta_lower, beta_upper = beta_tails(law, y)
    lower = add(beta_lower, moved)
    if not bits(above | ~(lower.value < -0.7)):  # it is the smaller tail, so it needs no other
        return settled, lower

    value = beta_upper.value + log1mexp(moved.value - beta_upper.value)
    upper = blend(
        value, exp(beta_upper.value - value), beta_upper, -exp(moved.value - value), moved
    )
    cancels = ~(value > beta_upper.value - 2.5)
    if tier < LAST_TIER:
        settled = settled & ~cancels
    elif bits(cancels):
        # Count instead the Z above 1/2, and those below that the exceedance leaves above y.
        stays = _stretch(trapezoid_integral(law, y, nu, splat(2.0), RISING), y, nu)
        upper = choose(cancels & (nu > 0.0), add(beta_tails(law, splat(0.5))[1], stays), upper)

    lower, upper = consistent(lower, upper)
    return settled, choose(above, upper, lower)
