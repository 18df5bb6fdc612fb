"""The last step to the exact maximum: propagation with what its pairs of rows add.

That is the best value of the log-likelihood, but it has no gradient. So it is worked out at the
maximum of the rule that was climbed, and what it adds there becomes a `Correction` of that rule.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.latent.marginal import Correction, Rule
from pymc_xbx.latent.pairs import SMALL
from pymc_xbx.ml.mixed.rules import NOTABLE_ERROR, Choice
from pymc_xbx.sampling.newton import Climb

_NEGLIGIBLE, _STEP = 0.02, 0.02  # standard errors
_LEAST_INFORMATION = 0.25  # of a direction in which a correction may move the maximum


def _gain(choice: Choice, theta: NDArray, used: Rule) -> float:
    finer = choice.at(theta, choice.propagated(used))
    return finer.value + finer.missed - choice.at(theta, used).value


def _gain_over_quadrature(choice: Choice, theta: NDArray, used: Rule) -> float:
    """Without the other factors quadrature is exact, so what is gained there is an error."""
    gain = _gain(choice, theta, used)
    if gain < NOTABLE_ERROR or choice.at(theta, choice.propagated(used)).overstates:
        return 0.0
    alone = theta.copy()
    for structure, free in choice.marginal.frees(alone)[1:]:
        if not structure.is_basis:
            free[:] = 0
    error = _gain(choice, alone, used)
    gain -= max(error, 0)
    return gain if np.isfinite(error) and gain > NOTABLE_ERROR else 0.0


def correction_at(
    choice: Choice, climb: Climb, used: Rule, information: NDArray
) -> Correction | None:
    """None if the rule in use is as good. The slopes of what the pairs add are differences."""
    theta, rule = climb.theta, choice.propagated(used)
    is_quadrature = choice.has_quadrature and not used.is_propagated
    gain = (_gain_over_quadrature if is_quadrature else _gain)(choice, theta, used)
    if gain == 0 or not np.isfinite(gain):
        return None
    sizes, axes = np.linalg.eigh(climb.free.T @ information @ climb.free)
    is_determined, finer = sizes > _LEAST_INFORMATION, choice.at(theta, rule)
    errors = climb.free @ axes[:, is_determined] / np.sqrt(sizes[is_determined])
    moves = (finer.gradient - choice.at(theta, used).gradient) @ errors  # in standard errors
    if abs(finer.missed) > NOTABLE_ERROR:
        for k, error in enumerate(errors.T):
            if np.isfinite((beside := choice.at(theta + _STEP * error, rule)).value):
                moves[k] += (beside.missed - finer.missed) / _STEP
    moves[np.abs(moves) < _NEGLIGIBLE] = 0
    reach = max(abs(gain), 2 * float(np.linalg.norm(moves)))
    return Correction(rule.nodes, theta, gain, information @ errors @ moves, reach)


def unmended_error(choice: Choice, theta: NDArray, used: Rule) -> float:
    """About its size, where propagation overstates and quadrature leaves out small groups."""
    propagated = choice.at(theta, choice.propagated(used))
    if not (choice.has_quadrature and propagated.overstates):
        return 0.0
    sizes = (np.median(np.bincount(x.index)[x.index]) for x in choice.marginal.layout.effects[1:])
    return -propagated.missed if min(sizes) <= SMALL else 0.0
