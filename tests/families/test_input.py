import warnings
from decimal import Decimal

import bambi as bmb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_xbx as xbx
from pymc_xbx.adapter import objects
from tests import helpers

FAMILIES = ["xbx", "xb", "tobit", "hurdle_beta"]


def response(model):
    return objects.response_term(model).data


def first(value):
    return lambda y: y.astype(object if isinstance(value, str) else float).mask(y.index == 0, value)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda y: (100 * y).round(), ["bounds=(0, 100)", "from 0 to 100"]),
        (lambda y: (1 + 6 * y).round().astype(int), ["bounds=(1, 7)", "from 1 to 7"]),
        (first(-99), ["-99", "missing"]),
        (first(1 + 1e-9), ["1.000000001"]),
        (first(np.inf), ["inf"]),
        (first(np.nan), ["dropna"]),
        (first("35%"), ["numeric", "35%", "read_csv"]),
        (
            lambda y: pd.Series(["0,35", "0,5"] * 100, dtype="string"),
            ["numeric", "0,35", "read_csv"],
        ),
        (lambda y: y.round(), ["bernoulli"]),
        (lambda y: y > 0.5, ["bernoulli"]),
        (lambda y: 0 * y + 0.4, ["constant"]),
        (lambda y: 0 * y, ["constant"]),
    ],
)
def test_bad_responses(rows, family, change, words):
    with pytest.raises((ValueError, TypeError)) as refusal:
        bmb.Model("score ~ x", rows.assign(score=change(rows["y"])), family=family)
    for word in ["'score'", *words]:
        assert word in str(refusal.value)


