import pickle
from contextlib import nullcontext
from pathlib import Path

import arviz as az
import bambi as bmb
import joblib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from pymc_xbx._compat import ARVIZ_1
from pymc_xbx.adapter.door import open_fit
from pymc_xbx.adapter.reader import read
from pymc_xbx.adapter.recipe import Recipe
from pymc_xbx.fitted import record
from pymc_xbx.refits.forecasts import means_and_crps
from tests import helpers
from tests.refits.studies import schools

QUIET = {"progressbar": False}
SHORT = {"draws": 400, "tune": 400, "chains": 2} | QUIET


def ml(model, folds=3, **options):
    return xbx.kfold(model, folds, method="ml", **QUIET | options)


def pointwise(score):
    return np.asarray(score.elpd_i if hasattr(score, "elpd_i") else score.loo_i)


@pytest.mark.parametrize(
    ("formulas", "family"),
    [
        (["y ~ bs(x, df=4) + g", "phi ~ scale(z)"], "xbx"),
        (["y ~ I(x - np.mean(x)) + poly(z, 2) + (1|w)"], "ordered_beta"),
        (
            ["weighted(tenths, w / 2) ~ x"],
            xbx.family(bounds=(0, 10), step=1, inflated="upper", weights="frequency"),
        ),
        (["y ~ x"], "gaussian"),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc_xbx.ConvergenceWarning", "ignore:.*two causes")
@pytest.mark.filterwarnings("ignore:.*beyond the range")
def test_a_loop_by_hand_agrees(rows, formulas, family):
    rows = rows.assign(tenths=(10 * rows["y"]).round()).set_axis(rows.index[::-1] + 7)
    result = ml(bmb.Model(bmb.Formula(*formulas), rows, family=family))
    assert result.rows.index.equals(rows.index)
    assert result.folds["rows"].tolist() == [67, 67, 66]
    for fold in range(3):
        is_out = (result.rows["fold"] == fold).to_numpy()
        model, out = bmb.Model(bmb.Formula(*formulas), rows[~is_out], family=family), rows[is_out]
        fit, is_weighted = xbx.fit_ml(model), "weighted" in formulas[0]
        law = xbx.predictive(model, fit, out).pooled()
        logs = law.logpdf(out["tenths" if is_weighted else "y"]).values
        logs = logs * out["w"] / 2 if is_weighted else logs
        assert_allclose(result.elpd_i[is_out], logs, 1e-6, 1e-7)
        assert_allclose(result.rows["mean"][is_out], law.mean(), 1e-6)
        assert_allclose(result.rows["crps"][is_out], xbx.crps(model, fit, out), 1e-6)
    assert result.elpd == pytest.approx(float(result.elpd_i.sum()))
    assert result.se == pytest.approx(np.sqrt(200) * float(result.elpd_i.std()))


@pytest.mark.slow
def test_sampling_agrees_with_loo_and_with_a_loop(fitted):
    model, idata = fitted
    result, loo = (
        xbx.kfold(model, 10, tune=400, chains=2, **QUIET),
        pointwise(xbx.loo(model, idata)),
    )
    assert result.folds["converged"].all()
    assert abs(result.elpd - loo.sum()) < 3
    assert np.corrcoef(result.elpd_i, loo)[0, 1] > 0.995
    is_out = (result.rows["fold"] == 0).to_numpy()
    by_hand, out = bmb.Model(model.formula, model.data[~is_out], family="xbx"), model.data[is_out]
    fit = helpers.sample(by_hand, 2000)
    law = xbx.predictive(by_hand, fit, out).pooled()
    assert_allclose(result.elpd_i[is_out], law.logpdf(out["y"]), atol=0.05)
    assert_allclose(result.rows["mean"][is_out], law.mean(), atol=0.003)
    assert_allclose(
        result.rows["crps"][is_out], xbx.crps(by_hand, fit, out, draws=2000), atol=0.003
    )
    with pytest.warns(UserWarning, match="Comparing LOO") if ARVIZ_1 else nullcontext():
        table = xbx.compare({"refits": result, "loo": (model, idata)})
    assert abs(table["elpd_diff"]).max() == pytest.approx(abs(result.elpd - loo.sum()))


def test_a_few_chosen_draws_give_the_crps_of_all(fitted):
    opened = open_fit(*fitted).law_at(rows := fitted[0].data[:60])
    scores = means_and_crps(opened, opened.spec.observed.take(np.arange(60)), opened.draws)[1]
    exact = xbx.crps(*fitted, rows, draws=None).to_numpy()
    assert_allclose(scores, exact, atol=0.01 * exact.mean())
    assert scores.mean() == pytest.approx(exact.mean(), rel=0.002)


@pytest.mark.slow
def test_groups_agree_with_leave_out():
    model = bmb.Model("y ~ x + (1|room)", schools(14), family="xbx")
    loo = pointwise(xbx.loo(model, helpers.sample(model), leave_out="room"))
    result = xbx.kfold(model, 6, "room", **SHORT)
    assert result.elpd_i["room"].values.tolist() == [*range(42)]
    assert (result.rows["fold"].groupby(model.data["room"]).nunique() == 1).all()
    assert abs(result.elpd - loo.sum()) < 3
    assert np.corrcoef(result.elpd_i, loo)[0, 1] > 0.99


@pytest.mark.parametrize("ordered", [False, True])
def test_held_out_groups_are_new(ordered):
    rows = schools(10)
    labelled = rows.assign(room=pd.Categorical(rows["room"], ordered=ordered))
    result = ml(bmb.Model("y ~ x + (1|room)", labelled, family="xbx"), groups="room")
    is_out = (result.rows["fold"] == 1).to_numpy()
    model, out = bmb.Model("y ~ x + (1|room)", rows[~is_out], family="xbx"), rows[is_out]
    fit, z = xbx.fit_ml(model), np.linspace(-7, 7, 701)[:, None]
    p = fit.params
    mu = special.expit(p["Intercept"] + p["x"] * out["x"].to_numpy() + p["1|room_sigma"] * z)
    logs = xbx.stats.XBX(mu, p["phi"], p["nu"]).logpdf(out["y"]).reshape(701, -1, 4).sum(axis=2)
    expected = special.logsumexp(logs - z**2 / 2, axis=0) + np.log(0.02 / np.sqrt(2 * np.pi))
    assert_allclose(result.elpd_i.sel(room=out["room"].unique()), expected, atol=0.002)
    law = xbx.predictive(model, fit, out, include_group_specific="average").pooled()
    assert_allclose(result.rows["mean"][is_out], law.mean(), atol=2e-4)
    assert_allclose(result.rows["crps"][is_out], law.crps(out["y"]), atol=5e-4)


def test_a_fold_has_its_own_defaults_and_the_users_priors(rows):
    knots, own = [0.0], bmb.Prior("Normal", mu=[0, 1], sigma=3)
    formula = bmb.Formula("y ~ x + g + bs(z, knots=knots) + (x|w)", "phi ~ x + z")
    arguments = {"family": xbx.family(correlated=True), "link": "probit", "noncentered": False}
    priors = {"g": own, "nu": 0.2, "w_corr": bmb.Prior("LKJCorr", eta=5)}

    def made(rows):
        model = bmb.Model(
            formula, rows, priors=priors, extra_namespace={"knots": knots}, **arguments
        )
        model.set_priors({"phi": {"z": bmb.Prior("Laplace", mu=0, b=2)}})
        model.set_alias({"x": "slope", "sigma": "sd"})
        return model

    model, training = made(rows), rows[:100].assign(x=rows["x"] / 50)
    expected = str(made(training))
    knots[0] = 0.5  # as in a loop over models
    refit = Recipe.of(model).model(training)
    assert str(refit) == expected != str(model)
    assert refit.noncentered is False
    knots[0] = 0.0
    assert record.stamp(read(refit)) == record.stamp(read(made(training)))


def test_bambis_own_defaults_are_scaled_anew(rows):
    priors = {"z": bmb.Prior("Normal", mu=1, sigma=2)}
    whole, part = (bmb.Model("y ~ x + z", x, priors=priors) for x in (rows, rows[:50]))
    assert str(Recipe.of(whole).model(rows[:50])) == str(part) != str(whole)


def test_own_folds(rows):
    rows = rows.assign(x=rows["x"].where(rows.index != 3), part=np.resize(["p", "q"], 200))
    model = bmb.Model("y ~ x", rows, family="xbx", dropna=True)
    first, *others = (ml(model, x) for x in ("part", rows["part"][::-1], [*model.data["part"]]))
    assert first.rows["fold"].tolist() == rows["part"].drop(3).tolist()
    assert all(other.elpd == first.elpd for other in others)


def test_censored_rows_and_classes(rows):
    rows = rows.assign(
        status=np.where(rows["y"] > 0.8, "right", "none"), top=rows["y"].clip(0, 0.8)
    )
    result = ml(bmb.Model("censored(top, status) ~ x", rows, family="tobit"))
    assert result.rows["crps"].isna().equals(rows["status"] == "right")
    assert np.all(result.elpd_i[rows["status"].to_numpy() == "right"] < 0)
    classes = {"low": (0, 0.2), "mid": (0.2, 0.7), "high": (0.7, 1)}
    rows["code"] = pd.cut(rows["y"], [-1, 0.2, 0.7, 1], labels=list(classes)).astype(str)
    coded = ml(bmb.Model("code ~ x", rows, family=xbx.family("tobit", classes=classes)))
    assert_allclose(coded.rows["mean"], result.rows["mean"], atol=0.08)
    with pytest.raises(ValueError, match="A probability is not a density"):
        xbx.compare({"a": result, "b": coded})


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {"folds": 1}, "between 2 and the 200 rows"),
        ("y ~ x", {"folds": 4, "groups": "g"}, "between 2 and the 3 groups of 'g'"),
        ("y ~ x", {"folds": [0, 1]}, "a label for each of the 200 rows"),
        ("y ~ x", {"folds": [0] * 200}, "one label only"),
        ("y ~ x", {"folds": [0, 1, 1, None] * 50}, "missing for 50 rows"),
        (
            "y ~ x",
            {"folds": "w", "groups": "g"},
            "3 groups of 'g', such as 'a', have rows in several",
        ),
        ("y ~ x", {"groups": "G"}, "not a column"),
        ("y ~ x", {"method": "mcmc"}, '"sample" or "ml"'),
        ("y ~ x", {"method": "ml", "draws": 5}, "takes the options"),
        (
            "y ~ g",
            {"folds": 3, "groups": "g"},
            r"all \d+ row\(s\) at the level 'a' of 'g'.*group effects",
        ),
        ("y ~ C(rare)", {}, r"all 1 row\(s\) at the level 1 of 'C\(rare\)'"),
        ("y ~ I(x + outside)", {}, "'outside' has a value for each row"),
        ("y ~ np.cumsum(x)", {}, "With fold 0 held out: .* depends on more than a row's own"),
    ],
)
def test_refusals_come_before_any_fit(rows, monkeypatch, formula, options, words):
    monkeypatch.setattr(bmb.Model, "fit", None)
    rows, names = rows.assign(rare=1 * (rows.index == 5)), {"outside": np.arange(200.0)}
    with pytest.raises((ValueError, TypeError), match=words):
        xbx.kfold(bmb.Model(formula, rows, family="xbx", extra_namespace=names), **options)


