"""Maximum likelihood for a Bambi model."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import design_of
from pymc_xbx.design import weighting
from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.likelihood import LINKS, Likelihood, Predictor
from pymc_xbx.design.model import Design
from pymc_xbx.design.parameters import Constant, Regression
from pymc_xbx.design.terms import Common, without_slash
from pymc_xbx.design.variables import Variable
from pymc_xbx.fitted import record
from pymc_xbx.fitted.fit import Fit
from pymc_xbx.inputs import boxes, inflation_notices, responses
from pymc_xbx.latent.marginal import Marginal
from pymc_xbx.latent.of_design import effects_in
from pymc_xbx.ml import robust as robust_errors
from pymc_xbx.ml.estimation import Options, findings_of
from pymc_xbx.ml.messages import CONVERGED
from pymc_xbx.ml.mixed import identification, rules
from pymc_xbx.ml.result import MLFit
from pymc_xbx.sampling.lock import single_blas_thread


class ConvergenceWarning(UserWarning):
    """`fit_ml` found no ordinary maximum. The fit's `status` says what it found."""


def _check_rank(design: Design, regression: Regression, x: NDArray, labels: list[str]) -> None:
    size = np.linalg.norm(x, axis=0)
    pivots = np.abs(np.diag(np.linalg.qr(x / np.where(size > 0, size, 1), mode="r")))
    redundant = [label for k, label in enumerate(labels) if k >= len(pivots) or pivots[k] < 1e-10]
    if not redundant:
        return
    for e in (e for term in regression.slopes for e in term.expressions if e.levels):
        seen = set(design.values[e][design.observed.counted])
        if empty := [level for k, level in enumerate(e.levels or ()) if k not in seen]:
            raise ValueError(
                f"The factor '{e.name}' has no rows that count at the level(s) {empty}, so the "
                "data cannot determine all its coefficients. Drop those levels and their rows."
            )
    raise ValueError(
        f"In the formula for '{regression.name}', {redundant[0]!r} is a combination of the columns "
        "before it, so its coefficient has no unique estimate. Drop a term, or use the "
        "Bayesian fit."
    )


def _variable(term: Common) -> Variable:
    if term.label in SAMPLES:
        raise ValueError(
            f"The term '{term.label}' has the name of a dimension of every fit. Rename its "
            f'column: data.rename(columns={{"{term.label}": "{term.label}_value"}}).'
        )
    name = term.name if term.label == without_slash(term.name) else term.label
    levels, parts = term.axis.labels, tuple(e.name for e in term.expressions)
    return Variable(name, term.label, list(levels) if term.axis.name else None, parts=parts)


def _predictor(
    design: Design, parameter: Constant | Regression, keep: NDArray
) -> tuple[Predictor, list[Variable]]:
    name, rows = parameter.name, int(keep.sum())
    if isinstance(parameter, Constant):
        link = "log" if parameter.is_positive else "identity"
        if parameter.fixed is None:
            variable = Variable(
                parameter.label, parameter.label, logged=parameter.is_positive, is_constant=True
            )
            return Predictor(name, link, np.ones((rows, 1))), [variable]
        with np.errstate(divide="ignore"):
            return Predictor(name, link, np.empty((rows, 0)), LINKS[link][1](parameter.fixed)), []

    if parameter.link not in LINKS:
        raise ValueError(f"fit_ml supports the links {list(LINKS)}, not {parameter.link!r}.")
    variables = [_variable(term) for term in parameter.coefficients]
    columns = [term.matrix(design.rows) for term in parameter.coefficients]
    x = np.column_stack([np.empty((len(keep), 0)), *columns])[keep]
    _check_rank(design, parameter, x, [label for v in variables for label in v.labels])
    offset = np.broadcast_to(parameter.offset(design.rows), keep.shape)[keep]
    return Predictor(name, parameter.link, x, offset), variables


def _likelihood(design: Design) -> tuple[Likelihood, list[Variable]]:
    """With the effects integrated out, and with the variables of the common coefficients."""
    family, keep = design.family, design.observed.counted
    parts = [_predictor(design, parameter, keep) for parameter in design.parameters.values()]
    predictors, observed = [predictor for predictor, _ in parts], design.observed.take(keep)
    likelihood = Likelihood(family.recorded, predictors, observed, family.traits)
    variables = [v for _, own in parts for v in own]
    if len({v.label for v in variables}) < len(variables):
        names = [v.label for v in variables]
        raise ValueError(f"Two of the variables {names} have one name. Give each its own alias.")
    if not (effects := effects_in(design, keep, likelihood.units)):
        return likelihood, variables
    counts = np.ones(len(observed.y)) if observed.counts is None else observed.counts
    identification.check(effects, counts, likelihood.place_of_scatter in likelihood.free)
    return Marginal(likelihood, effects), variables


