"""Scores of whole groups beside a series or a map, against dense normal laws."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_xbx as xbx
from pymc_xbx.adapter.door import open_fit
from pymc_xbx.checks.integrated import LeftOut
from pymc_xbx.refits import kfold

NORMAL = xbx.family("tobit", bounds=(-40, 60))  # as its bounds are far away
PAIRS = pd.DataFrame({"area": range(17), "neighbour": range(1, 18)})
LEVELS = np.arange(18)
TERMS = ["ar1(level)", "car(level, PAIRS)"]


def covariance(term, sigma, rho):
    gaps = np.abs(LEVELS[:, None] - LEVELS)
    if term.startswith("ar1"):
        return sigma**2 * rho**gaps
    laplacian = np.diag((gaps == 1).sum(axis=1)) - (gaps == 1)
    return sigma**2 * np.linalg.inv(rho * laplacian + (1 - rho) * np.eye(18))


def study(term):
    """A block has two neighbouring levels, or two that lie apart."""
    rng, level = np.random.default_rng(0), np.repeat(LEVELS, 4)
    effects = rng.multivariate_normal(np.zeros(18), covariance(term, 1, 0.7))
    block = np.where(level < 10, level // 2, 5 + level % 4)
    return pd.DataFrame({"level": level, "block": block, "y": effects[level] + rng.normal(size=72)})


@pytest.mark.parametrize("term", TERMS)
def test_a_left_out_level_follows_its_neighbours_and_not_its_own_rows(term):
    rows, rng = study(term), np.random.default_rng(1)
    model = bmb.Model(f"y ~ {term}", rows, family=NORMAL)
    name = next(x for x in xbx.fit_ml(model).params.index if x.endswith("_rho"))[:-4]
    values = {"Intercept": [0.1, -0.2], "sigma": [1, 0.8], f"{name}_sigma": [0.9, 1.3]}
    values[f"{name}_rho"], effects = [0.3, 0.8], rng.normal(size=(2, 18))
    draws = {key: (("chain", "draw"), [x]) for key, x in values.items()}
    draws[name] = ("chain", "draw", "level"), [effects]
    fit = open_fit(model, xr.Dataset(draws, attrs={"pymc_xbx_centred": 0}))
    found = np.hstack(list(LeftOut.of(fit, "block").log_likelihood(fit.draws, 10**6, False)))
    for draw, (mean, noise, sigma, rho) in enumerate(zip(*values.values(), strict=True)):
        whole = covariance(term, sigma, rho)
        for block, held in rows.groupby("block"):
            own, others = held["level"].to_numpy(), np.setdiff1d(LEVELS, held["level"])
            weights = np.linalg.solve(whole[np.ix_(others, others)], whole[np.ix_(others, own)]).T
            left = whole[np.ix_(own, own)] - weights @ whole[np.ix_(others, own)]
            law = stats.multivariate_normal(
                mean + weights @ effects[draw, others], left + noise**2 * np.eye(len(own))
            )
            assert found[draw, block] == pytest.approx(law.logpdf(held["y"]), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("term", TERMS)
def test_a_fold_by_maximum_likelihood_scores_a_block_given_the_training_rows(term, monkeypatch):
    monkeypatch.setattr(kfold, "_DRAWS_OF_EFFECTS", (2**19, 2**19))  # as one block is an outlier
    rows = study(term).eval("fold = block % 2")
    model = bmb.Model(f"y ~ {term}", rows, family=NORMAL)
    options = {"method": "ml", "reml": True, "progressbar": False, "n_jobs": 1}
    result = xbx.kfold(model, "fold", "block", **options)
    expected = []
    for block, held in rows.groupby("block"):
        training = rows[rows["fold"] != block % 2]
        fit = xbx.fit_ml(bmb.Model(f"y ~ {term}", training, family=NORMAL), reml=True)
        mean, noise, *of_term = fit.params
        both = pd.concat([training, held])
        joint = covariance(term, *of_term)[np.ix_(both["level"], both["level"])]
        joint, size = joint + noise**2 * np.eye(len(both)), len(training)
        expected.append(
            stats.multivariate_normal(cov=joint).logpdf(both["y"] - mean)
            - stats.multivariate_normal(cov=joint[:size, :size]).logpdf(training["y"] - mean)
        )
    assert_allclose(result.elpd_i, expected, atol=0.05)
