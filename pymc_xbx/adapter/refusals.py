"""Refusing a model as a whole, once Bambi has made its terms."""

from collections import Counter

import numpy as np

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.base import BoundedFamily
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design import response
from pymc_xbx.design.model import Constant, Design
from pymc_xbx.distributions.bounded import check_precision
from pymc_xbx.inputs import new_data
from pymc_xbx.stats.law import check_parameter
from pymc_xbx.stats.recording import ABOVE, BELOW, Classes, Steps


def check_unreadable(model: Model) -> None:
    """Refuse what a design has no place for."""
    term = objects.response_term(model)
    kind, recording = objects.cut_of(term), model.family.recording
    if kind == "censored" and recording is not None:
        raise ValueError(
            "censored() contradicts step and classes, as each says what a value stands for. Give "
            "every row's interval with censored(from, to, status), or make the limit a class."
        )
    if kind not in (None, "censored"):
        raise ValueError(
            f"The '{model.family.name}' family does not take a {kind}() response. Values on its "
            "bounds need no marking: use the plain column, and give the ends as bounds."
        )
    data = np.asarray(term.term.data)
    is_column = not term.categorical and (data.size == len(data) or objects.kind_of(term))
    if not is_column and not (term.categorical and isinstance(recording, Classes)):
        raise TypeError(f"The response '{term.name}' must be one numeric column.")
    for component in objects.formulas(model):  # Bambi keeps one term of each name
        terms = component.design.model.terms
        for name, count in Counter(own.name for own in terms).items():
            first, *others = (own.data for own in terms if own.name == name)
            if count > 1 and any(x.shape != first.shape or (x != first).sum() for x in others):
                raise ValueError(
                    f"Two different terms of the formula for '{component.name}' have the name "
                    f"'{name}'. Rename the column, or compute one of them as a column."
                )


def check_model(family: BoundedFamily, design: Design) -> None:
    """Refuse a model that cannot be fitted."""
    name, observed = design.response.name, design.response.observed
    y, weights = observed.y, observed.weights
    family.check_options(design)
    if weights is not None and not (np.isfinite(weights).all() and weights.any()):
        raise ValueError(f"The weights of '{name}' must be finite, and not all zero.")
    if not observed.is_censored.any():
        response.check_informative(name, y[observed.counted], family.bounds)
    elif np.isnan(y).any():
        raise ValueError(f"'{name}' has missing values (NaN). Drop those rows.")
    check_precision(name, y, family.bounds)
    new_data.check_terms(design, design.rows)
    names = [name, *(term.name for r in design.regressions for term in r.estimated)]
    for name in names:
        if name in family.reserved_names() or names.count(name) > 1:
            raise ValueError(
                f"The column '{name}' has the name of another variable of this '{family.name}' "
                f'model. Rename it: data.rename(columns={{"{name}": "{name}_value"}}).'
            )


def check_fixed(family: BoundedFamily, design: Design) -> None:
    """Refuse a parameter that is fixed at a number which the law or the data rule out."""
    fixed = {c.name: c.fixed for c in design.components.values() if isinstance(c, Constant)}
    for name, value in fixed.items():
        if value is not None:
            check_parameter(name, value, family.domains[name])
    observed = design.response.observed
    masses = () if isinstance(family.recording, Steps) else family.MASS_PARAMETERS or ()
    for name, bound, alone in zip(masses, family.bounds, ((BELOW, 0), (1, ABOVE)), strict=False):
        needs_mass = (observed.y == bound) & ~observed.is_censored
        if observed.cells is not None:
            needs_mass |= (observed.cells == alone).all(axis=1)
        if fixed.get(name) == 0 and (count := needs_mass.sum()):
            raise ValueError(
                f"'{name}' is fixed at 0, which leaves no mass at {bound:g}, but {count} "
                f"values of '{design.response.name}' lie there. "
                f"Estimate '{name}', or fix it at a positive number."
            )
