"""The intraclass correlation, on the scale of the response."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.adapter.door import open_fit
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design import blocks
from pymc_xbx.design.display import Table
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Spec
from pymc_xbx.design.rows import AVERAGE, Choice, Rows, distinct
from pymc_xbx.effects.linearised import lines_of, tangent_of
from pymc_xbx.effects.lines import Scale
from pymc_xbx.effects.summaries import Summary
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.fitted.fit import interval_probability
from pymc_xbx.inputs import groups, new_data
from pymc_xbx.numerics.bounds import UNIT
from pymc_xbx.stats.averaged import Averaged, refilled
from pymc_xbx.stats.law import Law

_MOST_ROWS, _BLOCK = 100, 2000
_TINY = 1e-200


def _between(spec: Spec, draws: Draws, rows: Rows, shared: set[str]) -> NDArray:
    """By draw and row, the variance of the mean response given these factors' effects."""

    def averaging(is_shared: bool) -> Rows:
        names = (grouping.factor.name for grouping in spec.groupings)
        choices: dict[str, Choice] = {x: (x in shared) == is_shared and AVERAGE for x in names}
        return Rows(rows.size, rows.values, choices)

    (centres, outer), inner = (
        spec.shifts(draws, averaging(True)),
        spec.shifts(draws, averaging(False))[1],
    )
    make, count = spec.law_from_predictors(), len(centres)

    def given(*values: NDArray) -> Law:
        if not inner:
            return make(*values)
        return Averaged(make, values[:count], refilled(inner, values[count:]))

    law = Averaged(given, [*centres, *(x for shift in inner for x in shift.arrays)], outer)
    return np.broadcast_to(law.var_of_means(), (draws.size, rows.size))


def _variances(spec: Spec, draws: Draws, rows: Rows, parts: list[set[str]]) -> NDArray:
    """The response's, and then that between the groups of each part: by draw and row."""
    total = np.broadcast_to(spec.law(draws, rows).var(), (draws.size, rows.size))
    return np.array([total, *(_between(spec, draws, rows, shared) for shared in parts)])


def _representatives(
    spec: Spec, draws: Draws, rows: Rows, weights: NDArray | None, parts: list[set[str]]
) -> tuple[Rows, NDArray]:
    """Some rows, with weights for each of the `_variances` that make them stand for all.

    At the first draw the sums are then exact. The rows are taken evenly along the linear predictor,
    in proportion to what they add to the sums, so that these change with the draws as they should.
    """
    first, sets = distinct([rows])
    totals, lead = np.bincount(sets, weights), draws.take(slice(1))
    rows, totals = rows.take(first[totals > 0]), totals[totals > 0]
    if rows.size <= _MOST_ROWS:
        return rows, np.tile(totals, (1 + len(parts), 1))
    pieces = blocks.pieces(rows.size, _BLOCK, "", progressbar=False)
    variances = np.hstack([_variances(spec, lead, rows.take(x), parts)[:, 0] for x in pieces])
    sums = np.maximum(variances @ totals, _TINY)
    sizes = (variances / sums[:, None]).sum(axis=0)
    etas = (r.linear_predictor(lead, rows)[0] for r in spec.regressions[::-1])
    order = np.lexsort([sizes, *(np.broadcast_to(eta, rows.size) for eta in etas)])
    reached = np.cumsum((sizes * totals)[order])
    middles = (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS * reached[-1]
    chosen = order[np.searchsorted(reached, middles)]
    found = variances[:, chosen] @ (shares := 1 / sizes[chosen])
    factors = np.where(found > _TINY, sums / np.maximum(found, _TINY), sums[0] / found[0])
    return rows.take(chosen), np.outer(factors, shares)


def icc(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    prob: float | None = None,
    recorded: bool = True,
    draws: int | None = 400,
    progressbar: bool = True,
) -> pd.DataFrame:
    """The share of the response's variance, at given predictors, that lies between groups.

    It is the correlation of two responses from one group at the same predictors. The variance of
    the groups' expected responses and that of the response are each averaged over the rows.

    Parameters
    ----------
    model : bambi.Model
        A model with group-specific effects.
    idata : InferenceData, DataTree or MLFit
        Its fit.
    data : pandas.DataFrame, optional
        Rows to use in place of the model's, such as those of one visit.
    prob : float, optional
        The probability of the equal-tailed interval. The default is 0.95 after `fit_ml`, and
        otherwise ArviZ's `stats.ci_prob`.
    recorded, progressbar : bool
        As for `predictive`.
    draws : int or None
        Thin a posterior evenly to about this many draws, or use all if None.

    Returns
    -------
    pandas.DataFrame
        `factor`, `estimate`, `lower` and `upper`, with a row for each grouping factor. One that is
        nested includes those that it lies within. With crossed factors, a row `"all"` is for two
        responses that share every group.
    """
    fit = open_fit(model, idata, draws)
    spec, points = fit.spec.asked(recorded, is_amount=True), fit.draws
    if not spec.groups:
        raise ValueError("icc needs group-specific effects. Add a term such as (1|group).")
    estimate = fit.estimate
    summary = Summary(estimate is not None, interval_probability(prob, estimate), use_hdi=False)
    if estimate is not None:
        spread = estimate._spread(with_effects=False, follows_spreads=True)
        points = fit.points(spread.marks)
    frame = None if data is None else new_data.new_frame(spec, data, AVERAGE)
    rows = new_data.rows_of(spec, frame, AVERAGE)
    groups.check_population(spec, points, [rows])
    parts = {name: set(shared) for name, shared in spec.nesting.items()}
    if set(parts) not in parts.values():
        parts["all"] = set(parts)
    sets, weights = list(parts.values()), new_data.weights_of(spec, data)
    rows, shares = _representatives(spec, points, rows, weights, sets)
    values = np.empty((len(parts), points.size))
    for piece in blocks.pieces(points.size, _BLOCK // rows.size, "icc", progressbar):
        variances = _variances(spec, points.take(piece), rows, sets)
        total, *between = np.einsum("pdr,pr->pd", variances, shares)
        values[:, piece] = np.array(between) / total
    if estimate is not None:
        tangent = tangent_of(spread, values)
        lines = lines_of(estimate._inference, spread, Scale(UNIT), UNIT, values, tangent)
        numbers = lines.summary(summary)
    else:
        numbers = summary(values)
    columns = dict(zip(summary.columns[:3], numbers, strict=False))
    table = Table({"factor": list(parts)} | columns)
    table.attrs["prob"] = summary.prob
    return table
