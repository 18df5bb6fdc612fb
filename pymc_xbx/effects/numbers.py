"""The numbers that answer a question: from draws, or by the delta method."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx import _compat
from pymc_xbx.design import blocks
from pymc_xbx.design.draws import Draws
from pymc_xbx.effects.by_draws import TOO_MANY, Sampled
from pymc_xbx.effects.effect import Effect
from pymc_xbx.effects.linearised import Linearised
from pymc_xbx.effects.lines import Lines
from pymc_xbx.effects.question import Question
from pymc_xbx.effects.summaries import Summary
from pymc_xbx.fitted.fit import LawAtRows
from pymc_xbx.fitted.posterior import check_draws
from pymc_xbx.inputs import groups
from pymc_xbx.limits import DRAWS

# Draws of an estimate's uncertainty. They are spread evenly, so a mixture of them needs few.
_DRAWS, _OF_INTERVALS, _OF_POPULATION = 4000, 1024, 256


def has_new_groups(question: Question, effects: list[Effect]) -> bool:
    settings = (rows for effect in effects for rows in effect.settings)
    return any(groups.with_new_groups(question.spec, rows) for rows in settings)


def _takes_delta_method(question: Question, effects: list[Effect]) -> bool:
    """An estimate does, unless the answer is not smooth in it."""
    fit, target = question.estimate, question.options.target
    if fit is None:
        return False
    is_smooth = target != "quantile" or question.spec.recording is None
    is_smooth &= not has_new_groups(question, effects)
    if fit._has_wild_draws and (target == "response" or not is_smooth):
        _compat.warn(
            "This interval may be far too wide. It rests on normal draws of a parameter that the "
            "data hardly determine. Simplify the model, or use model.fit().",
            stacklevel=5,
        )
    return is_smooth


def _count(question: Question, default: int = _DRAWS) -> int:
    if (draws := question.options.draws) is None:
        return default
    DRAWS.check("draws", draws)
    return check_draws(draws)


def _draws(
    question: Question, effects: list[Effect], default: int = _DRAWS, is_led: bool = True
) -> Draws:
    """The posterior's, or an estimate and then draws of its uncertainty."""
    if question.estimate is None:
        return question.draws
    settings = [rows for effect in effects for rows in effect.settings]
    return question.fit.uncertainty(settings, _count(question, default), question.seed, is_led)


def _notice_of_ratio(effect: Effect, parts: list[NDArray]) -> str | None:
    """Given the estimates of the effect's `parts`."""
    outcomes = effect.outcomes
    if not effect.is_ratio or outcomes[0].is_of_averages:
        return None
    of_rows, ends = np.hstack(parts[: len(outcomes)]), parts[len(outcomes) :]
    old, new = (np.hstack([ends[x.settings[k]] for x in outcomes]) for k in (0, 1))
    with np.errstate(all="ignore"):
        of_averages = new / old
        gaps = np.nan_to_num(np.abs(of_rows / of_averages - 1))
    if gaps[k := np.argmax(gaps)] <= 0.1:
        return None
    return (
        f'comparison="ratio" averages the ratios of the rows, which gives {of_rows[k]:.3g}. '
        f"The ratio of the averages, such as a risk ratio, is about {of_averages[k]:.3g}. "
        'For that, pass comparison="ratioavg".'
    )


