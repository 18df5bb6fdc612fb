"""Mixed models by maximum likelihood."""

import json
import pickle
from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx.design import roots
from tests import reference
from tests.groups import panels
from tests.ml import mixed_references

ROWS = panels.trial(3, 40)
AVERAGE = {"include_group_specific": "average"}


def fit(formula, rows=ROWS, correlated=False, name="xbx", **options):
    model = bmb.Model(formula, rows, xbx.family(name, correlated=correlated))
    return xbx.fit_ml(model, small_sample=False, **options)


@pytest.mark.filterwarnings("ignore:The (lower|upper) cutpoint")
@pytest.mark.parametrize("name", mixed_references.MODELS)
@pytest.mark.slow
def test_the_maxima_of_glmmtmb_and_of_quadrature(shared, name):
    path = Path(__file__).with_name("ordered_beta_mixed.json")
    known, model = json.loads(path.read_text())[name], mixed_references.model_of(name)
    theirs, got = known["glmmTMB"], xbx.fit_ml(model, nodes=1, small_sample=False)
    right = pd.DataFrame(theirs["fixed"]).T
    right = right.iloc[[0, 1, 2, 3, 5, 6, 4]] if name == "alcohol_use" else right  # Bambi's order
    assert got.llf == pytest.approx(theirs["loglik"], abs=0.001)
    assert_allclose(
        (got.params[: len(right)] - right["estimate"].values) / right["se"].values, 0, atol=0.002
    )
    assert_allclose(got.bse[: len(right)], right["se"], 0.002)
    scales = [x for factor in theirs["random"].values() for x in factor["sd"].values()]
    assert_allclose(sorted(got.params.filter(like="_sigma")), sorted(scales), 0.001)
    assert "Laplace" in got.summary()
    if finer := known.get("adaptive_quadrature"):
        got, estimates = xbx.fit_ml(model), pd.Series(finer["fixed"])[right.index]
        assert (
            got.llf == pytest.approx(finer["max_loglik"], abs=0.01)
            and "quadrature" in got.summary()
        )
        assert_allclose(
            (got.params[: len(right)] - estimates.values) / right["se"].values, 0, atol=0.01
        )
        assert_allclose(got.params.filter(like="_sigma"), finer["sd"], 0.002)
        assert_allclose(got.params.filter(like="_corr"), finer["correlation"] or [], 0.002)


def test_xbx_with_a_location_and_a_scale_against_brute_force():
    rng, ids = np.random.default_rng(4), np.repeat(np.arange(25), 6)
    level, other = rng.normal(size=(2, 25))[:, ids]
    y = reference.draw(
        rng, special.expit(0.7 * level), np.exp(2 + 0.4 * level + 0.7 * other), 0.2, 150
    )
    rows = pd.DataFrame({"y": y, "id": ids, "w": 1 + np.arange(150) % 2})
    got = fit(bmb.Formula("weighted(y, w) ~ (1|id)", "phi ~ (1|id)"), rows, True)
    first, second = (x.reshape(-1, 1) for x in np.meshgrid(*[np.linspace(-5, 5, 51)] * 2))

    def brute(a, b, nu, s, t, r):
        phi = np.exp(b + t * (r * first + np.sqrt(1 - r**2) * second))
        logs = xbx.stats.XBX(special.expit(a + s * first), phi, nu).logpdf(y) * rows["w"].values
        logs = logs.reshape(-1, 25, 6).sum(axis=2) - (first**2 + second**2) / 2
        return special.logsumexp(logs, axis=0, b=0.2**2 / (2 * np.pi)).sum()

    top = brute(*got.params)
    assert got.converged and got.llf == pytest.approx(top, abs=0.02)
    for step in 0.2 * np.linalg.cholesky(got.cov_params()).T:
        above, below = brute(*got.params + step), brute(*got.params - step)
        assert abs(above - below) < 0.02 * 0.4 and 2 * top - above - below == pytest.approx(
            0.04, 0.06
        )


