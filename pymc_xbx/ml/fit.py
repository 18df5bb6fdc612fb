"""Maximum likelihood for a Bambi model, and the likelihood ratio test."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from pymc_xbx import _compat
from pymc_xbx.design import record as identity
from pymc_xbx.design import response
from pymc_xbx.families import reader as design
from pymc_xbx.families import refusals
from pymc_xbx.families.laws import law_of
from pymc_xbx.ml.newton import LINKS, Likelihood, Predictor
from pymc_xbx.ml.result import ChiSquareTest, MLFit, Variable
from pymc_xbx.numerics.bounds import UNIT


class ConvergenceWarning(UserWarning):
    """`fit_ml` found no ordinary maximum. The fit's `status` says what it found."""


def _check_rank(name: str, x: NDArray, labels: list[str]) -> None:
    size = np.linalg.norm(x, axis=0)
    pivots = np.abs(np.diag(np.linalg.qr(x / np.where(size > 0, size, 1), mode="r")))
    redundant = [label for k, label in enumerate(labels) if k >= len(pivots) or pivots[k] < 1e-10]
    if redundant:
        raise ValueError(
            f"In the formula for '{name}', {redundant[0]!r} is a combination of the columns before "
            "it, so its coefficient has no unique estimate. Drop a term, or use the Bayesian fit."
        )


def _predictor(model: Any, name: str, keep: NDArray) -> tuple[Predictor, list[Variable]]:
    component, rows = _compat.components(model)[name], int(keep.sum())
    fixed = design.fixed_value(component)
    if fixed is not None:
        with np.errstate(divide="ignore"):
            return Predictor(name, "log", np.empty((rows, 0)), np.log(fixed)), []
    if not design.has_formula(component):
        variable = Variable(design.label(component), logged=True)
        return Predictor(name, "log", np.ones((rows, 1))), [variable]

    if random := [*component.group_specific_terms, *component.hsgp_terms]:
        raise ValueError(
            f"fit_ml takes no group-specific effects or Gaussian processes, but the model has "
            f"{random}. Use model.fit(), or make them common terms."
        )
    link = model.family.link[name].name
    if link not in LINKS:
        raise ValueError(f"fit_ml supports the links {list(LINKS)}, not {link!r}.")
    terms = design.coefficient_terms(component)
    variables = [
        Variable(design.label(term), next(map(list, term.coords.values()), None)) for term in terms
    ]
    columns = [design.columns(term) for term in terms]
    if any(len(x) != len(keep) for x in columns):
        raise ValueError(
            f"The formula for '{name}' has other rows than the response, because dropna=True acts "
            "on each formula apart. Drop the incomplete rows from the data first."
        )
    x = np.column_stack([np.empty((len(keep), 0)), *columns])[keep]
    _check_rank(name, x, [label for v in variables for label in v.labels])
    offset = np.broadcast_to(design.offset(component), keep.shape)[keep]
    return Predictor(name, link, x, offset), variables


def fit_ml(model: Any, *, information: str = "observed", max_iter: int = 200) -> MLFit:
    """Fit a Bambi model by maximum likelihood.

    Priors are ignored, but a parameter that is fixed at a number stays fixed. If there is no
    ordinary maximum, a `ConvergenceWarning` and the fit's `status` say why.

    Parameters
    ----------
    model : bambi.Model
        A model without group-specific effects, of one of this package's families or of Bambi's
        `"beta"` or `"gaussian"`.
    information : {"observed", "expected"}
        The source of the standard errors. `"expected"` is for the `"beta"` family alone, where it
        gives the standard errors that R's betareg reports.
    max_iter : int
        The most Newton steps to take from each starting point.
    """
    law = law_of(model)
    refusals.check_labels(model)
    expected = information == "expected" and model.family.name == "beta"
    if information != "observed" and not expected:
        raise ValueError(
            f'information must be "observed", or "expected" for the beta family. Got '
            f"{information!r} for the {model.family.name} family."
        )
    y, weights = response.observed(model)
    if model.family.name == "beta" and not np.all((y > 0) & (y < 1)):
        raise ValueError(
            f"The beta family needs '{_compat.response_term(model).name}' strictly between "
            f"0 and 1, but it ranges from {y.min():g} to {y.max():g}. "
            'Use family="xbx", or pymc_xbx.squeeze.'
        )
    keep = np.ones(len(y), dtype=bool) if weights is None else weights > 0
    parts = [_predictor(model, name, keep) for name in model.family.likelihood.params]
    predictors = [predictor for predictor, _ in parts]
    likelihood = Likelihood(law, predictors, y[keep], None if weights is None else weights[keep])
    maximum = likelihood.maximise(getattr(model.family, "bounds", UNIT), max_iter, expected)
    variables = [v for _, own in parts for v in own]
    fit = MLFit(model, variables, predictors, maximum, identity.describe(model))
    if not fit.converged:
        warnings.warn(fit.message, ConvergenceWarning, stacklevel=2)
    return fit


