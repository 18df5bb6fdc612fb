import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymc_xbx as xbx
from tests import helpers, reference


def fit(formula, rows, **options):
    return xbx.fit_ml(bmb.Model(formula, rows, **{"family": "xbx"} | options))


def loglik(family, theta, rows):
    y, eta = rows["y"].to_numpy(), theta[0] + theta[1] * rows["x"].to_numpy()
    ones, mu = np.ones(len(y)), special.expit(eta)
    if family == "xbx":
        return reference.logpdf_and_score(y, mu, theta[2] * ones, theta[3] * ones, 2.0**-3)[0].sum()
    if family == "tobit":
        law, z, stretch = stats.norm(eta, theta[2]), y, 1
    else:
        law = stats.beta(mu * theta[2], (1 - mu) * theta[2])
        z, stretch = (y + theta[3]) / (1 + 2 * theta[3]), 1 + 2 * theta[3]
    if family == "hurdle_beta":
        parts = np.log(theta[3]), np.log(theta[4]), law.logpdf(y.clip(1e-300, 1 - 1e-16))
        total = np.log(1 + theta[3] + theta[4])
    elif family == "ordered_beta":
        lower, upper = 1 - special.expit(eta - theta[3]), special.expit(eta - theta[3] - theta[4])
        inside = np.log(1 - lower - upper) + law.logpdf(y.clip(1e-300, 1 - 1e-16))
        parts, total = (np.log(lower), np.log(upper), inside), 0
    else:
        parts, total = (law.logcdf(z), law.logsf(z), law.logpdf(z) - np.log(stretch)), 0
    return np.sum(np.select([y == 0, y == 1], parts[:2], parts[2]) - total)


@pytest.mark.parametrize("family", ["xbx", "xb", "tobit", "hurdle_beta", "ordered_beta"])
def test_maximum_and_information_against_an_independent_likelihood(family):
    rows = helpers.simulate(120).eval("x = x + 3")
    got = xbx.fit_ml(bmb.Model("y ~ x", rows, family=family), small_sample=False)
    steps = np.diag(0.003 * got.bse)

    def at(shift):
        return loglik(family, got.params.to_numpy() + shift, rows)

    assert got.converged
    assert got.llf == pytest.approx(at(0), abs=1e-7)
    assert_allclose([(at(h) - at(-h)) / 0.006 for h in steps], 0, atol=1e-4)
    hessian = [[at(h + k) - at(h - k) - at(k - h) + at(-h - k) for h in steps] for k in steps]
    expected = steps @ np.linalg.inv(-np.array(hessian) / 4) @ steps
    assert_allclose(got.bse, np.sqrt(np.diag(expected)), rtol=1e-3)
    assert got.aic - got.bic == pytest.approx(len(steps) * (2 - np.log(120)))


@pytest.mark.parametrize(
    ("link", "inverse"), [("probit", special.ndtr), ("cloglog", lambda x: -np.expm1(-np.exp(x)))]
)
def test_links_offsets_and_fixed_parameters(rows, link, inverse):
    got = fit("y ~ 0 + x + offset(z)", rows, link=link, priors={"phi": 3, "nu": 0.1})

    def cost(b):
        return -xbx.stats.XBX(inverse(b * rows["x"] + rows["z"]), 3, 0.1).logpdf(rows["y"]).sum()

    best = optimize.minimize_scalar(cost, bounds=(0, 1), options={"xatol": 1e-8})
    assert got.params.to_dict() == pytest.approx({"x": best.x}, abs=1e-6)


def test_weights_count_like_repeated_rows(rows):
    rows["w"] -= 1
    weighted, repeated = (
        fit("weighted(y, w) ~ x", rows),
        fit("y ~ x", rows.loc[rows.index.repeat(rows["w"])]),
    )
    assert_allclose(
        [*weighted.params, *weighted.bse, weighted.llf, weighted.bic],
        [*repeated.params, *repeated.bse, repeated.llf, repeated.bic],
        rtol=1e-5,
    )


