"""The share of the response's variance that a model explains."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_xbx.adapter.door import open_fit
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.rows import distinct
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.fitted.fit import LawAtRows
from pymc_xbx.inputs import new_data


def bayes_r2(model: Model, idata: AnyFit, data: pd.DataFrame | None = None) -> xr.DataArray:
    """The share of the response's variance that the model explains, for each posterior draw.

    It is the variance of the expected responses over the rows, divided by that plus the mean of
    their variances (Gelman, Goodrich, Gabry and Vehtari, 2019).
    """
    fitted = open_fit(model, idata).law_at(data)
    new_data.check_any_response(fitted.spec, data)
    first, sets = distinct([fitted.rows])
    totals = np.bincount(sets, new_data.weights_of(fitted.spec, data))
    draws, shares = fitted.draws, totals / totals.sum()
    spec, r2 = fitted.spec.asked(True, is_amount=True), np.empty(draws.size)
    for piece, law in LawAtRows(spec, draws, fitted.rows.take(first)).by_draws("bayes_r2"):
        means = law.mean()
        explained = (means - (means @ shares)[:, None]) ** 2 @ shares
        r2[piece] = explained / (explained + law.var() @ shares)
    coords = {"chain": draws.chain, "draw": draws.draw}
    return xr.DataArray(r2.reshape(len(draws.chain), -1), coords, name="r2")
