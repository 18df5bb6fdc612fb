"""How far the default fit_ml is from the exact maximum, when every factor has small groups.

    python -m benchmarks.exact_maximum [design ...]

The exact gradient of the log-likelihood is the mean of the gradient with the effects known, over
their law given the rows (Fisher's identity). A Metropolis sampler gives that mean, and uses none of
the package's integrals. One step of Newton's method then leads to the exact maximum.
"""

import sys
import time

import bambi as bmb
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import show

ROWS, SPREAD, SWEEPS, BATCHES = 1200, 1.2, 30_000, 20
ROW = np.arange(ROWS)
SHUFFLED = np.random.default_rng(0).permutation(ROWS)
DESIGNS = {
    "nested, 3 and 30 rows": [ROW // 3, ROW // 30],
    "nested, 3 and 6 rows": [ROW // 3, ROW // 6],
    "nested, 3, 6 and 12 rows": [ROW // 3, ROW // 6, ROW // 12],
    "crossed, 3 and 30 rows": [ROW // 3, SHUFFLED // 30],
    "crossed, 3 and 10 rows": [ROW // 3, SHUFFLED // 10],
    "crossed, 3 and 6 rows": [ROW // 3, SHUFFLED // 6],
    "crossed, 3 and 3 rows": [ROW // 3, SHUFFLED // 3],
}


def study(factors: list[NDArray], rng: np.random.Generator) -> pd.DataFrame:
    rows = pd.DataFrame({f"g{k}": x for k, x in enumerate(factors)} | {"x": rng.normal(size=ROWS)})
    eta = -1.5 + 0.5 * rows["x"] + sum(rng.normal(0, SPREAD, ROWS)[x] for x in factors)
    return rows.assign(y=xbx.stats.XBX(special.expit(eta), 8, 0.3).rvs(random_state=rng))


def gradients(rows: pd.DataFrame, params: pd.Series, rng: np.random.Generator) -> NDArray:
    """By batch of sweeps, estimates of the exact gradient in the parameters."""
    (intercept, slope, phi, nu), x, y = params[:4], rows["x"].to_numpy(), rows["y"].to_numpy()
    spreads = params[4:].to_numpy()
    factors = [rows[name[2:].removesuffix("_sigma")].to_numpy() for name in params.index[4:]]

    def log_likelihood(eta: NDArray, phi: float = phi, nu: float = nu) -> NDArray:
        return xbx.stats.XBX(special.expit(eta), phi, nu).logpdf(y)

    effects, eta = [np.zeros(index.max() + 1) for index in factors], intercept + slope * x
    values, found, zeros, step = log_likelihood(eta), [], [], 1e-5
    for sweep in range(-200, SWEEPS):
        for index, own, spread in zip(factors, effects, spreads, strict=True):
            moves = 2 * rng.normal(size=len(own)) / np.sqrt(spread**-2 + np.bincount(index))
            there = log_likelihood(eta + moves[index])
            gains = np.bincount(index, there - values) - moves * (own + moves / 2) / spread**2
            is_taken = gains > -rng.exponential(size=len(own))
            own += moves * is_taken
            eta, values = eta + (moves * is_taken)[index], np.where(is_taken[index], there, values)
        if sweep < 0 or sweep % 3:
            continue
        in_eta = (log_likelihood(eta + step) - values) / step
        changes = log_likelihood(eta, phi + step), log_likelihood(eta, phi, nu + step)
        in_law = [np.sum(changed - values) / step for changed in changes]
        in_spreads = [np.sum((u / s) ** 2 - 1) / s for u, s in zip(effects, spreads, strict=True)]
        found.append([in_eta.sum(), in_eta @ x, *in_law, *in_spreads])
        # These have the mean zero, by integration by parts, and take out most of the noise.
        zeros.append([])
        for index, own, spread in zip(factors, effects, spreads, strict=True):
            pull = np.bincount(index, in_eta) - own / spread**2
            zeros[-1] += [pull.sum(), pull @ np.bincount(index, x), pull @ own + len(own)]
    slopes = np.linalg.lstsq(np.column_stack([zeros, np.ones(len(zeros))]), found)[0][:-1]
    return (found - np.array(zeros) @ slopes).reshape(BATCHES, -1, len(params)).mean(axis=1)


def distance(name: str) -> dict:
    rng = np.random.default_rng(1)
    rows = study(DESIGNS[name], rng)
    terms = " + ".join(f"(1|g{k})" for k in range(len(DESIGNS[name])))
    began = time.process_time()
    fit = xbx.fit_ml(bmb.Model(f"y ~ x + {terms}", rows, family="xbx"), small_sample=False)
    seconds = time.process_time() - began
    steps = gradients(rows, fit.params, rng) @ fit.cov_params() / fit.bse
    worst = steps.mean().abs().idxmax()
    return {
        "design": name,
        "on a bound": rows["y"].isin([0, 1]).mean(),
        "s": seconds,
        "slope": steps["x"].mean(),
        "farthest": worst,
        "its distance": steps[worst].mean(),
        "its error": steps[worst].sem(),
    }


if __name__ == "__main__":
    names = sys.argv[1:] or DESIGNS
    show("From the estimates to the exact maximum, in standard errors", list(map(distance, names)))
