"""Which component of a mixture each row belongs to, and whether the components are sound."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_xbx.design.response import Observed
from pymc_xbx.stats.law import Law

FEWEST_ROWS = 5


def log_joint(law: Law, observed: Observed) -> NDArray:
    """The logarithm of each component's probability times its likelihood, along a first axis."""
    return np.array(
        [np.log(weight) + observed.logpdf(component) for weight, component in law._parts()]
    )


def memberships(law: Law, observed: Observed) -> NDArray:
    """The probability of each component, given the response."""
    return np.asarray(special.softmax(log_joint(law, observed), axis=0))


def emptiness(shares: NDArray, observed: Observed) -> str | None:
    """Given the memberships by component and row."""
    sizes = shares @ observed.frequencies
    for k, size in enumerate(sizes, 1):
        if size < FEWEST_ROWS:
            return f"component {k} is all but empty, with {size:.1f} of the {sizes.sum():.0f} rows"
    return None


def ties(shares: NDArray, observed: Observed, law: Law) -> str | None:
    """Whether most of a component's rows have one value, which it can only give a density."""
    if law.recording is not None:
        return None
    values, index = np.unique(observed.y, return_inverse=True)
    is_density = ~np.isin(observed.y, law.bounds) & ~observed.is_censored
    for k, membership in enumerate(shares * observed.frequencies, 1):
        sizes = np.bincount(index, membership * is_density)
        if sizes.max() > membership.sum() / 2:
            top = sizes.argmax()
            return (
                f"component {k} sits on the {observed.frequencies[index == top].sum():.0f} tied "
                f"value(s) of {values[top]:g} (to model ties, give the family a step, and a spike "
                "or heaps)"
            )
    return None
