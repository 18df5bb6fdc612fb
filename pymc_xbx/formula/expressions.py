"""The columns and calls that terms are made of, and their values in any rows."""

import ast
import contextlib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulae.categorical import Sum, Treatment
from numpy.typing import NDArray
from pandas.api import types

from pymc_xbx.formula import calls
from pymc_xbx.formula.calls import Learner, Namespace, Node
from pymc_xbx.formula.coding import Coding, contrasts_of
from pymc_xbx.formula.syntax import callee_of, names_in

_PROBED = 64  # rows, in the test of whether a call is row-wise


class NotRowWiseError(ValueError):
    """An expression has no value of its own for a new row."""


@dataclass(frozen=True, eq=False)
class Expression:
    """A column or a call in a formula, such as ``x``, ``C(g)`` or ``bs(x, df=4)``.

    Its values are a matrix of numbers or, if it has levels, a vector of their codes.
    """

    name: str
    columns: tuple[str, ...]  # of the data, which it reads
    tree: Node | None  # None if it is not row-wise, and so has no value for a new row
    functions: dict[str, Callable] = field(default_factory=dict)  # the user's, by name
    width: int = 1
    spreads: tuple[float, ...] = ()  # each column's standard deviation in the fitted rows
    is_logical: bool = False  # its one column is true or false
    levels: tuple | None = None
    contrasts: Coding | None = None  # its columns in a term that needs one fewer than its levels
    is_grouping: bool = False
    is_closed: bool = False  # it names the areas of a map, and so can have no new label

    @property
    def is_column(self) -> bool:
        """Whether it takes a column as it stands, though perhaps as a factor."""
        return isinstance(self.tree, calls.Read)

    @property
    def labels(self) -> tuple[str, ...]:
        """Of its levels. Bambi writes the times of a call, such as ``C(day)``, as NumPy does."""
        levels = self.levels or ()
        is_naive_time = isinstance(levels[0], pd.Timestamp) and not levels[0].tz
        if self.name not in self.columns and (is_naive_time or isinstance(levels[0], pd.Timedelta)):
            return tuple(str(level.to_numpy()) for level in levels)
        return tuple(map(str, levels))

    @cached_property
    def _places(self) -> dict:
        return {level: place for place, level in enumerate(self.levels or ())}

    def raw(self, frame: pd.DataFrame) -> Any:
        """What the call gives for these rows."""
        if self.tree is None:
            raise NotRowWiseError(
                f"'{self.name}' depends on more than a row's own columns: on the other rows, "
                "their order, or something outside the data frame. So new rows have no value that "
                "matches the fit. Use center() or scale(), which remember the fitted rows, or "
                "compute it as a column of the data."
            )
        with blamed_on(self.name):
            return _by_row(calls.evaluate(self.tree, frame, self.functions), len(frame))

    def at(self, frame: pd.DataFrame) -> NDArray:
        """The values in new rows, which may be infinite or undefined."""
        return self.values_of(self.raw(frame))

    def values_of(self, raw: Any) -> NDArray:
        """A new label of a grouping factor gets a negative code of its own."""
        if self.levels is None:
            return np.asarray(raw, dtype=float).reshape(len(raw), -1)
        index, labels = pd.factorize(pd.Series(raw), use_na_sentinel=False)
        places = self._places
        codes = np.array([places[x] if x in places else _new_code(x) for x in labels], np.int64)
        if self.is_closed and (codes < 0).any():
            raise ValueError(
                f"The area {labels.tolist()[np.argmin(codes)]!r} of '{self.name}' is not on the "
                "map. Correct its label, or add it to the pairs and fit again."
            )
        if not self.is_grouping and (codes < 0).any():
            raise ValueError(
                f"'{self.name}' has no level {labels.tolist()[np.argmin(codes)]!r}. "
                f"Its levels are {list(self.levels)}."
            )
        return codes[index]


def key_of(text: str) -> int:
    """62 bits that are the same in every process."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()) >> 2


def _new_code(value: object) -> int:
    """As in Python, 1.0 is the label 1, and "1" is another."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return -1 - key_of(repr(value))


