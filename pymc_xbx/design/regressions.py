"""The terms of a parameter's formula, with what the fitted rows teach them."""

import ast
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.design import neighbours, smooths, splines
from pymc_xbx.design.dependence import Dependence
from pymc_xbx.design.factors import Factor
from pymc_xbx.design.parameters import Regression
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import Common, GroupSpecific, Product, Smooth, Spline
from pymc_xbx.formula import calls, coding, expressions
from pymc_xbx.formula.coding import Coding
from pymc_xbx.formula.expressions import Expression, blamed_on
from pymc_xbx.formula.parser import MOST_COLUMNS, Formula, Term, name_of
from pymc_xbx.formula.syntax import Variable, column

_ALONE = ("offset", "hsgp")  # each of these is a term by itself
INTERCEPT = "Intercept"


def levels_of(expression: Expression) -> tuple:
    """Those of a factor, or of a logical, which R also codes as one. A number has none."""
    return (False, True) if expression.is_logical else expression.levels or ()


def as_variable(tree: ast.expr) -> Variable:
    """An argument of a call, as if it stood in the formula."""
    if isinstance(tree, ast.Name):
        return column(tree.id)
    if not isinstance(tree, ast.Call):
        tree = ast.Call(ast.Name("I", ast.Load()), [tree], [])
    return Variable(tree, ast.unparse(tree), ast.unparse(tree))


def _indicators(expression: Expression) -> Coding:
    return Coding.of(levels_of(expression) if expression.is_logical else expression.labels)


def coded(
    terms: Sequence[tuple[Expression, ...]], has_intercept: bool, order: Sequence[Expression]
) -> list[Product]:
    """The columns of each term by R's rule. ``order`` has the expressions as first mentioned."""
    full = coding.with_all_levels(terms, has_intercept, [e for e in order if levels_of(e)])
    return [
        Product(tuple((e, _indicators(e) if e in full[x] else e.contrasts) for e in x))
        for x in terms
    ]


def _by_level(product: Product) -> dict[Expression, NDArray]:
    """The columns of each of its factors, with a row for each level."""
    columns = {}
    for e, own in product.parts:
        if codes := range(len(levels_of(e))):
            columns[e] = np.c_[codes] * 1.0 if own is None else own.columns(np.array(codes))
    return columns


def _without_redundancy(
    products: list[Product], has_intercept: bool, order: Sequence[Expression]
) -> list[Product | None]:
    """Without the columns that are combinations of earlier ones whatever the rows are.

    That takes a factor with all its levels, and another term with the same numbers in it.
    """
    alike: dict[frozenset, list[Product]] = defaultdict(list)
    for product in sorted([Product(())] * has_intercept + products, key=lambda x: len(x.parts)):
        alike[frozenset(e for e in product.expressions if not levels_of(e))].append(product)
    reduced: dict[Product, Product | None] = {}
    for members in alike.values():
        parts = [(e, own) for product in members for e, own in product.parts if own]
        if len(members) == 1 or all(own is e.contrasts for e, own in parts):
            continue
        flags = coding.independent_columns([_by_level(product) for product in members], order)
        for product, is_kept in zip(members, flags, strict=True):
            of_numbers = [k for k, e in enumerate(product.expressions) if not levels_of(e)]
            is_kept = np.broadcast_to(np.expand_dims(is_kept, tuple(of_numbers)), product.shape)
            if not is_kept.all():
                kept = np.flatnonzero(is_kept)
                reduced[product] = replace(product, kept=kept) if len(kept) else None
    return [reduced.get(product, product) for product in products]


def factor_of(name: str, parts: tuple[Expression, ...], rows: Rows) -> Factor:
    """Of the combinations of several columns' labels, only those that occur are groups."""
    every = Factor(name, parts)
    if len(parts) == 1:
        return every
    occurring = np.unique(every.combinations(rows))
    return every if len(occurring) == every.size else Factor(name, parts, occurring)


def _check_products(products: Sequence[Product]) -> None:
    """Refuse what has no columns or too many, before any is computed."""
    for product in products:
        for e in product.expressions:
            if e.levels is not None and len(e.levels) == 1:
                raise ValueError(
                    f"The term '{product.name}' has only 1 category of '{e.name}', "
                    f"{e.levels[0]!r}. Drop the term, or check how the rows were filtered."
                )
    if sum(product.width for product in products) > MOST_COLUMNS:
        widest = max(products, key=lambda product: product.width)
        most = max(widest.expressions, key=lambda e: len(e.levels or ()))
        way_out = f"For an effect of each '{most.name}', write (1|{most.name})."
        raise ValueError(
            f"The term '{widest.name}' has {widest.width:,} columns, and a formula may have "
            f"{MOST_COLUMNS:,} in all. {way_out if most.levels else 'Take fewer columns.'}"
        )


