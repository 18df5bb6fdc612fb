"""The choice of the rule that integrates a model's effects out, and of its number of nodes."""

from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.latent.marginal import Correction, Marginal, Rule
from pymc_xbx.latent.pairs import SMALL
from pymc_xbx.limits import NODES
from pymc_xbx.sampling.newton import Climb

TOLERANCE = 0.01  # of the log-likelihood
NOTABLE_ERROR = 5 * TOLERANCE
_NEAR, _NEGLIGIBLE, _STEP = 0.1, 0.02, 0.02  # standard errors
_LEAST_INFORMATION = 0.25  # of a direction in which a correction may move the maximum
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


class _Seen(NamedTuple):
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

    As a rule both understate the log-likelihood of small groups, so the higher is climbed. The best
    value is propagation's with what its pairs of rows add. That has no gradient, so it comes last,
    as a correction.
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
        self._seen: dict[tuple[Rule, bytes], _Seen] = {}

    def _at(self, theta: NDArray, rule: Rule) -> _Seen:
        if (key := (rule, theta.tobytes())) not in self._seen:
            self.marginal.set_rule(rule)
            found = self.marginal.integral(theta)
            self._seen[key] = _Seen(*self.marginal.evaluate(theta), found.missed() if found else 0)
        return self._seen[key]

    def _propagated(self, used: Rule) -> Rule:
        least = Rule(_LEAST_PROPAGATED[len(self.marginal.layout.random) - 1], is_propagated=True)
        return used if used.is_propagated else least

    def _settled(self, theta: NDArray, least: Rule) -> tuple[Rule, float | None]:
        """The coarsest of its kind that agrees with the next, and its error. A rule may fail."""
        own, most = self.marginal, _MOST_NODES
        width = len(own.layout.random) if least.is_propagated else own.structures[0].shape[1]
        is_plain = len(own.structures) == 1 and not least.is_propagated
        if not is_plain:  # then every node's derivatives are held
            most = min(most, max(_MOST_HELD // len(own.y), _ORDERS[1] ** width, least.nodes**width))
        # With several factors the rules are dear, and large groups need none.
        orders = _ORDERS if is_plain else (1, *_ORDERS)
        rules = [least._replace(nodes=n) for n in orders if n >= least.nodes and n**width <= most]
        sound, failures, error = list[Rule](), 0, None
        for rule in rules:
            if np.isfinite(value := self._at(theta, rule).value):
                sound.append(rule)
            elif (failures := failures + 1) == _MOST_FAILURES:
                break
            if sound[1:] and sound[-1] == rule:
                error = abs(value - self._at(theta, sound[-2]).value)
                if error < TOLERANCE:
                    break
        if len(sound) > 1:
            return sound[-2], error
        return (sound or [Rule(1)])[0], np.inf if failures else None

    def is_laplace_near(self, theta: NDArray, curvature: NDArray) -> bool:
        """At its maximum: whether propagation would hardly move that."""
        value, slopes, _ = self._at(theta, self._propagated(Rule(1)))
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
        propagated = self._at(theta, least := self._propagated(used))
        gain = propagated.value - self._at(theta, rule).value
        is_unchecked = not self.has_quadrature or (error or 0) > NOTABLE_ERROR
        if is_unchecked and np.isfinite(gain):  # then the other value can be too high too
            gain = abs(gain)
            error = error if self.has_quadrature else gain
        is_too_high = self.has_quadrature and propagated.overstates
        needed = 0 if used.is_propagated else NOTABLE_ERROR
        if is_too_high:  # it must be nearer than quadrature to its own value with the pairs
            needed -= 2 * propagated.missed
        if not gain > needed:
            return rule, error
        self.shortfall = self.shortfall or gain
        # More nodes would mend only the smaller part of such an error.
        return (least, None) if is_too_high else self._settled(theta, least)

    def doubt(self, theta: NDArray, used: Rule) -> float:
        """The size of an error that no rule mends, as the other factors' groups are small too."""
        others = self.marginal.layout.effects[1:] if self.has_quadrature else []
        sizes = (np.median(np.bincount(x.index)[x.index]) for x in others)
        propagated = self._at(theta, self._propagated(used))
        return -propagated.missed if propagated.overstates and any(x <= SMALL for x in sizes) else 0

    def _gain(self, theta: NDArray, used: Rule) -> float:
        """That of propagation, with what its pairs of rows add, over the rule in use."""
        finer = self._at(theta, self._propagated(used))
        return finer.value + finer.missed - self._at(theta, used).value

    def _gain_over_quadrature(self, theta: NDArray, used: Rule) -> float:
        """Without the other factors quadrature is exact, so what is gained there is an error."""
        gain = self._gain(theta, used)
        if gain < NOTABLE_ERROR or self._at(theta, self._propagated(used)).overstates:
            return 0.0
        alone = theta.copy()
        for structure, free in self.marginal.frees(alone)[1:]:
            free *= structure.is_basis
        error = self._gain(alone, used)
        gain -= max(error, 0)
        return gain if np.isfinite(error) and gain > NOTABLE_ERROR else 0.0

    def correction(self, climb: Climb, used: Rule, information: NDArray) -> Correction | None:
        """At the maximum of the rule in use, if propagation and its pairs of rows do better.

        What the pairs add has no gradient, so its slopes are differences.
        """
        theta, rule = climb.theta, self._propagated(used)
        is_quadrature = self.has_quadrature and not used.is_propagated
        gain = self._gain_over_quadrature(theta, used) if is_quadrature else self._gain(theta, used)
        if not (np.isfinite(gain) and gain):
            return None
        sizes, axes = np.linalg.eigh(climb.free.T @ information @ climb.free)
        is_determined, finer = sizes > _LEAST_INFORMATION, self._at(theta, rule)
        errors = climb.free @ axes[:, is_determined] / np.sqrt(sizes[is_determined])
        moves = (finer.gradient - self._at(theta, used).gradient) @ errors
        for k, error in enumerate(errors.T) if abs(finer.missed) > NOTABLE_ERROR else ():
            if np.isfinite((beside := self._at(theta + _STEP * error, rule)).value):
                moves[k] += (beside.missed - finer.missed) / _STEP
        moves[np.abs(moves) < _NEGLIGIBLE] = 0
        reach = max(abs(gain), 2 * float(np.linalg.norm(moves)))
        return Correction(rule.nodes, theta, gain, information @ errors @ moves, reach)
