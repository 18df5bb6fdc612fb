"""Expanding a formula into its terms, as R does. See docs/reference/formulas.md."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from pymc_xbx import _compat
from pymc_xbx.formula import syntax
from pymc_xbx.formula.syntax import CLOSING, OPENING, Token, Variable

MOST_COLUMNS = 5000  # of one formula, and so also its most terms
_END = Token("mark", "")
# Each operator binds more tightly than those before it.
_PRODUCTS = (("*", "/"), ("%in%",), (":",))

Term: TypeAlias = tuple[Variable, ...]  # a product, whose order matters to its name alone


def name_of(term: Term) -> str:
    return ":".join(variable.name for variable in term)


class Bar(NamedTuple):
    """What ``(terms|factor)`` says of one grouping factor."""

    has_intercept: bool
    terms: tuple[Term, ...]
    factor: Term
    is_double: bool  # as in (terms||factor), whose effects are independent


@dataclass(frozen=True)
class Formula:
    text: str
    response: Variable | None
    has_intercept: bool
    terms: tuple[Term, ...]  # in the order of the text
    bars: tuple[Bar, ...]
    variables: tuple[Variable, ...]  # of the right side, in the order of their first mention


@dataclass
class _Sum:
    """The value of a part of a formula."""

    terms: list[Term] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)
    intercept: bool | None = None  # by the last 0 or 1 in it, if it has any
    has_power: bool = False

    @property
    def listed(self) -> list[Term]:
        """A power mixes the orders of interaction, and a reader expects the lowest first.

        R's coding follows the mixed order, so only what is not multiplied further may be sorted.
        """
        return sorted(self.terms, key=len) if self.has_power else self.terms


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset, Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(found) > MOST_COLUMNS:
            raise ValueError(
                f"The formula expands into over {MOST_COLUMNS:,} terms, which is the limit. Take "
                "fewer interactions."
            )
    return list(found.values())


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(a + b for a, b in itertools.product(left, right))


def _last_said(first: bool | None, second: bool | None) -> bool | None:
    return first if second is None else second


class _Parser:
    def __init__(self, formula: str, tokens: list[Token], columns: Collection[str]) -> None:
        self.formula, self.columns = formula, columns
        self.tokens, self.place = [*tokens, _END], 0
        self.variables: dict[str, Variable] = {}

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"The formula '{self.formula}' cannot be read: {cause}")

    @property
    def next(self) -> Token:
        return self.tokens[self.place]

    def take(self, *marks: str) -> str | None:
        if not self.next.is_mark(*marks):
            return None
        self.place += 1
        return self.tokens[self.place - 1].text

    def unexpected(self) -> ValueError:
        if self.next == _END:
            return self.refusal("it ends too early. Complete its last term or bracket.")
        if self.next.is_mark("|", "||"):
            return self.refusal(
                "each '|' needs parentheses of its own, which say what varies between the groups, "
                "as in y ~ x + (1|group)."
            )
        if self.next.is_mark("."):
            return self.refusal("'.' does not stand for the other columns. Name each of them.")
        after = f" after '{self.tokens[self.place - 1].text}'" if self.place else ""
        return self.refusal(
            f"'{self.next.text}' has no meaning{after}. Join terms with +, put arithmetic into "
            "I(...), and put a name that has spaces or signs between backticks."
        )

    def sum(self, is_outermost: bool = False) -> _Sum:
        total, sign = _Sum(), self.take("+", "-") or "+"
        while True:
            while again := self.take("+", "-"):
                sign = "+" if again == sign else "-"
            part = self.product()
            if sign == "+":
                total.terms = _distinct(total.terms + (part.listed if is_outermost else part.terms))
                total.has_power |= part.has_power
                total.bars += part.bars
                total.intercept = _last_said(total.intercept, part.intercept)
            else:
                self.remove(total, part)
            if (following := self.take("+", "-")) is None:
                return total
            sign = following

    def remove(self, total: _Sum, part: _Sum) -> None:
        if part.bars:
            raise self.refusal("a group term cannot be taken away with '-'. Leave it out instead.")
        removed = set(map(frozenset, part.terms))
        if part.terms and removed.isdisjoint(map(frozenset, total.terms)):
            _compat.warn(
                f"In '{self.formula}', '- {name_of(part.terms[0])}' takes away a term that is not "
                "there, and so does nothing. For a difference, write I(a - b)."
            )
        total.terms = [term for term in total.terms if frozenset(term) not in removed]
        if part.intercept is not None:
            total.intercept = not part.intercept

    def product(self, level: int = 0) -> _Sum:
        if level == len(_PRODUCTS):
            return self.power()
        left = self.product(level + 1)
        while mark := self.take(*_PRODUCTS[level]):
            right = self.product(level + 1)
            self.check_operands(mark, left, right)
            if mark == "/":
                terms = left.terms + _crossed([sum(left.terms, ())], right.terms)
            elif mark == "%in%":
                terms = _crossed(left.terms, [sum(right.terms, ())])
            elif mark == "*":
                terms = left.terms + right.terms + _crossed(left.terms, right.terms)
            else:
                terms = _crossed(left.terms, right.terms)
            intercept = _last_said(left.intercept, right.intercept)
            left = _Sum(_distinct(terms), [], intercept, left.has_power or right.has_power)
        return left

    def check_operands(self, mark: str, *operands: _Sum) -> None:
        if any(operand.bars for operand in operands):
            raise self.refusal(
                f"a group term cannot go with '{mark}'. Put what varies before its bar, as in "
                "(x|group)."
            )
        if not all(operand.terms for operand in operands):
            raise self.refusal(f"'{mark}' needs a term on each side. Put arithmetic into I(...).")

    def power(self) -> _Sum:
        base = self.primary()
        while mark := self.take("**", "^"):
            self.check_operands(mark, base)
            exponent = self.next.text
            if self.next.kind != "number" or not exponent.isdecimal() or not int(exponent):
                raise self.refusal(
                    f"'{mark}' takes a whole number, the highest order of interaction. For a "
                    "power of a number, write I(x**0.5)."
                )
            if len(base.terms) == 1:
                name = name_of(base.terms[0])
                raise self.refusal(
                    f"'{name}{mark}{exponent}' would cross '{name}' with itself, which changes "
                    f"nothing. For the power, write I({name}**{exponent})."
                )
            self.place += 1
            terms = base.terms
            for _ in range(min(int(exponent), len(self.variables) + 1) - 1):
                terms = _crossed(base.terms, terms)
            as_written = {frozenset(term): term for term in base.terms}
            base.terms = [as_written.get(frozenset(term), term) for term in terms]
            base.has_power = True
        return base

    def primary(self) -> _Sum:
        if self.take("("):
            inner = self.sum()
            if bar := self.take("|", "||"):
                inner = self.grouped(inner, self.sum(), is_double=bar == "||")
            if not self.take(")"):
                raise self.unexpected()
            return inner
        if self.next.kind != "number":
            return _Sum([(self.variable(),)])
        number = self.next.text
        if number not in ("0", "1"):
            raise self.refusal(
                f"the number {number} is no term. Put arithmetic into I(...), a constant into "
                "offset(...), and a name that starts with a digit between backticks."
            )
        self.place += 1
        return _Sum(intercept=number == "1")

    def grouped(self, left: _Sum, right: _Sum, is_double: bool) -> _Sum:
        if left.bars or right.bars:
            raise self.refusal("a group term cannot hold another. For nesting, write (1|a/b).")
        if right.intercept is not None or not right.terms:
            raise self.refusal("the right side of a '|' must name the groups, as in (1|group).")
        if left.intercept is False and not left.terms:
            raise self.refusal(f"nothing varies between the groups of '{name_of(right.terms[0])}'.")
        has_intercept, terms = left.intercept is not False, tuple(left.listed)
        return _Sum(bars=[Bar(has_intercept, terms, factor, is_double) for factor in right.terms])

    def variable(self) -> Variable:
        first = self.place
        if self.next.kind in ("name", "quoted"):
            self.place += 1
        elif not self.next.is_mark("{"):
            raise self.unexpected()
        depth = 0
        while depth or self.next.is_mark("{" if self.place == first else "("):
            if self.next == _END:
                raise self.unexpected()
            depth += self.next.is_mark(*OPENING) - self.next.is_mark(*CLOSING)
            self.place += 1
        tokens = self.tokens[first : self.place]
        is_call = len(tokens) > 1
        found = syntax.call(tokens, self.columns) if is_call else syntax.column(tokens[0].text)
        return self.variables.setdefault(found.key, found)


def _sides(formula: str) -> tuple[list[Token], list[Token]]:
    tokens, depth = syntax.tokens_of(formula), 0
    for place, token in enumerate(tokens):
        depth += token.is_mark(*OPENING) - token.is_mark(*CLOSING)
        if token.is_mark("~") and place and not depth:
            return tokens[:place], tokens[place + 1 :]
    raise ValueError(f"The formula '{formula}' has no response. Write it as in 'y ~ x'.")


def parameter_of(formula: str) -> str:
    """The name on the left of a parameter's formula, such as ``phi ~ z``."""
    name, *more = _sides(formula)[0]
    if more or name.kind not in ("name", "quoted"):
        raise ValueError(f"The left side of '{formula}' must be the name of a parameter.")
    return name.text


def _response(parser: _Parser) -> Variable:
    if parser.next.is_mark("(") and parser.tokens[-2].is_mark(")"):
        parser.tokens = [*parser.tokens[1:-2], _END]
    response = parser.variable()
    if parser.next != _END:
        raise parser.refusal(
            "its left side must be one column or one call. Put arithmetic into I(...)."
        )
    return response


def parse(formula: str, columns: Collection[str], with_response: bool = True) -> Formula:
    """``columns`` tells a column's name that has a dot, or is a word of Python, from its code."""
    left, right = _sides(formula)
    response = _response(_Parser(formula, left, columns)) if with_response else None
    parser = _Parser(formula, right, columns)
    total = parser.sum(is_outermost=True)
    if parser.next != _END:
        raise parser.unexpected()
    variables = tuple(parser.variables.values())
    counts = Counter(variable.name for variable in variables)
    for variable in variables:
        if counts[variable.name] > 1:
            variable.name = variable.full_name
    terms, bars = tuple(total.terms), tuple(total.bars)
    return Formula(formula, response, total.intercept is not False, terms, bars, variables)
