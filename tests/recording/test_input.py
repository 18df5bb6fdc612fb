"""What is refused, and what is noticed."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest

import pymc_xbx as xbx
from tests.recording import cases

ROWS = cases.rows(1500)
THREE = {0: (0, 0), 1: (0, 40), 2: (40, 100)}


def model(y, bounds=(0, 100), **options):
    return bmb.Model("y ~ 1", pd.DataFrame({"y": y}), family=xbx.family(bounds=bounds, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 3}, "step=3 does not divide"),
        ({"step": -1}, "does not divide"),
        ({"step": "1"}, "step must be a finite number"),
        ({"step": 1, "heaps": (5, 30)}, "heap 30 does not divide"),
        ({"step": 2, "heaps": (5,)}, "multiple of step=2"),
        ({"step": 1, "heaps": (5, 5)}, "another multiple"),
        ({"step": 10, "spike": 55}, "spike=55 is not a value"),
        ({"heaps": (5,)}, "need step="),
        ({"step": 1, "classes": THREE}, "contradicts step"),
        ({"step": 1, "exact": True}, "contradicts"),
        ({"classes": THREE | {1: (0, 50)}}, "1 .* and 2 .* overlap"),
        ({"classes": THREE | {1: (0, 30)}}, "gap from 30 to 40"),
        ({"classes": THREE | {2: (40, 90)}}, "gap from 90 to 100"),
        ({"classes": THREE | {3: (40, 40)}}, "class 3 is"),
        ({"classes": [0, 5, 100]}, "must be a dict"),
        ({"classes": THREE}, r"'y' has the value\(s\) \[5"),
        ({"step": 2}, r"'y' must be 0 plus a multiple of step=2.*\[1.0, 5.0\]"),
        ({"step": 1, "exceedance": "latent"}, "exact responses only"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model([0, 1, 2, 5], **options)


def test_censoring_with_a_step_is_refused():
    with pytest.raises(ValueError, match="contradicts"):
        bmb.Model("censored(tens, status) ~ x", ROWS, family=xbx.family(bounds=(0, 100), step=10))


@pytest.mark.filterwarnings("ignore::pymc_xbx.ConvergenceWarning")
def test_float_rounding_is_not_off_the_grid():
    k = ROWS["tens"][:300] / 10
    right = xbx.fit_ml(model(k, (0, 10), step=1)).llf
    for y, bounds in (
        (k * 0.1, (0, 1)),
        ((k / 10).astype("f4"), (0, 1)),
        (k * 0.1 - 0.3, (-0.3, 0.7)),
    ):
        fit = xbx.fit_ml(own := model(y, bounds, step=0.1))
        assert fit.llf == pytest.approx(right)
        draws = xbx.predictive(own, fit).rvs(0)
        assert np.array_equal(draws, draws.round(1))
        assert np.log(xbx.predictive(own, fit).pdf(y.values)).sum() == pytest.approx(right)
    with pytest.raises(ValueError, match="multiple of step"):
        model(k / 10 + 1e-7 * (k == 3), (0, 1), step=0.1)


def test_new_rows_may_have_a_code_that_was_not_fitted():
    family = xbx.family(bounds=(0, 100), classes=cases.COVER)
    own = bmb.Model("code ~ x", ROWS.query("code != 'all'"), family=family)
    fit = xbx.fit_ml(own)
    assert xbx.pit(own, fit, ROWS[:3].assign(code="all")).min() > 0.9
    with pytest.raises(ValueError, match="'ALL'"):
        xbx.pit(own, fit, ROWS[:3].assign(code="ALL"))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (ROWS["heaped"], r"multiples of 5.*at 50.*step=1, heaps=\(5, 25\), spike=50\)"),
        (ROWS["exact"].round().where(ROWS["x"] < 1.2, 50), r"at 50.*step=1, spike=50\)"),
    ],
)
def test_one_warning_gives_the_call(y, message):
    with pytest.warns(UserWarning, match=message) as seen:
        model(y)
    assert [w.filename for w in seen] == [__file__]
    model(y, exact=True)


def test_midpoints_of_classes_are_refused():
    y = ROWS["code"].map({"none": 0, "+": 2.5, "b": 15, "a": 62.5, "all": 100})
    with pytest.raises(ValueError, match=r"2\.5, 15, 62\.5.*classes=.*exact=True"):
        model(y)
    model(y, exact=True)


@pytest.mark.parametrize("phi", [0.5, 4, 60, 2000])
@pytest.mark.parametrize("size", [30, 300, 30_000])
def test_whole_percentages_with_no_heaps_get_none(phi, size):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        y = xbx.stats.XBX(rng.uniform(0.1, 0.9), phi, 0.05).rvs(size, rng)
        assert model((100 * y).round()).family.recording is None


def heaped(steps, heap, share):
    rng = np.random.default_rng(1)
    y = steps * xbx.stats.XBX(0.5, 4, 0.05).rvs(2000, rng)
    return np.where(rng.random(2000) < share, heap * np.round(y / heap), y.round()) * 100 / steps


def test_a_few_answers_on_narrow_heaps_get_none():
    assert model(heaped(900, 50, 0.15)).family.recording is None


@pytest.mark.parametrize(("steps", "heap"), [(100, 5), (900, 50), (60, 5)])
def test_the_call_in_the_warning_works(steps, heap):
    y = heaped(steps, heap, 0.4)
    with pytest.warns(UserWarning, match="heaps=") as seen:
        model(y)
    call = str(seen[0].message).split("pass family=")[1].split(". If")[0]
    family = eval(call, {"pymc_xbx": xbx})
    assert family.recording.heaps[0] == pytest.approx(100 * heap / steps)
    bmb.Model("y ~ 1", pd.DataFrame({"y": y}), family=family)
