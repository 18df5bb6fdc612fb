"""Columns and headers that are not what they look like."""

import io
import re

import bambi as bmb
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from tests import helpers

ROWS = helpers.wide()
DAYS = pd.Series(pd.date_range("2021-11-25", periods=15, freq="5D").repeat(6))
FORMATS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%b %d, %Y", "%d %B %Y", "%d-%b-%y"]
FORMATS += ["%Y-%m-%dT%H:%M:%SZ", "%Y-%m", "%b %Y", "%Y%m%d", "%A, %d %B %Y", "%d%b%Y"]
DATES = [
    DAYS.dt.tz_localize("UTC"),
    DAYS.dt.date,
    DAYS.dt.to_period("M"),
    DAYS.astype(object),
    DAYS.dt.date.astype(pd.ArrowDtype(pa.date32())),
    DAYS.astype(pd.ArrowDtype(pa.timestamp("s"))),
    *(DAYS.dt.strftime(form) for form in FORMATS),
]


def make(formula, rows, **options):
    return bmb.Model(formula, rows, family="xbx", **options)


@pytest.mark.parametrize("day", DATES, ids=lambda day: f"{day.dtype} {day[0]}")
def test_dates_that_would_become_levels_are_refused(day):
    rows = ROWS.assign(day=day)
    with pytest.raises(ValueError, match=r"'day' holds dates.*21.*C\(day\)"):
        make(bmb.Formula("y ~ x", "phi ~ x:day"), rows)
    make("y ~ day", rows, categorical=["day"])
    for formula in ("y ~ C(day)", "y ~ (1|day)"):
        model = make(formula, rows)
        drawn = helpers.graph_draws(model)
        got = xbx.predictive(model, drawn, rows[::-7]).params["mu"]
        assert_allclose(got, drawn["mu"][..., ::-7])


@pytest.mark.parametrize("day", [DAYS, DAYS - DAYS[0]])
def test_dates_that_are_neither_numbers_nor_levels_are_refused(day):
    with pytest.raises(TypeError, match=r"'day' holds dates.*dt\.days"):
        make("y ~ day", ROWS.assign(day=day))


def test_dates_written_as_numbers_get_a_warning():
    with pytest.warns(UserWarning, match="'day' looks like dates.*20211125"):
        make("y ~ day", ROWS.assign(day=DAYS.dt.strftime("%Y%m%d").astype(int)))
    make("y ~ income", ROWS.assign(income=(2e7 + 1e5 * ROWS["z"]).round()))


def test_dates_may_go_into_a_call():
    def elapsed(day):
        return (day - pd.Timestamp("2021-01-01", tz="UTC")).dt.days

    rows = ROWS.assign(day=DATES[0], days=elapsed(DATES[0]))
    models = bmb.Model("y ~ elapsed(day)", rows, family="xbx"), make("y ~ days", rows)
    assert_allclose(*(xbx.predictive(m, xbx.fit_ml(m), rows[:7]).mean() for m in models))


@pytest.mark.parametrize("formula", ["y ~ c", "y ~ C(c)", "y ~ (1|c)", "y ~ I(c == 'é')"])
@pytest.mark.parametrize("stray", ["É", "é.", " é", "é\xa0", "e\u0301", "\u200bé"])
def test_a_label_typed_two_ways_is_refused_if_the_difference_does_not_show(formula, stray):
    rows = ROWS.assign(c=ROWS["c"].replace("p", "é").mask(ROWS.index == 3, stray))
    shown = "|".join(re.escape(show(stray)) for show in (repr, ascii))
    outcome, kind = (pytest.warns, UserWarning) if stray in "Éé." else (pytest.raises, ValueError)
    with outcome(kind, match=f"'c' has labels that differ.*({shown})"):
        make(formula, rows)


@pytest.mark.parametrize(("stray", "shown"), [("8", "8 and '8'|'8' and 8"), ("n/a", "'n/a'")])
def test_labels_of_mixed_types_are_refused(stray, shown):
    with pytest.raises(TypeError, match=f"'h'.*({shown})"):
        make("y ~ (1|h)", ROWS.assign(h=ROWS["h"].astype(object).mask(ROWS.index == 3, stray)))


@pytest.mark.parametrize("formula", ["y ~ z", "y ~ log(z)", "z ~ x", "y ~ (1|z)", "y ~ x:z"])
@pytest.mark.parametrize("header", ["Z", " z", "\ufeffz", "ï»¿z", "\uff5a"])
def test_a_header_in_another_form_is_shown(formula, header):
    with pytest.raises(ValueError, match="no column 'z'") as refusal:
        make(formula, ROWS.rename(columns={"z": header}))
    assert any(show(header) in str(refusal.value) for show in (repr, ascii))


def test_headers_that_are_in_doubt_get_a_warning():
    with pytest.warns(UserWarning, match="'x' and 'x '"):
        make("y ~ x", ROWS.assign(**{"x ": 1}))
    with pytest.warns(UserWarning, match="'Z' is not a column.*'z'"):
        make("y ~ I(x - Z)", ROWS, extra_namespace={"Z": 2})


@pytest.mark.parametrize("mark", [";", "\t", "|", " "])
def test_a_frame_read_with_the_wrong_separator(mark):
    misread = pd.read_csv(io.StringIO(ROWS.to_csv(sep=mark, index=False)))
    model = make("y ~ x", ROWS)
    for ask in (
        lambda: make("y ~ x", misread),
        lambda: xbx.predictive(model, xbx.fit_ml(model), misread),
    ):
        with pytest.raises(ValueError, match="wrong separator") as refusal:
            ask()
        assert f"sep={mark!r}" in str(refusal.value)


@pytest.mark.parametrize("level", ["lo", "hi"])
def test_an_ordered_level_with_no_rows(level):
    rows = ROWS[ROWS["e"] != level]
    text = xbx.fit_ml(make("y ~ e", rows.astype({"e": str})))
    for formula in ("y ~ e", "y ~ C(e)"):
        fit = xbx.fit_ml(make(formula, rows))
        assert fit.llf == pytest.approx(text.llf) and len(fit.params) == len(text.params)


def test_a_later_change_to_the_users_frame_does_not_reach_the_model():
    rows = ROWS.copy()
    model = make("y ~ x", rows)
    before = xbx.fit_ml(model).llf
    rows.loc[:9, "x"] = 0.0
    assert xbx.fit_ml(model).llf == before
