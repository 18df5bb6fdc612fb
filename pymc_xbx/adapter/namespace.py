"""Having formulae evaluate a response with this package's ``censored()`` and ``weighted()``."""

import functools
import re

import bambi.transformations
import formulae
import pandas as pd
from formulae.environment import Environment, VarLookupDict

from pymc_xbx.adapter.compact import MARK
from pymc_xbx.inputs import response_calls

_CALLS = {"censored": response_calls.censored, "weighted": response_calls.weighted}


def _check_spelling(formula: str, names: VarLookupDict) -> None:
    for call, column in re.findall(r"(?<![\w.])((?:as\.)?factor)\(([^(),]*)", formula):
        if not callable(names.get(call)):
            raise ValueError(f"'{formula}' has R's {call}(). Here that is written C({column}).")


def install() -> None:
    original = getattr(formulae.design_matrices, "__wrapped__", formulae.design_matrices)

    @functools.wraps(original)
    def design_matrices(
        formula: str,
        data: pd.DataFrame,
        na_action: str = "drop",
        env: int | Environment = 0,
        extra_namespace: dict | None = None,
    ) -> formulae.matrices.DesignMatrices:
        env = Environment.capture(env, reference=1)
        if MARK not in getattr(data, "attrs", ()):
            return original(formula, data, na_action, env, extra_namespace)
        names = env.with_outer_namespace(extra_namespace or {}).namespace
        ours = {
            name: call
            for name, call in _CALLS.items()
            if names.get(name) is getattr(bambi.transformations, name)
        }
        # The frame has been checked, and lacks only the ends that its rows do not use. formulae
        # would drop those rows, or report them.
        description = formulae.model_description(formula)
        _check_spelling(formula, names)
        columns = [name for name in data.columns.unique() if name in description.var_names]
        env = Environment([ours]).with_outer_namespace(names)
        return formulae.matrices.DesignMatrices(description, data[columns], env)

    for name, call in _CALLS.items():  # by which Bambi tells the kind of a response
        vars(call)["__metadata__"] = {"kind": name}
    formulae.design_matrices = design_matrices
