"""Rough estimates, from which every search for a maximum or a mode sets out."""

import itertools
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from pymc_xbx.design.draws import Draws
from pymc_xbx.design.family import Family, Traits
from pymc_xbx.design.likelihood import LINKS
from pymc_xbx.design.model import Design, row_blocks
from pymc_xbx.design.parameters import Regression
from pymc_xbx.design.response import Observed
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.numerics.bounds import UNIT, Bounds

Start = dict[str, Any]  # by parameter, a number or one for each row
# Of a formula: the columns of each sampled coefficient, and the linear predictor without them.
FreeColumns = tuple[dict[str, NDArray], NDArray]

_CUTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_WINDOWS = ((0.1, 0.3), (0.3, 0.5), (0.5, 0.7), (0.7, 0.9))  # a narrow component within a wide one


def plain_starts(
    y: NDArray, bounds: Bounds, traits: Traits, estimated: Collection[str]
) -> list[Start]:
    """Moment estimates for a law of one component. An exceedance gets two."""
    x, starts = (y - bounds[0]) / (bounds[1] - bounds[0]), []
    low, high = (np.log((np.sum(x == end) + 0.5) / (np.sum(x != end) + 0.5)) for end in UNIT)
    for exceedance in (0.02, 0.4) if traits.exceedance in estimated else (0.02,):
        z = np.clip((x + exceedance) / (1 + 2 * exceedance), 1e-3, 1 - 1e-3)
        start: Start = {"mu": y, traits.deviation: y.std() or 1} if traits.deviation else {"mu": z}
        if traits.precision:
            start[traits.precision] = max(z.mean() * (1 - z.mean()) / max(z.var(), 1e-12) - 1, 0.5)
        if traits.exceedance:
            start[traits.exceedance] = exceedance
        if traits.cutpoints:
            lower, width = traits.cutpoints
            start |= {lower: special.logit(z.mean()) + low, width: max(-high - low, 0.05)}
        if traits.deviation or traits.exceedance:  # then the odds share each bound with the law
            share = 0.9 if exceedance < 0.1 and traits.exceedance else 0.2
            pairs = zip(traits.structural, (low, high), strict=True)
            start |= {name: share * np.exp(logit) for name, logit in pairs if name}
        starts.append(start)
    return starts


def row_information(design: Design, regression: Regression) -> float:
    """Roughly what one row says of a linear predictor, if half the scatter is explained."""
    y, bounds = design.observed.y[design.observed.counted], design.family.bounds or UNIT
    if regression is not next(iter(design.parameters.values())):
        return 0.3
    if regression.link == "identity":
        return 2 / (y.var() or 1)
    z = (y - bounds[0]) / (bounds[1] - bounds[0])
    return float(2 * (z.mean() * (1 - z.mean())) ** 2 / (z.var() or 1))


def _splits(ranks: NDArray, count: int) -> Iterator[NDArray]:
    """Each row's part, given its rank between 0 and 1."""
    for cuts in itertools.combinations(_CUTS, count - 1):
        yield np.searchsorted(cuts, ranks)
    for low, high in _WINDOWS:
        for cuts in itertools.combinations(
            [x for x in _CUTS[::2] if x not in (low, high)], count - 2
        ):
            yield np.where((ranks > low) & (ranks < high), count - 1, np.searchsorted(cuts, ranks))


def _rough_fit(z: NDArray, x: NDArray, part: NDArray, count: int) -> Start:
    """Least squares on the logit scale, with a level for each part. ``x`` is centred."""
    dummies = np.eye(count)[part]
    fit = np.linalg.lstsq(np.hstack([dummies, x]), special.logit(z), rcond=None)[0]
    levels, trend = fit[:count], x @ fit[count:]
    mu, sizes = special.expit(levels[part] + trend), dummies.sum(axis=0)
    spread = (z - mu) ** 2 @ dummies + 1e-12
    precision = np.clip((mu * (1 - mu)) @ dummies / spread / 2, 1, 300)  # parts overlap, in truth
    first, *others = order = np.argsort(levels)
    start = {"mu": special.expit(levels[first] + trend), "phi": precision[first]}
    for k, (place, gap) in enumerate(zip(others, np.diff(levels[order]), strict=True), 2):
        odds = (sizes[place] + 1) / (sizes[first] + 1)
        start |= {f"gap{k}": max(gap, 0.05), f"phi{k}": precision[place], f"odds{k}": odds}
    return start


def mixture_starts(design: Design, keep: NDArray | slice = slice(None)) -> Iterator[Start]:
    """Those of a design, with the values of ``mu`` in the rows to keep."""
    parent = design.parameters["mu"]
    assert isinstance(parent, Regression)
    columns = [term.matrix(design.rows) for term in (*parent.slopes, *parent.offsets)]
    x = np.column_stack([np.empty((design.rows.size, 0)), *columns])
    for start in mixture_splits(design.family, design.observed, x):
        yield start | {"mu": start["mu"][keep]}