class _Part:
    """An effect with each distinct row once. Its results are by outcome, and then by *line*."""

    def __init__(self, question: Question, whole: Effect) -> None:
        self.effect, sets = whole.without_repeats()
        self.notice: str | None = None  # of what its results have shown
        groups.check_population(question.spec, question.draws, self.effect.settings)
        self.weights = sparse.eye_array(self.effect.size, format="csr")  # by row and line
        if (averages := question.averages) is not None:
            self.weights, sets = averages.weights(sets), np.arange(len(averages.keys))
        self.is_by_row, outcomes = averages is None, np.arange(len(whole.outcomes))
        # Where each row of the table is among the results.
        self.places = (self.weights.shape[1] * outcomes[:, None] + sets).ravel()

    def lines(self, linearised: Linearised) -> Lines:
        lines, parts = linearised(self.effect, self.weights)
        self.notice = _notice_of_ratio(self.effect, parts)
        return lines.take(self.places)

    def numbers_of_lines(
        self, linearised: Linearised, summary: Summary, progressbar: bool
    ) -> NDArray:
        """By column and row. For a line by row, a block of those is held at a time."""
        if not self.is_by_row:
            return self.lines(linearised).summary(summary)
        count, found = len(self.effect.outcomes), []
        step = 8 * blocks.BLOCK // (count * (linearised.size + 100))
        for piece in blocks.pieces(self.effect.size, step, self.effect.name, progressbar):
            own = self.effect.take(piece)
            lines = linearised(own, sparse.eye_array(own.size, format="csr"))[0]
            found.append(lines.summary(summary).reshape(-1, count, own.size))
        return np.concatenate(found, axis=2).reshape(len(summary.columns), -1)[:, self.places]

    def draws(self, sampled: Sampled, summary: Summary) -> NDArray:
        """By row and draw."""
        effect = self.effect
        blocks.check_room(1, (len(self.places), sampled.draws.size), TOO_MANY)
        totals = parts = sampled.averages(effect.parts(), self.weights)
        self.notice = _notice_of_ratio(effect, [summary.estimate(x) for x in parts])
        if effect.outcomes[0].is_of_averages:
            totals = [effect.value(outcome, parts) for outcome in effect.outcomes]
        return np.vstack(totals[: len(effect.outcomes)])[self.places]

    def numbers_of_draws(self, sampled: Sampled, summary: Summary) -> NDArray:
        if not self.is_by_row:
            return summary(self.draws(sampled, summary))
        return np.hstack(list(sampled.summaries(self.effect, summary)))[:, self.places]

    def prediction_interval(self, question: Question) -> NDArray:
        """For a response from each row, or from a row chosen at random within each average."""
        count = _OF_POPULATION if question.rows.is_averaged else _OF_INTERVALS
        draws = _draws(question, [self.effect], count, is_led=False)
        members = sparse.csr_array(self.weights.T)
        fitted = LawAtRows(question.spec.guarded(), draws, self.effect.settings[0])
        step = blocks.BLOCK // draws.size // (8 if fitted.rows.is_averaged else 1)
        pieces = blocks.pieces(members.shape[0], step, "intervals", question.options.progressbar)
        ends = np.hstack([fitted.pooled(members[x]).interval(question.prob) for x in pieces])
        return ends[:, self.places]


def numbers_of(
    question: Question, effects: list[Effect], matrix: sparse.csr_array | None, summary: Summary
) -> tuple[NDArray, NDArray | None]:
    """By column and row of the table, and its draws if asked for. ``matrix`` combines the rows."""
    parts, own, values = [_Part(question, effect) for effect in effects], question.options, None
    if _takes_delta_method(question, effects):
        assert question.estimate is not None
        linearised = Linearised(question, question.estimate)
        if own.is_joint:
            lines = Lines.stacked([part.lines(linearised) for part in parts])
            lines = lines if matrix is None else lines.combined(matrix)
            if own.return_draws:
                blocks.check_room(1, (len(lines.estimate), _count(question)), TOO_MANY)
                values = lines.values(_count(question), question.seed)
            numbers = lines.summary(summary)
        else:
            numbers = np.hstack(
                [x.numbers_of_lines(linearised, summary, own.progressbar) for x in parts]
            )
    else:
        spec = question.spec if question.estimate is None else question.spec.guarded()
        sampled = Sampled(spec, _draws(question, effects), own.progressbar, question.draws)
        if own.is_joint:
            values = np.vstack([part.draws(sampled, summary) for part in parts])
            numbers = summary(values := values if matrix is None else matrix @ values)
        else:
            numbers = np.hstack([part.numbers_of_draws(sampled, summary) for part in parts])
    if own.target == "response":
        numbers[1:3] = parts[0].prediction_interval(question)
    for notice in filter(None, (part.notice for part in parts)):
        _compat.warn(notice, stacklevel=4)
    return numbers, values
