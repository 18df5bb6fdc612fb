"""Checks of each row against its own predictive law: PIT, quantile residuals and the CRPS."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_xbx import _compat
from pymc_xbx.design import response
from pymc_xbx.design.blocks import pieces
from pymc_xbx.families.reader import ROWS
from pymc_xbx.fitted.predictive import SAMPLES, law_and_response
from pymc_xbx.ml.result import MLFit

_PIECE = 2**13


def _loo_weights(model: Any, fit: Any, logpdf: xr.DataArray) -> xr.DataArray:
    if isinstance(fit, MLFit):
        raise ValueError("Leaving rows out needs posterior draws. Use pit, or the Bayesian fit.")
    weights = response.observed(model)[1]
    log_weights, k = _compat.loo_weights(logpdf if weights is None else logpdf * weights)
    if count := int((k > 0.7).sum()):
        warnings.warn(
            f"{count} row(s) have a Pareto k above 0.7, so their leave-one-out values are "
            "unreliable. az.loo(idata, pointwise=True) shows which.",
            UserWarning,
            stacklevel=4,
        )
    shares: Any = np.exp(log_weights - log_weights.max(SAMPLES))
    return shares / shares.sum(SAMPLES)


def _tails(
    model: Any, fit: Any, data: Any, loo: bool, seed: Any, upper: bool
) -> list[xr.DataArray]:
    """The randomised PIT and, if asked, one minus it without cancellation."""
    rng = np.random.default_rng(seed)
    law, y = law_and_response(model, fit, data, None, rng)
    chance = rng.random(len(y))
    logpdf = law.logpdf(y)
    weights = _loo_weights(model, fit, logpdf) if loo else None

    def average(x: Any) -> xr.DataArray:
        return x.mean(SAMPLES) if weights is None else xr.dot(x, weights, dim=SAMPLES)

    at_bound = np.isin(y, getattr(model.family, "bounds", ()))
    moved = chance * average(np.exp(logpdf + np.where(at_bound, 0, -np.inf)))
    tails = [average(law.cdf(y)) - moved, *([average(law.sf(y)) + moved] if upper else [])]
    return [tail.clip(0, 1) for tail in tails]


def pit(
    model: Any, idata: Any, data: pd.DataFrame | None = None, *, random_seed: int | None = 0
) -> xr.DataArray:
    """Each response's probability integral transform under its posterior predictive law.

    A response on a bound gets a uniform draw from within that bound's mass, so that the values are
    uniform under a true model. `data` gives held-out rows with their responses.
    """
    return _tails(model, idata, data, False, random_seed, upper=False)[0].rename("pit")


def loo_pit(model: Any, idata: Any, *, random_seed: int | None = 0) -> xr.DataArray:
    """`pit` with each row left out of the fit, by Pareto-smoothed importance sampling."""
    return _tails(model, idata, None, True, random_seed, upper=False)[0].rename("loo_pit")


def quantile_residuals(
    model: Any, idata: Any, data: pd.DataFrame | None = None, *, random_seed: int | None = 0
) -> xr.DataArray:
    """The normal quantiles of `pit`, which are standard normal under a true model."""
    lower, upper = _tails(model, idata, data, False, random_seed, upper=True)
    return xr.where(lower < 0.5, special.ndtri(lower), -special.ndtri(upper)).rename("residual")


def crps(
    model: Any,
    idata: Any,
    data: pd.DataFrame | None = None,
    *,
    draws: int | None = 200,
    random_seed: int | None = 0,
) -> xr.DataArray:
    """Each row's continuous ranked probability score under its posterior predictive law.

    It is in the units of the response, and lower is better. `data` gives held-out rows with their
    responses. The posterior is thinned evenly to about `draws`, or used whole if that is None.
    """
    law, y = law_and_response(model, idata, data, draws, random_seed)
    step = _PIECE // law._samples
    scores = [law._of_rows(piece)._mixture_crps(y[piece]) for piece in pieces(len(y), step, "crps")]
    return xr.DataArray(np.concatenate(scores), {ROWS: np.arange(len(y))}, name="crps")
