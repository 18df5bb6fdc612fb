"""A labelled argument is aligned or refused, and never read by position."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from tests import helpers

ROWS = helpers.simulate()
SHUFFLED = ROWS.sample(20, random_state=1)


@pytest.fixture(scope="module")
def pair():
    model = bmb.Model("y ~ x + z + g", ROWS, family="xbx")
    return model, xbx.fit_ml(model, small_sample=False)


def test_wald_tests(pair):
    fit, values = pair[1], pd.Series({"z": 0.3, "x": 1.0})
    gap = fit.params[["z", "x"]] - values
    expected = gap @ np.linalg.solve(fit.cov_params().loc[gap.index, gap.index], gap)
    frame = pd.DataFrame({"z": [0, 1], "x": [1, 0]}, ["x", "z"])
    for restrictions in (["x", "z"], frame):
        assert fit.wald_test(restrictions, values).statistic == pytest.approx(expected)
    weights = pd.Series(np.arange(len(fit.params)), fit.params.index)
    assert fit.wald_test(weights[::-1]) == fit.wald_test(weights.to_numpy())
    with pytest.raises(ValueError, match=r"b has the labels \['z', 'x'\].*to_numpy"):
        fit.wald_test(["x", "Intercept"], values)
    with pytest.raises(ValueError, match=r"no parameter \['X'\]"):
        fit.wald_test(weights.rename({"x": "X"}).to_frame().T)


def test_a_hypothesis(pair):
    estimates = xbx.predictions(*pair, "g")["estimate"]
    weights = pd.Series([1.0, 0, -1], [2, 1, 0])
    for hypothesis in (weights, {"c - a": weights}):
        got = xbx.predictions(*pair, "g", hypothesis=hypothesis)["estimate"][0]
        assert got == pytest.approx(estimates[2] - estimates[0])
    with pytest.raises(ValueError, match="hypothesis has the labels"):
        xbx.predictions(*pair, "g", hypothesis=weights.set_axis(list("cba")))


def test_the_arguments_of_a_law(pair):
    law, y = xbx.predictive(*pair, SHUFFLED), SHUFFLED["y"]
    for method in (law.cdf, law.logpdf, law.pooled().crps):
        assert_allclose(method(y.sort_index()), method(y.to_numpy()))
        with pytest.raises(ValueError, match="but the rows have"):
            method(y.reset_index(drop=True))


def test_a_table_has_the_index_of_its_rows(pair):
    options = {"data": SHUFFLED, "draws": 20}
    assert list(xbx.predictions(*pair, **options, keep_index=False).index) == list(range(20))
    for table in (
        xbx.predictions(*pair, **options),
        xbx.predictions(*pair, "g", **options, keep_index=True),
        xbx.comparisons(*pair, "g", **options),
    ):
        assert np.array_equal(table["x"], ROWS["x"][table.index])
    with pytest.raises(ValueError, match="leave it out"):
        xbx.predictions(*pair, **options, average_by=True, keep_index=True)
