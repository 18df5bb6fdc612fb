"""A call as a tree of plain data, in which all that is not a column has become a constant.

The tree is learnt from the fitted rows. A summary such as ``np.mean(x)``, a variable of the user's
program and the knots of a spline all keep the values that they had then.
"""

import ast
import builtins
import copy
import inspect
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulae.categorical import ENCODINGS
from formulae.transforms import TRANSFORMS
from pandas.api import types

from pymc_xbx.formula import transforms
from pymc_xbx.formula.syntax import callee_of, names_in


@dataclass(frozen=True)
class Read:
    name: str


@dataclass(frozen=True, eq=False)
class Literal:
    value: Any


@dataclass(frozen=True, eq=False)
class Call:
    """Its function is one of `FUNCTIONS`, the user's, or an attribute such as ``.year``.

    An attribute that is called, and so is a method, ends in brackets: ``.isin()``.
    """

    function: str
    arguments: tuple["Node", ...]
    keywords: dict[str, "Node"] = field(default_factory=dict)


Node: TypeAlias = Read | Literal | Call

_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Subscript: operator.getitem,
}
_COUNTING = [f"operator.{name}" for name in ("add", "sub", "mul", "neg", "pow")]
_ELEMENTWISE = "where select clip round around isin digitize interp sinc nan_to_num column_stack"
_NUMPY = [name for name, x in vars(np).items() if isinstance(x, np.ufunc)] + _ELEMENTWISE.split()


def _as_list(*elements: Any) -> list:
    return list(elements)


# All that a tree can call with no function of the user's. None of it reaches beyond its arguments.
FUNCTIONS: dict[str, Callable] = (
    {f"operator.{function.__name__}": function for function in _OPERATORS.values()}
    | {f"np.{name}": getattr(np, name) for name in sorted(_NUMPY)}
    | {f"xbx.{function.__name__}": function for function in transforms.ROW_WISE}
    | {"xbx.list": _as_list}
)
_NAMES = {id(function): name for name, function in FUNCTIONS.items()}
SIDE_BY_SIDE = "xbx.side_by_side"
_UNLESS_DEFINED = (
    vars(builtins)
    | {name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "exp2", "abs")}
    | {"np": np, "c": transforms.side_by_side, SIDE_BY_SIDE: transforms.side_by_side}
    | ENCODINGS
)
# These say what kind of term or response a call is, and have no value of their own.
OUTERMOST = ("C", "S", "T", "offset", "hsgp", "censored", "weighted")
STRUCTURED = ("cr", "cc", "tp", "ar1", "car")  # so do these, unless the user has such a function


def _is_array_of(value: object, kinds: str) -> bool:
    return isinstance(value, np.ndarray | pd.Series) and value.dtype.kind in kinds


def _without_overflow(function: Callable, arguments: list, keywords: dict[str, Any]) -> Any:
    """The function's value, from floats if whole numbers fail or wrap around.

    Whole numbers come first, as they may be labels, or places in a table.
    """
    whole = [x for x in (*arguments, *keywords.values()) if _is_array_of(x, "iu")]
    if not whole:
        return function(*arguments, **keywords)

    def real(x: Any) -> Any:
        return x.astype(float) if _is_array_of(x, "iu") else x

    def from_floats() -> Any:
        return function(*map(real, arguments), **{key: real(x) for key, x in keywords.items()})

    try:
        result = function(*arguments, **keywords)
    except (ValueError, OverflowError):  # as for a negative power
        return from_floats()
    try:
        expected = np.asarray(from_floats(), dtype=float)
        is_same = np.allclose(np.asarray(result, dtype=float), expected, 1e-9, 0, equal_nan=True)
    except Exception:  # the function is one of whole numbers alone, or gives no numbers
        return result
    are_exact_as_floats = all(np.all(np.abs(real(x)) < 2.0**53) for x in whole)
    has_wrapped = not is_same and (are_exact_as_floats or np.any(np.abs(expected) >= 2.0**63))
    return from_floats() if has_wrapped else result


def _apply(name: str, arguments: list, keywords: dict, functions: Mapping[str, Callable]) -> Any:
    def method(owner: Any, *others: Any, **options: Any) -> Any:
        return getattr(owner, name.strip(".()"))(*others, **options)

    if name.startswith(".") and not name.endswith("()"):
        return getattr(arguments[0], name[1:])
    if name in _COUNTING:  # NumPy would take True + True for True
        arguments = [x.astype(np.int64) if _is_array_of(x, "b") else x for x in arguments]
    function = method if name.startswith(".") else functions.get(name) or FUNCTIONS[name]
    if hasattr(function, "__stateful_transform__"):  # it learns from the first call that it gets
        return function(*arguments, **keywords)
    with np.errstate(all="ignore"):  # a value that is not finite is refused later, with its term
        return _without_overflow(function, arguments, keywords)


