"""The numbers that answer a question, and their table."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx import _compat
from pymc_xbx.design import blocks
from pymc_xbx.design.rows import AVERAGE
from pymc_xbx.design.terms import SAMPLES, Draws
from pymc_xbx.effects import delta, hypotheses
from pymc_xbx.effects.by_draws import TOO_MANY, Sampled, Summary
from pymc_xbx.effects.effect import Effect, Outcome
from pymc_xbx.effects.question import RESULT_COLUMNS, Question
from pymc_xbx.fitted.door import Fitted
from pymc_xbx.fitted.estimate import Estimate
from pymc_xbx.inputs import groups
from pymc_xbx.inputs.posterior import check_draws, read_posterior

Result: TypeAlias = pd.DataFrame | tuple[pd.DataFrame, xr.DataArray]

_NORMAL_DRAWS = 4000
# Up to this many distinct rows, those draws cost little, and they follow a quantity's curvature.
_FEW_ROWS = 30
_NUMBERS = RESULT_COLUMNS[3:]


class Numbers(NamedTuple):
    """Of one outcome."""

    summary: NDArray  # estimate, lower and upper end, by row
    values: NDArray | None  # by row and draw, if they are needed


def _summary(question: Question) -> Summary:
    use_hdi = question.options.use_hdi is None or bool(question.options.use_hdi)
    return Summary(isinstance(question.fit, Estimate), question.prob, use_hdi)


def _count(question: Question) -> int:
    draws = question.options.draws
    return _NORMAL_DRAWS if draws is None else check_draws(draws)


def _draws(question: Question) -> Draws:
    """The posterior's, or an estimate and then draws from its normal approximation."""
    draws, fit = question.draws, question.fit
    if not isinstance(fit, Estimate):
        return draws
    normal = read_posterior(question.design, fit._posterior(_count(question), question.seed)).draws
    values = {name: np.vstack([x, normal.values[name]]) for name, x in draws.values.items()}
    return Draws(draws.chain, np.arange(normal.size + 1), values)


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
            stacklevel=7,
        )


def _averaged(question: Question, effect: Effect, weights: sparse.csr_array) -> list[Numbers]:
    summary, own, outcomes = _summary(question), question.options, effect.outcomes
    is_ratio = outcomes[0].labels.get("estimate_type") == "ratio"
    by_row = [] if outcomes[0].is_of_averages else outcomes
    plain = [Outcome((k,), lambda x: x) for k in range(len(effect.settings))]
    work = replace(effect, outcomes=by_row + (plain if is_ratio or not by_row else []))

    is_smooth = own.target != "quantile" or question.design.recording is None
    if isinstance(question.fit, Estimate) and effect.size > _FEW_ROWS and is_smooth:
        spread = question.fit._spread()
        linear = delta.Linearised(question.design, question.draws, spread, own.progressbar)
        lines = linear.averages(work, weights)
        estimates = [line.estimate for line in lines]
        lines = lines[: len(by_row)] or [delta.combined(effect, x, lines) for x in outcomes]
        found = [
            Numbers(
                line.summary(question.prob, outcome.range),
                line.values(_count(question), question.seed) if own.needs_draws else None,
            )
            for line, outcome in zip(lines, outcomes, strict=True)
        ]
    else:
        totals = Sampled(question.design, _draws(question), own.progressbar).averages(work, weights)
        estimates = [summary.estimate(x) for x in totals]
        totals = totals[: len(by_row)] or [effect.value(x, totals) for x in outcomes]
        found = [Numbers(summary(x), x) for x in totals]
    if is_ratio:
        of_rows, ends = estimates[: len(by_row)], estimates[len(by_row) :]
        sides = (np.hstack([ends[x.settings[k]] for x in outcomes]) for k in (0, 1))
        _check_ratio(np.hstack(of_rows), *sides)
    return found


