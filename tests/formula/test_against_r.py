"""A formula means here what it means in R."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from tests.formula import cases

pytestmark = pytest.mark.filterwarnings("ignore:.*takes away a term that is not there")


def listed(name):
    return pytest.mark.parametrize(
        "case", list(pd.read_csv(cases.HERE / name).itertuples()), ids=lambda case: case.formula
    )


@listed("designs.csv")
def test_the_columns(case):
    expected = case.columns, case.rss, case.effects, case.squares
    assert_allclose(cases.summary_of(case.formula), expected, 1e-9)


@listed("maxima.csv")
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The standard deviation")  # lmer has it at zero too
def test_the_maximum(case):
    fit = xbx.fit_ml(cases.model_of(case.formula), nodes=1)
    spreads = len(fit.params.filter(like="_sigma"))
    assert (spreads or len(fit.params) - 1) == case.columns
    assert fit.llf == pytest.approx(case.loglik, abs=0.01)
