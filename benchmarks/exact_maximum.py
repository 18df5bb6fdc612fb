"""How far the default fit_ml is from the exact maximum, when every factor has small groups.

    python -m benchmarks.exact_maximum

One step of Newton's method with the exact gradient leads to the exact maximum. For nested factors
that gradient comes from integrals over a plain grid. For crossed ones it is the mean of the
gradient with the effects known, over their law given the rows (Fisher's identity), which a
Metropolis sampler gives. Neither uses any of the package's integrals over effects.
"""

import bambi as bmb
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import show
from tests.ml.exact import nested_log_likelihood

ROWS, SPREAD, SWEEPS, BATCHES = 1200, 1.2, 30_000, 20
# The rows in a group of each factor.
NESTED = [(3, 30), (3, 12), (3, 6), (3, 6, 12)]
CROSSED = [(3, 30), (3, 10), (3, 6), (3, 3)]


def fitted(factors: list[NDArray], rng: np.random.Generator) -> tuple[pd.DataFrame, xbx.MLFit]:
    size, names = len(factors[0]), [f"g{k}" for k in range(len(factors))]
    rows = pd.DataFrame(dict(zip(names, factors, strict=True)) | {"x": rng.normal(size=size)})
    eta = -1.5 + 0.5 * rows["x"] + sum(rng.normal(0, SPREAD, size)[x] for x in factors)
    rows["y"] = xbx.stats.XBX(special.expit(eta), 8, 0.3).rvs(random_state=rng)
    formula = " + ".join(["y ~ x", *(f"(1|{name})" for name in names)])
    return rows, xbx.fit_ml(bmb.Model(formula, rows, family="xbx"), small_sample=False)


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


def distances(fit: xbx.MLFit, gradient: NDArray) -> dict:
    """Given one or more estimates of the exact gradient."""
    steps = np.atleast_2d(gradient) @ fit.cov_params() / fit.bse
    worst = steps.mean().abs().idxmax()
    found = {"slope": steps["x"].mean(), "farthest": worst, "its distance": steps[worst].mean()}
    return found | {"its error": steps[worst].sem()}


def nested(sizes: tuple[int, ...], count: int) -> dict:
    rows, fit = fitted([np.arange(count) // size for size in sizes], np.random.default_rng(1))
    params, steps = fit.params.to_numpy(), np.diag(fit.bse / 20)
    above, below = (
        np.array([nested_log_likelihood(rows, params + sign * step, sizes) for step in steps])
        for sign in (1, -1)
    )
    found = distances(fit, (above - below) / (2 * np.diag(steps)))
    shortfall = nested_log_likelihood(rows, params, sizes) - fit.llf
    return {"groups": str(sizes), "rows": count, **found, "log-likelihood too low by": shortfall}


def crossed(sizes: tuple[int, int], count: int) -> dict:
    rng, shuffled = np.random.default_rng(1), np.random.default_rng(0).permutation(count)
    rows, fit = fitted([np.arange(count) // sizes[0], shuffled // sizes[1]], rng)
    return {"groups": str(sizes), "rows": count, **distances(fit, gradients(rows, fit.params, rng))}


if __name__ == "__main__":
    title = "factors: from the estimates to the exact maximum, in standard errors"
    show(f"Nested {title}", [nested(sizes, n) for n in (ROWS, 10 * ROWS) for sizes in NESTED])
    show(f"Crossed {title}", [crossed(x, n) for n in (ROWS, 5 * ROWS) for x in CROSSED])