def _check_varies(product: Product, rows: Rows) -> None:
    if any(e.levels for e in product.expressions):
        return
    x = product.matrix(Rows(rows.size, rows.values))
    if np.all(x == x[0]) and np.isfinite(x[0]).all():
        raise ValueError(
            f"The term '{product.name}' is constant. Drop the term, or check how the rows were "
            "filtered."
        )


class Reader:
    """Reads the formulas of one model. Their terms share each expression, and its values."""

    def __init__(
        self, frame: pd.DataFrame, namespace: calls.Namespace, frequencies: NDArray
    ) -> None:
        self.frame, self.namespace, self.frequencies = frame, namespace, frequencies
        self._alone = [*_ALONE, *(x for x in calls.STRUCTURED if not namespace.has_function(x))]
        self.rows = Rows(len(frame), {})
        self._expressions: dict[tuple, Expression] = {}
        self._factors: dict[frozenset, Factor] = {}

    def _learnt(self, name: str, tree: ast.expr, **roles: bool) -> Expression:
        key = (name, ast.dump(tree), *(role for role, has_it in roles.items() if has_it))
        if key not in self._expressions:
            expression, values = expressions.learn(name, tree, self.frame, self.namespace, **roles)
            self._expressions[key], self.rows.values[expression] = expression, values
        return self._expressions[key]

    def _expression(self, variable: Variable, is_grouping: bool = False) -> Expression:
        if variable.callee in self._alone:
            raise ValueError(
                f"'{variable.name}' must be a term by itself, and not part of an interaction or "
                "of a group term. Multiply within offset(), and give a curve or a series its "
                "levels with by=."
            )
        return self._learnt(variable.name, variable.tree, is_grouping=is_grouping)

    def _products(
        self, formula: Formula, terms: Sequence[Term], has_intercept: bool
    ) -> tuple[list[Product], list[Expression]]:
        """One for each term, and their expressions in the order of their first mention."""
        used = set(itertools.chain(*terms))
        found = {x: self._expression(x) for x in formula.variables if x in used}
        order = list(found.values())
        return coded([tuple(found[x] for x in term) for term in terms], has_intercept, order), order

    def _offset(self, name: str, variable: Variable) -> Common:
        assert isinstance(variable.tree, ast.Call)
        with blamed_on(variable.name):
            argument = calls.bound(lambda x: x, variable.tree)["x"]
        expression = self._learnt(variable.name, argument)
        if expression.levels is not None or expression.width > 1:
            raise ValueError(f"'{variable.name}' must be one column of numbers.")
        return Common.of(name, Product(((expression, None),)))

    def _smooth(self, name: str, variable: Variable, has_default_priors: bool) -> Smooth:
        assert isinstance(variable.tree, ast.Call)
        with blamed_on(variable.name):
            learner = calls.Learner(self.frame, self.namespace)
            inputs, by, options = smooths.arguments_of(variable.tree, learner)
        joined = ast.Call(ast.Name(calls.SIDE_BY_SIDE, ast.Load()), inputs, [])
        expression = self._learnt(variable.name, inputs[0] if len(inputs) == 1 else joined)
        levels = None if by is None else self._learnt(ast.unparse(by), by, is_factor=True)
        with blamed_on(variable.name):
            values = self.rows.values
            return smooths.smooth_of(name, expression, levels, values, options, has_default_priors)

    def _spline(self, prefix: str, variable: Variable) -> tuple[Spline, list[Term]]:
        """With the common terms that it needs: any levels, and its straight part."""
        kind = str(variable.callee)
        assert isinstance(variable.tree, ast.Call)
        with blamed_on(variable.name):
            given = calls.bound(splines.SIGNATURES[kind], variable.tree)
            inputs, by = [given.pop(x) for x in "xz" if x in given], given.pop("by", None)
            learner = calls.Learner(self.frame, self.namespace)
            options = {key: learner.constant(x) for key, x in given.items()}
        joined = ast.Call(ast.Name(calls.SIDE_BY_SIDE, ast.Load()), inputs, [])
        expression = self._learnt(variable.name, inputs[0] if len(inputs) == 1 else joined)
        levels, factor = None, []
        if by is not None:
            levels = self._learnt(ast.unparse(by), by, is_factor=True)
            factor = [as_variable(by)]
            if not levels_of(self._expression(factor[0])):
                factor = [as_variable(ast.Call(ast.Name("C", ast.Load()), [by], []))]
        with blamed_on(variable.name):
            parts = expression, levels, self.rows.values[expression], self.frequencies, options
            spline = splines.spline_of(prefix + variable.name, kind, *parts)
        lines = [(as_variable(x), *factor) for x in inputs if kind != "cc"]
        return spline, [*((x,) for x in factor), *lines]

    def _dependent(self, prefix: str, variable: Variable) -> GroupSpecific:
        name, tree = prefix + variable.name, variable.tree
        assert isinstance(tree, ast.Call)
        is_series = variable.callee == "ar1"
        with blamed_on(variable.name):
            given = calls.bound(
                (lambda t, by=None: 0) if is_series else (lambda area, pairs: 0), tree
            )
        trees = [given[key] for key in ("by", "t", "area") if key in given]
        parts = tuple(self._learnt(ast.unparse(x), x, is_grouping=True) for x in trees)
        if is_series:
            number = self._learnt(parts[-1].name, trees[-1])
        with blamed_on(variable.name):
            if is_series:
                if number.levels is not None:
                    raise ValueError("its time must be a number, such as a count of days")
                clock = replace(number, is_grouping=True)
                self.rows.values[clock] = self.rows.values[number]
                factor = replace(factor_of(name, parts, self.rows), clock=clock)
                dependence: Dependence = neighbours.series_of(factor, self.rows)
            else:
                pairs = calls.Learner(self.frame.iloc[:, :0], self.namespace).constant(
                    given["pairs"]
                )
                area, dependence = neighbours.areas_of(parts[0], pairs)
                self.rows.values[area], factor = self.rows.values[parts[0]], Factor(name, (area,))
        term = GroupSpecific.of("1", Product(()), factor)
        return replace(term, name=name, label=name, dependence=dependence)

    def _factor(self, term: Term) -> Factor:
        parts = tuple(self._expression(variable, is_grouping=True) for variable in term)
        if math.prod(len(part.levels or ()) for part in parts) >= 2**63:
            raise ValueError(
                f"'{name_of(term)}' has too many combinations of labels. Join them in one column."
            )
        if frozenset(parts) not in self._factors:  # a:b and b:a are one factor
            self._factors[frozenset(parts)] = factor_of(name_of(term), parts, self.rows)
        return self._factors[frozenset(parts)]

    def _groups(self, prefix: str, formula: Formula) -> list[GroupSpecific]:
        """The left side of each bar is coded as a formula of its own."""
        found: dict[tuple, GroupSpecific] = {}
        for _, bars in itertools.groupby(formula.bars, lambda bar: bar[:2]):
            first, *others = bars  # of one bracket, as (x|a/b) has a bar for a and one for a:b
            products = self._products(formula, first.terms, first.has_intercept)[0]
            _check_products(products)
            products = [Product(())] * first.has_intercept + products
            for product, bar in itertools.product(products, (first, *others)):
                factor = self._factor(bar.factor)
                term = GroupSpecific.of(prefix + (product.name or "1"), product, factor)
                if not bar.is_double:
                    term = replace(term, bar=f"{prefix}{products[0].name or 1}|{factor.name}")
                same = found.setdefault((frozenset(product.expressions), factor), term)
                if same.product.width != product.width:
                    raise ValueError(
                        f"The formula has '{term.name}' twice, with an intercept beside it and "
                        "without. Keep one of them."
                    )
        return list(found.values())

    def regression(
        self, blank: Regression, prefix: str, formula: Formula, with_priors: Collection[str]
    ) -> Regression:
        """The parameter with this formula's terms. ``with_priors`` names those that have one."""
        alone = [x for x, *others in formula.terms if not others and x.callee in self._alone]
        terms = [term for term in formula.terms if term[0] not in alone or len(term) > 1]
        curves, added = [], {}
        for variable in (x for x in alone if x.callee in splines.SIGNATURES):
            spline, needed = self._spline(prefix, variable)
            known = {frozenset(x.name for x in term) for term in terms}
            lacking = [term for term in needed if frozenset(x.name for x in term) not in known]
            of_formula = {x.name: x for x in formula.variables}
            lacking = [tuple(of_formula.setdefault(x.name, x) for x in term) for term in lacking]
            formula, terms = replace(formula, variables=tuple(of_formula.values())), terms + lacking
            added[spline.name] = [x for x in lacking if len(x) > (spline.by is not None)]
            curves.append(spline)
        products, order = self._products(formula, terms, formula.has_intercept)
        _check_products(products)
        groups = self._groups(prefix, formula)
        groups += [self._dependent(prefix, x) for x in alone if x.callee in ("ar1", "car")]
        for product in products:
            _check_varies(product, self.rows)
        kept = filter(None, _without_redundancy(products, formula.has_intercept, order))
        processes = [
            self._smooth(prefix + x.name, x, x.name not in with_priors)
            for x in alone
            if x.callee == "hsgp"
        ]
        curves = [
            replace(x, straight=tuple(prefix + name_of(term) for term in added[x.name]))
            for x in curves
        ]
        regression = replace(
            blank,
            intercept=Common.of(prefix + INTERCEPT, Product(())) if formula.has_intercept else None,
            slopes=tuple(Common.of(prefix + product.name, product) for product in kept),
            offsets=tuple(self._offset(prefix + x.name, x) for x in alone if x.callee == "offset"),
            smooths=(*processes, *curves),
            groups=tuple(groups),
        )
        names = Counter(term.name for term in (*regression.estimated, *regression.offsets))
        for name in (name for name, count in names.items() if count > 1):
            raise ValueError(
                f"Two different terms of the formula for '{blank.name}' have the name '{name}'. "
                "Rename the column, or compute one of them as a column."
            )
        return regression