def evaluate(node: Node, frame: pd.DataFrame, functions: Mapping[str, Callable]) -> Any:
    if isinstance(node, Read):
        return frame[node.name]
    if isinstance(node, Literal):
        return node.value
    arguments = [evaluate(x, frame, functions) for x in node.arguments]
    keywords = {key: evaluate(x, frame, functions) for key, x in node.keywords.items()}
    return _apply(node.function, arguments, keywords, functions)


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Call):
        for child in (*node.arguments, *node.keywords.values()):
            yield from walk(child)


class Namespace:
    """The variables of the user's program. It keeps those that were read, as they were then."""

    def __init__(self, *sources: Any) -> None:
        self._sources = sources
        self.used: dict[str, Any] = {}

    def defines(self, name: str) -> bool:
        return any(name in source for source in self._sources)

    def has_function(self, name: str) -> bool:
        """Whether the user has one of this name."""
        own = next((source[name] for source in self._sources if name in source), None)
        return inspect.isclass(TRANSFORMS.get(name)) or callable(own)

    def __getitem__(self, name: str) -> Any:
        if not self.defines(name):
            return _UNLESS_DEFINED[name]
        if name not in self.used:
            value = next(source[name] for source in self._sources if name in source)
            is_mutable = isinstance(value, np.ndarray | list | dict | pd.Series)
            self.used[name] = copy.copy(value) if is_mutable else value
        return self.used[name]

    def function(self, name: str) -> Callable:
        """A variable that is no function does not hide one, as a logger called ``log`` would."""
        if name in OUTERMOST or (name in STRUCTURED and not self.has_function(name)):
            raise ValueError(f"{name}() cannot stand within another call, or on this side of the ~")
        if inspect.isclass(registered := TRANSFORMS.get(name)):  # a transform of the user's
            return registered
        if self.defines(name) and callable(self[name]):
            return self[name]
        if callable(_UNLESS_DEFINED.get(name)):
            return _UNLESS_DEFINED[name]
        way_out = f"Write np.{name}" if hasattr(np, name) else "Pass it in extra_namespace"
        raise ValueError(f"there is no function '{name}'. {way_out}")


