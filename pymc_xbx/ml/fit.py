"""Maximum likelihood for a Bambi model."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import design_of
from pymc_xbx.design.likelihood import LINKS, Likelihood, Predictor
from pymc_xbx.design.model import Design
from pymc_xbx.design.parameters import Constant, Regression
from pymc_xbx.design.starts import mixture_starts
from pymc_xbx.design.terms import SAMPLES, Common, without_slash
from pymc_xbx.design.variables import Variable, named
from pymc_xbx.fitted import record
from pymc_xbx.fitted.fit import Fit
from pymc_xbx.inputs import inflation_notices, responses
from pymc_xbx.latent.effect import Effect
from pymc_xbx.latent.marginal import Marginal
from pymc_xbx.latent.of_design import effects_in
from pymc_xbx.ml import profiles, search
from pymc_xbx.ml.approximation import Approximation
from pymc_xbx.ml.findings import FamilyFacts, Findings
from pymc_xbx.ml.messages import CONVERGED, message
from pymc_xbx.ml.mixed import identification, outcome
from pymc_xbx.ml.mixed import search as mixed_search
from pymc_xbx.ml.mixed.effects import on_links
from pymc_xbx.ml.result import MLFit
from pymc_xbx.ml.robust import covariance_of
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
    return Variable(name, term.label, list(term.axis.labels) if term.axis.name else None)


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


def _findings(
    design: Design,
    likelihood: Likelihood,
    variables: list[Variable],
    maximum: search.Maximum,
    approximation: Approximation,
) -> Findings:
    return Findings(
        FamilyFacts.of(design.family),
        design.formulas,
        record.stamp(design),
        float(likelihood.weights.sum() * likelihood.weight_unit),
        len(likelihood.y),
        likelihood.predictors,
        variables,
        [design.parameters[name].label for name in design.family.traits.of_components],
        approximation,
        maximum.runaway,
        search.reported(likelihood, maximum),
        maximum.llf,
        maximum.status,
        message(design, maximum, named(variables, maximum.coefficients), likelihood.predictors),
        has_wild_draws=profiles.has_wild_draws(likelihood, maximum, approximation),
    )


def _with_groups(
    design: Design,
    conditional: Likelihood,
    variables: list[Variable],
    factors: list[Effect],
    nodes: int | None,
    max_iter: int,
) -> Findings:
    marginal = Marginal(conditional, factors)
    maximum, rule = mixed_search.maximise(conditional, marginal, design, nodes, max_iter)
    maximum = outcome.on_boundary(marginal, maximum)
    groups, count = outcome.group_findings(marginal, maximum, rule), marginal.common
    common = replace(
        maximum,
        coefficients=maximum.coefficients[:count],
        covariance=maximum.covariance[:count, :count],
        runaway=maximum.runaway[:count],
    )
    approximation = Approximation(maximum.coefficients, maximum.covariance)
    findings = _findings(design, conditional, variables, common, approximation)
    reported = np.r_[findings.reported, on_links(groups.structures, maximum.coefficients)[count:]]
    status, words = outcome.verdict(groups, maximum, findings.message)
    return replace(
        findings,
        variables=[*variables, *groups.variables],
        runaway=maximum.runaway | ~np.isfinite(reported),
        reported=reported,
        status=status,
        message=words,
        groups=groups,
    )


def fit_ml(
    model: Model,
    *,
    cov_type: str = "nonrobust",
    groups: str | ArrayLike | None = None,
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
    cov_type : {"nonrobust", "HC0", "cluster"}
        The covariance behind every standard error, interval and Wald test, as in statsmodels.
        `"HC0"` is the sandwich for independent rows, and `"cluster"` that for independent groups.
    groups : str or array_like, optional
        For `"cluster"`: the name of the column of cluster labels, or a label for each row.
    information : {"observed", "expected"}
        The source of the standard errors. `"expected"` is for the `"beta"` family alone, where it
        gives the standard errors that R's betareg reports.
    max_iter : int
        The most Newton steps to take from each starting point.
    nodes : int, optional
        For group-specific effects: the nodes of adaptive quadrature for each effect, where 1 is
        Laplace's approximation. They are for the grouping factor with the most effects, if each of
        its groups has at most three. By default it gets as many as make the log-likelihood good to
        0.01. Any other factors always take Laplace's approximation.
    """
    design = design_of(model)
    responses.check_present(design)
    if design.misreading:
        raise ValueError(
            f"Bambi's '{design.family.name}' family reads this formula as another model than R "
            f"does: {design.misreading}. Write the columns out, or use a family of this package."
        )
    family = design.family
    assert family.law is not None
    if design.has_potentials:
        raise ValueError(
            "fit_ml maximises the likelihood alone, and would leave out the model's potentials, "
            "and anything added to model.backend.model. Use model.fit(), or make the model "
            "without them."
        )
    expected = information == "expected" and family.traits.has_expected_information
    if information != "observed" and not expected:
        raise ValueError(
            f'information must be "observed", or "expected" for the beta family. Got '
            f"{information!r} for the {family.name} family."
        )
    y, keep = design.observed.y, design.observed.counted
    if (ends := family.traits.interior) and not np.all((y > ends[0]) & (y < ends[1])):
        raise ValueError(
            f"The {family.name} family needs '{design.response.name}' strictly between "
            f"{ends[0]:g} and {ends[1]:g}, but it ranges from {y.min():g} to {y.max():g}. "
            'Use family="xbx", or pymc_xbx.squeeze.'
        )
    parts = [_predictor(design, parameter, keep) for parameter in design.parameters.values()]
    predictors = [predictor for predictor, _ in parts]
    likelihood = Likelihood(family.recorded, predictors, design.observed.take(keep), family.traits)
    variables = [v for _, own in parts for v in own]
    if len({v.label for v in variables}) < len(variables):
        names = [v.label for v in variables]
        raise ValueError(f"Two of the variables {names} have one name. Give each its own alias.")
    labels = [label for v in variables for label in v.labels]
    robust = covariance_of(design, cov_type, groups, labels)
    factors = effects_in(design, keep, likelihood.units)
    mixed_search.check_nodes(nodes)
    if factors and (robust or expected):
        raise ValueError(
            "A model with group effects takes neither cov_type nor information. Its standard "
            "errors already allow for those groups. Leave the option out, or the group terms."
        )
    if factors:
        counts = design.observed.take(keep).counts
        scatter = likelihood.place(str(family.traits.precision or family.traits.deviation))
        counts = np.ones(len(likelihood.y)) if counts is None else counts
        identification.check(factors, counts, has_scatter=scatter in likelihood.free)
        with single_blas_thread:  # its matrices are small, and more threads would only spin
            findings = _with_groups(design, likelihood, variables, factors, nodes, max_iter)
    else:
        sandwich = robust.middle if robust else None
        splits = mixture_starts(design, keep)
        maximum = search.maximise(likelihood, family, splits, max_iter, expected, sandwich)
        approximation = profiles.approximation(likelihood, maximum)
        findings = _findings(design, likelihood, variables, maximum, approximation)
    if robust is not None:
        findings = replace(
            findings, cov_type=robust.kind, cov_title=robust.title, clusters=robust.count
        )
    fit = MLFit(model, findings)
    for notice in robust.notices if robust else ():
        warnings.warn(notice, UserWarning, stacklevel=2)
    if family.inflated and fit.status in ("converged", "boundary"):
        draws = Fit.of(design, fit._posterior(400, random_seed=0)).draws
        for notice in inflation_notices.notices(design, draws, is_posterior=False):
            warnings.warn(notice, UserWarning, stacklevel=2)
    if fit.message != CONVERGED:
        warnings.warn(fit.message, ConvergenceWarning, stacklevel=2)
    return fit
