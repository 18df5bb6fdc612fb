"""The choice of the rule that integrates a model's effects out, and of its number of nodes."""

from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.latent.marginal import Marginal, Rule
from pymc_xbx.limits import NODES

TOLERANCE = 0.01  # of the log-likelihood
NOTABLE_ERROR = 5 * TOLERANCE
_NEAR = 0.1  # standard errors
_MOST_DIMENSIONS, _MOST_NODES, _MOST_HELD = 3, 3500, 6 * 10**6
_MOST_FAILURES = 2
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


class Seen(NamedTuple):
    """What a rule gives at a point."""

    value: float
    gradient: NDArray
    missed: float  # which pairs of rows add to the value of propagation

    @property
    def overstates(self) -> bool:
        """As where one effect sets the scatter that hides another. The pairs then mend little."""
        return self.missed < -NOTABLE_ERROR


class Choice:
    """Between quadrature over the first factor, and propagation where that leaves other levels.

    As a rule both understate the log-likelihood of small groups, so the higher is climbed.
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
        self.shortfall = 0.0  # of the other rule, when propagation first did better
        self._seen: dict[tuple[Rule, bytes], Seen] = {}

    def at(self, theta: NDArray, rule: Rule) -> Seen:
        if (key := (rule, theta.tobytes())) not in self._seen:
            in_use = self.marginal.rule
            self.marginal.set_rule(rule)
            found = self.marginal.integral(theta)
            self._seen[key] = Seen(*self.marginal.evaluate(theta), found.missed() if found else 0)
            self.marginal.set_rule(in_use)
        return self._seen[key]

    def propagated(self, used: Rule) -> Rule:
        """The rule in use if that is propagation, and else the coarsest that is."""
        least = Rule(_LEAST_PROPAGATED[len(self.marginal.layout.random) - 1], is_propagated=True)
        return used if used.is_propagated else least

    def _rules(self, least: Rule) -> list[Rule]:
        """That one, and the finer ones of its kind that are not too dear."""
        own, most = self.marginal, _MOST_NODES
        width = len(own.layout.random) if least.is_propagated else own.structures[0].shape[1]
        is_plain = len(own.structures) == 1 and not least.is_propagated
        if not is_plain:  # then every node's derivatives are held
            most = min(most, max(_MOST_HELD // len(own.y), _ORDERS[1] ** width, least.nodes**width))
        # With several factors the rules are dear, and large groups need none.
        orders = _ORDERS if is_plain else (1, *_ORDERS)
        return [least._replace(nodes=n) for n in orders if n >= least.nodes and n**width <= most]

    def _settled(self, theta: NDArray, least: Rule) -> tuple[Rule, float | None]:
        """The coarsest of its kind that agrees with the next, and its error. A rule may fail."""
        sound, failures, error = list[Rule](), 0, None
        for rule in self._rules(least):
            if np.isfinite(value := self.at(theta, rule).value):
                sound.append(rule)
            elif (failures := failures + 1) == _MOST_FAILURES:
                break
            if sound[1:] and sound[-1] == rule:
                error = abs(value - self.at(theta, sound[-2]).value)
                if error < TOLERANCE:
                    break
        if len(sound) > 1:
            return sound[-2], error
        return (sound or [Rule(1)])[0], np.inf if failures else None

    def finer(self, used: Rule) -> Rule:
        """The next of its kind, if there is one and the nodes are not the user's."""
        return used if self.nodes else self._rules(used)[:2][-1]

    def is_laplace_near(self, theta: NDArray, curvature: NDArray) -> bool:
        """At its maximum: whether propagation would hardly move that."""
        value, slopes, _ = self.at(theta, self.propagated(Rule(1)))
        return bool(np.isfinite(value) and slopes @ np.linalg.solve(curvature, slopes) < _NEAR**2)

    def best(self, theta: NDArray, used: Rule) -> tuple[Rule, float | None]:
        """With its error, if that is known. It has no fewer nodes than one of its kind in use."""
        if self.nodes or self.marginal.is_normal:  # for which Laplace's approximation is exact
            return Rule(self.nodes or 1), None if self.nodes else 0.0
        rule, error = Rule(1), None
        if self.has_quadrature:
            rule, error = self._settled(theta, Rule(1) if used.is_propagated else used)
        if not self.has_propagation:
            return rule, error
        propagated = self.at(theta, least := self.propagated(used))
        gain = propagated.value - self.at(theta, rule).value
        if np.isfinite(gain) and not self.has_quadrature:  # Laplace's value can be too high too
            error = gain = abs(gain)
        elif np.isfinite(gain) and error and error > NOTABLE_ERROR:  # as can an unsettled rule's
            gain += error
        is_too_high = self.has_quadrature and propagated.overstates
        needed = 0 if used.is_propagated else NOTABLE_ERROR
        if is_too_high:  # it must be nearer than quadrature to its own value with the pairs
            needed -= 2 * propagated.missed
        if not gain > needed:
            return rule, error
        self.shortfall = self.shortfall or gain
        # More nodes would mend only the smaller part of such an error.
        return (least, None) if is_too_high else self._settled(theta, least)
