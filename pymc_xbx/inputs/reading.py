"""From a model's formulas and its checked frame to its `Design`."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_xbx.design import columns
from pymc_xbx.design.family import Family
from pymc_xbx.design.model import Design
from pymc_xbx.design.parameters import Constant, Regression
from pymc_xbx.design.regressions import Reader
from pymc_xbx.design.response import Observed, Response
from pymc_xbx.formula import expressions
from pymc_xbx.formula.calls import Namespace
from pymc_xbx.formula.parser import Formula
from pymc_xbx.formula.syntax import Variable
from pymc_xbx.inputs import response_calls, responses


def read_response(
    variable: Variable, frame: pd.DataFrame, namespace: Namespace, family: Family
) -> tuple[Response, Observed]:
    trees, parts, values = response_calls.parts_of(variable), {}, {}
    for role, tree in trees.items():
        parts[role], values[role] = expressions.learn_call(variable.name, tree, frame, namespace)
    title = variable.name if len(trees) == 1 else ast.unparse(trees["value"])
    response = Response(variable.name, variable.name, title, parts)
    return response, responses.observed_of(variable.name, values, family)


def _lies_within(inner: np.ndarray, outer: np.ndarray, weights: np.ndarray) -> bool:
    """Whether two rows of one inner group nearly always share the outer one, and not by chance.

    So a few pupils who have changed schools do not make classes and schools crossed.
    """

    def pairs(codes: np.ndarray) -> float:
        return float(
            np.sum(np.bincount(codes, weights) ** 2) - np.minimum(weights, weights**2).sum()
        )

    if is_within(inner, outer):
        return True
    both = pd.factorize(inner * (outer.max() + 1) + outer)[0]
    chance = pairs(outer) / pairs(0 * outer)
    return pairs(both) > (1 + chance) / 2 * pairs(inner) and pairs(outer) > pairs(inner)


def _nesting(design: Design, weights: np.ndarray) -> dict[str, list[str]]:
    groups = {x.factor.name: x.factor.index(design.rows) for x in design.groupings}
    return {
        inner: [outer for outer in groups if _lies_within(groups[inner], groups[outer], weights)]
        for inner in groups
    }


def is_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows that have the same inner code always have the same outer one."""
    of_inner = np.empty(inner.max() + 1, outer.dtype)
    of_inner[inner] = outer
    return np.array_equal(of_inner[inner], outer)


def _frequencies(observed: Observed) -> np.ndarray:
    return observed.frequencies if observed.counted.any() else np.ones(len(observed.y))


def summarised(design: Design) -> Design:
    """With all that its terms take from the rows as a whole."""
    every, frequencies = design.expressions(), _frequencies(design.observed)
    summaries = {
        name: columns.summary_of(design.data[name], readers, frequencies)
        for name in design.data.columns
        if (readers := [e for e in every if name in e.columns])
    }
    with np.errstate(all="ignore"):
        design = design.with_checksums().with_means(frequencies)
    size = float(frequencies.sum())
    return replace(
        design, columns=summaries, nesting=_nesting(design, frequencies), sample_size=size
    )


def read_design(
    family: Family,
    parameters: Mapping[str, Constant | Regression],
    formulas: Mapping[str, Formula],
    response: tuple[Response, Observed],
    frame: pd.DataFrame,
    namespace: Namespace,
    with_priors: Mapping[str, Collection[str]],
) -> Design:
    """The regressions among the ``parameters`` get the terms of their ``formulas``.

    The first formula is the main one. ``with_priors`` names each one's terms that have a prior.
    """
    reader = Reader(frame, namespace, _frequencies(response[1]))
    filled, main = dict(parameters), next(iter(formulas))
    for name, formula in formulas.items():
        blank, prefix = parameters[name], "" if name == main else f"{name}_"
        assert isinstance(blank, Regression)
        filled[name] = reader.regression(blank, prefix, formula, with_priors.get(name, ()))
    return summarised(
        Design(
            family=family,
            formulas=tuple(formula.text for formula in formulas.values()),
            response=response[0],
            parameters=filled,
            data=frame,
            values=reader.rows.values,
            observed=response[1],
        )
    )