@contextlib.contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """A call may run any code, and whatever fails in it is a fault of this term."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, ValueError | TypeError) else repr(error)
        raise ValueError(f"The term '{name}' cannot be computed: {cause.rstrip('.')}.") from error


def _by_row(value: Any, rows: int) -> Any:
    """A Series, or an array by row and column. One value alone stands for every row."""
    if types.is_scalar(value) or getattr(value, "shape", None) == ():
        return pd.Series(np.full(rows, value))
    if np.ndim(value) not in (1, 2) or len(value) != rows:
        raise ValueError(f"it has the shape {np.shape(value)}, and the data have {rows} rows")
    return pd.Series(value) if np.ndim(value) == 1 else np.asarray(value)


def _are_same(first: Any, second: Any, tolerance: float) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return np.allclose(first, second, 1e-10, tolerance, equal_nan=True)
    return bool(np.all((first == second) | (pd.isna(first) & pd.isna(second))))


def _probes(frame: pd.DataFrame, raw: Any) -> Iterator[NDArray]:
    """Sets of rows: some from all over in another order, and ordinary and extreme ones alone."""
    spread = np.random.default_rng(0).choice(len(frame), min(_PROBED, len(frame)), replace=False)
    yield spread[: len(frame) - 1]
    alone = {0, len(frame) - 1, *spread[:3]}
    for values in (*(frame[name] for name in frame), raw):
        if types.is_numeric_dtype(values) and not pd.isna(values).all(axis=None):
            first_column = np.asarray(values, dtype=float).reshape(len(frame), -1)[:, 0]
            alone |= {np.argmin(first_column), np.argmax(first_column)}
    yield from (np.array([row]) for row in alone)


def _is_row_wise(expression: Expression, frame: pd.DataFrame, raw: Any) -> bool:
    """Whether rows keep their values when they are taken out of the frame.

    A z-score, a rank or a lag does not.
    """
    if expression.is_column:
        return True
    frame, values = frame[list(expression.columns)], np.asarray(raw)
    tolerance = 0.0
    if values.dtype.kind == "f":
        tolerance = 1e-10 * np.abs(values[np.isfinite(values)]).max(initial=0)
    for rows in _probes(frame, raw):
        try:
            alone = expression.raw(frame.take(rows).reset_index(drop=True))
        except ValueError:
            return False
        if not _are_same(alone, values[rows], tolerance):
            return False
    return True


def learn_call(
    name: str, tree: ast.expr, frame: pd.DataFrame, namespace: Namespace
) -> tuple[Expression, Any]:
    """An expression that is not yet numbers or levels, and its raw values in the fitted rows."""
    learner = Learner(frame, namespace)
    with blamed_on(name):
        node, value = learner.learn(tree)
        raw = _by_row(value, len(frame))
    called = {x.function for x in calls.walk(node) if isinstance(x, calls.Call)}
    functions = {key: x for key, x in learner.functions.items() if key in called}
    columns = tuple(sorted({x for x in names_in(tree) if x in frame.columns}))
    expression = Expression(name, columns, node, functions)
    if not _is_row_wise(expression, frame, raw):
        expression = replace(expression, tree=None, functions={})
    return expression, raw


def _factor_arguments(tree: ast.expr, learner: Learner) -> tuple[ast.expr, Any, Sequence | None]:
    """What a call of ``C``, ``T`` or ``S`` codes, by which contrasts, and its stated levels."""
    signatures: dict[str | None, Callable] = {
        "C": lambda data, contrast=None, levels=None: None,
        "T": lambda data, ref=None, levels=None: None,
        "S": lambda data, omit=None, levels=None: None,
    }
    if not isinstance(tree, ast.Call) or (callee := callee_of(tree)) not in signatures:
        return tree, None, None
    given = calls.bound(signatures[callee], tree)
    data, inner_encoding, inner_levels = _factor_arguments(given.pop("data"), learner)
    options = {key: learner.constant(x) for key, x in given.items()}
    encoding = options.get("contrast") or inner_encoding
    if callee != "C":
        encoding = Treatment(options.get("ref")) if callee == "T" else Sum(options.get("omit"))
    return data, encoding, options.get("levels", inner_levels)


def levels_of(raw: pd.Series, stated: Sequence | None = None) -> tuple:
    """The labels that occur: in the stated order, or in a Categorical's own, or else sorted."""
    if raw.isna().any():
        raise ValueError(f"it is missing in {raw.isna().sum()} rows")
    if isinstance(raw.dtype, pd.CategoricalDtype):
        found = raw.cat.categories[np.unique(raw.cat.codes)].tolist()
    else:
        found = raw.drop_duplicates().sort_values().tolist()
    if stated is None:
        return tuple(found)
    order = {level: place for place, level in enumerate(stated)}
    if unlisted := [level for level in found if level not in order]:
        raise ValueError(f"its levels lack {unlisted[:5]}, which the rows have")
    return tuple(sorted(found, key=order.__getitem__))


def learn(
    name: str,
    tree: ast.expr,
    frame: pd.DataFrame,
    namespace: Namespace,
    is_grouping: bool = False,
    is_factor: bool = False,
) -> tuple[Expression, NDArray]:
    """A variable of a formula's right side, and its values in the fitted rows."""
    with blamed_on(name):
        data, encoding, stated = _factor_arguments(tree, Learner(frame, namespace))
    expression, raw = learn_call(name, data, frame, namespace)
    with blamed_on(name):
        if isinstance(raw, pd.Series) and raw.dtype == object:  # as a function of labels gives
            raw = raw.infer_objects()
        if is_grouping or is_factor or data is not tree or not types.is_numeric_dtype(raw):
            if not isinstance(raw, pd.Series):
                raise ValueError("a factor must be one column")
            if raw.dtype.kind in "mM" and not (is_grouping or is_factor or data is not tree):
                raise ValueError("it gives dates or times. Count days, or write C() around it")
            levels = levels_of(raw, stated)
            expression = replace(expression, levels=levels, is_grouping=is_grouping)
            if not is_grouping:
                contrasts = contrasts_of(levels, expression.labels, encoding)
                expression = replace(expression, contrasts=contrasts)
            return expression, expression.values_of(raw)
        values = expression.values_of(raw)
    with np.errstate(all="ignore"):
        spreads = tuple(values.std(axis=0).tolist())
    is_logical = types.is_bool_dtype(raw) and values.shape[1] == 1
    width = values.shape[1]
    return replace(expression, width=width, spreads=spreads, is_logical=is_logical), values
