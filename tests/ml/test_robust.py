import bambi as bmb
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.othermod.betareg import BetaModel

import pymc_xbx as xbx
from tests.ml.clusters import TRUTH, clustered

ROWS = clustered(0, 40, 6).assign(w=lambda rows: np.arange(len(rows)) % 4)
BY_ID = {"cov_type": "cluster", "groups": "id"}


def fit(formula="y ~ arm + x", rows=ROWS, family="xbx", **options):
    return xbx.fit_ml(bmb.Model(formula, rows, family=family, dropna=True), **options)


@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, BY_ID])
def test_against_statsmodels(options):
    rows = ROWS.query("0 < y < 1")
    theirs = {"cov_type": options["cov_type"]}
    theirs |= {"cov_kwds": {"groups": rows["id"].to_numpy()}} if "groups" in options else {}
    beta = BetaModel.from_formula("y ~ arm + x", rows, exog_precision_formula="~ x")
    expected = beta.fit(method="newton", disp=False, **theirs)
    got = fit(bmb.Formula("y ~ arm + x", "kappa ~ x"), rows, "beta", small_sample=False, **options)
    assert_allclose(got.cov_params(), expected.cov_params(), rtol=1e-5, atol=1e-9)
    assert_allclose(got.conf_int(), expected.conf_int(), atol=1e-6)
    test = expected.wald_test("arm = 0, x = 0", scalar=True)
    assert got.wald_test(["arm", "x"]).statistic == pytest.approx(test.statistic, rel=1e-5)
    assert "robust" in got.summary()

    linear = smf.ols("y ~ arm + x", rows).fit(**theirs)
    assert_allclose(
        fit(rows=rows, family="gaussian", small_sample=False, **options).bse[:3],
        linear.bse,
        rtol=1e-6,
    )


def test_coverage_on_simulated_clusters():
    scores = []
    for seed in range(60):
        model = bmb.Model("y ~ arm + x", clustered(seed, 40), family="xbx")
        fits = xbx.fit_ml(model), xbx.fit_ml(model, **BY_ID)
        scores.append([(f.params["arm"] - TRUTH["arm"]) / f.bse["arm"] for f in fits])
    plain, robust = np.mean(np.abs(scores) < 1.96, axis=0)
    assert plain < 0.8 and robust > 0.87
    assert np.std(scores, axis=0)[1] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("where", [{"conditional": {"x": 0.0}}, {"average_by": True}])
def test_effects_take_the_robust_covariance(where):
    model = bmb.Model("y ~ arm + x", ROWS, family="xbx")
    fits = xbx.fit_ml(model), xbx.fit_ml(model, **BY_ID)
    plain, robust = (xbx.comparisons(model, f, "arm", **where).eval("upper - lower") for f in fits)
    ratio = fits[1].bse["arm"] / fits[0].bse["arm"]
    assert ratio > 1.4
    assert robust[0] / plain[0] == pytest.approx(ratio, rel=0.1)


@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, BY_ID])
def test_weights_count_like_repeated_rows(options):
    repeated = fit(rows=ROWS.loc[ROWS.index.repeat(ROWS["w"])], **options)
    assert_allclose(fit("weighted(y, w) ~ arm + x", **options).bse, repeated.bse, rtol=1e-5)


def test_labels_follow_their_rows():
    rows = ROWS.sample(frac=1, random_state=0).assign(id=lambda d: "c" + d["id"].astype(str))
    rows = rows.assign(x=rows["x"].mask(rows.index < 3))
    expected = fit(rows=ROWS[3:], cov_type="cluster", groups=ROWS["id"].to_numpy()[3:])
    assert_allclose(fit(rows=rows, **BY_ID).bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "rows", "options", "message"),
    [
        ("y ~ x", ROWS.eval("id = id // 8"), BY_ID, "few clusters: 5 of 'id'"),
        ("y ~ x", ROWS.assign(id=np.arange(240).clip(180)), BY_ID, "count like 2"),
        ("y ~ x + own", ROWS.assign(own=ROWS["id"] == 3), BY_ID, r"\['own.*too small"),
    ],
)
def test_warnings(formula, rows, options, message):
    with pytest.warns(UserWarning, match=message):
        fit(formula, rows, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(cov_type="HC3"), "must be one of"),
        (lambda: fit(cov_type="cluster"), "go together"),
        (lambda: fit(groups="id"), "go together"),
        (lambda: fit(cov_type="cluster", groups="ID"), "not a column"),
        (lambda: fit(cov_type="cluster", groups=["id", "arm"]), "two ways"),
        (lambda: fit(cov_type="cluster", groups=ROWS["id"].rename(str)), "has the labels"),
        (lambda: fit(rows=ROWS.assign(id=1), **BY_ID), "one cluster"),
        (lambda: fit(rows=ROWS.assign(id=ROWS["id"].mask(ROWS["w"] == 0)), **BY_ID), "missing"),
        (lambda: xbx.lr_test(fit("y ~ x"), fit(**BY_ID)), "wald_test"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
