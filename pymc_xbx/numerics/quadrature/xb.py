"""The XB law on lanes, for ``y <= 1/2``."""

from pymc_xbx.numerics import limits
from pymc_xbx.numerics.simd.elementary import log
from pymc_xbx.numerics.simd.lanes import Lanes, bits, inline, maximum, minimum, routine, where
from pymc_xbx.numerics.special.beta import (
    Beta,
    Log,
    choose,
    log_shape,
    log_slope,
    safe_log_ratios,
)
from pymc_xbx.numerics.special.beta_tails import beta_tails


@routine
def xb_interior(law: Beta, y: Lanes, u: Lanes) -> Log:
    """The density, for ``y > 0``."""
    u = minimum(u, limits.NU_MAX)
    w = 1.0 / (1.0 + 2.0 * u)
    z = (y + u) * w
    left, right = safe_log_ratios(law, z)
    slope = w * log_slope(law, z) / (maximum(z, 1e-250) * (1.0 - z))
    return Log(
        law.log_height + log_shape(law, left, right) - left - right + log(w),
        left + law.shift_a,
        right + law.shift_b,
        w * ((1.0 - 2.0 * y) * slope - 2.0),
        slope,
    )


@inline
def _chain(tail: Log, y: Lanes, w: Lanes) -> Log:
    return Log(tail.value, tail.da, tail.db, tail.dy * (1.0 - 2.0 * y) * w * w, tail.dy * w)


@routine
def xb_tails(law: Beta, y: Lanes, u: Lanes) -> tuple[Log, Log]:
    """``P(Y <= y)`` and ``P(Y > y)``."""
    u = minimum(u, limits.NU_MAX)
    w = 1.0 / (1.0 + 2.0 * u)
    lower, upper = beta_tails(law, (y + u) * w)
    return _chain(lower, y, w), _chain(upper, y, w)


@routine
def xb_density(law: Beta, y: Lanes, u: Lanes) -> Log:
    """The density, or the mass at ``y = 0``."""
    result = xb_interior(law, y, u)
    at_bound = y == 0.0
    if bits(at_bound):
        # With z = 0 the other lanes take no part in the continued fraction.
        result = choose(at_bound, xb_tails(law, y * 0.0, where(at_bound, u, 0.0))[0], result)
    return result
