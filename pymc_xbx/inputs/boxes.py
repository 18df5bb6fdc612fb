"""Keeping rows within the box in which a Gaussian process is approximated."""

import math
from collections.abc import Iterator

import numpy as np

from pymc_xbx import _compat
from pymc_xbx.design.model import Spec
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import Smooth


def _smooths(spec: Spec) -> list[Smooth]:
    return [term for regression in spec.regressions for term in regression.smooths]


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


def notices(spec: Spec) -> Iterator[str]:
    for term in _smooths(spec):
        if (fitted := _fitted_reaches(term)).max() > 1 + 1e-9:
            yield (
                f"Some rows lie outside the box of '{term.name}', where the curve is a mirror "
                f"image of that inside. {_widening(term, fitted, fitted)}."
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