def _check_model(design: Design) -> None:
    responses.check_present(design)
    weighting.check(design)
    boxes.check_fitted(design)
    family, y = design.family, design.observed.y
    if design.misreading:
        raise ValueError(
            f"Bambi's '{family.name}' family reads this formula as another model than R "
            f"does: {design.misreading}. Write the columns out, or use a family of this package."
        )
    if design.has_potentials:
        raise ValueError(
            "fit_ml maximises the likelihood alone, and would leave out the model's potentials, "
            "and anything added to model.backend.model. Use model.fit(), or make the model "
            "without them."
        )
    if (ends := family.traits.interior) and not np.all((y > ends[0]) & (y < ends[1])):
        raise ValueError(
            f"The {family.name} family needs '{design.response.name}' strictly between "
            f"{ends[0]:g} and {ends[1]:g}, but it ranges from {y.min():g} to {y.max():g}. "
            'Use family="xbx", or pymc_xbx.squeeze.'
        )


def fit_ml(
    model: Model,
    *,
    small_sample: bool = True,
    reml: bool = False,
    cov_type: str | None = None,
    groups: str | ArrayLike | None = None,
    strata: str | ArrayLike | None = None,
    information: str = "observed",
    max_iter: int = 200,
    nodes: int | None = None,
) -> MLFit:
    """Fit a Bambi model by maximum likelihood.

    Priors are ignored, but a parameter that is fixed at a number stays fixed. If there is no
    ordinary maximum, a `ConvergenceWarning` and the fit's `status` say why.

    Parameters
    ----------
    model : bambi.Model
        A model of one of this package's families, or of Bambi's `"beta"` or `"gaussian"`. Any
        group-specific effects are taken as normal, and integrated out.
    small_sample : bool
        Take the errors from the restricted likelihood, and use t and F laws. If False, errors and
        tests are the asymptotic ones that betareg and glmmTMB print.
    reml : bool
        Report the estimates of the restricted likelihood too, and its value as `llf`.
    cov_type : {"nonrobust", "HC0", "cluster", "survey"}, optional
        The covariance behind every standard error, interval and Wald test. `"HC0"` is the sandwich
        for independent rows, `"cluster"` that for independent groups, and `"survey"` that of a
        sampling design. The default is `"survey"` for sampling weights, and else `"nonrobust"`.
    groups, strata : str or array_like, optional
        The clusters, or a survey's sampled units and its strata: a column's name, or a label for
        each row.
    information : {"observed", "expected"}
        The source of the standard errors. `"expected"` is for the `"beta"` family alone, where it
        gives the standard errors that R's betareg reports.
    max_iter : int
        The most Newton steps to take from each starting point.
    nodes : int, optional
        For group-specific effects: the nodes of adaptive quadrature for each effect, where 1 is
        Laplace's approximation. They are for the grouping factor with the most effects, if each of
        its groups has at most three, and any other effects then take Laplace's approximation. By
        default the method and its nodes are chosen to suit the design.
    """
    design = design_of(model)
    family, stamp, kind = (
        design.family,
        record.stamp(design),
        robust_errors.kind_of(design, cov_type),
    )
    if kind == "survey" and family.weights != "frequency":
        design = replace(design, observed=design.observed.as_sampled())
    _check_model(design)
    for name, value in (("small_sample", small_sample), ("reml", reml)):
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, not {value!r}.")
    expected = information == "expected" and family.traits.has_expected_information
    if information != "observed" and not (expected and not design.latent_terms):
        raise ValueError(
            f'information must be "observed", or "expected" for the beta family with no group '
            f"effects. Got {information!r} for the {family.name} family."
        )
    rules.check_nodes(nodes)
    likelihood, variables = _likelihood(design)
    size = len(likelihood.to_coefficients)
    robust = robust_errors.covariance_of(design, kind, groups, strata, size, bool(small_sample))
    # betareg's errors are asymptotic ones.
    options = Options(bool(small_sample) and not expected, bool(reml), expected, max_iter, nodes)
    # Its matrices are small if it has effects, and more threads would only spin.
    with single_blas_thread if design.latent_terms else contextlib.nullcontext():
        fit = MLFit(model, findings_of(design, stamp, likelihood, variables, robust, options))
    for notice in robust.notices if robust else ():
        warnings.warn(notice, UserWarning, stacklevel=2)
    if family.inflated and fit.status in ("converged", "boundary"):
        draws = Fit.of(design, fit._posterior(400, random_seed=0)).draws
        for notice in inflation_notices.notices(design, draws, is_posterior=False):
            warnings.warn(notice, UserWarning, stacklevel=2)
    if fit.message != CONVERGED:
        warnings.warn(fit.message, ConvergenceWarning, stacklevel=2)
    return fit
