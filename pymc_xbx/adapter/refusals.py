"""Refusing a model as a whole, once Bambi has made its terms."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.model import LATENT, Design
from pymc_xbx.design.parameters import Constant
from pymc_xbx.distributions.bounded import check_precision
from pymc_xbx.families.definition import Definition
from pymc_xbx.inputs import correlations, new_data, responses
from pymc_xbx.stats.law import check_parameter
from pymc_xbx.stats.recording import ABOVE, BELOW, Recording


def check_arguments(model: Model, arguments: dict[str, Any]) -> None:
    """Those of ``bmb.Model`` that nothing else looks at before they are used."""
    if not isinstance(arguments["data"], pd.DataFrame):
        raise ValueError("'data' must be a pandas DataFrame.")
    if not isinstance(arguments["extra_namespace"], dict | None):
        raise ValueError("'extra_namespace' must be a dictionary or None.")
    known = model.family.likelihood.params
    if isinstance(model.noncentered, dict) and not set(model.noncentered) <= set(known):
        raise ValueError(f"noncentered names {list(model.noncentered)}, but the model has {known}.")


def check_recording(recording: Recording | None, is_censored: bool, is_weighted: bool) -> None:
    if recording is not None and is_censored:
        raise ValueError(
            "censored() contradicts step and classes, as each says what a value stands for. Give "
            "every row's interval with censored(from, to, status), or make the limit a class."
        )
    if recording is not None and recording.is_text and is_weighted:
        raise ValueError("weighted() takes numbers only. Give the classes numeric codes.")


def check_model(family: Definition, design: Design) -> None:
    """Refuse a model that cannot be fitted."""
    name, observed = design.response.name, design.observed
    y, weights = observed.y, observed.weights
    correlations.check(design)
    if weights is not None and not (np.isfinite(weights).all() and weights.any()):
        raise ValueError(f"The weights of '{name}' must be finite, and not all zero.")
    is_planned = observed.is_absent and design.response.is_plain and design.response.column("value")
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
    observed = design.observed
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
