"""The interval of an averaged effect by the delta method.

A row's quantity depends on the coefficients only through its few linear predictors. So two more
evaluations for each parameter of the law give the whole gradient, however many terms there are.
"""

import contextlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.design import blocks
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Spec
from pymc_xbx.design.parameters import Constant, Regression
from pymc_xbx.design.rows import Rows, stacked
from pymc_xbx.effects.effect import Effect, Outcome
from pymc_xbx.stats.rounded import without_tables

_ROWS, _HELD = 2**14, 2**20  # at a time: rows, and elements of their columns
_TINY = 1e-30


def _columns(parameter: Constant | Regression, rows: Rows) -> NDArray:
    if isinstance(parameter, Constant):
        return np.ones((rows.size, 1))
    return np.hstack([term.matrix(rows) for term in parameter.coefficients])


class Tangent(NamedTuple):
    """Values as linear functions of independent standard normal variables."""

    value: NDArray
    slopes: NDArray  # by value and variable


def outer_slopes(effect: Effect, outcome: Outcome, quantities: list[NDArray], k: int) -> NDArray:
    """An outcome's, in the quantity of one setting. A complex step has no cancellation."""
    nudged = [*quantities[:k], quantities[k] + 1j * _TINY, *quantities[k + 1 :]]
    return effect.value(outcome, nudged).imag / _TINY


def combined(effect: Effect, outcome: Outcome, tangents: list[Tangent]) -> Tangent:
    """An outcome of the settings' averages."""
    found = effect.value(outcome, [x.value[:, None] + 1j * _TINY * x.slopes for x in tangents])
    return Tangent(found[:, 0].real, found.imag / _TINY)


@dataclass(frozen=True)
class Linearised:
    spec: Spec
    estimate: Draws  # a single one
    spread: dict[str, NDArray]  # the roots of a `Spread`
    progressbar: bool

    def _roots(self) -> dict[str, NDArray]:
        """The spread of each parameter's coefficients, where they have any."""
        roots = {}
        for name, c in self.spec.parameters.items():
            parts = c.coefficients if isinstance(c, Regression) else [c] * (c.fixed is None)
            if any(self.spread[part.label].any() for part in parts):
                roots[name] = np.vstack([self.spread[part.label] for part in parts])
        return roots

    def _moved(self, name: str, rows: Rows, step: float) -> NDArray:
        parameter, steps = self.spec.parameters[name], np.array([[-step], [step]])
        if isinstance(parameter, Constant):
            value = parameter.value(self.estimate, rows)
            return value * np.exp(steps) if parameter.is_positive else value + steps
        return parameter.inverse_link(parameter.linear_predictor(self.estimate, rows) + steps)

    def _with_slopes(
        self, effect: Effect, rows: Rows, steps: dict[str, float]
    ) -> tuple[NDArray, dict[str, NDArray]]:
        """The quantity in each row, and its derivative in each linear predictor."""
        centre, slopes = self.spec.parameter_values(self.estimate, rows), {}
        for name, step in steps.items():
            moved = centre | {name: self._moved(name, rows, step)}
            below, above = effect.quantity(self.spec.law_of(moved, (2, rows.size)))
            slopes[name] = (above - below) / (2 * step)
        return effect.quantity(self.spec.law_of(centre, (1, rows.size)))[0], slopes

    def averages(self, effect: Effect, weights: sparse.csr_array) -> list[Tangent]:
        """One for each outcome."""
        roots, parameters = self._roots(), self.spec.parameters
        some = effect.settings[0].take(slice(None, None, 1 + effect.size // 1000))
        # A fraction of the standard error: far above rounding, and well within any curvature.
        steps = {
            name: 0.05
            * float(np.linalg.norm(_columns(parameters[name], some) @ root, axis=1).mean())
            or 1e-4
            for name, root in roots.items()
        }
        for name in steps:  # near zero, the logarithm's standard error has no limit
            if name in self.spec.family.traits.vanishing:
                steps[name] = min(steps[name], 0.05)
        shape = len(effect.outcomes), weights.shape[1]
        estimates = np.zeros(shape)
        gradients = {name: np.zeros((*shape, len(root))) for name, root in roots.items()}
        step = min(_ROWS, _HELD // max(map(len, roots.values()), default=1)) // len(effect.settings)
        for piece in blocks.pieces(effect.size, step, effect.name, self.progressbar):
            own, means = effect.take(piece), weights[piece]
            touched, rows = np.unique(means.indices), stacked(own.settings)
            means = means[:, touched].T
            is_fine_slope = bool(own.extras) and not rows.is_averaged
            with without_tables() if is_fine_slope else contextlib.nullcontext():
                quantity, slopes = self._with_slopes(own, rows, steps)
            quantities = np.split(quantity, len(own.settings))
            by_setting = {
                name: np.split(x[:, None] * _columns(parameters[name], rows), len(own.settings))
                for name, x in slopes.items()
            }
            for j, outcome in enumerate(own.outcomes):
                estimates[j, touched] += means @ own.value(outcome, quantities)
                for k in outcome.settings:
                    outer = outer_slopes(own, outcome, quantities, k)
                    for name, parts in by_setting.items():
                        gradients[name][j, touched] += means @ (outer[:, None] * parts[k])
        count = next(iter(self.spread.values())).shape[1]
        total = sum((gradients[name] @ x for name, x in roots.items()), np.zeros((*shape, count)))
        return [Tangent(*own) for own in zip(estimates, total, strict=True)]