def test_the_truth_comes_back_despite_dropout():
    got = fit("y ~ t + arm:t + (1 + t|id)", panels.with_dropout(2, 600), True)
    truth = [-0.5, -0.3, -0.5, 12, 0.12, 1, 1, 0.7]
    assert pd.Series(truth, got.params.index).between(*got.conf_int(0.01).to_numpy().T).all()


@pytest.mark.parametrize(
    ("terms", "size"),
    [
        ("(1|a) + (1|b)", 200),
        ("(1|room) + (1|room:id)", 200),
        ("(1|room) + (1 + x|room:id)", 2),
        ("(1|a) + (1 + x|b) + (1|room)", 2),
    ],
)
def test_a_linear_mixed_model_is_exact(terms, size, monkeypatch):
    """Against the dense normal law of all the rows, for each way through the sparse algebra."""
    monkeypatch.setattr(roots, "_SMALL", size)
    monkeypatch.setattr(roots, "_CROWDED", 1)
    monkeypatch.setattr(roots, "_BLOCK", 50)
    rng, k = np.random.default_rng(1), np.arange(240)
    rows = pd.DataFrame(
        {"a": rng.integers(15, size=240), "b": rng.integers(9, size=240), "id": k // 6}
    )
    rows = rows.assign(room=np.sqrt(rows["id"] * 3).astype(int), x=rng.normal(size=240))
    rows["y"] = rng.normal(size=240) + sum(
        rng.normal(size=40)[rows[c]] for c in ("a", "b", "id", "room")
    )
    rows["y"] += rows["x"] * (rng.normal(size=40)[rows["id"]] + rng.normal(size=9)[rows["b"]])
    got = xbx.fit_ml(model := bmb.Model(f"y ~ x + {terms}", rows), small_sample=False)
    table, labels = (
        got.group_effects,
        rows.astype(str).assign(**{"room:id": lambda d: d.room + ":" + d.id}),
    )
    z = np.array(
        [(labels[f] == g) * (rows["x"] if e[0] == "x" else 1.0) for f, e, g in table.values[:, :3]]
    ).T
    x = np.c_[np.ones(240), rows["x"]]

    def dense(p):
        scales = p[table["effect"] + "_sigma"].to_numpy()
        covariance, residual = (
            (z * scales**2) @ z.T + p["sigma"] ** 2 * np.eye(240),
            rows["y"] - x @ p[:2],
        )
        gain = np.linalg.solve(covariance, z * scales**2).T
        variances = np.diag(scales**2) - gain @ z * scales**2
        return (
            stats.multivariate_normal(cov=covariance).logpdf(residual),
            gain @ residual,
            variances,
        )

    llf, modes, variances = dense(got.params)
    steps = 1e-3 * np.linalg.cholesky(got.cov_params()).T
    around = [(dense(got.params + h), dense(got.params - h)) for h in steps]
    assert got.converged and got.llf == pytest.approx(llf, abs=1e-6)
    assert_allclose([(a[0] - b[0]) / 2e-3 for a, b in around], 0, atol=3e-3)
    drift = np.array([(a[1] - b[1]) / 2e-3 for a, b in around])
    assert_allclose(table["estimate"], modes, atol=1e-5)
    assert_allclose(table["se"] ** 2, np.diag(variances) + (drift**2).sum(axis=0), 0.005)
    # A mean over some fitted rows.
    for count in (20, 100):
        a, b = x[:count].mean(axis=0), z[:count].mean(axis=0)
        error = np.sqrt(b @ variances @ b + np.sum((steps[:, :2] @ a / 1e-3 + drift @ b) ** 2))
        mean = xbx.predictions(
            model, got, data=rows[:count], average_by=True, include_group_specific=True
        ).iloc[0]
        assert mean["estimate"] == pytest.approx(a @ got.params[:2] + b @ modes, abs=1e-5)
        assert mean["se"] == pytest.approx(error, 0.005)
    # Single rows, a contrast of two, and draws of their groups alone.
    moved = x @ steps[:, :2].T / 1e-3 + z @ drift.T
    covariance = z @ variances @ z.T + moved @ moved.T
    assert_allclose(xbx.predictions(model, got)["se"] ** 2, np.diag(covariance), 0.01)
    pair, signs = rows.iloc[[3, 200]], np.array([1, -1])
    variance = signs @ covariance[np.ix_(pair.index, pair.index)] @ signs
    contrast = xbx.predictions(model, got, data=pair, hypothesis=signs)
    assert contrast["se"][0] ** 2 == pytest.approx(variance, 0.01)
    with_new = pd.concat([pair, pair[:1].assign(a=-1, b=-1, id=-1, room=-1)])
    draws = xbx.predictions(model, got, data=with_new, return_draws=True)[1][0, :, :2]
    assert np.var(draws.to_numpy() @ signs) == pytest.approx(variance, 0.1)
    assert_allclose(draws.mean("draw"), (x @ got.params[:2] + z @ modes)[pair.index], atol=0.05)


def test_a_variance_of_zero():
    rows = pd.DataFrame(
        {
            "y": np.tile(np.r_[0, np.linspace(0.1, 0.9, 18) ** 1.1, 1], 12),
            "id": np.arange(240) // 20,
        }
    )
    with pytest.warns(xbx.ConvergenceWarning, match=r"standard deviation 1\|id_sigma is 0"):
        got = fit("y ~ (1|id)", rows)
    plain = fit("y ~ 1", rows)
    assert got.status == "boundary" and got.params["1|id_sigma"] == 0
    assert_allclose(
        [got.llf, *got.params[:3], *got.bse[:3]], [plain.llf, *plain.params, *plain.bse], 2e-3
    )
    assert xbx.lr_test(plain, got).pvalue == pytest.approx(1, abs=0.01)
    means = (xbx.predictions(x.model, x, average_by=True, **AVERAGE) for x in (got, plain))
    assert_allclose(*(x[["estimate", "se"]] for x in means), 0.05)


def test_a_correlation_of_one():
    with pytest.warns(xbx.ConvergenceWarning, match=r"correlation id_corr\[1\|id, t\|id\] is 1,"):
        got = fit("y ~ t + (1 + t|id)", panels.with_dropout(3, 60, 1.0), True)
    assert got.status == "boundary" and got.bse.isna().sum() == 1
    assert np.isfinite(xbx.predictions(got.model, got, {"t": 1}, draws=200, **AVERAGE)).all(
        axis=None
    )


def test_quadrature_leaves_a_boundary_that_only_laplace_finds():
    formula, rows = "y ~ t + arm:t + (1 + t|id)", panels.with_dropout(10, 150)
    with pytest.warns(xbx.ConvergenceWarning, match="The correlation"):
        fit(formula, rows, True, nodes=1)
    assert fit(formula, rows, True).converged


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_rounding_alone_explains_a_bound(is_mirrored):
    rows = ROWS.assign(y=(4 * ROWS["y"].clip(0.02, 0.98)).round())
    rows["y"] = rows["y"].mask((rows["y"] == 0) & (rows["t"] > 0.5), 1)  # fewer zeros than expected
    rows["y"] = 4 - rows["y"] if is_mirrored else rows["y"]
    model = bmb.Model("y ~ (1|id)", rows, xbx.family("ordered_beta", bounds=(0, 4), step=1))
    with pytest.warns(xbx.ConvergenceWarning, match=f"The {['lower', 'upper'][is_mirrored]} cutp"):
        assert xbx.fit_ml(model).status == "boundary"


def test_likelihood_ratios():
    rows = panels.with_dropout(5, 80, 0.2)
    none, level = fit("y ~ t", rows), fit("y ~ t + (1|id)", rows)
    free, joint = (fit("y ~ t + (1 + t|id)", rows, x) for x in (False, True))
    for small, large, degrees in (
        (level, free, [0, 1]),
        (level, joint, [1, 2]),
        (free, joint, [1]),
    ):
        tails = [stats.chi2.sf(2 * (large.llf - small.llf), df) if df else 0 for df in degrees]
        assert xbx.lr_test(small, large).pvalue == pytest.approx(np.mean(tails))
    rough = fit("y ~ t + (1|id)", rows, nodes=1)
    with pytest.raises(
        ValueError, match=r"Laplace's approximation and the second adaptive.*nodes=1"
    ):
        xbx.lr_test(rough, free)
    with pytest.warns(UserWarning, match="against an exact log-likelihood"):
        xbx.lr_test(none, rough)
    with pytest.raises(ValueError, match=r"lacks the first one's '1\|id'"):
        xbx.lr_test(level, fit("y ~ t + arm + (1|id)", rows.eval("id = id // 2")))
    with pytest.raises(ValueError, match="Use lr_test"):
        level.wald_test("1|id_sigma")


def test_new_groups_are_the_population():
    got = fit("y ~ t + (1|id)")
    new, pair = pd.DataFrame({"t": [0.0], "id": -1}), (got.model, got)
    population = xbx.predictions(*pair, data=new, **AVERAGE).iloc[0]
    one = xbx.predictions(*pair, data=new).iloc[0]
    assert (
        one["estimate"] == pytest.approx(population["estimate"], abs=0.01)
        and one["se"] > 4 * population["se"]
    )
    assert xbx.predictive(*pair, new).pooled().mean() == pytest.approx(
        xbx.predictive(*pair, new, **AVERAGE).pooled().mean().item(), abs=1e-3
    )
    shares = xbx.bound_shares(*pair, ROWS[:40].assign(id=-1), prob=0.9).iloc[0]
    assert shares["lower"] == 0 and shares["upper"] > 3 * shares["predicted"]


def test_a_stored_mixed_model_opens():
    k = np.arange(120)
    rows = pd.DataFrame({"t": k % 5, "id": k // 5, "site": k % 7})
    wave = np.sin(rows["id"] ** 2) + 0.2 * np.cos(3 * rows["id"]) * rows["t"] + np.sin(rows["site"])
    rows["y"] = np.clip(0.5 + 0.2 * wave + 0.15 * np.cos(k**2), 0, 1)
    got = fit("y ~ t + (1 + t|id) + (1|site)", rows, True, "tobit", nodes=1)
    for saved in (
        pickle.dumps(got),
        Path(__file__).with_name("format_1_groups.pickle").read_bytes(),
    ):
        opened = pickle.loads(saved)
        assert_allclose(
            opened.group_effects[["estimate", "se"]],
            got.group_effects[["estimate", "se"]],
            atol=1e-4,
        )
        means = (xbx.predictions(got.model, x, average_by="t") for x in (opened, got))
        assert_allclose(*(x[["estimate", "se"]] for x in means), 1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (1|id) + (0 + t + I(t**2)|id) + (0 + I(t**3)|id)", {"nodes": 5}, "Leave nodes out"),
        ("y ~ (1|id)", {"nodes": 0}, "whole number"),
        ("y ~ (1|id)", {"cov_type": "cluster", "groups": "site"}, "a group of 'id' has rows in"),
        ("y ~ (1|id)", {"cov_type": "survey"}, "does not go with group effects"),
        ("y ~ (t + I(2 * t)|id)", {"correlated": True}, "combination of the others"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, **options)


def test_other_priors_of_group_effects_are_refused():
    prior = bmb.Prior("Laplace", mu=0, b=bmb.Prior("HalfNormal"))
    with pytest.raises(ValueError, match="normal around zero"):
        xbx.fit_ml(bmb.Model("y ~ (1|id)", ROWS, family="xbx", priors={"1|id": prior}))
