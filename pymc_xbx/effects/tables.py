"""Predictions, contrasts and slopes of the response itself, in the words of ``bmb.interpret``."""

import functools
import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.rows import Rows
from pymc_xbx.effects import covariates
from pymc_xbx.effects.answer import Result, answer
from pymc_xbx.effects.covariates import AverageBy, Conditional
from pymc_xbx.effects.effect import REAL, Effect, Outcome, Range
from pymc_xbx.effects.options import check_choice
from pymc_xbx.effects.question import Question
from pymc_xbx.effects.steps import Mover
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.inputs import new_data
from pymc_xbx.limits import PAIRS

_COMPARISONS = ("diff", "ratio", "ratioavg", "oddsratioavg")
_FEW = 4  # draws
_SLOPES = ("dydx", "eyex", "eydx", "dyex")


def _focus(
    question: Question, focus: str | dict[str, Any], argument: str
) -> tuple[str, list | None]:
    """The covariate of a contrast or a slope, and the values asked for."""
    if not isinstance(focus, str) and not (isinstance(focus, dict) and len(focus) == 1):
        raise ValueError(
            f"{argument} must be one predictor's name, or a dict of it and its values."
        )
    name = covariates.check_covariate(question.spec, covariates.as_names(focus)[0])
    if question.options.target == "response":
        raise ValueError(
            'target="response" is for predictions alone: the model does not say how one row\'s '
            'responses under two settings go together. Use target="mean".'
        )
    if question.rows.is_averaged and name in question.unread_labels:
        raise ValueError(
            f"'{name}' only names groups, and include_group_specific=\"average\" integrates their "
            "effects out. To compare groups, leave that option out."
        )
    if name in question.unread_labels and question.is_grid:
        raise ValueError(
            f"'{name}' only names groups, and include_group_specific=False leaves their effects "
            "out. To compare groups, leave that option out."
        )
    if name not in question.frame:
        raise ValueError(f"The new data lack '{name}', the predictor of {argument}. Add it.")
    if isinstance(focus, str):
        return name, None
    if name in question.named:
        raise ValueError(f"'{name}' has values in both {argument} and conditional. Keep one.")
    return name, covariates.as_values(focus[name])


def _mover(question: Question, name: str, rows: Rows, frame: pd.DataFrame) -> Mover:
    draws, estimate = question.draws.take(slice(_FEW)), question.estimate
    if estimate is not None:
        draws = question.fit.points(estimate._posterior(_FEW, 0, with_effects=False))
    return Mover(question.spec, rows, frame, name, question.is_integrated, draws)


def _place_of(reference: Any, name: str, values: list | None) -> int:
    if values is None:
        raise ValueError(
            f"reference is one of the values that are compared, and '{name}' has none. Name them, "
            f'as in {{"{name}": [a, b, c]}}.'
        )
    for place, value in enumerate(values):
        if np.ndim(reference) == 0 and value == reference:
            return place
    raise ValueError(f"reference={reference!r} is not among the values of '{name}', {values}.")


def _compared(comparison: str, limits: Range, old: NDArray, new: NDArray) -> NDArray:
    if comparison == "oddsratioavg":
        old, new = ((x - limits[0]) / (limits[1] - x) for x in (old, new))
    return new - old if comparison == "diff" else new / old


def _slope(kind: str, below: NDArray, above: NDArray, width: NDArray, *x: NDArray) -> NDArray:
    result = (above - below) / width
    if kind.startswith("ey"):
        result = result / ((above + below) / 2)
    return result * x[0] if x else result


