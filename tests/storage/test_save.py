"""A model and its fit in one file, with no row and no code."""

import hashlib
import json
import os
import shutil

import arviz as az
import bambi as bmb
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from tests import helpers
from tests.storage import cases

pytestmark = pytest.mark.filterwarnings(
    "ignore:This interval may be far too wide", "ignore:.*beyond the range"
)
ROWS = cases.rows_of()
TEN = {"bounds": (0, 10)}
CLASSES = {"low": (0, 3), "middle": (3, 7), "high": (7, 10)}


def twice(x):
    return 2 * x


def with_more_columns(rows):
    return rows.assign(
        share=(rows["y"] + 0.5) / 11,
        code=np.array(list(CLASSES))[np.searchsorted([3, 7], rows["y"])],
        w=1 + rows["is_old"],
        status=np.where(rows["y"] == 4, "left", "none"),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["dose"].cat.codes, "D"),
        band=pd.cut(rows["z"], [0, 2, 4]),
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    model, path = cases.rich_model(), tmp_path_factory.mktemp("saved") / "fit.nc"
    idata = model.compute_log_likelihood(helpers.approximate(model), inplace=False)
    model.predict(idata, kind="response")
    xbx.save(path, model, idata)
    return model, idata, path


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (cases.RICH, xbx.family(**cases.SCALE)),
        ("y ~ x + I(dose == 'low') + (1|site:dose)", xbx.family("xb", exact=True, **TEN)),
        ("y ~ x", xbx.family(components=2, exact=True, **TEN)),
        (
            "weighted(y, w) ~ twice(x) + C(day) + band + offset(z)",
            xbx.family("tobit", step=1, heaps=(5,), spike=5, inflated="lower", **TEN),
        ),
        ("code ~ poly(x, 2) + (1|day)", xbx.family("ordered_beta", classes=CLASSES, **TEN)),
        ("y ~ x + S(dose) + is_old", xbx.family("hurdle_beta", exact=True, **TEN)),
        ("y ~ x + dose", "gaussian"),
        ("share ~ x + dose", "beta"),
    ],
    ids=lambda x: getattr(x, "name", None),
)
@pytest.mark.filterwarnings("ignore::pymc_xbx.ConvergenceWarning")
def test_every_answer_for_new_rows_is_the_originals(formula, family, tmp_path):
    model, new = bmb.Model(formula, with_more_columns(ROWS), family), with_more_columns(cases.NEW)
    estimate = xbx.fit_ml(model)
    for fit in (estimate, estimate._posterior(8, 1)):
        xbx.save(tmp_path / "fit.nc", model, fit)
        loaded = xbx.load(tmp_path / "fit.nc", extra_namespace={"twice": twice})
        assert_allclose(cases.answers(*loaded, new), cases.answers(model, fit, new), 1e-10)
        assert str(loaded[0]) == str(model)


@pytest.mark.usefixtures("interpreted")
def test_a_gaussian_process_and_a_censored_response(tmp_path):
    formula = "censored(y, status) ~ hsgp(z, m=4, c=2, by=dose)"
    model = bmb.Model(formula, with_more_columns(ROWS), xbx.family(exact=True, **TEN))
    drawn, new = helpers.graph_draws(model), with_more_columns(cases.NEW)
    xbx.save(tmp_path / "fit.nc", model, drawn)
    assert_allclose(xbx.pit(*xbx.load(tmp_path / "fit.nc"), new), xbx.pit(model, drawn, new), 1e-10)


def test_in_a_new_process(saved):
    script = """if True:
        import sys, pymc_xbx as xbx
        from tests.storage import cases
        print(cases.answers(*xbx.load(sys.argv[1])).tolist())
    """
    found = json.loads(helpers.run_python("-c", script, saved[2]).stdout.splitlines()[-1])
    assert_allclose(found, cases.answers(*saved[:2]), 1e-8)


def test_arviz_opens_the_file_and_it_holds_no_row(saved):
    model, idata, path = saved
    opened, content = az.from_netcdf(path), path.read_bytes()
    assert_allclose(opened["posterior"]["1|site"], idata["posterior"]["1|site"])
    assert "mu" in idata["posterior"] and b"__obs__" not in content and b"Patient" not in content
    extremes = model.data["x"].agg(["min", "max"])
    for x in model.data["x"].to_numpy()[1:]:
        assert x in extremes.array or not (x.tobytes() in content or f"{x}".encode() in content)


