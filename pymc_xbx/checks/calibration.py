"""Checks of each row against its own predictive law: PIT, quantile residuals and the CRPS."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from pymc_xbx import _compat
from pymc_xbx._compat import Seed
from pymc_xbx.design.rows import ROWS
from pymc_xbx.design.terms import SAMPLES
from pymc_xbx.families.objects import Model
from pymc_xbx.fitted.door import open_with_response
from pymc_xbx.fitted.estimate import AnyFit, Estimate

_CRPS_BLOCK = 2**13


def _by_row(values: NDArray, name: str) -> xr.DataArray:
    return xr.DataArray(values, {ROWS: np.arange(len(values))}, name=name)


def _loo_shares(log_likelihood: NDArray) -> tuple[NDArray, int]:
    """Each draw's share in each row's leave-one-out law, and how many rows that fails for."""
    labelled = xr.DataArray(log_likelihood[None], dims=(*SAMPLES, ROWS))
    log_weights, k = _compat.loo_weights(labelled)
    shares = special.softmax(log_weights.transpose(*SAMPLES, ROWS).to_numpy()[0], axis=0)
    return shares, int((k > 0.7).sum())


def _tails(
    model: Model, fit: AnyFit, data: pd.DataFrame | None, loo: bool, seed: Seed, upper: bool
) -> NDArray:
    """The randomised PIT and, if asked, one minus it without cancellation."""
    rng = np.random.default_rng(seed)
    fitted, observed = open_with_response(model, fit, data, None, rng)
    if loo and isinstance(fit, Estimate):
        raise ValueError("Leaving rows out needs posterior draws. Use pit, or the Bayesian fit.")
    chance = rng.random(fitted.rows.size) * np.isin(observed.y, fitted.design.family.bounds or ())
    tails, unreliable = np.empty((1 + upper, fitted.rows.size)), 0
    for piece, law in fitted.by_rows("PIT"):
        y, shares = observed.y[piece], np.full((1, 1), 1 / fitted.draws.size)
        if loo:
            shares, count = _loo_shares(observed.log_likelihood(law, piece))
            unreliable += count
        moved = chance[piece] * np.exp(np.where(chance[piece] > 0, law.logpdf(y), -np.inf))
        own = [law.cdf(y) - moved, *([law.sf(y) + moved] if upper else [])]
        tails[:, piece] = [(shares * tail).sum(axis=0) for tail in own]
    if unreliable:
        _compat.warn(
            f"{unreliable} row(s) have a Pareto k above 0.7, so their leave-one-out values are "
            "unreliable. az.loo(idata, pointwise=True) shows which.",
            stacklevel=3,
        )
    return tails.clip(0, 1)


def pit(
    model: Model, idata: AnyFit, data: pd.DataFrame | None = None, *, random_seed: Seed = 0
) -> xr.DataArray:
    """Each response's probability integral transform under its posterior predictive law.

    A response on a bound gets a uniform draw from within that bound's mass, so that the values are
    uniform under a true model. `data` gives held-out rows with their responses.
    """
    return _by_row(_tails(model, idata, data, False, random_seed, upper=False)[0], "pit")


def loo_pit(model: Model, idata: AnyFit, *, random_seed: Seed = 0) -> xr.DataArray:
    """`pit` with each row left out of the fit, by Pareto-smoothed importance sampling."""
    return _by_row(_tails(model, idata, None, True, random_seed, upper=False)[0], "loo_pit")


def quantile_residuals(
    model: Model, idata: AnyFit, data: pd.DataFrame | None = None, *, random_seed: Seed = 0
) -> xr.DataArray:
    """The normal quantiles of `pit`, which are standard normal under a true model."""
    lower, upper = _tails(model, idata, data, False, random_seed, upper=True)
    return _by_row(np.where(lower < 0.5, special.ndtri(lower), -special.ndtri(upper)), "residual")


def responses_and_scores(
    model: Model,
    fit: AnyFit,
    data: pd.DataFrame | None,
    draws: int | None = 200,
    random_seed: Seed = 0,
) -> tuple[NDArray, NDArray]:
    fitted, (y, _) = open_with_response(model, fit, data, draws, random_seed)
    blocks = fitted.by_rows("crps", _CRPS_BLOCK)
    return y, np.concatenate([law._mixture_crps(y[piece]) for piece, law in blocks])


def crps(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    draws: int | None = 200,
    random_seed: Seed = 0,
) -> xr.DataArray:
    """Each row's continuous ranked probability score under its posterior predictive law.

    It is in the units of the response, and lower is better. `data` gives held-out rows with their
    responses. The posterior is thinned evenly to about `draws`, or used whole if that is None.
    """
    return _by_row(responses_and_scores(model, idata, data, draws, random_seed)[1], "crps")
