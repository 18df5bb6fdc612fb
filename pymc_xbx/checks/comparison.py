"""Comparing fits by LOO, where their log-likelihoods are numbers of the same kind."""

from collections.abc import Mapping
from typing import Any

import bambi as bmb
import pandas as pd

from pymc_xbx import _compat
from pymc_xbx.design import record as identity
from pymc_xbx.design import response
from pymc_xbx.families import reader as design
from pymc_xbx.ml.result import MLFit

_REAL_LINE = ("gaussian", "t", "laplace", "asymmetriclaplace")


def _support(model: Any) -> str:
    family = model.family
    if hasattr(family, "bounds"):
        return "[{!r}, {!r}] with a mass at each end".format(*family.bounds)
    if family.name == "beta":
        return "(0, 1) with no masses"
    support = "the real line" if family.name in _REAL_LINE else f"that of the {family.name} family"
    term = _compat.response_term(model)
    if term.is_censored or term.is_truncated or term.is_constrained:
        return f"{support}, cut as in {term.name}"
    return support


def _scored(model: Any, idata: Any) -> Any:
    # A stored log-likelihood may be that of other rows, from compute_log_likelihood(data=...).
    posterior = design.uncentred(model, identity.checked_posterior(model, idata))
    fit = _compat.make_fit(posterior=posterior)
    model.compute_log_likelihood(fit)
    scores: Any = _compat.group(fit, "log_likelihood")
    (name,) = scores.data_vars
    return _compat.make_fit(posterior=posterior, log_likelihood=scores.rename({name: "response"}))


def compare(fits: Mapping[str, tuple[Any, Any]], **kwargs: Any) -> pd.DataFrame:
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
        if not (
            isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], bmb.Model)
        ):
            raise TypeError(f"Each entry must be a pair (model, idata), but {name!r} is not.")
        if isinstance(pair[1], MLFit):
            raise TypeError(f"{name!r} comes from fit_ml, and LOO needs draws. Use its aic or bic.")
    if len(fits) < 2:
        raise ValueError(f"A comparison needs at least two fits, but got {len(fits)}.")
    (first, (reference, _)), *others = fits.items()
    for name, (model, _) in others:
        if _support(model) != _support(reference):
            raise ValueError(
                f"{first!r} and {name!r} cannot be ranked: their supports differ. The first has "
                f"{_support(reference)}, and the second {_support(model)}, so their "
                "log-likelihoods are numbers of different kinds. Compare models with the same "
                "support (xbx, xb, tobit and hurdle_beta on the same bounds), or use pymc_xbx.crps."
            )
        if cause := response.difference(reference, model):
            raise ValueError(
                f"{first!r} and {name!r} cannot be ranked: {cause}. Fit both to the same rows, in "
                "the same order and on the same scale."
            )
    return _compat.compare({name: _scored(*pair) for name, pair in fits.items()}, **kwargs)
