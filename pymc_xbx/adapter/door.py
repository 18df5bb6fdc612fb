"""Where every question begins: a Bambi model and its fit become a `Fit`."""

import pandas as pd

from pymc_xbx._compat import Seed
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.design.response import Observed
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.fitted.fit import Fit, LawAtRows
from pymc_xbx.inputs import new_data
from pymc_xbx.storage.migration import fit_of


def open_fit(model: Model, idata: AnyFit, draws: int | None = None, seed: Seed = 0) -> Fit:
    """A posterior is thinned evenly to about ``draws``. The seed is that of any new groups."""
    return fit_of(read(model), idata, draws, seed)


def open_with_response(
    model: Model, idata: AnyFit, data: pd.DataFrame | None, draws: int | None, seed: Seed
) -> tuple[LawAtRows, Observed]:
    """For a check that needs the value of every response."""
    fitted = open_fit(model, idata, draws, seed).law_at(data)
    observed = new_data.observed(fitted.spec, data)
    if count := observed.is_censored.sum():
        raise ValueError(
            f"{count} of the rows are censored, and this check needs their values. Use pit, "
            "loo_pit or quantile_residuals, which take each row's interval."
        )
    return fitted, observed