def _prediction_interval(question: Question, effect: Effect, weights: sparse.csr_array) -> NDArray:
    """For a response from each row, or from a row chosen at random within each average."""
    draws, members = _draws(question), sparse.csr_array(weights.T)
    draws = draws.take(slice(int(isinstance(question.fit, Estimate)), None))
    fitted = Fitted(question.design, draws, effect.settings[0])
    step = blocks.BLOCK // draws.size // (8 if fitted.rows.with_groups == AVERAGE else 1)
    pieces = blocks.pieces(members.shape[0], step, "intervals", question.options.progressbar)
    return np.hstack([fitted.pooled(members[x]).interval(question.prob) for x in pieces])


def _numbers(question: Question, whole: Effect) -> list[Numbers]:
    (effect, sets), own, averages = whole.without_repeats(), question.options, question.averages
    groups.check_population(question.design, question.draws, effect.settings)
    if averages is not None:
        weights, sets = averages.weights(sets), np.arange(len(averages.keys))
        found = _averaged(question, effect, weights)
    else:
        weights, summary = sparse.eye_array(effect.size, format="csr"), _summary(question)
        sampled = Sampled(question.design, _draws(question), own.progressbar)
        if own.needs_draws:  # refuse at once what could not be held
            blocks.allocate(len(whole.outcomes), (whole.size, sampled.draws.size), TOO_MANY)
            found = [Numbers(summary(x), x) for x in sampled.averages(effect, weights)]
        else:
            found = [Numbers(x, None) for x in sampled.summaries(effect, summary)]
    if own.target == "response":
        found[0].summary[1:] = _prediction_interval(question, effect, weights)
    return [
        Numbers(x[:, sets], values[sets] if values is not None and own.needs_draws else None)
        for x, values in found
    ]


def _labelled(question: Question, keys: pd.DataFrame, values: NDArray) -> xr.DataArray:
    draws, coords = question.draws, {"row": np.arange(len(keys))}
    is_estimate = isinstance(question.fit, Estimate)
    coords |= {
        "chain": draws.chain,
        "draw": np.arange(values.shape[1]) if is_estimate else draws.draw,
    }
    labels = {
        f"{name}_" if name in coords else name: ("row", keys[name].to_numpy()) for name in keys
    }
    shaped = values.T.reshape(len(draws.chain), -1, len(keys))
    return xr.DataArray(shaped, coords | labels, (*SAMPLES, "row"), name="estimate")


def answer(question: Question, effects: list[Effect], hidden: str | None = None) -> Result:
    """A table with each outcome for every row or average, without the ``hidden`` covariate."""
    own, summary, parts = question.options, _summary(question), []
    for outcome in (outcome for effect in effects for outcome in effect.outcomes):
        parts.append(part := question.keys(hidden))
        for k, (name, value) in enumerate(outcome.labels.items()):
            part.insert(k, name, value)
    keys = pd.concat(parts, ignore_index=True)
    names: list[str] = []
    matrix = None
    if own.hypothesis is not None:
        names, matrix = hypotheses.combinations(own.hypothesis, keys)
    question.warn_of_held_columns(hidden)

    found = [numbers for effect in effects for numbers in _numbers(question, effect)]
    numbers, more = np.hstack([x.summary for x in found]), {}
    values = np.vstack([x.values for x in found if x.values is not None] or [np.empty(0)])
    if matrix is not None:
        held = keys.filter(list(question.held(hidden))).iloc[[0] * len(names)]
        keys = pd.DataFrame({"hypothesis": names}).join(held.reset_index(drop=True))
        numbers = summary(values := matrix @ values)
        more["prob_positive"] = np.mean(summary.draws(values) > 0, axis=1)
    table = question.indexed(keys.assign(**dict(zip(_NUMBERS, numbers, strict=True)), **more))
    table.attrs.update(question.attributes(hidden))
    return (table, _labelled(question, keys, summary.draws(values))) if own.return_draws else table
