"""Keeping formulae and Bambi from holding rows x groups, or rows x rows."""

import functools
from collections.abc import Callable

import bambi.transformations
import numpy as np
import pandas as pd
from formulae.categorical import CategoricalBox
from formulae.environment import Environment
from formulae.terms import Call, GroupSpecificTerm, Intercept, Variable
from formulae.utils import row_khatri_rao_sparse
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import distance

from pymc_xbx.design.expressions import codes_of

# While a model of this package's is made, its frame carries this among its attrs.
MARK = "pymc_xbx"
_FEW_ROWS = 2000


class _Indicators(sparse.csr_array):
    """A single 1 in each row. Bambi asks where, for which SciPy would loop over the rows."""

    def argmax(self, axis: int) -> NDArray:  # type: ignore[override]
        return self.indices.astype(np.intp)


def _set_levels(part: Variable | Call) -> None:
    """Those that formulae would find, and each row's code in place of its row of indicators."""
    given = part._intermediate_data
    values = given.data if isinstance(given, CategoricalBox) else given
    if isinstance(given, CategoricalBox):
        part.levels = sorted(set(values)) if given.levels is None else given.levels
    elif getattr(values.dtype, "ordered", False):
        part.levels = values.dtype.categories.tolist()
    else:
        part.levels = sorted(np.unique(np.asarray(pd.unique(values))).tolist())
    part.value, part.spans_intercept = codes_of(np.asarray(values), tuple(part.levels)), True


class CompactGroups(GroupSpecificTerm):
    """Of the combinations of several factors, only those that occur are groups."""

    def set_data(self, spans_intercept: bool) -> None:
        self.expr.set_data(spans_intercept)
        self.kind, parts = self.expr.kind, self.factor.components
        for part in parts:
            _set_levels(part)
        if len(parts) == 1:
            combinations, index = np.arange(len(parts[0].levels))[:, None], parts[0].value
        else:
            codes = np.column_stack([part.value for part in parts])
            combinations, index = np.unique(codes, axis=0, return_inverse=True)
        names = [
            np.array([str(x) for x in part.levels], object)[k]
            for part, k in zip(parts, combinations.T, strict=True)
        ]
        self.groups, index = (
            [":".join(labels) for labels in zip(*names, strict=True)],
            index.ravel(),
        )
        shape = len(index), len(self.groups)
        self.factor.data = _Indicators(
            (np.ones(len(index)), index, np.arange(len(index) + 1)), shape
        )
        self.data = row_khatri_rao_sparse(self.expr.data.reshape(len(index), -1), index, shape[1])

    @property
    def labels(self) -> list[str]:
        columns = ["1"] if isinstance(self.expr, Intercept) else self.expr.labels
        return [f"{x}|{self.factor.name}[{group}]" for group in self.groups for x in columns]


def _set_type(
    original: Callable, term: GroupSpecificTerm, data: pd.DataFrame, env: Environment
) -> None:
    original(term, data, env)
    if MARK in data.attrs:
        term.__class__ = CompactGroups


def diameter(points: NDArray) -> float:
    """The greatest distance between two rows."""
    points = np.unique(points, axis=0)
    radii = np.linalg.norm(points - (points.min(axis=0) + points.max(axis=0)) / 2, axis=1)
    order, longest = np.argsort(-radii), 0.0
    points, radii = points[order], radii[order]
    for start in range(0, len(points), 16):
        if 2 * radii[start] < longest:  # no two of the rest can be farther apart
            break
        far_enough = points[start:][radii[start:] + radii[start] >= longest * (1 - 1e-12)]
        longest = distance.cdist(points[start : start + 16], far_enough).max(initial=longest)
    return float(longest)


def _distances(original: Callable, x: NDArray) -> NDArray:
    """``hsgp`` takes the largest of these, and nothing else of Bambi's uses them."""
    if len(x) <= _FEW_ROWS:
        return original(x)
    points = np.reshape(x, (len(x), -1)).astype(float)
    return np.full((1, 1), diameter(points) if np.isfinite(points).all() else np.nan)


def _wrap(owner: object, name: str, ours: Callable) -> None:
    original = getattr(owner, name)
    original = getattr(original, "__wrapped__", original)  # after a reload
    setattr(owner, name, functools.wraps(original)(lambda *arguments: ours(original, *arguments)))


def install() -> None:
    _wrap(GroupSpecificTerm, "set_type", _set_type)
    _wrap(bambi.transformations, "get_distance", _distances)
