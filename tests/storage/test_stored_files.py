"""Files as their releases wrote them. They must never be made anew."""

import pickle
from pathlib import Path

import arviz as az
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from tests.helpers import SAMPLES
from tests.storage import cases

HERE = Path(__file__).parent
MEANS = pd.read_csv(HERE / "saved_1_means.csv")  # of the fits before they were saved


def means(model, fit):
    return xbx.predictive(model, fit, cases.rows_of(14, 1000)).mean().mean(SAMPLES)


@pytest.mark.parametrize("kind", ["draws", "estimate"])
def test_a_file_of_save_in_format_1(kind):
    assert_allclose(means(*xbx.load(HERE / f"saved_1_{kind}.nc")), MEANS[kind], 1e-8)


@pytest.mark.parametrize("kind", ["draws", "estimate"])
def test_a_file_of_save_in_format_2(kind):
    """Its model has a curve, a series and a map. The table is from before it was saved."""
    expected = pd.read_csv(HERE / "saved_2_predictions.csv").query(f"kind == '{kind}'")
    table = xbx.predictions(
        *xbx.load(HERE / f"saved_2_{kind}.nc"), data=expected.iloc[:, :5], prob=0.9, use_hdi=False
    )
    ends = ["estimate", "lower", "upper"]
    assert_allclose(table[ends], expected[ends], 1e-6)


@pytest.mark.parametrize("name", ["saved_3_draws.nc", "saved_3_estimate.nc", "format_4.pickle"])
def test_a_sealed_file_and_a_result_with_propagated_effects(name):
    expected = pd.read_csv(HERE / "saved_3_means.csv")["draws" if "draws" in name else "estimate"]
    if name.endswith(".nc"):
        model, fit = xbx.load(HERE / name)
    else:
        model, fit = cases.series_model(), pickle.loads((HERE / name).read_bytes())
    assert "draws" in name or "expectation propagation" in fit.summary()
    table = xbx.predictions(model, fit, data=cases.rows_in_time()[:14])
    assert_allclose(table["estimate"], expected, 1e-6)


def test_a_fit_of_format_6():
    idata = az.from_netcdf(HERE / "format_6.nc")
    assert_allclose(means(cases.rich_model(), idata), MEANS["draws"], 1e-8)


def old_fit(number):
    with xr.open_dataset(HERE / "format_5_codings.nc", group=f"fit_{number}") as stored:
        posterior = stored.load()
    expected = posterior["mu_in_the_first_rows"]
    return cases.old_model(cases.OLD_CODINGS[number]), posterior.drop_dims("row"), expected


@pytest.mark.parametrize("number", [0, 1, 2])
def test_a_fit_in_another_coding_is_answered_as_it_was_fitted(number, tmp_path):
    model, posterior, expected = old_fit(number)
    xbx.save(tmp_path / "fit.nc", model, posterior)
    for case in ((model, posterior), xbx.load(tmp_path / "fit.nc")):
        assert_allclose(xbx.predictive(*case, cases.rows_of(20)).params["mu"], expected, 1e-10)


@pytest.mark.parametrize(
    ("number", "reason"), [(3, r"values of 'I\(-x \*\* 2\)'"), (4, r"1\|site"), (5, "x:z")]
)
def test_a_fit_of_a_misread_formula_is_refused(number, reason):
    with pytest.raises(ValueError, match=rf"not of the model that the formula says.*{reason}"):
        xbx.predictive(*old_fit(number)[:2])
