"""Limits and tuning constants of the compiled kernels."""

# Parameters beyond these are evaluated at the limit, so that no product overflows.
MU_MIN = 1e-100
PHI_MIN, PHI_MAX = 1e-40, 1e40
NU_MIN, NU_MAX = 1e-100, 1e40

# The trapezoid step is 1 / sqrt(STEP_FLOOR + STEP_CURVATURE * curvature at the peak).
# The floor resolves a normal-shaped cliff far from the peak, which the curvature does not see.
STEP_FLOOR = 22.0
STEP_CURVATURE = 1.6
# The nodes thin out where the integrand is a pure power of u to within this fraction.
PURE_POWER = 0.4
# A march ends at a term this small beside the sum.
NEGLIGIBLE = 1e-12

# Below this shape, the beta tails come from a power series of so many terms.
SMALL_SHAPE = 1e-5
SMALL_SHAPE_TERMS = 56

# With fewer densities, and with fewer cells, a search for curves costs more than it saves.
FEWEST_FOR_CURVES = (600, 64)
# Likewise, sorting pays from this size of a set, and if such sets hold one in so many rows.
SETS_FOR_CURVES = (24, 6), (12, 32)

# No loop runs longer, whatever the input.
MAX_NEWTON = 100
MAX_NODES = 5000
MAX_FRACTION = 20_000

# Stirling's series in 1 / x**2, used from x = 8: for log gamma, and for digamma.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
STIRLING_SLOPE = tuple(-(2 * i + 1) * term for i, term in enumerate(STIRLING))
