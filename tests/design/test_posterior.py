"""Draws from elsewhere, rearranged draws, and the fits of other models."""

import json
import pickle

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from pymc_xbx import _compat
from pymc_xbx.adapter.reader import read
from pymc_xbx.fitted import record
from tests import helpers

ROWS = helpers.wide()
# Three groups by three levels, so that a transposed variable has the right shape.
FORMULA = bmb.Formula("y ~ x + g + bs(z, df=3) + (0 + e|c)", "phi ~ x")


@pytest.fixture(scope="module")
def drawn():
    model = bmb.Model(FORMULA, ROWS, family="xbx")
    return model, helpers.graph_draws(model, 6)


def mu(model, fit, **options):
    return xbx.predictive(model, fit, **options).params["mu"]


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.transpose(*reversed(list(d.dims))),
        lambda d: d.isel(draw=slice(1, None, 2), chain=[1]),
        lambda d: d.isel(draw=[4, 0, 2]),
        lambda d: d.sel(chain=1),
        lambda d: d.isel(chain=0, draw=3),
        lambda d: d.stack(sample=["chain", "draw"]).isel(sample=[7, 2, 3]),
        lambda d: d.isel({dim: slice(None, None, -1) for dim in d.dims if dim.endswith("_dim")}),
        lambda d: d.drop_vars([dim for dim in d.dims if dim.endswith("_dim")]),
        lambda d: d.assign_coords(g_dim=["B", "C", "D", "E"]),
        lambda d: d[sorted(d.data_vars)],
    ],
)
def test_rearranged_draws(drawn, change):
    model, posterior = drawn[0], change(drawn[1])
    expected = posterior["mu"].transpose("chain", "draw", ..., "__obs__", missing_dims="ignore")
    got = mu(model, posterior.drop_dims("__obs__"))
    assert_allclose(got.values.ravel(), expected.values.ravel())


def test_predict_keeps_the_labels_of_a_rearranged_fit(drawn):
    model, posterior = drawn
    some = posterior.isel(chain=[1], draw=[4, 2]).transpose("draw", ...)
    idata = model.predict(helpers.fit_of(some), "response", inplace=False)
    xr.testing.assert_allclose(idata["posterior"]["mu"], some["mu"].transpose("chain", ...))
    assert list(idata["posterior_predictive"]["draw"]) == [4, 2]


@pytest.mark.parametrize(
    "change", [lambda d: d.isel(g_dim=[0, 1]), lambda d: d.isel(g_dim=[1] * 4)]
)
def test_a_fit_that_has_lost_levels_is_refused(drawn, change):
    with pytest.raises(ValueError, match=r"does not belong.*'g'"):
        mu(drawn[0], change(drawn[1]))


def as_bambis(posterior):
    """In Bambi's graphs, as up to format 3, the intercept is the centred one."""
    names = {f"{name}_centered": name for name in ("Intercept", "phi_Intercept")}
    return posterior.drop_vars(names.values()).rename(names)


@pytest.mark.parametrize("attrs", [{}, {"modeling_interface": "bambi"}])
def test_stored_parameters_show_a_centred_intercept(drawn, attrs):
    """As in nutpie's own draws, and in those of ``prior_predictive``."""
    model, posterior = drawn[0], as_bambis(drawn[1])
    idata = helpers.fit_of(posterior.drop_attrs().assign_attrs(attrs))
    model.predict(idata, data=ROWS[::-1])  # which overwrites them
    assert_allclose(mu(model, idata), posterior["mu"])
    assert_allclose(idata["posterior"]["Intercept"], posterior["Intercept"])


def test_the_samplers_statistics_show_a_centred_intercept():
    model, posterior = stored("format_3_raw", "y ~ x")
    statistics = xr.Dataset({"lp": posterior["x"]}, attrs={"inference_library": "nutpie"})
    idata = helpers.fit_of(posterior.drop_dims("__obs__").drop_attrs(), sample_stats=statistics)
    assert_allclose(mu(model, idata), posterior["mu"])


def test_the_centred_intercepts_of_the_graph_are_enough(drawn):
    model, posterior = drawn
    free = posterior[["e|c", "g", "bs(z, df=3)", *(rv.name for rv in model.backend.model.free_RVs)]]
    assert "Intercept" not in free
    assert_allclose(mu(model, free), posterior["mu"])


def test_draws_of_unknown_origin_that_look_centred_get_a_warning():
    model = bmb.Model("y ~ x", ROWS, family="xbx")
    written = _compat.group(helpers.approximate(model, 100), "posterior").drop_attrs()
    mu(model, written)
    centred = written.assign(Intercept=written["Intercept"] + written["x"] * ROWS["x"].mean())
    with pytest.warns(UserWarning, match="centred predictors.*pymc_xbx_centred"):
        mu(model, centred)


def test_raw_draws_from_other_rows_get_a_warning(drawn):
    other = bmb.Model(FORMULA, ROWS.assign(x=ROWS["x"].to_numpy()[::-1]), family="xbx")
    with pytest.warns(UserWarning, match="not those that this model gives"):
        mu(other, drawn[1])


SMOOTH = "weighted(y, z) ~ o + hsgp(x, m=4, c=2, scale=False)"


@pytest.fixture(scope="module")
def smooth():
    model = bmb.Model(SMOOTH, ROWS, family="xbx", center_predictors=False)
    return helpers.graph_draws(model).assign_attrs(record.stamp(read(model)))