def test_priors_are_ignored_and_scale_is_harmless(rows):
    plain = fit("y ~ x", rows)
    other = fit(
        "y ~ x", rows.eval("x = 1e7 * x"), priors={"x": bmb.Prior("Normal", mu=5, sigma=0.01)}
    )
    assert_allclose(other.params * [1, 1e7, 1, 1], plain.params, rtol=1e-6)
    assert_allclose(other.bse * [1, 1e7, 1, 1], plain.bse, rtol=1e-5)


def test_intervals_wald_tests_and_summary(rows):
    got = fit("y ~ x + g", rows)
    assert got.wald_test("x", got.conf_int(0.1).loc["x", "upper"]).pvalue == pytest.approx(0.1)
    assert got.wald_test(["g[b]", "g[c]"]) == got.wald_test(np.eye(6)[2:4], [0, 0])
    assert got.wald_test(pd.DataFrame([{"g[c]": 1, "x": 0}])) == got.wald_test("g[c]")
    assert f"{got.params['x']:.3f}" in got.summary()
    for wrong in ("age", [1, 0], np.ones((2, 6))):
        with pytest.raises(ValueError, match=r"no parameter|one column"):
            got.wald_test(wrong)


@pytest.mark.parametrize("family", ["xbx", "xb", "tobit"])
def test_separation(family):
    rows = helpers.simulate(600)
    with pytest.warns(xbx.ConvergenceWarning, match=r"separation.*g\[c\]"):
        got = fit("y ~ x + g", rows.assign(y=rows["y"].mask(rows["g"] == "c", 0)), family=family)
    assert (got.status, got.converged) == ("separation", False)
    assert list(got.bse.index[got.bse.isna()]) == ["g[c]"]


def test_the_exceedance_runs_to_zero():
    rows = pd.DataFrame({"y": stats.beta(2, 3).ppf((np.arange(300) + 0.5) / 300)})
    with pytest.warns(xbx.ConvergenceWarning, match="runs to zero"):
        got = fit("y ~ 1", rows)
    beta = fit("y ~ 1", rows, family="beta")
    assert got.status == "boundary"
    assert_allclose(
        [got.llf, *got.params[:2], *got.bse[:2]], [beta.llf, *beta.params, *beta.bse], rtol=1e-4
    )
    assert xbx.lr_test(fit("y ~ 1", rows, priors={"nu": 0}), got).pvalue == pytest.approx(
        1, abs=1e-3
    )


def test_the_xb_exceedance_runs_to_infinity():
    y = stats.t(8, 0.5, 0.25).ppf((np.arange(200) + 0.5) / 200).clip(0, 1)
    with pytest.warns(xbx.ConvergenceWarning, match="u runs to infinity"):
        assert not fit("y ~ 1", pd.DataFrame({"y": y}), family="xb").converged


def test_non_convergence(rows):
    model = bmb.Model("y ~ x", rows, family="xbx")
    with pytest.warns(xbx.ConvergenceWarning, match="did not converge"):
        got = xbx.fit_ml(model, max_iter=1)
    assert got.status == "not converged"
    assert got.bse.isna().all()
    with pytest.raises(ValueError, match="did not converge"):
        xbx.predictive(model, got)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fit("y ~ x + I(2 * x)", d), "combination"),
        (lambda d: fit("y ~ x", d, family="beta"), "strictly between"),
        (lambda d: xbx.lr_test(fit("y ~ x + z", d), fit("y ~ x", d)), "smaller"),
        (lambda d: xbx.lr_test(fit("y ~ z", d), fit("y ~ x + g", d)), "not nested"),
        (lambda d: xbx.lr_test(fit("y ~ x", d, family="xb"), fit("y ~ x + g", d)), "not nested"),
        (lambda d: xbx.lr_test(fit("y ~ x", d[1:]), fit("y ~ x + g", d)), "rows"),
        (lambda d: xbx.predictive(bmb.Model("y ~ z", d, family="xbx"), fit("y ~ x", d)), "belong"),
    ],
)
def test_refusals(rows, call, message):
    with pytest.raises(ValueError, match=message):
        call(rows)
