"""The tokens of a formula, and the variables that they spell: columns and calls."""

import ast
import itertools
import keyword
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

DEEPEST = 50  # brackets within brackets
_MOST_OPERATIONS = 200  # in one call. Each may be a level of its tree
OPENING = ("(", "[", "{")
CLOSING = (")", "]", "}")
_LITERALS = ("True", "False", "None")
_TOKEN = re.compile(
    r"""(?P<string> '(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*" )
    | `(?P<quoted> [^`]* )`
    | (?P<number> (?: \d[\d_]*\.?\d* | \.\d+ ) (?: [eE][-+]?\d+ )? )
    | (?P<mark> %in% | \*\* | // | [=!<>]= | \|\| | [-+*/:^|~%&<>=,.@()\[\]{}] )""",
    re.VERBOSE | re.ASCII,
)
_JOINERS = "\u200c\u200d"  # which Persian and the scripts of India have within words
_ARITHMETIC = ("+", "-", "*", "/", "**", "==", "!=", "<", "<=", ">", ">=")
_OPERATORS = (*_ARITHMETIC, "//", "%", "&", "|", "@")


class Token(NamedTuple):
    kind: str  # "name", "quoted" for a name in backticks, "number", "string" or "mark"
    text: str

    def is_mark(self, *marks: str) -> bool:
        return self.kind == "mark" and self.text in marks


@dataclass(eq=False)
class Variable:
    """A column or a call, such as ``x`` or ``bs(x, df=4)``, as Python's tree of it.

    The names in the tree are the columns' own, which need not be identifiers.
    """

    tree: ast.expr
    name: str  # as Bambi writes it, which is without the parentheses that only group
    full_name: str  # with those parentheses

    @property
    def key(self) -> str:
        """Text that is equal for two spellings of one variable."""
        return ast.dump(self.tree)

    @property
    def callee(self) -> str | None:
        return callee_of(self.tree)


def callee_of(tree: ast.expr) -> str | None:
    """The name of the function, if the tree is a call of one by a plain name."""
    if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
        return tree.func.id
    return None


def names_in(tree: ast.AST) -> Iterator[str]:
    """The names that stand for values in a tree, and not for the functions that it calls."""
    if isinstance(tree, ast.Name):
        yield tree.id
    for child in ast.iter_child_nodes(tree):
        if not (isinstance(tree, ast.Call) and child is tree.func and isinstance(child, ast.Name)):
            yield from names_in(child)


def _continues_name(character: str) -> bool:
    return f"a{character}".isidentifier() or character.isalnum() or character in f".{_JOINERS}"


def tokens_of(formula: str) -> list[Token]:
    tokens, place, depth = [], 0, 0
    while place < len(formula):
        character, end = formula[place], place + 1
        if character.isidentifier() or character.isalpha():
            while end < len(formula) and _continues_name(formula[end]):
                end += 1
            tokens.append(Token("name", formula[place:end]))
        elif match := _TOKEN.match(formula, place):
            kind, end = str(match.lastgroup), match.end()
            tokens.append(Token(kind, match[kind]))
            depth += tokens[-1].is_mark(*OPENING) - tokens[-1].is_mark(*CLOSING)
        elif character in "'\"`":
            raise ValueError(f"In '{formula}', the quote {character} is never closed. Close it.")
        elif not character.isspace():
            raise ValueError(
                f"'{formula}' has the character {character!r}, which means nothing in a formula. "
                "If it is part of a column's name, put that name between backticks."
            )
        if depth > DEEPEST:
            raise ValueError(
                f"The formula has over {DEEPEST} brackets within one another, which is the limit. "
                "Compute its terms as columns of the data."
            )
        place = end
    return tokens


def _number(text: str) -> str:
    """A number as Python prints it, so that 0.50 and .5 give a term the same name."""
    if text.isdecimal():
        return str(int(text))
    return str(float(text)) if re.fullmatch(r"\d*\.\d+", text) else text


def _ends_value(token: Token | None) -> bool:
    return token is not None and (token.kind != "mark" or token.is_mark(*CLOSING))