def predictions(
    model: Model,
    idata: AnyFit,
    conditional: Conditional = None,
    average_by: AverageBy = None,
    **options: Any,
) -> Result:
    """The expected response, or another `target`, with a credible interval.

    Parameters
    ----------
    model : bambi.Model
        The model.
    idata : InferenceData, DataTree or MLFit
        Its fit.
    conditional : str, list of str or dict, optional
        Covariates to vary, or a dict of covariates and their values. Others are held at their
        mean or commonest level. The default is the rows of the data.
    average_by : str, list of str or True, optional
        Average over the rows within each group of these columns, or over all rows if True.
        With `conditional`, every row of the data is put under each setting.

    Other Parameters
    ----------------
    target : str
        What to report: `"mean"`, `"prob_above"`, `"quantile"`, `"mass_lower"`, `"mass_upper"`,
        `"response"`, `"link"` for the linear predictor of `mu`, or for an inflated bound
        `"structural_lower"` or `"structural_upper"`.
        `"prob_above"` needs `threshold`, and `"quantile"` needs `q`. `"response"`
        is the mean with an equal-tailed prediction interval. With `average_by`, that interval is
        for one response from a row chosen at random.
    threshold, q : float
        The `t` of `P(Y > t)`, and the probability of the quantile.
    data : pandas.DataFrame
        Rows to use in place of the model's data. With `conditional`, each row under each setting.
    keep_index : bool
        A table with a line for each row has the rows' index. If False, it is numbered from 0.
    weights : str or array_like
        The rows' weights in an average: the name of a column, or a number for each row. The
        default is those of a `weighted()` response.
    hypothesis : list of float, dict or "pairwise"
        Combine the rows of the result: by a weight for each, by several such lists with their
        names, or as the differences of all pairs.
    simultaneous : bool
        Give intervals that hold all the rows' values together with that probability, and after
        `fit_ml` p-values that are adjusted for all the rows.
    return_draws : bool
        Also return the draws of the result, by `chain`, `draw` and `row`.
    prob : float
        The interval's probability. The default is 0.95 after `fit_ml`, and otherwise ArviZ's
        `stats.ci_prob`.
    use_hdi : bool
        For a posterior, give the highest density interval (the default), or the equal-tailed one.
    draws : int
        Thin the posterior evenly to about this many draws. The default is all of them. For a
        result of `fit_ml`, the number of draws of its uncertainty, where any are needed.
    include_group_specific : bool, "average" or dict
        As for `predictive`. By default the answer is that of the population, unless the question
        names groups, or has a line for each row. With True, a grid that names no group is averaged
        over the fitted ones.
    recorded, inflated, progressbar : bool
        As for `predictive`.
    random_seed : int
        The seed for new groups and for draws of an estimate's uncertainty. The default is 0.

    Returns
    -------
    pandas.DataFrame
        The covariates, then `estimate` (the posterior mean), `lower` and `upper`. With
        `hypothesis`, a column of that name stands for the covariates, and `prob_positive` is added.
        A result of `fit_ml` adds `se`, and `p` to a hypothesis, a contrast or a slope. With
        `return_draws`, a pair of this and a DataArray.
    """
    question = Question(model, idata, conditional, average_by, options)
    outcome = Outcome((0,), lambda x: x, range=question.range)
    return answer(question, [question.effect([question.rows], [outcome])])


