"""An effect of a maximum likelihood fit as `Lines`, by the delta method."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.effects import delta
from pymc_xbx.effects.by_draws import Sampled
from pymc_xbx.effects.effect import REAL, Effect, Outcome, Range
from pymc_xbx.effects.hypotheses import differences
from pymc_xbx.effects.lines import Bend, Lines, Scale
from pymc_xbx.effects.own_effects import OfGroups
from pymc_xbx.effects.question import Question
from pymc_xbx.fitted.estimate import Estimate, Spread
from pymc_xbx.inference.inference import Inference


def tangent_of(spread: Spread, values: NDArray) -> delta.Tangent:
    """From the values by estimate and mark, if the spread has steps."""
    assert spread.steps is not None
    above, below = np.split(values[:, -2 * len(spread.steps) :], 2, axis=1)
    return delta.Tangent(values[:, 2], (above - below) / (2 * spread.steps))


def lines_of(
    inference: Inference,
    spread: Spread,
    scale: Scale,
    limits: Range,
    values: NDArray,
    tangent: delta.Tangent,
) -> Lines:
    """Given the values by estimate and mark of the spread."""
    estimate, plain, centre = values[:, 0], values[:, 1], values[:, 2]
    # With curves, their shifts hold the distance from the centre.
    is_exact = bool(spread.curves) or (inference.is_normal and scale.limits == REAL)
    slopes = np.column_stack([tangent.slopes, (plain - centre) * (not is_exact)])
    bends = [
        Bend(
            np.pad(x.loadings, (0, slopes.shape[1] - len(x.loadings))),
            x.scores,
            values[:, x.marks] - values[:, :1],
        )
        for x in spread.curves
    ]
    return Lines(
        scale, limits, estimate, slopes, scale.slope(tangent.value), bends, inference.freedom
    )


class Linearised:
    def __init__(self, question: Question, fit: Estimate) -> None:
        self.question, self.inference = question, fit._inference
        self.spread = spread = fit._spread(question.takes_own_effects)
        spec, progressbar = question.spec, question.options.progressbar
        marks = question.fit.points(spread.marks)
        self.marks = Sampled(spec.guarded(), marks, progressbar, question.draws, are_steps=True)
        self.of_groups = spread.own and OfGroups(
            spec.guarded(), question.fit.points(spread.own.marks), spread.own
        )
        if spread.steps is None:
            anchor = question.fit.points(spread.anchor)
            self.linear = delta.Linearised(spec, anchor, spread.roots, progressbar)

    @property
    def size(self) -> int:
        """Of the numbers that it holds for each estimate."""
        return self.marks.draws.size + len(self.inference.root)

    def _lines(self, outcome: Outcome, values: NDArray, tangent: delta.Tangent) -> Lines:
        is_plain = self.inference.is_normal and self.question.options.target == "mean"
        scale = Scale(REAL if is_plain and not outcome.is_ratio else outcome.range)
        return lines_of(self.inference, self.spread, scale, outcome.range, values, tangent)

    def __call__(self, effect: Effect, weights: sparse.csr_array) -> tuple[Lines, list[NDArray]]:
        """By outcome and average, and with the estimates of the effect's `parts`."""
        parts = effect.parts(self.question.range)
        values = self.marks.averages(parts, weights)
        if self.spread.steps is None:
            tangents = self.linear.averages(parts, weights)
        else:
            tangents = [tangent_of(self.spread, x) for x in values]
        if self.of_groups is not None:
            more = self.of_groups.slopes(parts, weights, self.question.options.is_joint)
            tangents = [
                x._replace(slopes=np.hstack([x.slopes, own]))
                for x, own in zip(tangents, more, strict=True)
            ]
        estimates, first = [x[:, 0] for x in values], effect.outcomes[0]
        if first.is_difference:
            settings = Lines.stacked(list(map(self._lines, parts.outcomes, values, tangents)))
            pairs = differences([outcome.settings for outcome in effect.outcomes], len(values))
            matrix = sparse.kron(pairs, sparse.eye_array(weights.shape[1]), "csr")
            return settings.combined(matrix), estimates
        if first.is_of_averages:
            tangents = [delta.combined(effect, x, tangents) for x in effect.outcomes]
            values = [effect.value(outcome, values) for outcome in effect.outcomes]
        return Lines.stacked(list(map(self._lines, effect.outcomes, values, tangents))), estimates