class Learner:
    """Turns Python's tree of a call into a `Node`, which it gives with its value in the rows."""

    def __init__(self, frame: pd.DataFrame, namespace: Namespace) -> None:
        self.frame, self.namespace = frame, namespace
        self.functions: dict[str, Callable] = {}  # the user's, which the nodes call

    def _reads_columns(self, tree: ast.expr) -> bool:
        return any(name in self.frame.columns for name in names_in(tree))

    def constant(self, tree: ast.expr) -> Any:
        """The value of an argument that must be the same for all rows."""
        node, value = self.learn(tree)
        if not isinstance(node, Literal):
            raise ValueError(f"'{ast.unparse(tree)}' must not differ between the rows")
        return value

    def _python_value(self, tree: ast.expr) -> Any:
        names = {}
        for name in (node.id for node in ast.walk(tree) if isinstance(node, ast.Name)):
            if self.namespace.defines(name) or name in _UNLESS_DEFINED:
                names[name] = self.namespace[name]
        try:
            return eval(compile(ast.Expression(tree), "<formula>", "eval"), names)
        except NameError as error:
            raise ValueError(
                f"'{error.name}' is neither a column of the data nor a variable"
            ) from None

    def _combined(
        self, name: str, operands: list[ast.expr], options: dict[str, ast.expr] | None = None
    ) -> tuple[Node, Any]:
        arguments = [self.learn(x) for x in operands]
        keywords = {key: self.learn(x) for key, x in (options or {}).items()}
        return self._applied(name, arguments, keywords)

    def _applied(
        self, name: str, arguments: list[tuple[Node, Any]], keywords: dict[str, tuple[Node, Any]]
    ) -> tuple[Node, Any]:
        value = _apply(
            name,
            [value for _, value in arguments],
            {key: value for key, (_, value) in keywords.items()},
            self.functions,
        )
        node = Call(name, tuple(x for x, _ in arguments), {k: x for k, (x, _) in keywords.items()})
        is_summary = types.is_scalar(value) or (
            isinstance(value, np.ndarray | pd.Series) and len(self.frame) not in value.shape
        )
        if is_summary or not any(isinstance(x, Read) for x in walk(node)):
            return Literal(value), value
        return node, value

    def _transform(self, learner: Callable, tree: ast.Call) -> tuple[Node, Any]:
        given = bound(learner, tree)
        x = self.learn(given.pop("x"))
        function, constants = learner(x[1], **{k: self.constant(v) for k, v in given.items()})
        keywords = {key: (Literal(value), value) for key, value in constants.items()}
        return self._applied(_NAMES[id(function)], [x], keywords)  # type: ignore[arg-type]

    def _is_method(self, callee: ast.expr) -> bool:
        """Whether it is one of a column, and not a function of a module that has the same name."""
        if not (isinstance(callee, ast.Attribute) and self._reads_columns(callee.value)):
            return False
        owner = callee.value
        is_defined = isinstance(owner, ast.Name) and self.namespace.defines(owner.id)
        return not (is_defined and isinstance(self.namespace[ast.unparse(owner)], ModuleType))

    def _call(self, tree: ast.Call) -> tuple[Node, Any]:
        callee, name = tree.func, ast.unparse(tree.func)
        if name == "s" and not self.namespace.has_function(name):
            inputs = ", ".join(map(ast.unparse, tree.args))
            raise ValueError(
                f"mgcv's s() is written {'tp' if len(tree.args) > 1 else 'cr'}({inputs}). A cycle "
                "is cc(x, period=), and both take df= and by="
            )
        if name in transforms.LEARNERS and not (name == "ns" and self.namespace.has_function(name)):
            return self._transform(transforms.LEARNERS[name], tree)
        if name == "I":
            return self.learn(bound(lambda x: x, tree)["x"])
        operands, options = self.arguments_of(tree)
        if isinstance(callee, ast.Attribute) and self._is_method(callee):
            return self._combined(f".{callee.attr}()", [callee.value, *operands], options)
        if name in ("factor", "as.factor") and not self.namespace.defines(name):
            raise ValueError(f"R's {name}() is written C({', '.join(map(ast.unparse, operands))})")
        function = self.namespace.function(name) if callee_of(tree) else self._python_value(callee)
        if id(function) in _NAMES:
            return self._combined(_NAMES[id(function)], operands, options)
        if hasattr(function, "__stateful_transform__"):  # each call of it has a state of its own
            name, function = ast.unparse(tree), function()
        self.functions[name] = function
        return self._combined(name, operands, options)

    def arguments_of(self, tree: ast.Call) -> tuple[list[ast.expr], dict[str, ast.expr]]:
        """Those by position and those by name, with any ``*`` and ``**`` written out."""
        operands: list[ast.expr] = []
        options: dict[str, ast.expr] = {}
        for operand in tree.args:
            if isinstance(operand, ast.Starred):
                operands += map(ast.Constant, self.constant(operand.value))
            else:
                operands.append(operand)
        for option in tree.keywords:
            if option.arg is None:
                options |= {k: ast.Constant(x) for k, x in self.constant(option.value).items()}
            else:
                options[option.arg] = option.value
        return operands, options

    def learn(self, tree: ast.expr) -> tuple[Node, Any]:
        if isinstance(tree, ast.Constant):
            return Literal(tree.value), tree.value
        if isinstance(tree, ast.Call):
            return self._call(tree)
        if not self._reads_columns(tree):
            value = self._python_value(tree)
            return Literal(value), value
        match tree:
            case ast.Name(name):
                return Read(name), self.frame[name]
            case ast.Attribute(owner, attribute):
                return self._combined(f".{attribute}", [owner])
            case ast.List(elements) | ast.Tuple(elements):
                return self._combined("xbx.list", elements)
            case ast.Subscript(owner, index):
                return self._combined("operator.getitem", [owner, index])
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return self._combined(_NAMES[id(_OPERATORS[type(sign)])], [operand])
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if (
                type(sign) in _OPERATORS
            ):
                return self._combined(_NAMES[id(_OPERATORS[type(sign)])], [left, right])
        raise ValueError(
            f"'{ast.unparse(tree)}' does not work on a whole column. Join conditions as in "
            "(a < x) & (x < b), and use np.where and np.isin"
        )


def bound(function: Callable, tree: ast.Call) -> dict[str, Any]:
    """The trees of a call's arguments, by the names that this function has for them."""
    keywords = {str(option.arg): option.value for option in tree.keywords}
    return dict(inspect.signature(function).bind(*tree.args, **keywords).arguments)
