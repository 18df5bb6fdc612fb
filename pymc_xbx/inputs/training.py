"""The rows and columns that a model is fitted to."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import pandas as pd
from pandas.api import types

from pymc_xbx.design.response import UpperEnd
from pymc_xbx.inputs import frames, labels, response_calls


@dataclass(frozen=True)
class Roles:
    """The names in a model's formulas, by what is done with them."""

    response: list[str]  # columns that are the response, or its weights, as they stand
    bare: list[str]  # predictors that enter as they stand
    grouping: list[str]  # and those that do so to the right of a |
    coded: list[str]  # the first arguments of C() and its like
    calls: list[list[str]]  # what each call reads: columns, or variables of the user's program
    upper_end: UpperEnd | None = None
    is_censored: bool = False
    is_weighted: bool = False

    def used(self, data: pd.DataFrame) -> list[str]:
        inside = [name for names in self.calls for name in names]
        named = dict.fromkeys([*self.response, *self.bare, *self.grouping, *inside])
        return [name for name in named if name in data.columns]


def _header_notices(data: pd.DataFrame, roles: Roles) -> Iterator[str]:
    """Refuse a frame that lacks a column, and tell of one that may have been mistaken."""

    def is_misread(name: str) -> bool:
        return bool(labels.header_twins(name, data) or labels.separator(name, data))

    needed = [*roles.response, *roles.bare, *roles.grouping]
    doubtful: list[str] = []
    for names in roles.calls:  # here a name that is not a column may be a variable
        has_column = any(name in data.columns for name in names)
        for name in filter(is_misread, (n for n in names if n not in data.columns)):
            only_case = not labels.header_twins(name, data, keep_case=True)
            (doubtful if has_column and only_case else needed).append(name)
    for name in needed:
        if name not in data.columns:
            raise ValueError(f"The data have no column '{name}'. {labels.absence(name, data)}")
    for name in doubtful:
        yield f"'{name}' is not a column, so it must be a variable. {labels.absence(name, data)}"
    for name in roles.used(data):
        for twin in labels.header_twins(name, data, keep_case=True):
            yield (
                f"The data have both the columns {labels.show(name)} and {labels.show(twin)}. The "
                "model uses the first alone. Merge them, or drop the other."
            )


def _label_notices(data: pd.DataFrame, roles: Roles, undeclared: list[str]) -> Iterator[str | None]:
    for name in roles.used(data):
        column = data[name]
        if not labels.has_labels(column):
            yield labels.date_code_notice(name, column) if name in undeclared else None
            continue
        if labels.is_time(column):  # it goes into a call
            continue
        seen = labels.distinct(column)
        twins = labels.twin_notice(name, seen)
        is_sorted = name in (*roles.bare, *roles.grouping, *roles.coded) and not column.cat.ordered
        if is_sorted and len({isinstance(label, str) for label in seen}) > 1:
            kinds = {isinstance(label, str): labels.show(label) for label in seen}
            raise TypeError(
                twins
                or f"'{name}' mixes text, such as {kinds[True]}, with other values, such as "
                f'{kinds[False]}. Make it all text with data["{name}"].astype(str), or numeric. '
                f"{labels.CONVERT.format(name)}"
            )
        yield twins
        if name in undeclared:
            yield labels.date_notice(name, seen) or labels.number_notice(name, seen)
        if name in roles.bare and column.cat.ordered:
            empty = column.cat.categories.difference(seen, sort=False)
            yield empty_level_message(name, list(empty)) if len(empty) else None


def empty_level_message(name: str, empty: list) -> str:
    return (
        f"The factor '{name}' has no rows at the level(s) {empty}, so the data cannot "
        f'determine all its coefficients. Drop them: data["{name}"].cat.remove_unused_categories().'
    )


def training_frame(
    data: pd.DataFrame,
    given: pd.DataFrame | None,
    roles: Roles,
    declared: Collection[str],
    dropna: bool,
    has_codes: bool = False,
) -> tuple[pd.DataFrame, list[str]]:
    """The checked frame to fit, and what the user should be warned of.

    ``given`` is the user's frame, if known, and ``data`` the same with Bambi's factors, of which
    the user has ``declared`` some. Bambi drops incomplete rows for each formula apart, which would
    set the parameters of one row against the response of another. Here they are dropped for all.
    """
    notices: list[str | None] = list(_header_notices(data, roles))
    data, names = data.copy(deep=False), roles.used(data)
    frames.check_single(data, names)
    undeclared = [name for name in roles.bare if name not in declared]
    types_given = {} if given is None else {name: given[name].dtype for name in names}
    for name in names:
        is_factor = name not in undeclared and name in (*declared, *roles.grouping, *roles.coded)
        if given is not None and not is_factor and types.is_numeric_dtype(given[name]):
            data[name] = given[name].array  # Bambi makes a factor of Arrow's decimals
        elif labels.is_time(data[name]) and name in (*roles.bare, *roles.grouping, *roles.coded):
            if name in undeclared and not types.is_extension_array_dtype(data[name]):
                raise TypeError(
                    f"'{name}' holds dates or times, such as {str(data[name].iloc[0])!r}, which "
                    f"are neither numbers nor levels. {labels.date_advice(name)}"
                )
            data[name] = data[name].astype(object).astype("category")
    total = len(data)
    data, lacks_end = response_calls.with_plain_end(data, roles.upper_end)
    names = [name for name in names if not (roles.upper_end and name in roles.upper_end.columns)]
    if dropna:
        data = data[~lacks_end].dropna(subset=names)
    elif lacks_end.any():
        raise ValueError(
            f"{lacks_end.sum()} intervals lack their upper end. Give it, or pass dropna=True to "
            "leave those rows out."
        )
    if data.empty:
        cause = "every row has a missing value" if total else "the data frame is empty"
        raise ValueError(
            f"There are no rows to fit to {names}: {cause}. "
            "Check how the data were read and filtered."
        )
    data = frames.converted(data, names, () if has_codes else roles.response, ())
    for name in roles.response if has_codes else ():  # formulae would sort codes of mixed types
        if labels.has_labels(data[name]) and any(isinstance(x, str) for x in data[name].unique()):
            data[name] = data[name].astype(object).map(str, na_action="ignore").astype("category")
    is_plain = not (roles.is_censored or roles.is_weighted)
    if is_plain and data[roles.response].isna().all(axis=None):  # a study that is only planned
        names = [name for name in names if name not in roles.response]
    frames.check_complete(data, names, "Pass dropna=True to leave those rows out.")
    for name in set(roles.coded).intersection(names).difference(roles.bare, roles.grouping):
        if isinstance(data[name].dtype, pd.CategoricalDtype):  # C() would refuse an empty level
            data[name] = data[name].cat.remove_unused_categories()
    unmeant = [n for n in undeclared if not isinstance(types_given.get(n), pd.CategoricalDtype)]
    notices += _label_notices(data, roles, unmeant)
    return data, [notice for notice in notices if notice]
