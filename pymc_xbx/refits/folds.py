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
    codes: NDArray  # each row's fold
    labels: list  # of the folds
    units: NDArray  # for each row, that of which it shares the score: its group, or itself
    groups: tuple[str, NDArray] | None  # their name and labels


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
    count = int(units.max()) + 1
    if isinstance(folds, Integral):
        if not 2 <= int(folds) <= count:
            raise ValueError(f"folds must lie between 2 and the {count} {noun}, not {folds}.")
        return Folds(rng.permutation(count)[units] % int(folds), [*range(folds)], units, named)
    codes, labels = _given(design, folds)
    if len(labels) < 2:
        raise ValueError("folds has one label only, so holding it out leaves no rows to fit.")
    if named and (split := pd.Series(codes).groupby(units).nunique().to_numpy() > 1).any():
        raise ValueError(
            f"{split.sum()} {noun}, such as {named[1][split].tolist()[0]!r}, have rows in several "
            "folds, and so would not be new. Give each one fold, or leave groups out."
        )
    return Folds(codes, labels, units, named)


def check_levels(design: Design, folds: Folds) -> None:
    """A level with no training rows has no coefficient, or only the prior's."""
    counted = design.observed.counted
    for expression in design.expressions():
        if expression.levels is None or expression.is_grouping:
            continue
        in_folds = pd.Series(folds.codes[counted]).groupby(design.values[expression][counted])
        lone = in_folds.first()[in_folds.nunique() == 1]
        if len(lone):
            code, fold = lone.index[0], folds.labels[lone.iloc[0]]
            level = pd.Series(expression.levels).tolist()[code]
            raise ValueError(
                f"Fold {fold!r} holds all {in_folds.size()[code]} row(s) at the level {level!r} of "
                f"'{expression.name}', so the fit without that fold knows nothing of the level. "
                "Merge rare levels, make them group effects, or pass folds that split each level."
            )
