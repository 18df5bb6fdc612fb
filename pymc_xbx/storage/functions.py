"""Which functions the terms of a saved file may call. Its text names them, and is never run."""

import sys
from collections.abc import Callable, Mapping
from importlib.metadata import packages_distributions
from types import ModuleType
from typing import Any

import numpy as np

from pymc_xbx.formula import calls
from pymc_xbx.formula.calls import Call, Node, Read

_ATTRIBUTES = (
    "dt str cat codes values year quarter month day hour minute second days weekday dayofweek "
    "dayofyear isin() between() clip() abs() round() where() map() astype() to_numpy() lower() "
    "upper() strip() len() startswith() endswith() total_seconds()"
)
_HARMLESS = {*calls.FUNCTIONS, *(f".{name}" for name in _ATTRIBUTES.split())}


class FunctionError(ValueError):
    """A model calls a function that it may not, or that was not given."""


def users_functions(term: str, tree: Node) -> list[str]:
    """The names of those that a tree calls. One that calls any other method is refused."""
    names = []
    for node in (node for node in calls.walk(tree) if isinstance(node, Call)):
        is_of_rows = any(isinstance(part, Read) for part in calls.walk(node))
        if not is_of_rows or (node.function.startswith(".") and node.function not in _HARMLESS):
            raise FunctionError(
                f"The term '{term}' uses {node.function}, which a saved model may not. Compute it "
                "as a column, or in a function of your own."
            )
        if node.function not in _HARMLESS:
            names.append(node.function)
    return names


def _is_library(module: ModuleType) -> bool:
    package = module.__name__.partition(".")[0]
    return package in sys.stdlib_module_names or package in packages_distributions()


def given_function(name: str, namespace: Mapping[str, Any]) -> Callable:
    """The user's function of this name. To hand over a library is not to allow all of it."""
    owner_name, _, attribute = name.rpartition(".")
    function, owner = namespace.get(name), namespace.get(owner_name)
    if function is None and owner is not None and not attribute.startswith("_"):
        function = getattr(owner, attribute, None)
        if isinstance(owner, ModuleType) and not isinstance(function, np.ufunc):
            is_own = getattr(function, "__module__", None) == owner.__name__
            function = function if is_own and not _is_library(owner) else None
    if not callable(function):
        raise FunctionError(
            f"This model calls the function '{name}', and a file holds no code. If you trust the "
            f"file, pass that function to load, as in extra_namespace={{{name!r}: ...}}."
        )
    return function
