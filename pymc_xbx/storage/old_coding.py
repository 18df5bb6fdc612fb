"""Coding a design's terms as formulae does, for Bambi's families and for fits up to format 5.

formulae sorts the levels of a Categorical that is not ordered, keeps the empty levels of one that
is, and has a rule of its own for which factors get all their levels. So each way to code a term is
tried, until one has the columns that were fitted.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_xbx.design import regressions
from pymc_xbx.design.model import Design
from pymc_xbx.design.parameters import Regression
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import (
    Axis,
    Basis,
    Box,
    Common,
    GroupSpecific,
    Product,
    Smooth,
    Term,
    without_slash,
)
from pymc_xbx.formula.coding import Coding
from pymc_xbx.formula.expressions import Expression
from pymc_xbx.inputs import reading

Matcher = Callable[[Term, Rows], bool]  # whether a term, in the fitted rows, is the one wanted


def _named(name: str, known: Sequence[Expression]) -> list[Expression] | None:
    """The expressions whose product has this name."""
    for first in known:
        if name == first.name:
            return [first]
        if name.startswith(f"{first.name}:") and (
            rest := _named(name[len(first.name) + 1 :], known)
        ):
            return [first, *rest]
    return None


def _codings(expression: Expression, today: Expression) -> Iterator[Coding | None]:
    """Of an expression that is ``today``'s with its levels in some order."""
    levels, contrasts = expression.levels, today.contrasts
    if levels is None or contrasts is None:
        yield None
        return
    yield Coding.of(expression.labels)
    if contrasts.omitted is None:  # the user's own
        yield contrasts
        return
    stated = levels.index((today.levels or ())[contrasts.omitted])
    for omitted in dict.fromkeys([stated, len(levels) - 1 if contrasts.is_sum else 0]):
        yield (reduced := Coding.of(expression.labels, omitted, contrasts.is_sum))
        if contrasts.is_sum:
            matrix = np.c_[np.ones(len(levels)), reduced.columns(np.arange(len(levels)))]
            yield Coding(("mean", *reduced.labels), matrix=matrix)


class _Recoder:
    def __init__(self, design: Design, is_wanted: Matcher) -> None:
        self.design, self.is_wanted = design, is_wanted
        self.rows = Rows(design.rows.size, dict(design.values))
        self._orders: dict[Expression, list[Expression]] = {}

    def orders(self, today: Expression) -> list[Expression]:
        """The expression with its levels in each order that formulae may have given them."""
        if today.levels is None or today in self._orders:
            return self._orders.get(today, [today])
        orders = [tuple(pd.Series(today.levels).sort_values()), today.levels]
        if today.tree is not None:
            dtype = today.raw(self.design.data[:1]).dtype
            orders += [tuple(dtype.categories)] if getattr(dtype, "ordered", False) else []
        self._orders[today] = []
        for levels in dict.fromkeys(orders):
            other = today if levels == today.levels else replace(today, levels=levels)
            places = other.values_of(pd.Series(today.levels))
            self.rows.values[other] = places[self.rows.values[today]]
            self._orders[today].append(other)
        return self._orders[today]

    def _products(self, expressions: Sequence[Expression]) -> Iterator[Product]:
        each = [[(x, own) for x in self.orders(e) for own in _codings(x, e)] for e in expressions]
        return map(Product, itertools.product(*each))

    def _groups(self, name: str, prefix: str, regression: Regression) -> Iterator[GroupSpecific]:
        known = [e for term in regression.groups for e in term.expressions]
        for bar in (place for place, character in enumerate(name) if character == "|"):
            left, right = name[:bar].removeprefix(prefix), name[bar + 1 :]
            slopes = [] if left == "1" else _named(left, [e for e in known if not e.is_grouping])
            labels = _named(right, [e for e in known if e.is_grouping])
            if slopes is None or labels is None:
                continue
            for parts in itertools.product(*map(self.orders, labels)):
                factor = regressions.factor_of(right, parts, self.rows)
                for product in self._products(slopes):
                    yield GroupSpecific.of(name[:bar], product, factor)

    def _smooths(self, today: Smooth) -> Iterator[Smooth]:
        for by in [None] if today.by is None else self.orders(today.by):
            labels = today.axes[0].labels if by is None else by.levels or ()
            if set(labels) != set(today.axes[0].labels):
                continue
            order = [today.axes[0].labels.index(label) for label in labels]
            box = today.box.bambis or today.box
            axes = Axis(today.axes[0].name, labels), today.axes[1]
            for is_scaled in (box.is_scaled, not box.is_scaled):
                arrays = box.centre[order], box.half_width[order], box.reach[order]
                yield replace(today, by=by, box=Box(*arrays, box.diameter, is_scaled), axes=axes)

    def _candidates(self, name: str, prefix: str, regression: Regression) -> Iterator[Term]:
        for term in (regression.intercept, *regression.offsets):
            if term is not None and term.name == name:
                yield term
        for smooth in regression.smooths:
            if smooth.name == name and isinstance(smooth, Smooth):
                yield from self._smooths(smooth)
        known = [e for term in regression.slopes for e in term.expressions]
        if name == prefix + regressions.INTERCEPT:
            yield Common.of(name, Product(()))
        elif expressions := _named(name.removeprefix(prefix), known):
            yield from (Common.of(name, product) for product in self._products(expressions))
        yield from self._groups(name, prefix, regression)

    def term(self, name: str, prefix: str, regression: Regression) -> Term | None:
        """It has the alias and the prior of today's term of that name, if there is one."""
        today = next((term for term in regression.estimated if term.name == name), None)
        for term in self._candidates(name, prefix, regression) if name.startswith(prefix) else ():
            label = without_slash(name) if today is None else today.label
            if isinstance(term, GroupSpecific) and isinstance(today, GroupSpecific):
                term = replace(term, prior=today.prior, bar=today.bar)
                term = term if term.axes[0].name == today.axes[0].name else term.aliased(label)
            elif label != name and term not in regression.offsets:
                term = term.aliased(label)
            if self.is_wanted(term, self.rows):
                return term
        return None


