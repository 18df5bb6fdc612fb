"""New rows in other libraries' frames, and beyond the box of a Gaussian process."""

import re

import bambi as bmb
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import pymc_xbx as xbx
from tests import helpers

ROWS = helpers.wide()


def without_arrow(frame, monkeypatch):
    def refuse(self):
        raise ModuleNotFoundError("pyarrow")

    monkeypatch.setattr(pl.DataFrame, "to_pandas", refuse)
    return pl.from_pandas(frame)


@pytest.mark.parametrize(
    "convert", [lambda x, _: pl.from_pandas(x), lambda x, _: pa.table(x), without_arrow]
)
def test_frames_of_other_libraries(convert, monkeypatch):
    model = bmb.Model("y ~ x + c + e + b + C(h)", ROWS, family="xbx")
    fit, new = helpers.approximate(model, 5), ROWS[:30]

    def stored(method, group, data, **options):
        return method(fit, data=data, inplace=False, **options)[group]["y"]

    questions = [
        lambda x: xbx.predictions(model, fit, "c", data=x, keep_index=True).estimate,
        lambda x: xbx.slopes(model, fit, "x", None, "d", data=x, weights=x["z"]).estimate,
        lambda x: xbx.predictive(model, fit, x).cdf(x["y"]),
        lambda x: xbx.pit(model, fit, x, random_seed=1),
        lambda x: xbx.crps(model, fit, x),
        lambda x: xbx.bound_shares(model, fit, x, by="d", random_seed=1),
        lambda x: xbx.rootogram(model, fit, x),
        lambda x: stored(model.predict, "posterior_predictive", x, kind="response", random_seed=1),
        lambda x: stored(model.compute_log_likelihood, "log_likelihood", x),
    ]
    for question in questions:
        assert_array_equal(question(convert(new, monkeypatch)), question(new))
    with pytest.raises(TypeError, match=r"not polars.LazyFrame. Pass data.collect"):
        xbx.predictive(model, fit, pl.from_pandas(new).lazy())


def smooth(options):
    model = bmb.Model(f"y ~ hsgp(z, {options})", ROWS.assign(z=np.linspace(0, 1, 90)), family="xbx")
    return model, helpers.graph_draws(model)


@pytest.mark.parametrize("more", ["", ", by=c", ", scale=False"])
def test_rows_outside_the_box(more):
    pair = smooth(f"m=8, c=1.5{more}")  # from -0.25 to 1.25
    xbx.predictions(*pair, {"z": [-0.05, 1.05]})
    with pytest.warns(UserWarning, match="near the edge"):
        xbx.predictions(*pair, {"z": [-0.18]})
    with pytest.raises(ValueError, match="outside the box"):
        xbx.comparisons(*pair, "z")
    with pytest.raises(ValueError, match="outside the box") as refusal:
        xbx.predictions(*pair, {"z": [1.5]})
    c, m = re.search(r"such as (c=\S+) and (m=\d+)", str(refusal.value)).groups()
    xbx.predictions(*smooth(f"{m}, {c}{more}"), {"z": [1.5]})


def test_fitted_rows_outside_the_box():
    with pytest.raises(ValueError, match="Some rows lie outside the box"):
        smooth("m=8, L=0.3")
