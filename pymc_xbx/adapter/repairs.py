"""Mending the terms that formulae and Bambi make wrongly, or cannot put into a fit."""

import copy
import functools
import itertools
from collections.abc import Sequence

import numpy as np
from formulae.terms import Call, Intercept, Term, Variable
from formulae.terms.call_resolver import LazyCall
from formulae.utils import get_interaction_matrix

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.objects import Model


def mend_parser() -> None:
    """``scale(log(z)) + scale(x)`` crashes formulae, which compares a call with a column."""
    compare = LazyCall.__eq__
    LazyCall.__eq__ = lambda call, other: isinstance(other, LazyCall) and compare(call, other)


def unshared(term: Term | Intercept) -> Term | Intercept:
    """A term of formulae's whose factors are coded as they are in its own columns.

    In ``c/x`` or ``(c + d)*x`` several terms share one object for ``c``, which is left with the
    coding of the last. Their columns are right, but their labels and new rows would not be.
    """
    parts = getattr(term, "components", [])

    def fits(coded: Sequence[Variable | Call]) -> bool:
        product = functools.reduce(get_interaction_matrix, [part.value for part in coded])
        return np.array_equal(product, term.data, equal_nan=True)

    def codings(part: Variable | Call) -> list[Variable | Call]:
        if part.kind != "categoric":
            return [part]
        other = copy.copy(part)
        other.set_data(not part.spans_intercept)
        return [part, other]

    with np.errstate(all="ignore"):
        if not any(part.kind == "categoric" for part in parts) or fits(parts):
            return term
        mended = copy.copy(term)
        mended.components = next(
            list(x) for x in itertools.product(*map(codings, parts)) if fits(x)
        )
    return mended


def mixes_slopes(term: objects.Term) -> bool:
    """Whether Bambi's graph would give each row the sum of the slopes of all rows' groups.

    It does so for a single numeric column that is held as a matrix, as that of ``(x:z|g)`` is.
    """
    return not term.categorical and term.predictor.shape[1:] == (1,)


def without_slash(name: str) -> str:
    """No variable of PyMC's or of a saved fit may have a slash in its name."""
    return " over ".join(piece.strip() for piece in name.split("/"))


def repair(model: Model) -> None:
    dimensions: dict[str, list] = {}
    for formula in objects.formulas(model):
        for term in formula.common_terms.values():
            term.term = unshared(term.term)
        for term in formula.group_specific_terms.values():
            term.term.expr = unshared(term.term.expr)
            # Terms share a dimension by its name, but (c|g) and (0 + c|h) differ in its levels.
            for name, levels in term.coords.items():
                if dimensions.setdefault(name, list(levels)) != list(levels):
                    term.alias = term.name
    terms = [term for c in objects.formulas(model) for term in objects.estimated_terms(c)]
    for term in (objects.response_term(model), *terms):
        if "/" in term.name:
            term.alias = without_slash(term.name)
