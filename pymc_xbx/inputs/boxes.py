"""Keeping rows within the range of a spline, and the box of a Gaussian process."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_xbx import _compat
from pymc_xbx.design.model import Spec
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import Smooth
from pymc_xbx.formula import calls
from pymc_xbx.formula.expressions import Expression

_BEYOND = 0.05  # of a spline's range. New rows from the same population reach a little past it


def _smooths(spec: Spec) -> list[Smooth]:
    return [
        term
        for regression in spec.regressions
        for term in regression.smooths
        if isinstance(term, Smooth)
    ]


def _reaches(term: Smooth, rows: Rows) -> np.ndarray:
    """How far the rows are from the centre, by level and input, with the box's edge at 1."""
    (level, x), reaches = term.placed(rows), np.zeros(term.box.centre.shape)
    np.maximum.at(reaches, level, np.abs(x))
    return reaches


def _fitted_reaches(term: Smooth) -> np.ndarray:
    return term.box.reach / term.box.unit / term.box.half_width


def _widening(term: Smooth, fitted: np.ndarray, wanted: np.ndarray) -> str:
    """A box half again as wide as the rows need, with waves as short as before."""
    growth = 1.5 * wanted.max()
    c, m = growth / fitted[fitted > 0].min(initial=1e9), growth * term.waves.max()
    return f"Fit again with a wider box, such as c={math.ceil(10 * c) / 10:g} and m={math.ceil(m)}"


def check_fitted(spec: Spec) -> None:
    for term in _smooths(spec):
        if (fitted := _fitted_reaches(term)).max() > 1 + 1e-9:
            raise ValueError(
                f"Some rows lie outside the box of '{term.name}', where the curve is a mirror "
                f"image of that inside. {_widening(term, fitted, fitted)}."
            )


def warn_beyond_knots(frame: pd.DataFrame, expressions: Iterable[Expression]) -> None:
    """Beyond its last knots a spline goes on as a cubic, which no row has checked."""
    for expression in (e for e in expressions if e.tree is not None):
        for node in calls.walk(expression.tree):  # type: ignore[arg-type]
            if not (isinstance(node, calls.Call) and node.function == "xbx.spline_basis"):
                continue
            x, knots = (
                np.asarray(calls.evaluate(part, frame, expression.functions), dtype=float)
                for part in (node.arguments[0], node.keywords["knots"])
            )
            slack = _BEYOND * np.ptp(knots)
            if count := np.sum((x < knots[0] - slack) | (x > knots[-1] + slack)):
                _compat.warn(
                    f"{count} of these rows lie beyond the range of '{expression.name}', "
                    f"{knots[0]:g} to {knots[-1]:g}, where its curve can swing far from the truth. "
                    "Ask within that range, or fit a term that goes on as you expect."
                )


def check(spec: Spec, settings: list[Rows]) -> None:
    """Refuse new rows beyond a box, and warn of those near its edge."""
    for term in _smooths(spec):
        fitted = _fitted_reaches(term)
        wanted = np.max([_reaches(term, rows) for rows in settings], axis=0)
        is_beyond_data = wanted > fitted + 0.01
        if (is_beyond_data & (wanted > 1)).any():
            raise ValueError(
                f"Some of these rows lie outside the box of '{term.name}', where it would give a "
                f"mirror image of the curve. {_widening(term, fitted, wanted)}, or ask nearer to "
                "the data. For a contrast, name the two values."
            )
        if (is_beyond_data & (wanted > (1 + fitted) / 2)).any():
            _compat.warn(
                f"Some of these rows lie near the edge of the box of '{term.name}', which pulls "
                f"the curve and its uncertainty to zero. {_widening(term, fitted, wanted)}."
            )
