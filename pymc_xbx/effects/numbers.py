"""The numbers that answer a question: from draws, or by the delta method."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx import _compat
from pymc_xbx.design import blocks
from pymc_xbx.design.terms import Draws
from pymc_xbx.effects import delta
from pymc_xbx.effects.by_draws import TOO_MANY, Sampled
from pymc_xbx.effects.effect import Effect, Outcome
from pymc_xbx.effects.lines import Lines, Scale
from pymc_xbx.effects.question import Question
from pymc_xbx.effects.summaries import Summary
from pymc_xbx.fitted.estimate import Estimate
from pymc_xbx.fitted.fit import LawAtRows
from pymc_xbx.fitted.posterior import check_draws
from pymc_xbx.inputs import groups

_NORMAL_DRAWS = 4000
# Up to this many distinct rows, those draws cost little, and they follow a quantity's curvature.
_FEW_ROWS = 30


class Numbers(NamedTuple):
    """Of one outcome."""

    summary: NDArray  # by column and row
    values: NDArray | None  # by row and draw, if they are needed


def _has_new_groups(question: Question, effect: Effect) -> bool:
    return any(groups.with_new_groups(question.spec, rows) for rows in effect.settings)


def _takes_delta_method(question: Question, effect: Effect) -> bool:
    """For an estimate whose draws would be slow, or wild."""
    fit, target = question.estimate, question.options.target
    if fit is None:
        return False
    is_smooth = target != "quantile" or question.spec.recording is None
    is_smooth &= not _has_new_groups(question, effect)
    if fit._has_wild_draws and (target == "response" or not is_smooth):
        _compat.warn(
            "This interval may be far too wide. It rests on normal draws of a parameter that the "
            "data hardly determine. Simplify the model, or use model.fit().",
            stacklevel=5,
        )
    is_slow = question.averages is not None and effect.size > _FEW_ROWS
    return is_smooth and (is_slow or fit._has_wild_draws)


def _count(question: Question) -> int:
    draws = question.options.draws
    return _NORMAL_DRAWS if draws is None else check_draws(draws)


def _draws(question: Question) -> Draws:
    """The posterior's, or an estimate and then draws of its uncertainty."""
    if (fit := question.estimate) is None:
        return question.draws
    dataset = fit._posterior(_count(question), question.seed, True, question.takes_own_effects)
    return question.fit.points(dataset, question.seed)


def _check_ratio(of_rows: NDArray, old: NDArray, new: NDArray) -> None:
    with np.errstate(all="ignore"):
        of_averages = new / old
        gaps = np.nan_to_num(np.abs(of_rows / of_averages - 1))
    if gaps.max() > 0.1:
        k = np.argmax(gaps)
        _compat.warn(
            f'comparison="ratio" averages the ratios of the rows, which gives {of_rows[k]:.3g}. '
            f"The ratio of the averages, such as a risk ratio, is about {of_averages[k]:.3g}. "
            'For that, pass comparison="ratioavg".',
            stacklevel=6,
        )


def _parts(effect: Effect) -> Effect:
    """What is averaged: any outcomes by row, then each setting's quantity if that is needed."""
    by_row = [] if effect.outcomes[0].is_of_averages else effect.outcomes
    plain = [Outcome((k,), lambda x: x) for k in range(len(effect.settings))]
    return replace(effect, outcomes=by_row + (plain if effect.is_ratio else []))


def _averages(
    question: Question, effect: Effect, weights: sparse.csr_array, draws: Draws
) -> tuple[list[NDArray], list[NDArray]]:
    """Those of the outcomes and those of the `_parts`, each by average and draw."""
    sampled = Sampled(question.spec, draws, question.options.progressbar, question.draws)
    parts = sampled.averages(_parts(effect), weights)
    if effect.outcomes[0].is_of_averages:
        return [effect.value(outcome, parts) for outcome in effect.outcomes], parts
    return parts[: len(effect.outcomes)], parts


def _lines_by_steps(
    question: Question, fit: Estimate, effect: Effect, weights: sparse.csr_array
) -> tuple[list[Lines], list[NDArray]]:
    """As `_lines`, for a model with groups."""
    dataset, steps = fit._steps(question.takes_own_effects)
    points = question.fit.points(dataset)
    totals, parts = _averages(question, effect, weights, points)
    pairs = zip(effect.outcomes, totals, strict=True)
    lines = [Lines.from_steps(Scale(outcome.range), values, steps) for outcome, values in pairs]
    return lines, [x[:, 0] for x in parts]


