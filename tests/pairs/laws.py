"""Holding every view of a case to the same answer."""

import copy
import re
import warnings

import numpy as np
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from tests.pairs.questions import QUESTIONS
from tests.pairs.views import View, other_views

# True of made-up draws, of small data or of a misspecified family, and so no fault.
EXPECTED = "Estimated shape|.*(Pareto k|are valid|too narrow|too wide|few clusters|passed over)"
EXPECTED += "|.*The data hardly tell the two causes"


def _agree(case, plain, other, kind):
    other = other[~other.index.duplicated()]
    assert set(other.index) <= set(plain.index) and len(other) > len(plain) / 3, kind
    assert kind == "is_repeated" or len(other) == len(plain), kind
    plain = plain.loc[other.index]
    # Integrals over groups are good to 1e-4, and a search ends within a sliver of a standard error.
    tolerance = 1e-6 if case.fit == "draws" and not case.groups else 2e-4
    if case.fit != "draws" and (case.groups or case.term):
        tolerance = 5e-3  # for a rule good to 0.01, and curvatures by differences
    for name in plain:
        if name in ("lower", "upper") and case.fit != "draws":  # their normal draws differ
            gaps = np.abs(other[name] - plain[name])
            assert np.all(gaps < 0.3 * (plain["upper"] - plain["lower"]) + 1e-6), (
                kind,
                other,
                plain,
            )
        else:
            assert_allclose(
                other[name], plain[name], tolerance, tolerance, err_msg=f"{kind} {name}"
            )


def _check(case):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", EXPECTED)
        ask = QUESTIONS[case.question]
        plain = ask(View(case))
        assert plain is None or np.isfinite(plain).all(axis=None)
        for kind, view in other_views(case).items():
            if (other := ask(view)) is not None:
                _agree(case, plain, other, kind)


def check(case, attempts=4):
    """Small data can truly take XB to the tobit, or give a group's effects two modes. The fit then
    says so, and there is nothing to compare. So other data are tried."""
    try:
        _check(case)
    except xbx.ConvergenceWarning as warning:
        if not re.search("u runs to infinity|did not settle", str(warning)) or attempts == 1:
            raise
        other = copy.copy(case)
        other.seed += 100_000
        check(other, attempts - 1)
