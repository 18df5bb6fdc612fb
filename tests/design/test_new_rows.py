"""Terms and responses that look beyond their own row, and labels in new rows."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx.adapter import objects
from tests import helpers

ROWS = helpers.wide(150)
OUTSIDE = np.linspace(0, 1, len(ROWS))
NAMESPACE = {
    "demean": lambda x, g: x - x.groupby(g, observed=True).transform("mean"),
    "lag": lambda x: x.shift(fill_value=0.0),
    "winsorise": lambda x: x.clip(*x.quantile([0.1, 0.9])),
    "from_least": lambda x: x - x.min(),
    "stats": stats,
}


def fit(formula, rows=ROWS, **options):
    model = bmb.Model(formula, rows, extra_namespace=NAMESPACE, **{"family": "xbx"} | options)
    return model, xbx.fit_ml(model)


def answers(case):
    return [
        xbx.slopes(*case, "x", average_by=True)["estimate"][0],
        xbx.comparisons(*case, {"x": [2, 4]}, average_by=True)["estimate"][0],
        *xbx.predictions(*case, {"x": [2, 9]})["estimate"],
        xbx.predictive(*case, ROWS[:1]).mean().item(),
    ]


@pytest.mark.parametrize("family", ["xbx", "gaussian"])
@pytest.mark.parametrize(
    "term",
    ["I(x - np.mean(x))", "I(x / np.max(x))", "{(x - np.quantile(x, 0.2)) / np.std(np.log(z))}"],
)
def test_a_summary_keeps_its_fitted_value(term, family):
    assert_allclose(*(answers(fit(f"y ~ {t}", family=family)) for t in (term, "x")), rtol=1e-5)


def test_a_variable_keeps_the_value_that_it_was_fitted_with():
    shift = np.array(2.0)
    model = bmb.Model("y ~ I(x - shift)", ROWS, family="xbx")
    shift += 5
    assert_allclose(answers((model, xbx.fit_ml(model))), answers(fit("y ~ x")), rtol=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        "stats.zscore(x)",
        "stats.rankdata(x)",
        "np.cumsum(x)",
        "demean(x, g)",
        "lag(x)",
        "winsorise(x)",
        "from_least(x)",
        "I(x * OUTSIDE)",
    ],
)
def test_other_dependence_is_refused_for_new_rows_alone(term):
    case = fit(f"y ~ z + {term}")
    for ask in (
        lambda: xbx.slopes(*case, "x", average_by=True),
        lambda: xbx.predictive(*case, ROWS.nlargest(20, "x")),
    ):
        with pytest.raises(ValueError, match=r"column") as refusal:
            ask()
        assert term in str(refusal.value)
    column = objects.parameters(case[0])
    plain = fit("y ~ z + v", ROWS.assign(v=column["mu"].terms[term].data))
    assert_allclose(*(xbx.slopes(*c, "z", average_by=True)["estimate"] for c in (case, plain)))


def test_a_response_that_depends_on_other_rows():
    rows = ROWS.assign(score=40 * ROWS["y"])
    some = rows[rows["y"] < 0.5]
    scaled, plain = fit("I(score / np.max(score)) ~ x", rows), fit("y ~ x")
    assert_allclose(xbx.pit(*scaled, some), xbx.pit(*plain, some), atol=1e-7)
    squeezed = fit("xbx.squeeze(y) ~ x", family="beta")
    assert xbx.predictive(*squeezed, some).mean().size == len(some)
    with pytest.raises(ValueError, match=r"squeeze\(y\)' depends"):
        xbx.pit(*squeezed, some)


@pytest.fixture(scope="module")
def grouped():
    rows = ROWS.assign(town=ROWS["d"].map({"u": "Zürich", "v": "007"}))
    model = bmb.Model("y ~ x + I(c == 'p') + (z|h) + (1|town)", rows, family="xbx")
    return model, helpers.fit_of(helpers.graph_draws(model))


@pytest.mark.parametrize(
    ("name", "label", "shown"),
    [
        ("h", "8", "'8'.* 8 "),
        ("h", " 9.0", "' 9.0'.* 9 "),
        ("town", 7, " 7 .*'007'"),
        ("town", "zürich", "'zürich'.*'Zürich'"),
        ("town", "Zu\u0308rich", r"u0308.*'Zürich'"),
        ("town", "Zürich\xa0", r"xa0.*'Zürich'"),
        ("c", "P", "'P'.*'p'"),
    ],
)
def test_a_known_label_in_another_form_is_refused(grouped, name, label, shown):
    model, idata = grouped
    new = model.data[:2].assign(**{name: label})
    for ask in (
        lambda: xbx.predictive(model, idata, new),
        lambda: model.predict(idata, data=new, inplace=False, sample_new_groups=True),
        lambda: xbx.predictions(model, idata, {name: [label]}),
    ):
        with pytest.raises(ValueError, match=f"'{name}'.*{shown}"):
            ask()


def test_equal_numbers_are_one_group(grouped):
    new = grouped[0].data[:9]
    assert_allclose(
        *(xbx.predictive(*grouped, d).params["mu"] for d in (new, new.astype({"h": float})))
    )


def test_a_header_in_another_form_is_shown(grouped):
    with pytest.raises(ValueError, match=r"lack.*'x'.*'X '"):
        xbx.predictive(*grouped, grouped[0].data.rename(columns={"x": "X "}))


def test_without_group_effects_their_columns_are_not_needed(grouped):
    model, idata = grouped
    new, draws = pd.DataFrame({"x": [ROWS["x"].mean()], "c": ["q"]}), idata["posterior"]
    expected = special.expit(
        draws["Intercept_centered"] - draws["I(c == 'p')"] * np.mean(ROWS["c"] == "p")
    )
    off = {"data": new, "include_group_specific": False}
    assert_allclose(xbx.predictive(model, idata, **off).params["mu"][..., 0], expected)
    assert_allclose(model.predict(idata, inplace=False, **off)["posterior"]["mu"][..., 0], expected)
    mean = xbx.stats.XBX(expected, draws["phi"], draws["nu"]).mean().mean()
    assert xbx.predictions(model, idata, **off)["estimate"][0] == pytest.approx(mean)
    with pytest.raises(ValueError, match="True, False or"):
        xbx.predictive(model, idata, include_group_specific="no")


def test_a_new_level_of_a_gaussian_process_is_refused():
    model = bmb.Model("y ~ hsgp(x, m=3, c=2, by=h)", ROWS, family="xbx")
    drawn = helpers.graph_draws(model)
    assert len(xbx.predictions(model, drawn, "h")) == 4
    with pytest.raises(ValueError, match="'h' has no level 99"):
        xbx.predictive(model, drawn, ROWS.assign(h=99))