def _lines(
    question: Question, fit: Estimate, effect: Effect, weights: sparse.csr_array
) -> tuple[list[Lines], list[NDArray]]:
    """By the delta method, and with the estimates of the `_parts`."""
    spec, spread = question.spec, fit._spread()
    centre = question.fit.points(spread.centre)
    linear = delta.Linearised(spec, centre, spread.roots, question.options.progressbar)
    tangents = linear.averages(_parts(effect), weights)
    parts = [tangent.value for tangent in tangents]
    if effect.outcomes[0].is_of_averages:
        tangents = [delta.combined(effect, outcome, tangents) for outcome in effect.outcomes]
    along = [
        (curve, _averages(question, effect, weights, question.fit.points(curve.points))[0])
        for curve in spread.curves
    ]
    lines = []
    for k, (outcome, (value, slopes)) in enumerate(zip(effect.outcomes, tangents, strict=False)):
        scale, curves = Scale(outcome.range), [(curve, values[k]) for curve, values in along]
        # With curves, the tangent touches beside the estimate, which is each curve's score of 0.
        estimate = next((x[:, curve.scores == 0][:, 0] for curve, x in curves), value)
        lines.append(Lines(scale, estimate, slopes * scale.slope(value)[:, None], curves))
    return lines, parts


def _averaged(
    question: Question, effect: Effect, weights: sparse.csr_array, summary: Summary, by_delta: bool
) -> list[Numbers]:
    fit, needs_draws = question.estimate, question.options.needs_draws
    if by_delta and fit is not None:
        linearise = _lines_by_steps if question.spec.groups else _lines
        lines, parts = linearise(question, fit, effect, weights)
        shape = lines[0].slopes.shape[1], _count(question)
        normals = np.random.default_rng(question.seed).normal(size=shape)
        found = [
            Numbers(x.summary(summary, normals), x.values(normals) if needs_draws else None)
            for x in lines
        ]
    else:
        totals, by_draw = _averages(question, effect, weights, _draws(question))
        found = [Numbers(summary(x), x) for x in totals]
        parts = [summary.estimate(x) for x in by_draw]
    outcomes = effect.outcomes
    if effect.is_ratio and not outcomes[0].is_of_averages:
        of_rows, ends = parts[: len(outcomes)], parts[len(outcomes) :]
        sides = (np.hstack([ends[x.settings[k]] for x in outcomes]) for k in (0, 1))
        _check_ratio(np.hstack(of_rows), *sides)
    return found


def _prediction_interval(question: Question, effect: Effect, weights: sparse.csr_array) -> NDArray:
    """For a response from each row, or from a row chosen at random within each average."""
    draws, members = _draws(question), sparse.csr_array(weights.T)
    draws = draws.take(slice(int(question.estimate is not None), None))
    fitted = LawAtRows(question.spec, draws, effect.settings[0])
    step = blocks.BLOCK // draws.size // (8 if fitted.rows.is_averaged else 1)
    pieces = blocks.pieces(members.shape[0], step, "intervals", question.options.progressbar)
    return np.hstack([fitted.pooled(members[x]).interval(question.prob) for x in pieces])


def numbers_of(question: Question, whole: Effect) -> tuple[list[Numbers], Summary]:
    (effect, sets), own, averages = whole.without_repeats(), question.options, question.averages
    groups.check_population(question.spec, question.draws, effect.settings)
    by_delta = _takes_delta_method(question, effect)
    has_curves = question.estimate is not None and question.estimate._has_curves
    summary = Summary(
        question.estimate is not None,
        question.prob,
        use_hdi=not by_delta and (not has_curves if own.use_hdi is None else bool(own.use_hdi)),
        kind="ratio" if effect.is_ratio else None,
        takes_mean=_has_new_groups(question, effect),
    )
    if averages is not None:
        weights, sets = averages.weights(sets), np.arange(len(averages.keys))
        found = _averaged(question, effect, weights, summary, by_delta)
    else:
        weights = sparse.eye_array(effect.size, format="csr")
        sampled = Sampled(question.spec, _draws(question), own.progressbar, question.draws)
        if own.needs_draws:  # refuse at once what could not be held
            blocks.allocate(len(whole.outcomes), (whole.size, sampled.draws.size), TOO_MANY)
        if by_delta:
            found = _averaged(question, effect, weights, summary, by_delta)
        elif own.needs_draws:
            found = [Numbers(summary(x), x) for x in sampled.averages(effect, weights)]
        else:
            found = [Numbers(x, None) for x in sampled.summaries(effect, summary)]
    if own.target == "response":
        found[0].summary[1:3] = _prediction_interval(question, effect, weights)
    return [
        Numbers(x[:, sets], values[sets] if values is not None and own.needs_draws else None)
        for x, values in found
    ], summary
