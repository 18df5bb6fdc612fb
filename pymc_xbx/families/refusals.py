"""Refusing a model as a whole, once Bambi has made its terms."""

from collections import Counter

import numpy as np

from pymc_xbx.design import new_data, response
from pymc_xbx.design.model import Constant, Design
from pymc_xbx.distributions.bounded import check_precision
from pymc_xbx.families import objects
from pymc_xbx.families.base import BoundedFamily
from pymc_xbx.families.objects import Model
from pymc_xbx.stats.law import check_parameter


def check_unreadable(model: Model) -> None:
    """Refuse what a design has no place for."""
    term = objects.response_term(model)
    if kind := objects.cut_of(term):
        raise ValueError(
            f"The '{model.family.name}' family does not take a {kind}() response. Values on its "
            "bounds need no marking: use the plain column, and give the ends as bounds."
        )
    data = np.asarray(term.term.data)
    if term.categorical or (data.size != len(data) and not term.is_weighted):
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
    name, (y, weights) = design.response.name, design.response.observed
    family.check_options(design)
    if weights is not None and not (np.isfinite(weights).all() and weights.any()):
        raise ValueError(f"The weights of '{name}' must be finite, and not all zero.")
    response.check_informative(name, y if weights is None else y[weights > 0], family.bounds)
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
            check_parameter(name, value, family.LAW.domains[name])
    for name, bound in zip(family.MASS_PARAMETERS or (), family.bounds, strict=False):
        if fixed.get(name) == 0 and (count := np.sum(design.response.observed.y == bound)):
            raise ValueError(
                f"'{name}' is fixed at 0, which leaves no mass at {bound:g}, but {count} "
                f"values of '{design.response.name}' lie there. "
                f"Estimate '{name}', or fix it at a positive number."
            )
