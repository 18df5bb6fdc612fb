"""Beta and normal regression, which Bambi fits itself and this package compares with its own."""

from pymc_xbx.design.family import Family, Traits
from pymc_xbx.numerics.bounds import UNIT
from pymc_xbx.stats import rivals

REAL_LINE = "the real line"
BETA = Family(
    "beta",
    rivals.Beta,
    "(0, 1) with no masses",
    domains=tuple(rivals.Beta.domains.values())[:2],
    traits=Traits(precision="kappa", interior=UNIT, has_expected_information=True),
    correlated=False,
)
GAUSSIAN = Family(
    "gaussian",
    rivals.Gaussian,
    REAL_LINE,
    domains=tuple(rivals.Gaussian.domains.values()),
    traits=Traits(deviation="sigma", is_linear_model=True),
    correlated=False,
)