def recoded(design: Design, names: Iterable[str], is_wanted: Matcher) -> Design | None:
    """The design with the terms of these names, or None if its variables cannot make them all."""
    recoder, main = _Recoder(design, is_wanted), next(iter(design.parameters))
    found: dict[str, list[Term]] = {regression.name: [] for regression in design.regressions}
    for name in names:
        for regression in design.regressions:
            prefix = "" if regression.name == main else f"{regression.name}_"
            if term := recoder.term(name, prefix, regression):
                found[regression.name].append(term)
                break
        else:
            return None
    parameters = dict(design.parameters)
    for regression in design.regressions:
        terms = found[regression.name]
        commons = [x for x in terms if isinstance(x, Common) and x not in regression.offsets]
        parameters[regression.name] = replace(
            regression,
            intercept=next((term for term in commons if not term.product.parts), None),
            slopes=tuple(term for term in commons if term.product.parts),
            offsets=tuple(term for term in regression.offsets if term in terms),
            smooths=tuple(term for term in terms if isinstance(term, Smooth)),
            groups=tuple(term for term in terms if isinstance(term, GroupSpecific)),
        )
    return reading.summarised(replace(design, parameters=parameters, values=recoder.rows.values))


def _have_one_span(first: np.ndarray, second: np.ndarray) -> bool:
    def rank(*parts: np.ndarray) -> int:
        x = np.hstack(parts)
        return int(np.linalg.matrix_rank(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)))

    return rank(first) == rank(second) == rank(first, second)


def _signature(term: Term, with_codings: bool) -> tuple:
    """What makes two terms the same model, whatever the order of their variables and levels."""
    if isinstance(term, Basis):
        return (term.name,)
    parts = frozenset(
        (e.name, with_codings and own is not None and len(own.labels) == len(e.levels or ()))
        for e, own in term.product.parts
    )
    labels = term.factor.parts if isinstance(term, GroupSpecific) else ()
    return parts, frozenset(e.name for e in labels)


def misreading(design: Design, other: Design) -> str | None:
    """How the `recoded` design is another model than its formulas say, if it is.

    To take a logical for a number, as formulae does, counts as a way to read them.
    """
    for ours, theirs in zip(design.regressions, other.regressions, strict=True):
        has_logical = any(e.is_logical for term in ours.estimated for e in term.expressions)
        signatures, columns = [], []
        for regression, rows in ((ours, design.rows), (theirs, other.rows)):
            terms: list[Term] = [*regression.offsets, *regression.smooths, *regression.groups]
            terms += regression.coefficients if has_logical else ()
            signatures.append({_signature(term, not has_logical) for term in terms})
            each = [term.matrix(rows) for term in regression.coefficients]
            columns.append(np.hstack([np.zeros((rows.size, 1)), *each]))
        if signatures[0] != signatures[1] or not (has_logical or _have_one_span(*columns)):
            fitted, written = (
                {term.name: term.matrix(rows).shape[1] for term in (*x.estimated, *x.offsets)}
                for x, rows in ((theirs, other.rows), (ours, design.rows))
            )
            return f"'{ours.name}' has the terms and numbers of columns {fitted}, not {written}"
    return None
