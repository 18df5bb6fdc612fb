"""From the maximum of a mixed model to what is reported of its groups."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.variables import named
from pymc_xbx.latent.effect import effects_of, split_free
from pymc_xbx.latent.integrals import Evaluation
from pymc_xbx.latent.marginal import Marginal, Rule
from pymc_xbx.latent.structures import Dependent
from pymc_xbx.ml.messages import CONVERGED, VALID
from pymc_xbx.ml.mixed.effects import EffectFindings
from pymc_xbx.ml.mixed.rules import NOTABLE_ERROR
from pymc_xbx.ml.search import Maximum, Status

_ZERO = 1e-3  # on the scale of a link


def on_boundary(marginal: Marginal, maximum: Maximum) -> Maximum:
    """With the free entries that the search has taken next to zero at zero."""
    coefficients = maximum.coefficients.copy()
    for structure, free in marginal.frees(coefficients):
        is_zero = np.abs(free) < _ZERO
        if maximum.status != "not converged" and is_zero[structure.spreads].any():
            free[is_zero] = 0
    return replace(maximum, coefficients=coefficients)


def _integral(marginal: Marginal, coefficients: NDArray) -> Evaluation:
    """Where a search has ended because its rule failed, Laplace's approximation stands in."""
    theta, rule = np.linalg.solve(marginal.to_coefficients, coefficients), marginal.rule
    if (found := marginal.integral(theta)) is None:
        marginal.set_rule(Rule(1))
        found = marginal.integral(theta)
        marginal.set_rule(rule)
    if found is None:
        raise ValueError(
            "The likelihood is zero at the first estimates. Check the fixed parameters and the "
            "offsets, or use model.fit()."
        )
    return found


def effect_findings(
    marginal: Marginal, estimate: NDArray, centre: NDArray, curved_at: NDArray, error: float | None
) -> EffectFindings:
    """``curved_at`` is a point near the centre, at which the curvature has been worked out."""
    drift = marginal.curved(curved_at)[1] @ np.linalg.inv(marginal.to_coefficients)
    structures, at_centre = marginal.structures, _integral(marginal, centre)
    means, precision = at_centre.conditional()
    roots = [structure.root(free) for structure, free in marginal.frees(centre)]
    pairs, matrix = zip(roots, marginal.covariances(precision), strict=True), precision.as_matrix()
    variances = [np.einsum("gik,ik->gi", root @ x, root).ravel() for root, x in pairs]
    found, (nodes, is_propagated) = _integral(marginal, estimate), marginal.rule
    if marginal.correction:
        nodes, is_propagated = 1 if nodes == 1 else marginal.correction.nodes, True
    return EffectFindings(
        structures,
        nodes,
        error,
        effects_of(structures, estimate, found.modes),
        effects_of(structures, estimate, found.conditional().means),
        effects_of(structures, centre, means),
        np.concatenate(variances),
        drift,
        (matrix.data, matrix.indices, matrix.indptr),
        is_propagated,
    )


def _boundaries(effects: EffectFindings, coefficients: NDArray) -> list[str]:
    """In words, each factor whose covariance is singular. For a smooth that is no news."""
    words = []
    for law, free in zip(
        effects.groups, split_free(effects.structures, coefficients), strict=False
    ):
        part, size = named(law.variables, law.on_links(free)), len(law.effects)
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
        elif not free[law.spreads].all():
            words.append(
                f"The correlations of '{law.name}' are on their boundary: one effect is a "
                "combination of the others. Drop one, write '||' for the bar, or use model.fit()."
            )
    for structure, free in zip(
        effects.structures, split_free(effects.structures, coefficients), strict=True
    ):
        if isinstance(structure, Dependent) and not free[0]:
            words.append(
                f"The standard deviation {structure.names[0]} is 0, the boundary of its range: its "
                "levels differ no more than chance would make them."
            )
    return words


def verdict(groups: EffectFindings, maximum: Maximum, message: str) -> tuple[Status, str]:
    """Given the message about the common parameters."""
    status, words = maximum.status, _boundaries(groups, maximum.coefficients)
    if status == "converged" and words:
        status, message = "boundary", message.replace(CONVERGED, VALID)
    of_groups = sum(structure.count for structure in groups.groups)
    if status == "converged" and maximum.runaway[-groups.count :][:of_groups].any():
        status = "separation"
        message = (
            "The data do not determine the spread of the group effects, as when each group has too "
            "few rows for them. Drop a term, or use the Bayesian fit."
        )
    words.append(message)
    if groups.error is not None and groups.error > NOTABLE_ERROR:
        is_all_quadrature = groups.nodes > 1 and len(groups.structures) == 1
        way_out = "Pass more nodes, or use" if is_all_quadrature else "Use"
        size = f"{groups.error:.2g}" if np.isfinite(groups.error) else "any amount"
        words.append(
            f"The integral over the effects did not settle: by {groups.method}, the "
            f"log-likelihood may be off by {size}. {way_out} model.fit()."
        )
    return status, " ".join(words)
