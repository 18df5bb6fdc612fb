"""What becomes of group effects in a question: whose they are, and when they are drawn."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from pymc_xbx import _compat
from pymc_xbx.design import population
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Spec
from pymc_xbx.design.rows import AVERAGE, Choice, Groups, Rows
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.inputs import frames, labels
from pymc_xbx.stats.shapes import SHAPES

_MOST_DIMENSIONS = 4


def _choice(value: object) -> Choice:
    if isinstance(value, str) and value == AVERAGE:
        return AVERAGE
    if isinstance(value, bool | np.bool_ | int) and value in (0, 1):
        return bool(value)
    raise ValueError(
        'include_group_specific must be True, False or "average", or a dict of one of those for '
        f"each grouping factor, not {value!r}."
    )


def check_groups(spec: Spec, value: object) -> Groups:
    if not isinstance(value, Mapping):
        return _choice(value)
    factors = [grouping.factor.name for grouping in spec.groupings]
    if set(value) != set(factors):
        raise ValueError(
            f"include_group_specific has a choice for {list(value)}, but the grouping factors are "
            f"{factors}. Give one for each of those."
        )
    choices = {name: _choice(value[name]) for name in factors}
    return choices if len(set(choices.values())) > 1 else next(iter(choices.values()), True)


def own_or_averaged(spec: Spec, own: Collection[str]) -> Groups:
    """These factors with their own effects, and all others averaged over the population."""
    names = (grouping.factor.name for grouping in spec.groupings)
    return check_groups(spec, {name: name in own or AVERAGE for name in names})


def columns_by_factor(spec: Spec) -> dict[str, set[str]]:
    factors = (grouping.factor for grouping in spec.groupings)
    return {x.name: {name for part in x.parts for name in part.columns} for x in factors}


def labelled_factors(spec: Spec, columns: Iterable[str]) -> list[str]:
    """Those whose groups these columns name."""
    given = set(columns)
    return [factor for factor, own in columns_by_factor(spec).items() if own <= given]


def for_each_row(spec: Spec, asked: object, columns: Iterable[str]) -> Groups:
    """By default a row has the effects of the groups that it has labels for."""
    if asked is None:
        return own_or_averaged(spec, labelled_factors(spec, columns))
    return check_groups(spec, asked)


def codes_of(data: pd.DataFrame, name: str, argument: str) -> tuple[NDArray, NDArray]:
    """Each row's group and the groups' labels, by a column or by several as in ``a:b``."""
    parts = [name] if name in data else name.split(":")
    for part in parts:
        if part not in data:
            raise ValueError(
                f"{argument}={name!r} is not a column of the data. {labels.absence(part, data)}"
            )
    frames.check_single(data, parts)
    frames.check_complete(data, parts, f"For {argument}, every row needs a group.")
    grouped = data[parts].reset_index(drop=True).groupby(parts, observed=True)
    keys = grouped.size().index
    names = keys.to_numpy() if len(parts) == 1 else np.array([":".join(map(str, k)) for k in keys])
    return grouped.ngroup().to_numpy(), names


def with_new_groups(spec: Spec, rows: Rows) -> list[GroupSpecific]:
    terms = spec.chosen(rows.with_groups, True)
    return [term for term in terms if (term.factor.index(rows) < 0).any()]


def check_known(spec: Spec, rows: Rows) -> None:
    """Refuse new labels. A new combination of known ones is drawn from its prior unasked."""
    for term in with_new_groups(spec, rows):
        if term.factor.clock and term.factor.series(rows).min() >= 0:
            continue  # a new time of a known series is a forecast
        if count := np.sum(term.factor.combinations(rows) < 0):
            raise ValueError(
                f"{count} of the rows are in new groups of '{term.factor.name}'. model.predict and "
                "pymc_xbx.predictive take those with sample_new_groups=True, or leave the effects "
                "out with include_group_specific=False."
            )


def check_integrable(spec: Spec, draws: Draws, terms: Iterable[GroupSpecific]) -> None:
    for term in terms:
        if cause := draws.obstacles.get(term.label):
            raise ValueError(
                f"The effects of '{term.name}' cannot be integrated out: {cause}. Average over the "
                "fitted groups instead, with include_group_specific=True."
            )
        _check_link(spec, term)


def _check_link(spec: Spec, term: GroupSpecific) -> None:
    owner = next(r for r in spec.regressions if any(term is t for t in r.groups))
    if spec.inverse_link(owner) is None:
        raise ValueError(
            f"Under the '{owner.link}' link, some effects of '{term.name}' take '{owner.name}' "
            "out of its range, so the population has no law. Use the default link."
        )


def check_priors_of_new(spec: Spec, rows: Rows) -> None:
    """Before there is a fit, refuse new groups whose effects would have no known law."""
    for term in with_new_groups(spec, rows):
        if cause := population.obstacle(term.prior, term.product.width):
            raise ValueError(
                f"The effects of '{term.name}' have no known law for a new group: {cause}. Give "
                f"them one of the priors {list(SHAPES)}, the same for all groups."
            )
        _check_link(spec, term)


def check_population(spec: Spec, draws: Draws, settings: list[Rows]) -> None:
    """Refuse an average, or warn of other uses, where the effects' prior cannot be followed."""
    if averaged := spec.chosen(settings[0].with_groups, AVERAGE):
        check_integrable(spec, draws, averaged)
        if (count := len(spec.shifts(draws, settings[0].take(slice(1)))[1])) > _MOST_DIMENSIONS:
            raise ValueError(
                f"The average over these groups is an integral in {count} dimensions, and "
                f"{_MOST_DIMENSIONS} are the limit. Pass include_group_specific=True for the "
                "fitted groups, or give many rows a new label each."
            )
    for term in spec.chosen(settings[0].with_groups, False):
        cause = draws.obstacles.get(term.label)
        if cause and (term.prior.has_mean or term.prior.name not in SHAPES):
            _compat.warn(
                f"The effects of '{term.name}' are set to zero, which may not be typical, as their "
                f"centre is not known: {cause}. To average over the fitted groups instead, pass "
                "include_group_specific=True."
            )
    new = {term.label: term for rows in settings for term in with_new_groups(spec, rows)}
    for label, term in new.items():
        if cause := draws.obstacles.get(label):
            _compat.warn(
                f"New groups cannot be drawn from the prior of '{term.name}': {cause}. Each takes "
                "the effect of a fitted group instead, chosen at random for each draw."
            )


