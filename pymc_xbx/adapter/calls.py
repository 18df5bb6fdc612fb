"""The columns and calls of a formula as formulae holds them, turned into plain expressions."""

import copy
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import formulae
import numpy as np
import pandas as pd
from formulae.categorical import CategoricalBox
from formulae.terms.call_resolver import (
    LazyCall,
    LazyOperator,
    LazyVariable,
    get_function_from_module,
)
from formulae.transforms import Offset
from numpy.typing import NDArray
from pandas.api import types

from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.expressions import Expression, codes_of
from pymc_xbx.design.response import UpperEnd
from pymc_xbx.inputs.training import Roles

Part: TypeAlias = formulae.terms.Variable | formulae.terms.Call
Node: TypeAlias = LazyVariable | LazyCall | LazyOperator  # of a call
Function = Callable[[pd.DataFrame], Any]  # a call in a formula may give anything


def _names(part: Part) -> list[str]:
    return sorted(name for name in part.var_names if name and isinstance(name, str))


def _node_names(node: Node) -> list[str]:
    return _names(formulae.terms.Call(LazyCall("of", [node], {})))


def _response_arguments(part: Part) -> dict[str, Node]:
    """The parts of a ``weighted()`` or ``censored()`` response by their roles, however nested."""
    if not hasattr(part, "call"):
        return {"value": LazyVariable(part.name)}
    node = part.call
    arguments: dict[str, Node] = {}
    while isinstance(node, LazyCall) and node.callee in ("weighted", "censored"):
        given = [*node.args, *(node.kwargs[k] for k in ("x", "weights") if k in node.kwargs)]
        roles = ["weights"] if node.callee == "weighted" else ["status", "upper"]
        if not given or roles[0] in arguments:
            break
        node = given[0]
        arguments |= dict(zip(roles, given[:0:-1], strict=False))
    return {"value": node} | arguments


def is_nested(part: Part) -> bool:
    """Whether a response is both weighted and censored."""
    return {"weights", "status"} <= set(_response_arguments(part))


def plain_columns(part: Part) -> list[str]:
    """The columns that a response takes as they stand, and not as the input of some function."""
    nodes = (node for role, node in _response_arguments(part).items() if role != "status")
    return [node.name for node in nodes if isinstance(node, LazyVariable)]


def status_column(part: Part, data: pd.DataFrame) -> str | None:
    """That of a censored response, if it enters as it stands."""
    node = _response_arguments(part).get("status")
    return node.name if isinstance(node, LazyVariable) and node.name in data.columns else None


def _upper_end(part: Part, data: pd.DataFrame, predictors: list[str]) -> UpperEnd | None:
    arguments = _response_arguments(part)
    columns = {
        role: tuple(name for name in _node_names(node) if name in data.columns)
        for role, node in arguments.items()
    }
    upper = columns.pop("upper", ())
    others = {*predictors, *(name for names in columns.values() for name in names)}
    if not (optional := tuple(name for name in upper if name not in others)):
        return None
    return UpperEnd(optional, columns["value"], status_column(part, data))


def roles(model: Model) -> Roles:
    """Read the formulas' text, before Bambi has made any terms of it."""
    roles = Roles([], [], [], [], [])

    def note(term: object, plain: list[str]) -> None:
        for part in getattr(term, "components", ()):
            if not hasattr(part, "call"):
                plain += _names(part)
                continue
            roles.calls.append(_names(part))
            if part.call.callee in ("C", "S", "T"):
                roles.coded.extend(x.name for x in part.call.args[:1] if hasattr(x, "name"))

    descriptions = [formulae.model_description(x) for x in model.formula.get_all_formulas()]
    for term in (term for description in descriptions for term in description.terms):
        note(getattr(term, "expr", term), roles.bare)
        note(getattr(term, "factor", None), roles.grouping)
    if (response := descriptions[0].response) is None:
        return roles
    (part,) = response.term.components
    upper_end = _upper_end(part, model.data, roles.used(model.data))
    # weighted() may take its weights from a variable, and so counts as a call.
    roles.response.extend(
        name for name in plain_columns(part) if name in model.data or name == part.name
    )
    note(response.term, [])
    given = _response_arguments(part)
    return replace(
        roles, upper_end=upper_end, is_censored="status" in given, is_weighted="weights" in given
    )