def mixture_splits(family: Family, observed: Observed, x: NDArray) -> Iterator[Start]:
    """Rough fits to many splits of the rows: by their responses, and by their residuals."""
    assert family.bounds is not None
    y = (observed.y - family.bounds[0]) / (family.bounds[1] - family.bounds[0])
    x = (x - x.mean(axis=0))[:, np.ptp(x, axis=0) > 0]
    x /= x.std(axis=0)
    # The exceedance can be small or large, but not large against a response that is always small.
    room = min(np.quantile(y, 0.9), 1 - np.quantile(y, 0.1)) + 0.01
    exceedances = room * np.array([0.03, 0.25])
    logit = special.logit((y + exceedances[0]) / (1 + 2 * exceedances[0]))
    residual = logit - x @ np.linalg.lstsq(x, logit, rcond=None)[0]
    counts = observed.frequencies
    for turn, values in enumerate((logit, residual)):
        order, ranks = np.lexsort((*x.T, values)), np.empty(len(y))  # ties owe nothing to the order
        ranks[order] = (np.cumsum(counts[order]) - counts[order] / 2) / counts.sum()
        for k, part in enumerate(_splits(ranks, family.components), turn):
            nu = exceedances[k % 2]
            yield _rough_fit((y + nu) / (1 + 2 * nu), x, part, family.components) | {"nu": nu}


def _nearest(
    regression: Regression, free: FreeColumns, values: list[NDArray | float]
) -> list[dict[str, NDArray]]:
    """The free coefficients that come nearest to each of these values of a parameter."""
    if not regression.coefficients:
        return [{} for _ in values]
    (by_name, constant), grid = free, np.linspace(-12, 12, 481)
    columns = list(by_name.values())
    x = np.hstack(columns)
    sizes = np.abs(x).max(axis=0) + 1e-300
    x /= sizes
    inverse, ends = np.linalg.pinv(x.T @ x, 1e-12), np.cumsum([c.shape[1] for c in columns])[:-1]
    nearest = []
    for value in values:
        with np.errstate(all="ignore"):
            if regression.link in LINKS:
                eta = LINKS[regression.link][1](value)
            else:
                eta = grid[np.nanargmin(np.abs(regression.inverse_link(grid) - np.mean(value)))]
        target = np.broadcast_to(eta - constant, len(x))
        parts = np.split(inverse @ (x.T @ target) / sizes, ends)
        nearest.append(dict(zip(by_name, parts, strict=True)))
    return nearest


def free_values(design: Design, free: dict[str, FreeColumns]) -> list[dict[str, NDArray]]:
    """Each start, as values of the coefficients and constants that are sampled."""
    family = design.family
    if family.components > 1:
        starts = list(mixture_starts(design))
    else:
        estimated = [
            name
            for name, p in design.parameters.items()
            if isinstance(p, Regression) or p.fixed is None
        ]
        starts = plain_starts(design.observed.y, family.bounds or UNIT, family.traits, estimated)
    points: list[dict[str, NDArray]] = [{} for _ in starts]
    for name, parameter in design.parameters.items():
        values = [start.get(name, 0.3) for start in starts]  # which suits any odds
        if isinstance(parameter, Regression):
            parts = _nearest(parameter, free[name], values)
        else:
            parts = [{parameter.label: np.asarray(value)} for value in values]
        points = [point | part for point, part in zip(points, parts, strict=True)]
    return points


def _by_group(design: Design, draws: Draws, term: GroupSpecific) -> NDArray:
    """The log-likelihood by draw and group, also for draws that take a parameter very far."""
    index, size = term.factor.index(design.rows), design.rows.size
    members = sparse.csr_array((np.ones(size), (np.arange(size), index)), (size, term.factor.size))
    design, logs = design.guarded(), 0
    for piece, rows in row_blocks(draws, design.rows, "", progressbar=False):
        try:
            by_row = design.observed.log_likelihood(design.law(draws, rows), piece)
        except ValueError:  # a custom link has left the parameter's range
            return np.zeros((draws.size, term.factor.size))
        logs += np.nan_to_num(by_row, nan=-1e100, posinf=-1e100, neginf=-1e100) @ members[piece]
    return np.asarray(logs)


def best_effects(
    design: Design, point: Draws, term: GroupSpecific, centres: NDArray, ordinary: NDArray
) -> tuple[NDArray, NDArray]:
    """Each group's most probable distance from its centre, and their standard deviation, by column.

    In a mixture, an effect of the size of a gap makes one component look like the next. That gives
    it several modes, between which a sampler seldom moves, so a grid is searched. It reaches to
    four times the ``ordinary`` effect, and is finest near zero.
    """
    count = 61 if design.family.components > 1 else 13
    values = {name: np.broadcast_to(x, (count, *x.shape[1:])) for name, x in point.values.items()}
    best, scales = point.values[term.label][0] - centres, np.empty(len(ordinary))
    for column, unit in enumerate(ordinary):
        grid, effects = unit * np.sinh(np.linspace(-2.1, 2.1, count)), np.tile(best, (count, 1, 1))
        effects[..., column] = grid[:, None]
        draws = Draws(np.arange(1), np.arange(count), values | {term.label: centres + effects})
        logs, widths, variance = _by_group(design, draws, term), np.gradient(grid), unit**2
        for _ in range(20):  # by EM
            posterior = logs - grid[:, None] ** 2 / (2 * variance)
            weights = special.softmax(posterior + np.log(widths)[:, None], axis=0)
            variance = max(np.mean(grid**2 @ weights), widths.min() ** 2 / 4)
        # Effects that were all exactly zero would draw their standard deviation to zero as well.
        uneven = widths.min() / 4 * np.cos(np.arange(len(best)))
        best[:, column], scales[column] = grid[posterior.argmax(axis=0)] + uneven, np.sqrt(variance)
    return best, scales