def as_new(spec: Spec, rows: Rows, with_groups: Groups) -> Rows:
    """With new groups for the averaged factors. With no labels, each row is a group of its own."""
    kept = {part for term in spec.chosen(with_groups, True) for part in term.factor.parts}
    for term in spec.chosen(with_groups, AVERAGE):
        if kept.issuperset(term.factor.parts):
            raise ValueError(
                f"A new '{term.factor.name}' has new groups within it, so this check cannot keep "
                'their effects. Make those "average" too.'
            )
    parts = [e for e in spec.expressions() if e.is_grouping and e.levels and e not in kept]
    codes = {e: rows.values.get(e, np.arange(rows.size)) for e in parts}
    factors = (term.factor for term in spec.chosen(with_groups, AVERAGE) if term.dependence)
    renewed = frozenset(x.name for x in factors if all(e in rows.values for e in x.expressions))
    values = rows.values | {e: np.minimum(x, -1 - x) for e, x in codes.items()}
    return Rows(rows.size, values, renewed=renewed)


def stratified(spec: Spec, draws: Draws, least: int) -> Draws:
    """The draws, repeated, with the effects of new groups spread evenly over their population.

    All new groups share them. So each row's mixture over the draws is right, and owes nothing to a
    seed, but the rows' joint law is not.
    """
    repeats = 2 ** int(np.ceil(np.log2(max(least / draws.size, 2))))
    draws = draws.take(np.repeat(np.arange(draws.size), repeats))
    widths = [term.product.width for term in spec.groups]
    points = stats.qmc.Sobol(sum(widths), seed=0).random_base2(int(np.ceil(np.log2(draws.size))))
    even = (stats.rankdata(points[: draws.size], axis=0) - 0.5) / draws.size
    parts = np.split(even, np.cumsum(widths)[:-1], axis=1)
    return replace(draws, strata={t.label: x for t, x in zip(spec.groups, parts, strict=True)})