def _is_summary(value: object, rows: int) -> bool:
    if isinstance(value, np.ndarray | pd.Series):
        return rows not in value.shape
    return types.is_scalar(value)


def _as_it_is_now(value: object) -> object:
    return copy.copy(value) if isinstance(value, np.ndarray | list | dict | pd.Series) else value


def _constant(value: object) -> Function:
    kept = _as_it_is_now(value)
    return lambda frame: kept


def _callees(node: Node) -> Iterator[str]:
    """The names of the functions in a call, or of the modules that they are taken from."""
    if isinstance(node, LazyCall):
        yield node.callee.partition(".")[0]
    for argument in (*getattr(node, "args", ()), *getattr(node, "kwargs", {}).values()):
        yield from _callees(argument)


def variables(part: Part, data: pd.DataFrame) -> dict[str, object]:
    """What a call takes from the user's program."""
    if not hasattr(part, "call"):
        return {}
    names = [*_callees(part.call), *(name for name in _names(part) if name not in data.columns)]
    known = part.env.namespace
    return {name: _as_it_is_now(known[name]) for name in names if name in known}


def _function(
    node: Node,
    env: formulae.environment.Environment,
    data: pd.DataFrame,
    is_outermost: bool = False,
) -> Function:
    """Part of a call as a function of a frame.

    Summaries such as ``np.mean(x)``, and variables of the user's program, keep the values that
    they have now, for the fitted rows.
    """
    if isinstance(node, LazyVariable) and node.name in data.columns:
        return lambda frame: frame[node.name]
    if not isinstance(node, LazyCall | LazyOperator):
        return _constant(node.eval(data, env))
    if isinstance(node, LazyOperator):
        callee, keywords = node.op, {}
    else:
        callee = node.stateful_transform or get_function_from_module(node.callee, env)
        keywords = {name: _function(x, env, data) for name, x in node.kwargs.items()}
    arguments = [_function(x, env, data) for x in node.args]

    def call(frame: pd.DataFrame) -> Any:
        return callee(*(f(frame) for f in arguments), **{k: f(frame) for k, f in keywords.items()})

    if is_outermost:
        return call
    with np.errstate(all="ignore"):
        value = call(data)
    return _constant(value) if _is_summary(value, len(data)) else call


def _array(value: object, rows: int) -> NDArray:
    if isinstance(value, Offset):
        return np.full(rows, value.x) if np.ndim(value.x) == 0 else value.x
    return np.asarray(value.data if isinstance(value, CategoricalBox) else value)


def labels_of(part: Part) -> NDArray:
    """Each row's level of a categorical component."""
    return _array(part._intermediate_data, len(part.value))


def expression(part: Part, data: pd.DataFrame, is_grouping: bool = False) -> Expression:
    """One component of a term of formulae's."""
    columns = tuple(name for name in _names(part) if name in data.columns)
    function = None
    if hasattr(part, "call"):
        call = _function(part.call, part.env, data, is_outermost=True)

        def function(frame: pd.DataFrame) -> NDArray:
            return _array(call(frame), len(frame))

    if part.kind != "categoric":
        values = np.asarray(part.value, dtype=float).reshape(len(data), -1)
        return Expression(part.name, columns, values, function=function)
    levels = tuple(part.levels)
    codes = codes_of(labels_of(part), levels)
    return Expression(part.name, columns, codes, levels, is_grouping, function)


def by_columns(part: Part, columns: Collection[str]) -> tuple[str, ...]:
    """The columns that an ``hsgp()`` call takes its levels from."""
    if "by" not in part.call.kwargs:
        return ()
    return tuple(name for name in _node_names(part.call.kwargs["by"]) if name in columns)
