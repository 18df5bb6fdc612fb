"""Refusing a model as a whole, once Bambi has made its terms."""

import re
from collections import Counter

import numpy as np

from pymc_xbx.adapter import calls, objects
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.model import LATENT, Design
from pymc_xbx.design.parameters import Constant
from pymc_xbx.distributions.bounded import check_precision
from pymc_xbx.families.definition import Definition
from pymc_xbx.inputs import correlations, new_data, response_calls, responses
from pymc_xbx.stats.law import check_parameter
from pymc_xbx.stats.recording import ABOVE, BELOW, Recording


def check_double_bars(model: Model) -> None:
    for formula in model.formula.get_all_formulas():
        if "||" in re.sub(r"`.*?`|'.*?'|\".*?\"", "", formula):
            raise ValueError(
                f"'{formula}' has '||', which Bambi does not read. Write one '|', and pass "
                "family=pymc_xbx.family(..., correlated=False), or a list of the factors whose "
                "effects are correlated."
            )


def check_correlated(design: Design) -> None:
    for grouping in design.correlations:
        for term in grouping.terms:
            prior = term.prior
            is_normal = prior.name == "Normal" and {*prior.fixed, *prior.variables} <= {
                "mu",
                "sigma",
            }
            if (
                not is_normal
                or "sigma" not in prior.variables
                or "function" in (prior.obstacle or "")
            ):
                raise ValueError(
                    f"Correlated effects are jointly normal, but '{term.name}' has another prior. "
                    'Give it bmb.Prior("Normal", mu=0, sigma=bmb.Prior(...)), or leave '
                    f"'{grouping.factor.name}' out of correlated."
                )


def check_recording(recording: Recording | None, is_censored: bool, is_weighted: bool) -> None:
    if recording is not None and is_censored:
        raise ValueError(
            "censored() contradicts step and classes, as each says what a value stands for. Give "
            "every row's interval with censored(from, to, status), or make the limit a class."
        )
    if recording is not None and recording.is_text and is_weighted:
        raise ValueError("weighted() takes numbers only. Give the classes numeric codes.")


def check_unreadable(model: Model) -> None:
    """Refuse what a design has no place for."""
    term = objects.response_term(model)
    kind, recording = objects.cut_of(term), model.family.recording
    data = np.asarray(term.term.data)
    is_nested = calls.is_nested(term.term.components[0])
    if objects.kind_of(term) and (data.shape[1] == response_calls.BOTH) != is_nested:
        raise ValueError(f"'{term.name}' cannot be read. {response_calls.NOT_NESTED}")
    check_recording(recording, kind == "censored", term.is_weighted)
    if kind not in (None, "censored"):
        raise ValueError(
            f"The '{model.family.name}' family does not take a {kind}() response. Values on its "
            "bounds need no marking: use the plain column, and give the ends as bounds."
        )
    is_column = not term.categorical and (data.size == len(data) or objects.kind_of(term))
    if not is_column and not (term.categorical and recording and recording.has_codes):
        raise TypeError(f"The response '{term.name}' must be one numeric column.")
    for formula in objects.formulas(model):  # Bambi keeps one term of each name
        terms = formula.design.model.terms
        for name, count in Counter(term.name for term in terms).items():
            first, *others = (term.data for term in terms if term.name == name)
            if count > 1 and any(x.shape != first.shape or (x != first).sum() for x in others):
                raise ValueError(
                    f"Two different terms of the formula for '{formula.name}' have the name "
                    f"'{name}'. Rename the column, or compute one of them as a column."
                )


def check_model(family: Definition, design: Design) -> None:
    """Refuse a model that cannot be fitted."""
    name, observed = design.response.name, design.response.observed
    y, weights = observed.y, observed.weights
    family.check_options(design)
    correlations.check(design)
    if weights is not None and not (np.isfinite(weights).all() and weights.any()):
        raise ValueError(f"The weights of '{name}' must be finite, and not all zero.")
    is_planned = (
        observed.is_absent and design.response.kind is None and design.response.plain_columns
    )
    if not (is_planned or observed.is_censored.any()):
        responses.check_informative(name, y[observed.counted], family.bounds)
    elif not is_planned and np.isnan(y).any():
        raise ValueError(f"'{name}' has missing values (NaN). Drop those rows.")
    check_precision(name, y, family.bounds)
    new_data.check_terms(design, design.rows)
    names = [name, *(term.name for r in design.regressions for term in r.estimated)]
    reserved = [*design.parameters, *[LATENT] * family.is_latent]
    for name in names:
        if name in reserved or names.count(name) > 1:
            raise ValueError(
                f"The column '{name}' has the name of another variable of this '{family.NAME}' "
                f'model. Rename it: data.rename(columns={{"{name}": "{name}_value"}}).'
            )


def check_priors(model: Model) -> None:
    """Refuse data as a prior, since no fit would hold the variable."""
    terms = [
        term for formula in objects.formulas(model) for term in objects.estimated_terms(formula)
    ]
    for owner in (*objects.parameters(model).values(), *terms):
        prior = getattr(owner, "prior", None)
        if getattr(prior, "name", None) == "Data" and getattr(prior, "dist", None) is None:
            raise TypeError(
                f"The prior of '{owner.name}' is Data, which is no distribution. To fix a "
                'parameter, give a number: priors={"phi": 8}. To fix a coefficient, use an offset.'
            )


def check_fixed(design: Design) -> None:
    """Refuse a parameter that is fixed at a number which the law or the data rule out."""
    fixed = {c.name: c.fixed for c in design.parameters.values() if isinstance(c, Constant)}
    family = design.family
    for name, domain in zip(design.parameters, family.domains, strict=True):
        if (value := fixed.get(name)) is not None:
            check_parameter(name, value, domain)
    observed = design.response.observed
    masses = family.traits.masses if family.needs_masses else ()
    for name, odds, bound, alone in zip(
        masses,
        family.traits.structural,
        family.bounds or (),
        ((BELOW, 0), (1, ABOVE)),
        strict=False,
    ):
        needs_mass = (observed.y == bound) & ~observed.is_censored
        if observed.cells is not None:
            needs_mass |= (observed.cells == alone).all(axis=1)
        if fixed.get(name) == 0 == fixed.get(odds or name) and (count := needs_mass.sum()):
            raise ValueError(
                f"'{name}' is fixed at 0, which leaves no mass at {bound:g}, but {count} "
                f"values of '{design.response.name}' lie there. "
                f"Estimate '{name}', or fix it at a positive number."
            )
