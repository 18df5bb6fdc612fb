"""Telling whether a posterior's intercepts are those of the centred predictors.

The PyMC graph centres the predictors, and ``model.fit`` converts the intercepts afterwards. Draws
taken from the graph in any other way are not converted, and would give shifted predictions.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx.design.model import Design
from pymc_xbx.design.rows import ROWS
from pymc_xbx.design.terms import SAMPLES, Draws

# Predicting overwrites the evidence in the stored parameters, and so leaves this in its place.
CENTRED = "pymc_xbx_centred"


def shifts(design: Design, draws: Draws) -> dict[str, NDArray]:
    """How far each intercept of the graph lies above that of the formula as written."""
    return {
        r.intercept.label: np.sum(
            [draws.values[t.label] @ t.matrix(design.rows).mean(axis=0)[:, None] for t in r.slopes],
            axis=0,
        )
        for r in design.regressions
        if r.is_centred and r.intercept and r.slopes
    }


def uncentred(design: Design, draws: Draws) -> Draws:
    moved = {name: draws.values[name] - shift for name, shift in shifts(design, draws).items()}
    return replace(draws, values=draws.values | moved)


def mismatch(stored: xr.DataArray, computed: NDArray) -> float:
    """The largest relative error in a variable by row, over the first draws of the first chain."""
    if stored.sizes.get(ROWS) != computed.shape[1] or set(stored.dims) != {*SAMPLES, ROWS}:
        return np.nan
    first = stored.isel(chain=0, draw=slice(len(computed))).transpose("draw", ROWS).to_numpy()
    return float(np.abs(first - computed[: len(first)]).max() / (np.abs(first).max() + 1e-300))


def _stored_error(design: Design, posterior: xr.Dataset, draws: Draws) -> float:
    errors = [
        mismatch(posterior[r.label], r.value(draws, design.rows))
        for r in design.regressions
        if r.label in posterior
    ]
    return max((error for error in errors if not np.isnan(error)), default=np.nan)


def _warn_if_sampled_centred(design: Design, draws: Draws) -> None:
    """Made-up values may suit the data better when centred too, but lack a posterior's spread."""
    if draws.size < 20 or design.family.law is None:
        return
    some = draws.take(slice(None, None, draws.size // 20))
    written, centred = (
        design.response.observed.logpdf(design.law(own, design.rows)).sum(axis=1)
        for own in (some, uncentred(design, some))
    )
    count = sum(x[0].size for x in draws.values.values())
    if not np.isfinite(centred).all():
        return
    if centred.mean() > written.mean() + 3 and 0.1 < centred.var() < 2 * count + 5:
        _compat.warn(
            "These draws do not say where they come from, so their intercepts are taken as those "
            "of the formulas. They fit the data much better as intercepts of centred predictors "
            f"(log-likelihood {centred.mean():.1f}, not {written.mean():.1f}). If they were drawn "
            "from model.backend.model, say so: posterior.attrs['inference_library'] = 'pymc'."
        )


def are_centred(
    design: Design, posterior: xr.Dataset, draws: Draws, attributes: Iterable[Mapping]
) -> bool:
    """Judge draws with no record by the parameters that they store, or else by their origin."""
    if CENTRED in posterior.attrs:
        return True
    first = draws.take(slice(3))
    if not shifts(design, first):
        return False
    written, centred = (
        _stored_error(design, posterior, own) for own in (first, uncentred(design, first))
    )
    if centred < min(written, 1e-5):
        return True
    for attrs in attributes:
        if "modeling_interface" in attrs:
            return False
        if "inference_library" in attrs:
            if min(written, centred) > 1e-5:
                _compat.warn(
                    "The parameters stored in this fit are not those that this model gives for "
                    "its rows. Check that the fit came from this model, built on the same data."
                )
            return True
    if not written < 1e-5:
        _warn_if_sampled_centred(design, draws)
    return False