def comparisons(
    model: Model,
    idata: AnyFit,
    contrast: str | dict[str, Any],
    conditional: Conditional = None,
    average_by: AverageBy = None,
    *,
    comparison: str = "diff",
    reference: Any = None,
    **options: Any,
) -> Result:
    """How the expected response, or another `target`, differs between values of a predictor.

    `contrast` is a predictor, or a dict of it and the values to compare in pairs. By default
    these are all its levels, or the two values of a number that has only two. For any other
    number they are half a unit below and above each row's value. Where a term is undefined there,
    the unit starts or ends at each row's value, and the column `value` says which.
    `comparison` is `"diff"` or `"ratio"`, of the later value to the earlier, taken for each row
    before any averaging. `"ratioavg"` is the ratio of the averages, such as a risk ratio, and
    `"oddsratioavg"` that of their odds. A table of ratios adds `prob_above_one`.
    `reference` is a control value: each of the others is then compared with that alone.
    The other arguments are those of `predictions`.
    """
    check_choice("comparison", comparison, _COMPARISONS)
    question = Question(model, idata, conditional, average_by, options, contrast)
    name, values = _focus(question, contrast, "contrast")
    spec = question.spec
    is_of_averages, is_odds = comparison.endswith("avg"), comparison == "oddsratioavg"
    if is_of_averages and question.averages is None and not question.is_grid:
        raise ValueError(
            f'comparison="{comparison}" is a ratio of averages. Pass average_by, or True.'
        )
    if is_odds and question.range == REAL:
        raise ValueError(
            'A response with no bounds has no odds. Pass target="prob_above" with a threshold.'
        )
    has_levels = spec.columns[name].count == 2 or covariates.is_categorical(spec, name)
    if values is None and has_levels:
        values = covariates.levels(spec, name)
    if values is None:
        labelled = _mover(question, name, question.rows, question.frame).unit_step()
    elif len(values) < 2:
        raise ValueError(f"A contrast needs at least two values of '{name}', but got {values}.")
    else:
        if reference is None:
            PAIRS.check("contrast", math.comb(len(values), 2), "Name fewer, or pass reference=.")
        labelled = list(zip(values, question.at_each(name, values), strict=True))
    if reference is None:
        pairs = list(itertools.combinations(range(len(labelled)), 2))
    else:
        control = _place_of(reference, name, values)
        pairs = [(control, k) for k in range(len(labelled)) if k != control]
    is_positive = comparison != "diff" and (is_odds or question.range[0] >= 0)
    outcomes = [
        Outcome(
            (i, j),
            functools.partial(_compared, comparison, question.range),
            {"term": name, "estimate_type": comparison}
            | {"value": f"{labelled[j][0]} vs {labelled[i][0]}"},
            (0.0, np.inf) if is_positive else REAL,
            is_of_averages or comparison == "diff",
            is_ratio=comparison != "diff",
            is_difference=comparison == "diff",
        )
        for i, j in pairs
    ]
    effect = question.effect([rows for _, rows in labelled], outcomes)
    return answer(question, [effect], name if values else None)


def slopes(
    model: Model,
    idata: AnyFit,
    wrt: str | dict[str, Any],
    conditional: Conditional = None,
    average_by: AverageBy = None,
    *,
    slope: str = "dydx",
    **options: Any,
) -> Result:
    """The derivative of the expected response, or another `target`, in a numeric predictor.

    `wrt` is the predictor, or a dict of it and the values at which to differentiate.
    `slope` is `"dydx"`, or `"eyex"`, `"eydx"` or `"dyex"`, in which an `e` stands for a relative
    change. For a predictor with only two values, `"dydx"` is the slope of the line between them.
    The other arguments are those of `predictions`.
    """
    check_choice("slope", slope, _SLOPES)
    question = Question(model, idata, conditional, average_by, options, wrt)
    if question.options.target == "quantile" and question.spec.recording is not None:
        raise ValueError(
            "A quantile of a recorded response moves in steps, and so has no slope. Pass "
            "recorded=False, or use comparisons."
        )
    name, values = _focus(question, wrt, "wrt")
    spec, labels = question.spec, {"term": name, "estimate_type": slope}
    if covariates.is_categorical(spec, name):
        raise ValueError(f"'{name}' is categorical, so it has no slope. Use comparisons.")
    is_two_valued = values is None and name not in question.named and spec.columns[name].count == 2

    def effect(mover: Mover, **more: object) -> Effect:
        if is_two_valued and slope == "dydx":
            low, high = covariates.levels(spec, name)
            ends = np.full(len(mover.x), float(low)), np.full(len(mover.x), float(high))
            more = {"value": f"{high} vs {low}"}
        else:
            ends = mover.small_step()
        settings = [new_data.check_terms(spec, mover.to(x)) for x in ends]
        outcome = Outcome((0, 1), functools.partial(_slope, slope), labels | more)
        extras = (ends[1] - ends[0], *[mover.x] * slope.endswith("ex"))
        return question.effect(settings, [outcome], extras)

    if values is None:
        return answer(
            question,
            [effect(_mover(question, name, question.rows, question.frame))],
        )
    if not values:
        raise ValueError(f"No values were given for '{name}'. Give at least one.")
    column, effects = covariates.column_of(spec, name, values), []
    for value, checked, rows in zip(values, column, question.at_each(name, values), strict=True):
        frame = question.frame.assign(**{name: checked})
        effects.append(effect(_mover(question, name, rows, frame), value=value))
    return answer(question, effects, name)
