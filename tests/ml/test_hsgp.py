"""Gaussian processes by maximum likelihood, against the dense normal law of all the rows."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_xbx as xbx
from pymc_xbx.design.smooths import log_spectral_density


def curve(size=150):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.uniform(1000, 3000, size), "id": np.arange(size) // 5})
    rows["y"] = np.sin(rows["x"] / 170) + 0.5 * rng.normal(size=size)[rows["id"]]
    return rows.assign(y=rows["y"] + 0.4 * rng.normal(size=size), g=np.resize(["a", "b"], size))


@pytest.mark.parametrize("name", ["ExpQuad", "Matern32", "Matern52"])
def test_spectral_densities_are_pymcs(name):
    frequencies, lengths = np.random.default_rng(0).random((5, 2)) * 3, np.array([0.5, 2])
    theirs = getattr(pm.gp.cov, name)(2, ls=lengths).power_spectral_density(frequencies).eval()
    assert_allclose(np.exp(log_spectral_density(name, frequencies, lengths, np)), theirs)


@pytest.mark.parametrize(("groups", "nodes"), [("", None), (" + (1|id)", 1), (" + (1|id)", 3)])
def test_a_gaussian_process_is_at_its_exact_maximum(groups, nodes):
    rows, family = curve(), xbx.family("tobit", bounds=(-20, 20))
    model = bmb.Model(f"y ~ hsgp(x, m=40, c=2.5){groups}", rows, family=family)
    fit = xbx.fit_ml(model, nodes=nodes, small_sample=False)
    x, same = rows["x"].to_numpy(), np.equal.outer(*[rows["id"].to_numpy()] * 2)

    def parts(params):
        *_, sigma, ell = params
        process = sigma**2 * np.exp(-((x[:, None] - x) ** 2) / ell**2 / 2)
        others = params["sigma"] ** 2 * np.eye(len(x)) + params.get("1|id_sigma", 0) ** 2 * same
        return process, process + others, rows["y"] - params["Intercept"]

    def loglik(params):
        _, covariance, residuals = parts(params)
        return stats.multivariate_normal(cov=covariance).logpdf(residuals)

    steps = 1e-3 * np.linalg.cholesky(fit.cov_params()).T
    assert fit.converged and fit.llf == pytest.approx(loglik(fit.params), abs=1e-3)
    assert_allclose(
        [(loglik(fit.params + h) - loglik(fit.params - h)) / 2e-3 for h in steps], 0, atol=0.01
    )
    process, covariance, residuals = parts(fit.params)
    gain = np.linalg.solve(covariance, process).T
    table = xbx.predictions(model, fit, data=rows[["x"]])
    assert_allclose(table["estimate"], fit.params["Intercept"] + gain @ residuals, atol=1e-3)
    variances = (
        np.diag(process - gain @ process) + (1 - gain.sum(axis=1)) ** 2 * fit.bse["Intercept"] ** 2
    )
    assert_allclose(table["se"], np.sqrt(variances), 0.15)  # ours has the hyperparameters' too


def test_curves_by_level_for_xbx_and_in_a_saved_file(tmp_path):
    rows = curve(400).assign(y=lambda d: (0.4 + d["y"] / 4).clip(0, 1))
    model = bmb.Model(
        "y ~ g + hsgp(x, by=g, m=15, c=1.5, share_cov=False) + (1|id)", rows, family="xbx"
    )
    fit, at = xbx.fit_ml(model), {"x": np.linspace(1100, 2900, 9), "g": ["a", "b"]}
    table = xbx.predictions(model, fit, at)
    errors = (table["estimate"] - 0.4 - np.sin(table["x"] / 170) / 4) / table["se"]
    assert fit.converged and errors.abs().max() < 3.5 and table["se"].max() < 0.05
    xbx.save(tmp_path / "fit.nc", model, fit)
    assert_allclose(xbx.predictions(*xbx.load(tmp_path / "fit.nc"), at)["se"], table["se"])
    smaller = xbx.fit_ml(bmb.Model("y ~ g + (1|id)", rows, family="xbx"))
    assert xbx.lr_test(smaller, fit).pvalue < 1e-9
