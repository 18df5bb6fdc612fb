"""From the maximum of a mixed model to what is reported of its groups."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.ml.messages import CONVERGED, VALID
from pymc_xbx.ml.mixed.effects import GroupFindings, variables_of
from pymc_xbx.ml.mixed.factors import effects_of, split_entries
from pymc_xbx.ml.mixed.marginal import Marginal
from pymc_xbx.ml.mixed.search import TOLERANCE, Rule
from pymc_xbx.ml.search import Maximum, Status
from pymc_xbx.ml.variables import named

_ZERO = 1e-3  # on the scale of a link


def on_boundary(marginal: Marginal, maximum: Maximum) -> Maximum:
    """With the free entries that the search has taken next to zero at zero."""
    coefficients = maximum.coefficients.copy()
    for law, free in zip(marginal.laws, split_entries(marginal.laws, coefficients), strict=True):
        is_zero = np.abs(free) < _ZERO
        if maximum.status != "not converged" and is_zero[np.equal(*law.entries)].any():
            free[is_zero] = 0
    return replace(maximum, coefficients=coefficients)


def group_findings(marginal: Marginal, maximum: Maximum, rule: Rule) -> GroupFindings:
    theta = np.linalg.solve(marginal.to_coefficients, maximum.coefficients)
    drift = marginal.curved(maximum.theta)[1] @ np.linalg.inv(marginal.to_coefficients)
    if (found := marginal.integral(theta)) is None:
        raise ValueError(
            "The likelihood is zero at the first estimates. Check the fixed parameters and the "
            "offsets, or use model.fit()."
        )
    (means, precision), entries = found.conditional(), split_entries(marginal.laws, theta)
    roots = [law.root(free) for law, free in zip(marginal.laws, entries, strict=True)]
    pairs, rest = zip(roots, marginal.covariances(precision), strict=True), precision.rest
    return GroupFindings(
        marginal.laws,
        *rule,
        effects_of(marginal.laws, maximum.coefficients, found.modes),
        effects_of(marginal.laws, maximum.coefficients, means),
        np.concatenate([np.einsum("gik,ik->gi", root @ x, root).ravel() for root, x in pairs]),
        drift,
        precision.blocks,
        None if rest is None else (rest.data, rest.indices, rest.indptr),
    )


def _boundaries(groups: GroupFindings, coefficients: NDArray) -> list[str]:
    """In words, each factor whose covariance is singular."""
    words, entries = [], split_entries(groups.laws, coefficients)
    values = named(variables_of(groups.laws), groups.on_links(coefficients)[-groups.count :])
    first = 0
    for law, free in zip(groups.laws, entries, strict=True):
        part, size = values[first : (first := first + len(free))], len(law.effects)
        zeros = [name for name, x in part[:size].items() if x == 0]
        ones = [f"{name} is {x:g}" for name, x in part[size:].items() if abs(x) == 1]
        if zeros:
            words.append(
                f"The standard deviation {', '.join(zeros)} is 0, the boundary of its range: the "
                f"groups of '{law.name}' differ in that no more than chance would make them."
            )
        elif ones:
            words.append(
                f"The correlation {', '.join(ones)}, the boundary of its range: the data cannot "
                "tell those effects apart. Drop one, write '||' for the bar, or use model.fit()."
            )
        elif not free[np.equal(*law.entries)].all():
            words.append(
                f"The correlations of '{law.name}' are on their boundary: one effect is a "
                "combination of the others. Drop one, write '||' for the bar, or use model.fit()."
            )
    return words


def verdict(groups: GroupFindings, maximum: Maximum, message: str) -> tuple[Status, str]:
    """Given the message about the common parameters."""
    status, words = maximum.status, _boundaries(groups, maximum.coefficients)
    if status == "converged" and words:
        status, message = "boundary", message.replace(CONVERGED, VALID)
    if status == "converged" and maximum.runaway.any():
        status = "separation"
        message = (
            "The data do not determine the spread of the group effects, as when each group has too "
            "few rows for them. Drop a term, or use the Bayesian fit."
        )
    words.append(message)
    if groups.error is not None and groups.error > 5 * TOLERANCE:
        words.append(
            f"The integral over the group effects did not settle: with {groups.nodes} nodes, the "
            f"log-likelihood may be off by {groups.error:.2g}. Pass more nodes, or use model.fit()."
        )
    return status, " ".join(words)
