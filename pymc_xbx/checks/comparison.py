"""Comparing fits by LOO, where their log-likelihoods are numbers of the same kind."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx._compat import Fit
from pymc_xbx.design import response
from pymc_xbx.design.model import Design
from pymc_xbx.design.posterior import Posterior
from pymc_xbx.design.rows import ROWS
from pymc_xbx.design.terms import SAMPLES
from pymc_xbx.families.objects import Model, is_model
from pymc_xbx.families.predict import bambis_log_likelihood
from pymc_xbx.families.reader import read
from pymc_xbx.fitted.door import Fitted, posterior_of
from pymc_xbx.fitted.estimate import Estimate

_BLOCK = 2**22


def _log_likelihood(model: Model, design: Design, posterior: Posterior) -> Iterator[NDArray]:
    # A stored log-likelihood may be that of other rows, from compute_log_likelihood(data=...).
    if design.family.law is None:
        yield bambis_log_likelihood(model, design, posterior.draws, design.rows)
        return
    for piece, law in Fitted(design, posterior.draws, design.rows).by_rows("LOO", _BLOCK):
        yield design.response.observed.log_likelihood(law, piece)


def _score(model: Model, design: Design, posterior: Posterior, options: dict[str, Any]) -> object:
    """ArviZ's pointwise result, put together from blocks of rows."""
    dataset, parts = posterior.dataset.drop_dims(ROWS, errors="ignore"), []
    efficiency = _compat.relative_efficiency(dataset)
    with warnings.catch_warnings(record=True) as caught:  # each block would repeat them
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "The point-wise")  # a last block may have one row
        for values in _log_likelihood(model, design, posterior):
            shaped = values.reshape(dataset.sizes["chain"], dataset.sizes["draw"], -1)
            scores = xr.Dataset({"response": ((*SAMPLES, ROWS), shaped)})
            scores = scores.assign_coords({dim: np.arange(n) for dim, n in scores.sizes.items()})
            fit = _compat.make_fit(posterior=dataset, log_likelihood=scores)
            parts.append(_compat.pointwise_score(fit, efficiency, options))
    for message, category in dict.fromkeys((str(w.message), w.category) for w in caught):
        warnings.warn(message, category, stacklevel=3)
    return _compat.joined_scores(parts, ROWS)


def compare(fits: Mapping[str, tuple[Model, Fit]], **kwargs: Any) -> pd.DataFrame:
    """Rank fits with `az.compare`, unless their responses or supports differ.

    Parameters
    ----------
    fits : dict
        For each name, a pair of a Bambi model and its fit. The log-likelihoods are computed here,
        and the fits are left unchanged.
    **kwargs
        Passed to `az.compare`.
    """
    for name, pair in fits.items():
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and is_model(pair[0])):
            raise TypeError(f"Each entry must be a pair (model, idata), but {name!r} is not.")
        if isinstance(pair[1], Estimate):
            raise TypeError(f"{name!r} comes from fit_ml, and LOO needs draws. Use its aic or bic.")
    if len(fits) < 2:
        raise ValueError(f"A comparison needs at least two fits, but got {len(fits)}.")
    designs = {name: read(model, any_family=True) for name, (model, _) in fits.items()}
    (first, reference), *others = designs.items()
    for name, design in others:
        if design.family.support != reference.family.support:
            raise ValueError(
                f"{first!r} and {name!r} cannot be ranked: their supports differ. The first has "
                f"{reference.family.support}, and the second {design.family.support}, so their "
                "log-likelihoods are numbers of different kinds. Compare models with the same "
                "support (xbx, xb, tobit and hurdle_beta on the same bounds), or use pymc_xbx.crps."
            )
        if cause := response.difference(reference.response, design.response):
            raise ValueError(
                f"{first!r} and {name!r} cannot be ranked: {cause}. Fit both to the same rows, in "
                "the same order and on the same scale."
            )
    posteriors = {name: posterior_of(designs[name], fit) for name, (_, fit) in fits.items()}
    scores = {}
    for name, (model, _) in fits.items():
        scores[name] = _score(model, designs[name], posteriors[name], kwargs)
    return _compat.compare(scores, **kwargs)