def test_a_gaussian_process_needs_no_built_model(smooth):
    assert_allclose(mu(bmb.Model(SMOOTH, ROWS, family="xbx"), smooth), smooth["mu"])


@pytest.mark.parametrize(
    ("formula", "rows", "cause"),
    [
        ("weighted(y, z) ~ o", ROWS, "terms"),
        (SMOOTH.replace("c=2", "c=3"), ROWS, "terms"),
        (SMOOTH, ROWS.assign(x=ROWS["x"].to_numpy()[::-1]), "values of 'hsgp"),
        (SMOOTH, ROWS.assign(z=ROWS["z"] + 1), "weights"),
    ],
)
def test_the_record_covers_gaussian_processes_and_weights(smooth, formula, rows, cause):
    with pytest.raises(ValueError, match=f"does not belong.*{cause}"):
        mu(bmb.Model(formula, rows, family="xbx"), smooth)


def as_format_1(posterior):
    stored = json.loads(posterior.attrs[record.ATTRIBUTE]) | {"format": 1}
    del stored["smooths"], stored["weights"]
    return posterior.assign_attrs({record.ATTRIBUTE: json.dumps(stored)})


def test_a_gaussian_process_in_format_1_is_judged_by_its_variables(smooth):
    old = as_format_1(smooth)
    assert_allclose(mu(bmb.Model(SMOOTH, ROWS, family="xbx"), old), smooth["mu"])
    with pytest.raises(ValueError, match="that the model lacks"):
        mu(bmb.Model("weighted(y, z) ~ o", ROWS, family="xbx"), old)
    with pytest.warns(UserWarning, match="other data"):
        mu(bmb.Model(SMOOTH, ROWS.assign(x=-ROWS["x"]), family="xbx"), old)


@pytest.mark.parametrize("term", ["x:z", "poly(x, 1)"])
def test_a_fit_of_format_1_with_mixed_slopes_is_refused(term):
    model = bmb.Model(f"y ~ (0 + {term}|g)", ROWS, family="xbx")
    posterior = helpers.graph_draws(model).assign_attrs(record.stamp(read(model)))
    with pytest.raises(ValueError, match=r"sum of all groups.*fit the model again"):
        mu(model, as_format_1(posterior))


def saved_model(y, family="xbx"):
    """The model of the stored files with a Gaussian process and groups."""
    k = np.arange(len(y))
    rows = {"y": y, "x": np.sin(k), "z": np.cos(3 * k), "c": np.array(["p", "q", "r"])[k % 3]}
    rows = pd.DataFrame(rows | {"g": k % 4})
    formula = bmb.Formula("y ~ hsgp(x, m=3, c=2) + c + offset(z) + (c|g)", "phi ~ z")
    return bmb.Model(formula, rows, family=family)


@pytest.mark.parametrize(
    ("name", "version", "options"),
    [
        ("format_1_groups", 1, {}),
        ("format_2", 2, {}),
        ("format_3", 3, {"bounds": (0, 20), "step": 1, "heaps": (5,), "spike": 10}),
    ],
)
def test_a_stored_fit_still_opens(name, version, options):
    """The files must never be made anew. Their log-likelihood is that of the PyMC graph."""
    idata = az.from_netcdf(helpers.ROOT / "tests" / "families" / f"{name}.nc")
    assert json.loads(idata["posterior"].attrs[record.ATTRIBUTE])["format"] == version
    model = saved_model(idata["observed_data"]["y"].values, xbx.family(**options))
    again = model.compute_log_likelihood(idata, inplace=False)
    assert_allclose(again["log_likelihood"]["y"], idata["log_likelihood"]["y"], atol=1e-7)


def stored(name, formula):
    """A file with the values of ``mu`` that its own release gave, and its model."""
    idata, k = az.from_netcdf(helpers.ROOT / "tests" / "families" / f"{name}.nc"), np.arange(48)
    rows = pd.DataFrame({"x": 3 + np.sin(k), "room": k // 4, "school": k // 16})
    rows["y"] = idata["observed_data"]["y"].values
    return bmb.Model(formula, rows, family="xbx"), _compat.group(idata, "posterior")


@pytest.mark.parametrize(("name", "effects"), [("format_3_nested", 36), ("format_4", 12)])
def test_a_stored_fit_of_nested_groups_still_opens(name, effects):
    model, posterior = stored(name, "y ~ x + (x|school/room)")
    idata = model.predict(helpers.fit_of(posterior.drop_dims("__obs__")), inplace=False)
    assert_allclose(idata["posterior"]["mu"], posterior["mu"])
    assert idata["posterior"].sizes["school:room__factor_dim"] == effects


@pytest.mark.parametrize("dropped", [[], ["mu"]])
def test_stored_raw_draws_with_a_centred_intercept_still_open(dropped):
    model, posterior = stored("format_3_raw", "y ~ x")
    assert_allclose(mu(model, posterior.drop_vars(dropped)), posterior["mu"])


def test_a_pickled_family_still_opens():
    path = helpers.ROOT / "tests" / "families" / "format_3_family.pickle"
    families = pickle.loads(path.read_bytes()), xbx.family(bounds=(0, 10), step=1, components=2)
    rows = ROWS.assign(y=(10 * ROWS["y"]).round())
    old, new = (bmb.Model("y ~ x", rows, family=family) for family in families)
    assert str(old) == str(new) and record.describe(read(old)) == record.describe(read(new))
