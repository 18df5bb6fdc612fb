"""An effect of a maximum likelihood fit as `Lines`, by the delta method."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.effects import delta
from pymc_xbx.effects.by_draws import Sampled
from pymc_xbx.effects.effect import REAL, Effect, Outcome, Range
from pymc_xbx.effects.lines import Bend, Lines, Scale
from pymc_xbx.effects.question import Question
from pymc_xbx.fitted.estimate import Estimate, Spread
from pymc_xbx.inference.inference import Inference


def lines_of(
    inference: Inference,
    spread: Spread,
    scale: Scale,
    limits: Range,
    values: NDArray,
    tangent: delta.Tangent | None = None,
) -> Lines:
    """Given the values by estimate and mark of the spread. With no steps there is a tangent."""
    estimate, plain, centre = values[:, 0], values[:, 1], values[:, 2]
    if tangent is None:
        assert spread.steps is not None
        above, below = np.split(values[:, -2 * len(spread.steps) :], 2, axis=1)
        tangent = delta.Tangent(centre, (above - below) / (2 * spread.steps))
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
        self.marks = Sampled(
            spec.guarded(), question.fit.points(spread.marks), progressbar, question.draws
        )
        if spread.steps is None:
            anchor = question.fit.points(spread.anchor)
            self.linear = delta.Linearised(spec, anchor, spread.roots, progressbar)

    @property
    def size(self) -> int:
        """Of the numbers that it holds for each estimate."""
        return self.marks.draws.size + len(self.inference.root)

    def _lines(self, outcome: Outcome, values: NDArray, tangent: delta.Tangent | None) -> Lines:
        is_plain = self.inference.is_normal and self.question.options.target == "mean"
        scale = Scale(REAL if is_plain and not outcome.is_ratio else outcome.range)
        return lines_of(self.inference, self.spread, scale, outcome.range, values, tangent)

    def __call__(self, effect: Effect, weights: sparse.csr_array) -> tuple[Lines, list[NDArray]]:
        """By outcome and average, and with the estimates of the effect's `parts`."""
        parts = effect.parts(self.question.range)
        values = self.marks.averages(parts, weights)
        tangents: list = [None] * len(values)
        if self.spread.steps is None:
            tangents = self.linear.averages(parts, weights)
        estimates, first = [x[:, 0] for x in values], effect.outcomes[0]
        if first.is_difference:
            settings = Lines.stacked(list(map(self._lines, parts.outcomes, values, tangents)))
            pairs = sparse.lil_array((len(effect.outcomes), len(values)))
            for row, outcome in enumerate(effect.outcomes):
                pairs[row, list(outcome.settings)] = -1, 1
            matrix = sparse.kron(pairs, sparse.eye_array(weights.shape[1]), "csr")
            return settings.combined(matrix), estimates
        if first.is_of_averages:
            if self.spread.steps is None:
                tangents = [delta.combined(effect, x, tangents) for x in effect.outcomes]
            else:
                tangents = [None] * len(effect.outcomes)
            values = [effect.value(outcome, values) for outcome in effect.outcomes]
        return Lines.stacked(list(map(self._lines, effect.outcomes, values, tangents))), estimates