def test_what_a_refit_cannot_repeat_is_refused(rows):
    powers = [1]
    names = {"raised": lambda x: x ** powers[0]}
    changed = bmb.Model("y ~ raised(x)", rows, family="xbx", extra_namespace=names)
    powers[0] = 2
    with pytest.raises(ValueError, match="has changed since"):
        ml(changed)
    model = bmb.Model("y ~ x", rows, family="xbx")
    model.build()
    with model.backend.model as graph:
        pm.Potential("extra", -(graph["x"] ** 2))
    with pytest.raises(ValueError, match="changed by hand"):
        xbx.kfold(model)
    priors = {"1|g": bmb.Prior("Gumbel", mu=0, beta=bmb.Prior("HalfNormal", sigma=1))}
    with pytest.raises(ValueError, match="no known law for a new group"):
        xbx.kfold(bmb.Model("y ~ (1|g)", rows, family="xbx", priors=priors), 3, "g")


def test_a_fold_that_did_not_converge_is_reported(fitted):
    model = fitted[0]
    with pytest.warns(xbx.ConvergenceWarning, match="3 of 3 folds did not converge.*NaN"):
        failed = ml(model, max_iter=1)
    assert np.isnan(failed.elpd)
    assert failed.rows["mean"].isna().all()
    with pytest.raises(ValueError, match="'failed' has no finite score"):
        xbx.compare({"failed": failed, "sound": ml(model)})
    with pytest.warns(xbx.ConvergenceWarning, match=r"did not converge \(\d: R-hat.*in doubt"):
        rough = xbx.kfold(model, 3, draws=8, tune=8, **QUIET)
    assert rough.warning
    assert "did not converge" in str(rough)
    with (
        pytest.warns(UserWarning, match="did not converge.*The model is 'rough'"),
        pytest.raises(ValueError, match=r"\['sound'\] come from method=.ml."),
    ):
        xbx.compare({"rough": rough, "sound": ml(model)})