def test_the_message_for_percentages():
    rows = pd.DataFrame({"score": [0.5] * 28 + [2, 100] + [40.5] * 210})
    with pytest.raises(ValueError) as refusal:
        bmb.Model("score ~ 1", rows, family="xbx")
    assert str(refusal.value).startswith(
        "'score' must lie in [0, 1], but 212 of 240 values do not (they range from 2 to 100).\n"
        "If the scale runs from 0 to 100, pass family=pymc_xbx.family(bounds=(0, 100))."
    )


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ x", lambda d: d.head(0), {}, "no rows"),
        ("y ~ x", lambda d: d.assign(y=np.nan), {"dropna": True}, "no rows"),
        ("y ~ x", lambda d: d.assign(x=d["x"].mask(d.index == 3, -np.inf)), {}, "'x'.*inf"),
        ("y ~ log(v)", lambda d: d.assign(v=d["w"] - 1), {}, r"'log\(v\)'.*inf"),
        ("y ~ (0 + log(v)|g)", lambda d: d.assign(v=d["w"] - 1), {}, r"'log\(v\)'.*inf"),
        ("y ~ x:z", lambda d: d.assign(x=1e200 * d["x"], z=1e200 * d["z"]), {}, "'x:z'.*inf"),
        ("weighted(y, w) ~ x", lambda d: d.assign(w=0), {}, "weights"),
        ("y ~ x", None, {"priors": {"nu": 0}}, "'nu' is fixed at 0"),
        ("y ~ x", None, {"priors": {"u": 0.0}, "family": "xb"}, "'u' is fixed at 0"),
        ("y ~ x", None, {"priors": {"phi": -1}}, "'phi' must be positive"),
        ("y ~ x", None, {"link": "identity"}, "logit.*probit.*cloglog"),
        ("truncated(y, 0, 1) ~ x", None, {}, "truncated"),
        ("y ~ nu", lambda d: d.assign(nu=d["x"]), {}, "column 'nu'.*Rename"),
        ("mu ~ x", lambda d: d.assign(mu=d["y"]), {}, "column 'mu'.*Rename"),
        ("y ~ u", lambda d: d.assign(u=d["x"]), {"family": "xb"}, "column 'u'.*Rename"),
        ("y ~ u", lambda d: d.assign(u=d["x"]), {"family": xbx.family(exceedance="latent")}, "'u'"),
        ("weighted(y, w) ~ x", None, {"family": xbx.family(exceedance="latent")}, "marginal"),
    ],
)
@pytest.mark.filterwarnings("ignore:divide by zero", "ignore:overflow encountered in multiply")
def test_bad_models(rows, formula, change, options, message):
    with pytest.raises(ValueError, match=message):
        bmb.Model(formula, change(rows) if change else rows, **{"family": "xbx"} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "lower < upper"),
        ({"bounds": (1, 1)}, "lower < upper"),
        ({"bounds": (0, np.inf)}, "finite"),
        ({"bounds": (0, np.nan)}, "finite"),
        ({"bounds": 100}, "two finite numbers"),
        ({"exceedance": "sampled"}, "marginal.*latent"),
        ({"quadrature": 2.5}, "positive integer"),
        ({"quadrature": 20, "exceedance": "latent"}, "only one"),
        ({"nodes": 20}, "bounds.*exceedance.*quadrature"),
        ({"name": "xbeta"}, "xbx.*tobit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xbx.family(**options)


@pytest.mark.parametrize(
    "dtype",
    [
        "int64",
        "uint8",
        "float32",
        "Int64",
        "Float64",
        "Float32",
        "int64[pyarrow]",
        "double[pyarrow]",
        "object",
    ],
)
def test_column_types_and_any_index(rows, dtype):
    plain = rows.assign(
        y=(100 * rows["y"]).round(), x=(20 * rows["x"] + 100).round(), b=rows["z"] > 0
    )
    typed = plain.astype(
        {"y": dtype, "x": "float64" if dtype == "object" else dtype, "b": "boolean"}
    )
    typed["g"] = typed["g"].astype("string[pyarrow]")
    typed.index = pd.MultiIndex.from_arrays([rows["g"].to_numpy(), np.zeros(len(rows))])
    before, family = typed.copy(deep=True), xbx.family(bounds=(0, 100))
    model, expected = (
        bmb.Model("y ~ x + I(x * x) + g + b", d, family=family) for d in (typed, plain)
    )
    assert_allclose(xbx.fit_ml(model).params, xbx.fit_ml(expected).params)
    idata = helpers.approximate(model)
    logliks = [
        model.compute_log_likelihood(idata, d, inplace=False)["log_likelihood"]["y"]
        for d in (typed, None)
    ]
    assert_allclose(*logliks)
    pd.testing.assert_frame_equal(typed, before)


@pytest.mark.parametrize("dtype", ["float64", "Float64", "double[pyarrow]"])
def test_dropna_keeps_the_formulas_aligned(rows, dtype):
    gappy = rows.astype(dict.fromkeys("yxz", dtype))
    gappy.loc[0, "y"] = gappy.loc[[50, 51], "z"] = gappy.loc[100, "x"] = None
    formula = bmb.Formula("y ~ x", "phi ~ z")
    got = xbx.fit_ml(bmb.Model(formula, gappy, family="xbx", dropna=True))
    expected = xbx.fit_ml(bmb.Model(formula, rows.drop([0, 50, 51, 100]), family="xbx"))
    assert_allclose(got.params, expected.params)
    assert len(gappy) == len(rows)


@pytest.mark.parametrize("family", FAMILIES)
def test_decimal_columns_are_numbers(rows, family):
    plain = rows.round(3)
    exact = {name: plain[name].map(lambda x: Decimal(f"{x:.3f}")) for name in ("x", "y")}
    arrow = {name: x.astype(pd.ArrowDtype(pa.decimal128(6, 3))) for name, x in exact.items()}
    expected = xbx.fit_ml(bmb.Model("y ~ x", plain, family=family)).params
    for columns in (arrow, {"y": exact["y"]}):
        model = bmb.Model("y ~ x", plain.assign(**columns), family=family)
        assert_allclose(xbx.fit_ml(model).params, expected, rtol=1e-6)
    codes = rows["w"].map(Decimal).astype(pd.ArrowDtype(pa.decimal128(6, 0)))
    declared = bmb.Model("y ~ w", rows.assign(w=codes), family=family, categorical="w")
    assert isinstance(declared.data["w"].dtype, pd.CategoricalDtype)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x.astype(object),
        lambda x: x.astype(str).mask(x.index == 5, "n/a"),
        lambda x: x.astype("string").str.replace(".", ","),
    ],
)
def test_a_predictor_of_numbers_as_text_is_refused(rows, spoil):
    rows["x"] = spoil(rows["x"].round(1))
    with pytest.raises(ValueError, match=r"'x' looks like numbers.*factor"):
        bmb.Model(bmb.Formula("y ~ x", "phi ~ x:z"), rows, family="xbx")
    bmb.Model("y ~ (1|x)", rows.astype({"x": str}), family="xbx")
    bmb.Model("y ~ C(x)", rows.astype({"x": str}), family="xbx")
    bmb.Model("y ~ x", rows.astype({"x": str}), family="xbx", categorical="x")
    bmb.Model("y ~ x", rows.astype({"x": str}).astype({"x": "category"}), family="xbx")


@pytest.mark.parametrize("fit", [xbx.fit_ml, helpers.sample])
@pytest.mark.parametrize("name", ["chain", "draw"])
def test_a_term_named_like_a_dimension_is_refused(rows, fit, name):
    model = bmb.Model(f"y ~ {name}", rows.rename(columns={"x": name}), family="xbx")
    with pytest.raises(ValueError, match=f"'{name}'.*Rename"):
        fit(model)
    model.set_alias({name: "slope"})
    assert "slope" in xbx.fit_ml(model).params


def test_a_column_named_u_is_fine_for_xbx(rows):
    fit = xbx.fit_ml(bmb.Model("y ~ u", rows.rename(columns={"x": "u"}), family="xbx"))
    assert fit.params["u"] == pytest.approx(0.7, abs=0.2)


