"""The choice of the rule that integrates a model's effects out, and of its number of nodes."""

import itertools
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.latent.marginal import Marginal, Rule
from pymc_xbx.limits import NODES

TOLERANCE = 0.01  # of the log-likelihood
NOTABLE_ERROR = 5 * TOLERANCE
_NEAR = 0.1  # standard errors
_MOST_DIMENSIONS, _MOST_NODES, _MOST_HELD = 3, 3500, 6 * 10**6
_ORDERS = (5, 7, 11, 15, 21, 31, 45, 65, 101)
# By the predictors that have effects. With fewer nodes the value is good, but not yet its gradient.
_LEAST_PROPAGATED = (11, 7, 5)


def check_nodes(nodes: object) -> None:
    is_whole = isinstance(nodes, Integral) and not isinstance(nodes, bool)
    if nodes is not None and not (is_whole and nodes in range(1, 151)):
        raise ValueError(f"nodes must be a whole number from 1 to 150, or None, not {nodes!r}.")


def _obstacle_to_quadrature(marginal: Marginal) -> str | None:
    law = marginal.structures[0]
    if not law.is_exchangeable:
        return "it is for the effects of groups, and the model has none"
    if len(law.effects) > _MOST_DIMENSIONS:
        return f"it takes up to {_MOST_DIMENSIONS} effects, and each '{law.name}' has {law.effects}"
    if len(marginal.structures) > 1 and not marginal.nesting.are_few:
        return f"each '{law.name}' meets too many groups of the other factors"
    return None


class Choice:
    """Between quadrature over the first factor, and propagation where that leaves other levels.

    Both understate the log-likelihood of small groups, so the higher of the two is the better.
    """

    def __init__(self, marginal: Marginal, nodes: int | None, components: int) -> None:
        """Any ``nodes`` that the user asks for leave no choice."""
        obstacle = None if nodes == 1 else _obstacle_to_quadrature(marginal)
        if nodes and obstacle:
            raise ValueError(f"Quadrature cannot serve this model: {obstacle}. Leave nodes out.")
        NODES.check(f"nodes={nodes}", (nodes or 1) ** marginal.structures[0].shape[1])
        self.marginal, self.nodes, self.has_quadrature = marginal, nodes, not obstacle
        others = marginal.structures[1:] if self.has_quadrature else marginal.structures
        self.has_propagation = (
            not (nodes or marginal.is_normal or components > 1)
            and not all(structure.is_basis for structure in others)
            and len(marginal.layout.random) <= _MOST_DIMENSIONS
        )
        self.can_refine = nodes != 1 and (self.has_quadrature or self.has_propagation)
        self._error_of_laplace: float | None = None  # as propagation first showed it

    def _value(self, theta: NDArray, rule: Rule) -> float:
        self.marginal.set_rule(rule)
        return self.marginal.evaluate(theta)[0]

    def _settled(self, theta: NDArray, least: Rule) -> tuple[Rule, float | None, float]:
        """The coarsest of its kind that agrees with the next, with its error and its value."""
        own, most = self.marginal, _MOST_NODES
        width = len(own.layout.random) if least.is_propagated else own.structures[0].shape[1]
        is_plain = len(own.structures) == 1 and not least.is_propagated
        if not is_plain:  # then every node's derivatives are held
            most = min(most, max(_MOST_HELD // len(own.y), _ORDERS[1] ** width, least.nodes**width))
        # With several factors the rules are dear, and large groups need none.
        orders = _ORDERS if is_plain else (1, *_ORDERS)
        rules = [least._replace(nodes=n) for n in orders if n >= least.nodes and n**width <= most]
        value = self._value(theta, rules[0])
        found: tuple[Rule, float | None, float] = rules[0], None, value
        for rule, following in itertools.pairwise(rules):
            finer = self._value(theta, following)
            found, value = (rule, error := abs(finer - value), value), finer
            if error < TOLERANCE:
                break
        return found

    def best(
        self, theta: NDArray, used: Rule, curvature: NDArray | None = None
    ) -> tuple[Rule, float | None]:
        """With its error, if that is known. It has no fewer nodes than one of its kind in use.

        If ``theta`` is the maximum of Laplace's approximation, give the ``curvature`` there.
        """
        if used.correction:
            return used, _NEAR**2 / 2
        if self.nodes or self.marginal.is_normal:  # for which Laplace's approximation is exact
            return Rule(self.nodes or 1), None if self.nodes else 0.0
        if self.has_quadrature:
            rule, error, value = self._settled(theta, Rule(1) if used.is_propagated else used)
        else:
            rule, error, value = Rule(1), self._error_of_laplace, self._value(theta, Rule(1))
        if not self.has_propagation:
            return rule, error
        propagated = used if used.is_propagated else Rule(_ORDERS[0], is_propagated=True)
        gain = self._value(theta, propagated) - value
        if not self.has_quadrature and np.isfinite(gain):  # Laplace's value can be too high too
            slopes = self.marginal.evaluate(theta)[1]
            if curvature is not None and slopes @ np.linalg.solve(curvature, slopes) < _NEAR**2:
                return Rule(1, correction=gain), _NEAR**2 / 2
            error = gain = abs(gain)
            self._error_of_laplace = self._error_of_laplace or error
        if gain > (0 if used.is_propagated else NOTABLE_ERROR):
            least = max(propagated.nodes, _LEAST_PROPAGATED[len(self.marginal.layout.random) - 1])
            return self._settled(theta, Rule(least, is_propagated=True))[:2]
        return rule, error