def _is_within(small: Predictor, large: Predictor) -> bool:
    """Whether the larger predictor can take every value of the smaller."""
    if np.array_equal(small.offset, large.offset):
        gap = np.zeros(len(small.design))
    else:
        gap = np.broadcast_to(small.offset - large.offset, len(small.design))
    if small.link != large.link or not np.isfinite(gap).all():
        return False
    wanted = np.column_stack([small.design, gap])
    basis = np.linalg.qr(large.design)[0]
    left = wanted - basis @ (basis.T @ wanted)
    return bool(np.all(np.linalg.norm(left, axis=0) <= 1e-8 * np.linalg.norm(wanted, axis=0)))


def lr_test(restricted_fit: MLFit, full_fit: MLFit) -> ChiSquareTest:
    """The likelihood ratio test of a model against a larger one that contains it.

    If the restricted model fixes a constant exceedance at 0, the edge of its range, the p-value
    comes from an equal mixture of chi-square laws with `df - 1` and `df` degrees of freedom.
    """
    fits = restricted_fit, full_fit
    for fit in fits:
        if not isinstance(fit, MLFit):
            raise TypeError(f"lr_test takes two results of fit_ml, not {type(fit).__name__}.")
        if fit.status == "not converged":
            raise ValueError(f"lr_test needs both maxima. {fit.message}")
    if cause := response.difference(restricted_fit.model, full_fit.model):
        raise ValueError(f"The two fits cannot be compared: {cause}. Fit both to the same rows.")
    kinds = [
        (f.model.family.name, f._description["bounds"], getattr(f.model.family, "quadrature", None))
        for f in fits
    ]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"The models are not nested: their family, bounds and quadrature are {kinds[0]} and "
            f"{kinds[1]}. Compare models of the same support by AIC or LOO."
        )
    df = len(full_fit.params) - len(restricted_fit.params)
    if df <= 0:
        raise ValueError(
            f"The first fit has {len(restricted_fit.params)} parameters and the second "
            f"{len(full_fit.params)}. Pass the smaller of two nested models first."
        )
    on_edge = 0
    for small, large in zip(restricted_fit._predictors, full_fit._predictors, strict=True):
        if np.all(np.isneginf(small.offset)) and large.design.shape[1] == 1 and not on_edge:
            on_edge = 1
        elif not _is_within(small, large):
            raise ValueError(
                f"The models are not nested: the second one's '{large.name}' does not contain the "
                "first one's as a special case. Compare them by AIC or LOO."
            )
    statistic = 2 * (full_fit.llf - restricted_fit.llf)
    if statistic < -1e-4:
        raise ValueError(
            "The larger model has the lower likelihood, so its search stopped at a local maximum. "
            "Compare the Bayesian fits by LOO."
        )
    statistic = max(statistic, 0.0)
    pvalue = stats.chi2.sf(statistic, df)
    if on_edge:
        fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else float(statistic < 1e-6)
        pvalue = (pvalue + fewer) / 2
    return ChiSquareTest(statistic, df, float(pvalue))