@pytest.mark.parametrize(
    ("values", "bounds", "expected"),
    [
        ([0.1 + 0.2, 0.3 - 0.1 - 0.2, 0.1], (0, 0.3), [0.3, 0, 0.1]),
        ([sum([0.1] * 10, 0.0), 1 - 1e-12, 1e-12], (0, 1), [1, 1 - 1e-12, 1e-12]),
        (np.float32([0.7, 0.1, 0.25]), (0.1, 0.7), [0.7, 0.1, 0.25]),
        (np.float32([1.0000001, 2.0**-30, 0.5]), (0, 1), [1, 2.0**-30, 0.5]),
        ([9_999_999, 1, 0], (0, 1e7), [9_999_999, 1, 0]),
    ],
)
def test_rounding_alone_counts_as_on_the_bound(values, bounds, expected):
    model = bmb.Model("y ~ 1", pd.DataFrame({"y": values}), family=xbx.family(bounds=bounds))
    assert_array_equal(response(model), expected)


@pytest.mark.parametrize("squeeze", [lambda y: y.clip(0.001, 0.999), xbx.squeeze])
def test_squeezed_data_get_one_warning(rows, squeeze):
    with pytest.warns(UserWarning, match="squeezed.*raw values") as caught:
        model = bmb.Model("y ~ x", rows.assign(y=squeeze(rows["y"])), family="xbx")
        model.set_priors({"nu": bmb.Prior("HalfNormal", sigma=1)})
        model.build()
    ours = [w for w in caught if "squeezed" in str(w.message)]
    assert [w.filename for w in ours] == [__file__]


def test_rounded_data_get_no_warning():
    y = np.random.default_rng(1).beta(2, 40, 2000).round(3)
    with warnings.catch_warnings(action="error", category=UserWarning):
        bmb.Model("y ~ 1", pd.DataFrame({"y": y[y > 0]}), family="xbx")


CALLS = [
    lambda model, idata, data: model.predict(idata, data=data, inplace=False),
    lambda model, idata, data: model.compute_log_likelihood(idata, data=data, inplace=False),
    lambda model, idata, data: xbx.predictive(model, idata, data),
]


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(y=100 * d["y"]), "'y' must lie in"),
        (lambda d: d.assign(y="35%"), "'y' must be numeric"),
        (lambda d: d.assign(x="1,5"), "'x' must be numeric"),
        (lambda d: d.assign(x=np.inf), "'x'.*inf"),
        (lambda d: d.assign(z=np.nan), "'z' is missing"),
        (lambda d: d.drop(columns="z"), "lack.*'z'"),
        (lambda d: d.assign(g="unseen"), "unseen"),
        (lambda d: d.head(0), "no rows"),
    ],
)
def test_new_data_get_the_same_checks(fitted, rows, call, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*fitted, change(rows))


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("value", "message"), [(0, r"'log\(w\)'.*inf"), (-1, r"'log\(w\)'.*NaN"), ("2", "numeric")]
)
def test_a_transformation_that_fails_on_new_data(rows, call, value, message):
    model = bmb.Model("y ~ log(w)", rows, family="xbx")
    model.build()
    with pytest.raises((ValueError, TypeError), match=message):
        call(model, helpers.approximate(model), rows.assign(w=value))


def test_a_prediction_needs_no_response(fitted, rows):
    model, idata = fitted
    for data in (rows.drop(columns="y"), rows.assign(y=np.nan)):
        assert xbx.predictive(model, idata, data).mass_lower().shape == (2, 500, 200)
        with pytest.raises(ValueError, match="'y'"):
            model.compute_log_likelihood(idata, data, inplace=False)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("formula", "change", "options"),
    [
        ("y ~ x", None, {}),
        ("y ~ x + g + w", None, {}),
        ("y ~ x + g", lambda d: d.assign(x=2 * d["x"]), {}),
        ("y ~ x + g", lambda d: d.assign(y=1 - d["y"]), {}),
        ("y ~ x + g", lambda d: d.iloc[::-1], {}),
        ("y ~ x + g", None, {"link": "probit"}),
        ("y ~ x + g", None, {"priors": {"nu": 0.1}}),
        ("y ~ x + g", None, {"family": "xb"}),
        ("y ~ x + g", None, {"family": xbx.family(bounds=(0, 2))}),
    ],
)
def test_a_fit_of_another_model_is_refused(fitted, call, formula, change, options):
    model, idata = fitted
    data = change(model.data) if change else model.data
    other = bmb.Model(bmb.Formula(formula, "phi ~ z"), data, **{"family": "xbx"} | options)
    with pytest.raises(ValueError, match="does not belong"):
        call(other, idata, None)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x + z"])
def test_a_fit_with_no_record_is_judged_by_its_variables(rows, formula):
    idata = helpers.point(Intercept=0.0, x=1.0, phi=3.0, nu=0.1)
    with pytest.raises(ValueError, match="does not belong"):
        xbx.predictive(bmb.Model(formula, rows, family="xbx"), idata)