def _written(tokens: list[Token], with_groups: bool) -> str:
    """The tokens with even spacing, and with or without the parentheses that only group."""
    text, are_shown = "", []
    for before, token in zip([None, *tokens], tokens, strict=False):
        part = _number(token.text) if token.kind == "number" else token.text
        if token.is_mark("("):
            are_shown.append(with_groups or _ends_value(before))
            part = part if are_shown[-1] else ""
        elif token.is_mark(")"):
            part = part if are_shown.pop() else ""
        elif token.is_mark(","):
            part = ", "
        elif token.is_mark(*_OPERATORS) and _ends_value(before):
            part = f" {part} "
        elif token.kind != "mark" and _ends_value(before):
            part = f" {part}"
        text += part
    return text


def _has_bambis_name(tokens: list[Token], tree: ast.expr) -> bool:
    """Whether Bambi reads this call as Python does, and so has a name for it."""

    def is_power(node: ast.AST) -> bool:
        return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)

    for node in ast.walk(tree):
        if isinstance(node, ast.Tuple) or (
            isinstance(node, ast.UnaryOp) and is_power(node.operand)
        ):
            return False
    return all(x.kind != "mark" or x.is_mark(*_ARITHMETIC, "(", ")", ",", "=") for x in tokens)


def _column_of(name: str, columns: Collection[str]) -> str:
    """The part of a dotted name that is a column, as in ``day.dt.year``, or else its first."""
    parts = name.split(".")
    starts = (".".join(parts[:count]) for count in range(len(parts), 0, -1))
    return next((start for start in starts if start in columns), parts[0])


def _python_tree(tokens: list[Token], columns: Collection[str]) -> ast.expr:
    """Python would refuse or respell many names of columns, so it is given stand-ins for them."""
    names: dict[str, str] = {}
    source = []
    for before, token, after in zip([None, *tokens], tokens, [*tokens[1:], None], strict=False):
        is_attribute = before is not None and before.is_mark(".")
        is_argument = after is not None and after.is_mark("=")
        is_word = keyword.iskeyword(token.text) and token.text not in columns
        if token.kind == "name" and not (
            is_attribute or is_argument or is_word or token.text in _LITERALS
        ):
            name = _column_of(token.text, columns)
        elif token.kind == "quoted":
            name = token.text
        else:
            source.append(_number(token.text) if token.kind == "number" else token.text)
            continue
        stand_in = names.setdefault(name, f"_{len(names)}")
        source.append(stand_in + token.text.removeprefix(name))
    tree = ast.parse(" ".join(source), mode="eval").body
    meanings = {stand_in: name for name, stand_in in names.items()}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = meanings.get(node.id, node.id)
        elif isinstance(node, ast.arg):
            node.arg = meanings.get(node.arg, node.arg)
    return tree


def column(name: str) -> Variable:
    return Variable(ast.Name(name, ast.Load(), lineno=1, col_offset=0), name, name)


def _longest_chain(tokens: list[Token]) -> int:
    """The most operators between two commas."""
    parts = itertools.groupby(tokens, lambda token: token.is_mark(","))
    return max(sum(x.is_mark(*_OPERATORS, "~", ".") for x in part) for _, part in parts)


def call(tokens: list[Token], columns: Collection[str]) -> Variable:
    """The call that these tokens spell. Braces around them stand for ``I()``."""
    if tokens[0].is_mark("{"):
        tokens = [Token("name", "I"), Token("mark", "("), *tokens[1:-1], Token("mark", ")")]
    if _longest_chain(tokens) > _MOST_OPERATIONS:
        raise ValueError(
            f"A call of '{tokens[0].text}' has over {_MOST_OPERATIONS} operations in one argument, "
            "which is the limit. Compute it as a column of the data."
        )
    try:
        tree = _python_tree(tokens, columns)
    except (SyntaxError, RecursionError) as error:
        raise ValueError(
            f"The term '{' '.join(token.text for token in tokens)}' is not a call as Python "
            "writes them. Put a name that has spaces or signs between backticks."
        ) from error
    full_name = _written(tokens, with_groups=True)
    if any(token.is_mark("^") for token in tokens):
        raise ValueError(f"In the call '{full_name}', write a power with ** and not with ^.")
    name = _written(tokens, with_groups=not _has_bambis_name(tokens, tree))
    return Variable(tree, name, full_name)