def test_compare(rows):
    models = {name: bmb.Model(f"y ~ {name}", rows, family="xbx") for name in "zx"}
    results = {name: ml(model) for name, model in models.items()}
    table = xbx.compare(results)
    assert list(table.index) == list(az.compare(results).index) == ["x", "z"]
    assert abs(table["elpd_diff"]["z"]) == pytest.approx(results["x"].elpd - results["z"].elpd)
    assert table["weight"]["x"] > 0.9
    paired = xbx.compare({name: (models[name], x) for name, x in results.items()})
    pd.testing.assert_frame_equal(paired, table)
    with pytest.raises(ValueError, match="different folds"):
        xbx.compare(results | {"z": ml(models["z"], random_seed=1)})
    with pytest.raises(ValueError, match="scored on new rows, and the second on new groups of 'w'"):
        xbx.compare(results | {"x": ml(models["x"], groups="w")})


@pytest.mark.slow
def test_any_workers_give_one_result(fitted):
    from distributed import Client

    def everything(**jobs):
        options = {"draws": 200, "tune": 200, "random_seed": 3} | QUIET | jobs
        scores, formula = xbx.kfold(fitted[0], 2, **options), fitted[0].formula
        simulated = xbx.simulate(
            *fitted,
            replications=3,
            analysis=lambda x: xbx.fit_ml(bmb.Model(formula, x, family="xbx")).params,
            random_seed=3,
            **QUIET | jobs,
        )
        return np.r_[scores.elpd_i, scores.rows.to_numpy().ravel(), simulated.to_numpy().ravel()]

    alone = everything()
    assert np.array_equal(everything(n_jobs=2), alone)
    with joblib.parallel_config("threading"):
        assert np.array_equal(everything(n_jobs=2), alone)
    client = Client(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with client, joblib.parallel_config("dask"):
        assert np.array_equal(everything(), alone)
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_progress_shows(rows, capsys):
    ml(bmb.Model("y ~ x", rows, family="xbx"), progressbar=True)
    assert "folds" in capsys.readouterr().err


def test_stored_pickles_open():
    fresh = ml(bmb.Model("y ~ x + (1|room)", schools(), family="xbx"), groups="room")
    stored = [Path(__file__).with_name(f"format_{k}_kfold.pickle").read_bytes() for k in (1, 2)]
    for result in map(pickle.loads, [*stored, pickle.dumps(fresh)]):
        assert_allclose(result.elpd_i, fresh.elpd_i, atol=0.01)
        pd.testing.assert_frame_equal(result.rows, fresh.rows, atol=1e-3)
        assert abs(xbx.compare({"a": result, "b": fresh})["elpd_diff"]).max() < 0.05


def test_a_pickle_holds_no_label_of_a_row(rows):
    named = rows.set_axis([f"Patient {k}" for k in range(len(rows))])
    result = ml(bmb.Model("y ~ x", named, family="xbx"))
    assert b"Patient" not in pickle.dumps(result) and result.rows.index.equals(named.index)
