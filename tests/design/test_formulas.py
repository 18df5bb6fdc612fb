"""The parameters that the package computes, against those of the PyMC graph."""

import inspect

import bambi as bmb
import numpy as np
import pymc as pm
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from pymc_xbx.adapter import objects
from pymc_xbx.adapter.reader import read
from tests import helpers

ROWS = helpers.wide()
# A formula takes at most one from each list, so that no term comes twice.
TERMS = [
    ["x", "scale(x)", "I(x / 10)", "I(x - np.mean(x))", "bs(x, df=4)", "poly(x, 2)"],
    ["np.log(z)", "center(z)", "I(z > np.median(z))", "b", "b:np.log(z)"],
    ["c", "c/z", "c*z", "c:z", "c*d", "c/d", "(c + d)*z", "(c + d + z)**2", "c:d", "S(c)"],
    ["e", "C(e)", "T(e, 'mid')", "C(h)", "binary(e)", "e:poly(o, 2)"],
    ["offset(o)", "offset(0.5)"],
    ["offset(np.log(z))"],
    [
        "hsgp(x, m=4, c=2)",
        "hsgp(x, m=3, c=1.5, by=d)",
        "hsgp(x, z, m=3, c=2)",
        "hsgp(x, m=3, L=9, by=h, share_cov=False, centered=True, scale=False)",
    ],
    ["(1|g)", "(x|g)", "(1|g/h)", "(0 + c|g)", "(x*z|g)", "(c/z|g)", "(poly(z, 1)|g)", "(b|g)"],
    ["(1|h)", "(c|h)", "(0 + bs(z, df=3)|h)", "(0 + I(z / 2)|C(h))", "(d|h:e)"],
]


@st.composite
def right_sides(draw):
    kinds = draw(st.lists(st.sampled_from(TERMS), max_size=5, unique_by=id))
    terms = [draw(st.sampled_from(kind)) for kind in kinds]
    return " + ".join([draw(st.sampled_from("10")) if terms else "1", *terms])


def make(formulas, family="xbx", aliased=False, **options):
    model = bmb.Model(bmb.Formula(*formulas), ROWS, family=family, **options)
    if aliased:
        aliases = {
            c.name: {name: f"{c.name}{k}" for k, name in enumerate([*c.terms, c.name])}
            for c in objects.formulas(model)
        }
        model.set_alias(aliases if len(aliases) > 1 else aliases["mu"])
    return model


def check(model, picked):
    drawn = helpers.graph_draws(model)
    labels = {c.name: objects.label(c) for c in objects.formulas(model)}
    idata = helpers.fit_of(drawn.drop_dims("__obs__"))
    for data, index in ((None, slice(None)), (ROWS.iloc[picked], picked)):
        ours = xbx.predictive(model, idata, data).params
        predicted = model.predict(idata, data=data, inplace=False)["posterior"]
        for name, label in labels.items():
            assert_allclose(ours[name], drawn[label][..., index], rtol=1e-8, atol=1e-14)
            assert_allclose(predicted[label], ours[name], rtol=1e-12)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["xbx", "xb", "tobit", "hurdle_beta", "ordered_beta"]),
    st.lists(st.none() | right_sides(), min_size=3, max_size=3),
    right_sides(),
    st.booleans(),
    st.booleans(),
    st.lists(st.integers(0, len(ROWS) - 1), min_size=1, max_size=12)
    | st.permutations(range(len(ROWS))),
)
def test_random_formulas(family, others, main, aliased, centred, picked):
    names = xbx.family(family).likelihood.params[1:]
    formulas = [f"{n} ~ {right}" for n, right in zip(names, others, strict=False) if right]
    model = make([f"y ~ {main}", *formulas], family, aliased, center_predictors=centred)
    assume(read(model).variables)  # or there is nothing to fit
    check(model, picked)


@pytest.mark.parametrize("term", [term for kind in TERMS for term in kind])
def test_each_term(term):
    check(make([f"y ~ {term}", f"phi ~ 0 + {term}"]), [7])


def test_terms_that_share_a_dimension_but_not_its_levels():
    check(make(["y ~ (0 + c|g) + (c|h)"]), [3, 1])


def test_one_function_of_a_call_and_of_a_column():
    check(make(["y ~ scale(np.log(z)) + scale(x) + offset(np.log(z)) + offset(o)"]), [3, 1])


def test_a_nested_term_is_its_written_out_form():
    short, long = (xbx.fit_ml(make([formula])) for formula in ("y ~ c/x", "y ~ c + c:x"))
    assert short.params.to_dict() == pytest.approx(long.params.to_dict())


def test_a_slash_has_a_word_in_the_fit_and_stays_in_the_estimates():
    model = make(["I(y / 1) ~ I(x / 10) + (0 + I(z / 2)|g)"])
    assert {"I(x over 10)", "I(z over 2)|g"} <= set(helpers.graph_draws(model))
    assert "I(y over 1)" in model.backend.model.named_vars
    tenth, plain = (xbx.fit_ml(make([f"y ~ {term}"])) for term in ("I(x / 10)", "x"))
    assert tenth.params["I(x / 10)"] == pytest.approx(10 * plain.params["x"])


def test_bambis_own_families_take_the_same_road():
    # Bambi's own hsgp() needs an argument that later versions of PyMC lack.
    has_smooths = "drop_first" in inspect.signature(pm.gp.HSGP).parameters
    curve = "hsgp(x, m=4, c=2)" if has_smooths else "bs(x, df=4)"
    model = make([f"y ~ offset(o) + {curve} + z + (c|g)", "sigma ~ 0 + offset(o)"], "gaussian")
    drawn = helpers.graph_draws(model)
    ours = xbx.predictive(model, drawn.drop_dims("__obs__"), ROWS[::-1]).params
    for name in ("mu", "sigma"):
        assert_allclose(ours[name], drawn[name][..., ::-1])


def test_a_group_slope_that_bambi_fits_wrongly_is_refused():
    model = make(["y ~ (0 + x:z|g)"], "gaussian")
    drawn = helpers.graph_draws(model)
    right = drawn["x:z|g"].sel(g__factor_dim=ROWS["g"].to_numpy()) * (ROWS["x"] * ROWS["z"]).values
    assert not np.allclose(drawn["mu"] - drawn["Intercept"], right)
    with pytest.raises(ValueError, match=r"'x:z\|g' wrongly"):
        xbx.predictive(model, drawn)