def test_the_size_does_not_grow_with_the_rows(tmp_path):
    def size(rows):
        model = bmb.Model("y ~ bs(x, df=4) + dose", cases.rows_of(rows), xbx.family(**cases.SCALE))
        xbx.save(tmp_path / "fit.nc", model, xbx.fit_ml(model))
        return (tmp_path / "fit.nc").stat().st_size

    assert size(5000) < 1.02 * size(200)


def test_a_question_about_the_fitted_rows_asks_for_them(saved):
    model, idata = xbx.load(saved[2])
    for ask in (xbx.predictive, xbx.ppc, xbx.loo, lambda *x: xbx.compare({"a": x, "b": x})):
        with pytest.raises(ValueError, match="data="):
            ask(model, idata)
    with pytest.raises(ValueError, match=r"Make it again|make it again"):
        model.fit()
    assert_allclose(xbx.crps(model, idata, ROWS), xbx.crps(*saved[:2]))


@pytest.mark.filterwarnings("ignore::UserWarning")  # of too few draws
def test_loo_takes_the_fitted_rows_and_no_others(saved):
    loaded = xbx.load(saved[2])
    ours, theirs = xbx.loo(*loaded, data=ROWS), xbx.loo(*saved[:2])
    assert_allclose(ours.pareto_k, theirs.pareto_k)
    with pytest.raises(ValueError, match="does not belong"):
        xbx.loo(*loaded, data=cases.rows_of(180, 12))


def edited(path, target, change):
    """A copy with other text, and the checksum that goes with it."""
    with h5py.File(shutil.copy(path, target), "r+") as file:
        text = change(file.attrs["pymc_xbx_contents"])
        assert text != file.attrs["pymc_xbx_contents"]
        file.attrs["pymc_xbx_contents"] = text
        file.attrs["pymc_xbx_sha256"] = hashlib.sha256(text.encode()).hexdigest()
    return target


@pytest.mark.parametrize(
    "name", ["eval", "os.system", "np.load", "np.save", ".to_csv()", ".__class__", "os.__loader__"]
)
def test_a_strangers_file_calls_nothing_else(saved, tmp_path, name):
    path = edited(
        saved[2],
        tmp_path / "fit.nc",
        lambda text: text.replace('"function":"np.log"', f'"function":"{name}"'),
    )
    with pytest.raises(ValueError, match=r"holds no code|may not"):
        xbx.load(path, extra_namespace={"np": np, "os": os})


def test_a_users_function_is_asked_for(tmp_path):
    model = bmb.Model("y ~ twice(x)", ROWS, xbx.family(**cases.SCALE))
    xbx.save(tmp_path / "fit.nc", model, xbx.fit_ml(model))
    with pytest.raises(ValueError, match=r"extra_namespace=\{'twice'"):
        xbx.load(tmp_path / "fit.nc")


def test_a_term_of_other_rows_is_not_saved_and_the_old_file_stays(saved, tmp_path):
    model = bmb.Model("y ~ np.cumsum(x)", ROWS, xbx.family(**cases.SCALE))
    path = shutil.copy(saved[2], tmp_path)
    with pytest.raises(ValueError, match=r"cumsum.*center\(\)"):
        xbx.save(path, model, xbx.fit_ml(model))
    assert (tmp_path / "fit.nc").read_bytes() == saved[2].read_bytes()


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file(saved, tmp_path, share):
    content = saved[2].read_bytes()
    (tmp_path / "fit.nc").write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="cut short"):
        xbx.load(tmp_path / "fit.nc")


def test_a_changed_byte_is_refused_wherever_it_is(saved, tmp_path):
    """Among them is the size of an object in a heap, which HDF5 takes on trust."""
    content = saved[2].read_bytes()
    for place in [*range(0, len(content) - 100, 499), content.index(b"GCOL") + 24]:
        changed = bytearray(content)
        changed[place] ^= 0x10
        (tmp_path / "fit.nc").write_bytes(changed)
        with pytest.raises(ValueError, match="do not match their checksum"):
            xbx.load(tmp_path / "fit.nc")


def test_a_later_format_and_a_plain_fit(saved, tmp_path):
    with h5py.File(path := shutil.copy(saved[2], tmp_path), "r+") as file:
        file.attrs["pymc_xbx_format"] = 99
    with pytest.raises(ValueError, match="newer pymc-xbx"):
        xbx.load(path)
    saved[1].to_netcdf(tmp_path / "plain.nc")
    with pytest.raises(ValueError, match="from_netcdf"):
        xbx.load(tmp_path / "plain.nc")
