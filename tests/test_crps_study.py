import bambi as bmb
import pandas as pd
import pytest

import pymc_xbx as xbx
from benchmarks import crps_study as study

CELLS = [study.Cell(3, 0.05, 0.25, 0.5, 10, 0.125), study.Cell(436, 0.5, 0.75, 20, 50, 0.25)]


def test_the_study_scores_what_fit_ml_fits():
    y, held_out = CELLS[0].truth().rvs((2, study.ROWS), 1)
    rows = pd.DataFrame({"x": study.DESIGN[:, 1], "y": y})
    model = bmb.Model(bmb.Formula("y ~ x", "phi ~ x"), rows, family="xbx")
    expected = xbx.crps(model, xbx.fit_ml(model), rows.assign(y=held_out)).sum()
    assert study.score("xbx", y, held_out)[0] == pytest.approx(float(expected))


def test_an_interrupted_run_resumes_on_dask_with_the_same_results(tmp_path):
    whole, resumed = tmp_path / "whole.csv", tmp_path / "resumed.csv"
    study.run(CELLS, 2, whole, None, 1)
    resumed.write_bytes(b"".join(whole.read_bytes().splitlines(keepends=True)[:3])[:-20])
    study.run(CELLS, 2, resumed, "local", 1)
    assert len(study.load(whole)) == 4
    pd.testing.assert_frame_equal(study.load(resumed), study.load(whole))
