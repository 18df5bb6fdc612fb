"""The components of a mixture: which one each row belongs to, and how they add up to the data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_xbx._compat import Seed
from pymc_xbx.adapter.door import open_fit, open_with_response
from pymc_xbx.adapter.objects import Model
from pymc_xbx.checks.bins import bins_of, counts_in
from pymc_xbx.checks.frequencies import POINTS, expected_by_row
from pymc_xbx.design import memberships
from pymc_xbx.design.rows import ROWS
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.fitted.fit import LawAtRows
from pymc_xbx.inputs import new_data
from pymc_xbx.stats.law import Law


def _count(fitted: LawAtRows) -> int:
    if fitted.spec.family.components == 1:
        raise ValueError(
            "This model has one component. For a mixture, use pymc_xbx.family(components=2)."
        )
    return fitted.spec.family.components


def component_probabilities(
    model: Model, idata: AnyFit, data: pd.DataFrame | None = None, *, draws: int | None = None
) -> xr.DataArray:
    """Each row's posterior probability of belonging to each component, given its response.

    Parameters
    ----------
    model : bambi.Model
        A mixture, from `family(components=...)`.
    idata : InferenceData, DataTree or MLFit
        Its fit.
    data : pandas.DataFrame, optional
        New rows with their responses. Each is taken by itself, also in a new group.
        The default is the fitted rows.
    draws : int, optional
        Thin the posterior evenly to about this many draws.

    Returns
    -------
    xarray.DataArray
        By `__obs__` and `component`, which counts from 1 for the lowest.
    """
    fitted = open_fit(model, idata, draws).law_at(data)
    count, observed = _count(fitted), new_data.observed(fitted.spec, data)
    found = np.empty((fitted.rows.size, count))
    for piece, law in fitted.row_by_row(POINTS).by_rows("components"):
        joint = memberships.log_joint(law, observed.take(piece))
        if data is None:
            found[piece] = special.softmax(joint, axis=0).mean(axis=1).T
        else:  # the draws have not yet been weighted by these responses
            found[piece] = special.softmax(special.logsumexp(joint, axis=1), axis=0).T
    coords = {ROWS: np.arange(len(found)), "component": np.arange(1, count + 1)}
    return xr.DataArray(found, coords, name="probability")


def component_shares(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None,
    bins: Any,
    draws: int | None,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """For each bin: the observed share of responses, and in columns 1, 2, 3 each component's."""
    fitted, observed = open_with_response(model, idata, data, draws, random_seed)
    count, own = _count(fitted), bins_of(fitted.spec.family, observed.y, bins, None)

    def probabilities(law: Law) -> list:
        return [weight * p for weight, part in law._parts() for p in own.probabilities(part)]

    weights = observed.frequencies
    shares = np.average(expected_by_row(fitted, "components", probabilities), 1, weights).clip(0)
    table = own.table().assign(observed=counts_in(own, observed) / weights.sum())
    table[list(range(1, count + 1))] = shares.reshape(count, -1).T
    return table
