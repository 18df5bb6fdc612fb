"""Dividing the rows into folds, and refusing a division that leaves a model without a level."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.design.model import Design
from pymc_xbx.inputs import groups
from pymc_xbx.inputs.frames import aligned


@dataclass(frozen=True)
class Folds:
    """A row lies in one fold, unless it counts several people. It then has a part in each."""

    codes: NDArray  # each part's fold
    labels: list  # of the folds
    units: NDArray  # for each row, that of which it shares the score: its group, or itself
    groups: tuple[str, NDArray] | None  # their name and labels
    rows: NDArray  # each part's row
    counts: NDArray | None = None  # of each part's people, if rows are split


def _given(design: Design, folds: str | ArrayLike) -> tuple[NDArray, list]:
    if isinstance(folds, str):
        codes, labels = groups.codes_of(design.data, folds, "folds")
        return codes, labels.tolist()
    if isinstance(folds, pd.Series):
        kept = folds[folds.index.isin(design.data.index)]  # dropna=True may have left rows out
        folds = aligned(kept, design.data.index, "folds", "the model's rows")
    elif np.shape(np.asarray(folds, dtype=object)) != (len(design.data),):
        raise ValueError(
            "folds must be a whole number, the name of a column, or a label for each of the "
            f"{len(design.data)} rows of model.data. If rows were dropped, a Series with the "
            "data's index will do."
        )
    codes, labels = pd.factorize(pd.Series(np.asarray(folds)), sort=True)
    if count := np.sum(codes < 0):
        raise ValueError(f"folds is missing for {count} rows. Give every row a fold.")
    return codes, labels.tolist()


def _by_person(design: Design, size: int, rng: np.random.Generator) -> Folds:
    """The folds that the table's people would get as rows. A row with nobody is in the first."""
    if design.response.column("weights") in (None, *design.columns):
        raise ValueError(
            f"Random folds share out each row's count, so the weights in '{design.response.name}' "
            "must be a column of their own. Make them one, or pass a fold for each row."
        )
    people, empty = design.observed.people, np.flatnonzero(~design.observed.counted)
    keys = size * people + rng.permutation(len(people)) % size
    parts, counts = np.unique(np.r_[keys, size * empty], return_counts=True)
    (rows, codes), units = np.divmod(parts, size), np.arange(len(design.data))
    return Folds(codes, [*range(size)], units, None, rows, counts * design.observed.counted[rows])


def divide(
    design: Design, folds: int | str | ArrayLike, by: str | None, rng: np.random.Generator
) -> Folds:
    """Random folds depend on the seed and on the rows or groups, and not on the formulas."""
    units, named, noun = np.arange(len(design.data)), None, "rows"
    if by is not None:
        if not isinstance(by, str):
            raise TypeError(f"groups must be the name of a column, not {type(by).__name__}.")
        units, names = groups.codes_of(design.data, by, "groups")
        named, noun = (by, names), f"groups of '{by}'"
    rows, observed = np.arange(len(units)), design.observed
    is_split = by is None and observed.counts is not None and observed.counts.max() > 1
    count = int(observed.frequencies.sum()) if is_split else int(units.max()) + 1
    if isinstance(folds, Integral):
        if not 2 <= int(folds) <= count:
            raise ValueError(f"folds must lie between 2 and the {count} {noun}, not {folds}.")
        if is_split:
            return _by_person(design, int(folds), rng)
        codes = rng.permutation(count)[units] % int(folds)
        return Folds(codes, [*range(folds)], units, named, rows)
    codes, labels = _given(design, folds)
    if len(labels) < 2:
        raise ValueError("folds has one label only, so holding it out leaves no rows to fit.")
    if named and (split := pd.Series(codes).groupby(units).nunique().to_numpy() > 1).any():
        raise ValueError(
            f"{split.sum()} {noun}, such as {named[1][split].tolist()[0]!r}, have rows in several "
            "folds, and so would not be new. Give each one fold, or leave groups out."
        )
    return Folds(codes, labels, units, named, rows)


def check_levels(design: Design, folds: Folds) -> None:
    """A level with no training rows has no coefficient, or only the prior's."""
    counted = design.observed.counted[folds.rows]
    for expression in design.expressions():
        if expression.levels is None or expression.is_grouping:
            continue
        levels = design.values[expression][folds.rows]
        in_folds = pd.Series(folds.codes[counted]).groupby(levels[counted])
        lone = in_folds.first()[in_folds.nunique() == 1]
        if len(lone):
            code, fold = lone.index[0], folds.labels[lone.iloc[0]]
            level = pd.Series(expression.levels).tolist()[code]
            raise ValueError(
                f"Fold {fold!r} holds all {in_folds.size()[code]} row(s) at the level {level!r} of "
                f"'{expression.name}', so the fit without that fold knows nothing of the level. "
                "Merge rare levels, make them group effects, or pass folds that split each level."
            )
