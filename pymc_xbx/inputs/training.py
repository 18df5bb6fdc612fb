"""The rows and columns that a model is fitted to."""

import ast
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

import pandas as pd

from pymc_xbx.formula import syntax
from pymc_xbx.formula.parser import Formula
from pymc_xbx.inputs import frames, labels, response_calls
from pymc_xbx.inputs.response_calls import UpperEnd


@dataclass
class Roles:
    """The names in a model's formulas, by what is done with them."""

    # Columns that are the response, its upper end or its weights, as they stand.
    response: list[str] = field(default_factory=list)
    bare: list[str] = field(default_factory=list)  # predictors that enter as they stand
    grouping: list[str] = field(default_factory=list)  # and those that do so to the right of a |
    coded: list[str] = field(default_factory=list)  # the first arguments of C() and its like
    # What each call reads: columns, or variables of the user's program.
    calls: list[list[str]] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)  # columns in no term but those taken away
    upper_end: UpperEnd | None = None
    is_censored: bool = False
    is_weighted: bool = False

    @classmethod
    def of(cls, formulas: Iterable[Formula], data: pd.DataFrame) -> "Roles":
        roles, formulas = cls(), list(formulas)
        for formula in formulas:
            terms = [*formula.terms, *(term for bar in formula.bars for term in bar.terms)]
            predictors = {variable for term in terms for variable in term}
            factors = {variable for bar in formula.bars for variable in bar.factor}
            for variable in formula.variables:
                if variable in predictors:
                    roles._note(variable.tree, roles.bare)
                if variable in factors:
                    roles._note(variable.tree, roles.grouping)
                if variable not in predictors | factors and isinstance(variable.tree, ast.Name):
                    roles.removed.append(variable.name)
        if (response := formulas[0].response) is not None:
            roles._note_response(response, data)
        return roles

    def _note(self, tree: ast.expr, plain: list[str]) -> None:
        if isinstance(tree, ast.Name):
            plain.append(tree.id)
            return
        self.calls.append(list(syntax.names_in(tree)))
        if isinstance(tree, ast.Call) and syntax.callee_of(tree) in ("C", "S", "T"):
            self.coded += [x.id for x in tree.args[:1] if isinstance(x, ast.Name)]

    def _note_response(self, response: syntax.Variable, data: pd.DataFrame) -> None:
        parts = response_calls.parts_of(response)
        columns = {role: [x for x in syntax.names_in(parts[role]) if x in data] for role in parts}
        plain = {role: x.id for role, x in parts.items() if isinstance(x, ast.Name)}
        status = plain.pop("status", None)
        self.upper_end = UpperEnd.of(columns, status if status in data else None, self.used(data))
        self.is_censored, self.is_weighted = "status" in parts, "weights" in parts
        self._note(response.tree, self.response)
        # weighted() may take its weights from a variable, so only what is a column counts.
        self.response += [name for name in plain.values() if name in data and len(parts) > 1]

    def used(self, data: pd.DataFrame) -> list[str]:
        inside = [name for names in self.calls for name in names]
        named = dict.fromkeys([*self.response, *self.bare, *self.grouping, *inside])
        return [name for name in named if name in data.columns]


def _header_notices(data: pd.DataFrame, roles: Roles) -> Iterator[str]:
    """Refuse a frame that lacks a column, and tell of one that may have been mistaken."""

    def is_misread(name: str) -> bool:
        return bool(labels.header_twins(name, data) or labels.separator(name, data))

    needed = [*roles.response, *roles.bare, *roles.grouping, *roles.removed]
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
        if labels.is_time(column):  # it names groups, or goes into a call
            continue
        seen = labels.distinct(column)
        if name not in roles.response:
            labels.check_twins(name, seen)
        twins = labels.twin_notice(name, seen)
        is_sorted = name in (*roles.bare, *roles.grouping, *roles.coded) and not column.cat.ordered
        if is_sorted and len({isinstance(label, str) for label in seen}) > 1:
            kinds = {isinstance(label, str): labels.show(label) for label in seen}
            raise TypeError(
                twins
                or f"'{name}' mixes text, such as {kinds[True]}, with other values, such as "
                f'{kinds[False]}. Make it all text with data["{name}"].astype(str), or numeric. '
                f"{labels.READ_AS_NUMBERS}"
            )
        yield twins
        if name in undeclared:
            labels.check_not_dates(name, seen)
            labels.check_not_numbers(name, seen)


def _as_factor(column: pd.Series) -> pd.Series:
    return column if column.dtype == "category" else column.astype(object).astype("category")


def training_frame(
    given: pd.DataFrame, roles: Roles, declared: Collection[str], dropna: bool, has_codes: bool
) -> tuple[pd.DataFrame, list[str]]:
    """The checked frame to fit, and what the user should be warned of.

    The user has ``declared`` some columns to be factors. A row that lacks a column of any formula
    is dropped from all of them.
    """
    notices: list[str | None] = list(_header_notices(given, roles))
    for name in declared:
        if name not in given.columns:
            raise ValueError(f"categorical names '{name}'. {labels.absence(name, given)}")
    data, names = given.copy(deep=False), roles.used(given)
    frames.check_single(data, names)
    undeclared = [x for x in roles.bare if x not in declared and given[x].dtype != "category"]
    for name in set(declared).difference(roles.response):
        data[name] = _as_factor(data[name])
    for name in undeclared:
        if labels.is_time(data[name]) and not pd.api.types.is_extension_array_dtype(data[name]):
            raise TypeError(
                f"'{name}' holds dates or times, such as {str(data[name].iloc[0])!r}, which "
                f"are neither numbers nor levels. {labels.date_advice(name)}"
            )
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
    for name in names:
        is_bare_time = name in undeclared and labels.is_time(data[name])
        if has_codes and name in roles.response:  # codes of mixed types are all taken as text
            if labels.has_labels(data[name]) and any(
                isinstance(x, str) for x in data[name].unique()
            ):
                data[name] = _as_factor(data[name].astype(object).map(str, na_action="ignore"))
        elif is_bare_time or data[name].dtype == object:
            data[name] = _as_factor(data[name])
    is_plain = not (roles.is_censored or roles.is_weighted)
    if is_plain and data[roles.response].isna().all(axis=None):  # a study that is only planned
        names = [name for name in names if name not in roles.response]
    frames.check_complete(data, names, "Pass dropna=True to leave those rows out.")
    notices += _label_notices(data, roles, undeclared)
    return data, [notice for notice in notices if notice]
