"""Calls, names and levels, and what cannot be read."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from pymc_xbx.adapter.reader import read
from tests.formula.cases import ROWS, model_of
from tests.groups.panels import by_hand

X, Z, K = (ROWS[name].to_numpy(float) for name in "xzk")


def columns(term, rows=ROWS):
    design = read(model_of(f"y ~ {term}", rows))
    return np.hstack([x.matrix(design.rows) for x in design.regressions[0].slopes])


def labels(formula, rows=ROWS):
    variables = read(model_of(formula, rows)).variables
    return {
        name: list(axes[0].labels) if axes[0].name else None for name, axes in variables.items()
    }


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(-x**2)", -(X**2)),
        ("I(2**-x**2)", 2 ** -(X**2)),
        ("{x - (z - 1)}", X - Z + 1),
        ("I(k**60)", K**60),
        ("I(k**-1)", 1 / K),
        ("I(k * 2**62 * 4)", K * 2.0**64),
        ("I((x > 0) + (z > 0))", 1.0 * (X > 0) + (Z > 0)),
        ("I((x > 0) & ~(z > 0))", (X > 0) & (Z <= 0)),
        ("np.isin(a, ['p'])", ROWS["a"] == "p"),
        ("np.where(b == 'r', x, 1e-1)", np.where(ROWS["b"] == "r", X, 0.1)),
        ("I(k % 2)", K % 2),
    ],
)
def test_a_call_is_read_as_python_reads_it(term, expected):
    assert_allclose(columns(term).ravel(), np.asarray(expected, float))


def test_small_whole_numbers_do_not_wrap_around():
    rows = ROWS.assign(age=(40 * K).astype("int8"))
    assert_allclose(columns("I(age**2) + age:k", rows), np.c_[1600 * K**2, 40 * K**2])


@pytest.mark.parametrize("name", ["आयु", "อายุ", "年齢", "größe", "ﬁt", "a.b", "lambda", "µ"])
def test_a_name_in_any_script(name):
    found = columns(f"{name} + I({name}**2)", ROWS.rename(columns={"x": name}))
    assert_allclose(found, np.c_[X, X**2])


def test_the_names_of_coefficients():
    assert labels("y ~ a*x + C(k) + (b + z)**2 + poly(w,2) + I((x+z)/2) + e") == {
        "Intercept": None,
        "a": ["q"],
        "x": None,
        "a:x": ["q"],
        "C(k)": ["2", "3"],
        "b": ["s", "t"],
        "z": None,
        "b:z": ["s", "t"],
        "poly(w, 2)": [0, 1],
        "I(x + z over 2)": None,
        "e": ["l", "h"],
        "sigma": None,
    }


def test_calls_that_differ_by_their_parentheses_alone():
    assert {"I((x + z) * w)", "I(x + z * w)"} < set(labels("y ~ I((x + z) * w) + I(x + z * w)"))


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_dates_name_groups(unit):
    days = pd.Timestamp("2021-11-25") + pd.to_timedelta(K, "D")
    model = model_of("y ~ (1|day)", ROWS.assign(day=days.as_unit(unit)))
    fit = by_hand(model, {"1|day": [1, 2, 3], "1|day_sigma": 1, "sigma": 1})
    new = pd.DataFrame({"day": days[:9].as_unit("ms")})
    assert_allclose(xbx.predictive(model, fit, new).params["mu"][0, 0], K[:9])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + 1|g", "parentheses of its own"),
        ("y ~ x**2", r"write I\(x\*\*2\)"),
        ("y ~ I(x^2)", r"with \*\*"),
        ("y ~ x + 2", "number 2 is no term"),
        ("y ~ x*1", "a term on each side"),
        ("y ~ .", "Name each"),
        ("y ~ x z", "'z' has no meaning after 'x'"),
        ("y ~ (x + z", "ends too early"),
        ("y ~ x:(1|g)", "group term cannot go with"),
        ("y ~ x - (1|g)", "cannot be taken away"),
        ("y ~ (0|g)", "nothing varies"),
        ("y ~ (1|g) + (a|g) + (0 + a|g)", "twice"),
        ("y ~ x:offset(z)", "term by itself"),
        ("y ~ sqrt(x**2)", r"Write np\.sqrt"),
        ("y ~ I(x + nowhere)", "nowhere"),
        ("y ~ " + "(" * 2000 + "x" + ")" * 2000, "limit"),
        ("y ~ C(x):g:h", r"columns.*\(1\|C\(x\)\)"),
        ("y + z ~ x", "one column or one call"),
    ],
    ids=lambda text: text[:30],
)
def test_what_cannot_be_read_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        model_of(formula)


def test_a_formula_that_bambis_own_family_misreads_is_not_fitted():
    with pytest.raises(ValueError, match="Bambi"):
        xbx.fit_ml(bmb.Model("y ~ I(-x**2)", ROWS))
