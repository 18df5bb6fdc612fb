"""Refusing a model as a whole, once Bambi has made its terms."""

from typing import Any

import numpy as np

from pymc_xbx import _compat
from pymc_xbx.design import frames, response
from pymc_xbx.families import reader as design
from pymc_xbx.stats.law import check_parameter


def _check_offsets(component: Any) -> None:
    if len(component.offset_terms) > 1:  # Bambi's predict would take the wrong columns
        raise ValueError(
            f"The formula for '{component.name}' has several offsets. Add them up in one "
            "column and use a single offset()."
        )


def check_model(model: Any) -> None:
    """Refuse a model that cannot be fitted, or that Bambi would get wrong."""
    family, term = model.family, _compat.response_term(model)
    family.check_options(model)
    y, weights = response.observed(model)
    if weights is not None and not (np.isfinite(weights).all() and weights.any()):
        raise ValueError(f"The weights of '{term.name}' must be finite, and not all zero.")
    response.check_informative(term.name, y if weights is None else y[weights > 0], family.bounds)
    frames.check_terms(model)
    names = [term.name]
    for component in design.formulas(model):
        _check_offsets(component)
        names += [own.name for own in design.estimated_terms(component)]
    for name in names:
        if name in family.reserved_names() or names.count(name) > 1:
            raise ValueError(
                f"The column '{name}' has the name of another variable of this '{family.name}' "
                f'model. Rename it: data.rename(columns={{"{name}": "{name}_value"}}).'
            )


def check_fixed(model: Any) -> None:
    """Refuse a parameter that is fixed at a number which the law or the data rule out."""
    family, y = model.family, response.observed(model)[0]
    fixed = {name: design.fixed_value(c) for name, c in _compat.components(model).items()}
    for name, value in fixed.items():
        if value is not None:
            check_parameter(name, value, family.LAW.domains[name])
    for name, bound in zip(family.MASS_PARAMETERS or (), family.bounds, strict=False):
        if fixed[name] == 0 and (count := np.sum(y == bound)):
            raise ValueError(
                f"'{name}' is fixed at 0, which leaves no mass at {bound:g}, but {count} "
                f"values of '{_compat.response_term(model).name}' lie there. "
                f"Estimate '{name}', or fix it at a positive number."
            )


def check_labels(model: Any) -> None:
    """Refuse a term that ArviZ would drop from the fit. Until the fit, an alias can mend it."""
    for component in design.formulas(model):
        for name in map(design.label, design.estimated_terms(component)):
            if name in ("chain", "draw"):
                raise ValueError(
                    f"The term '{name}' has the name of a dimension of every fit. Rename its "
                    f'column: data.rename(columns={{"{name}": "{name}_value"}}).'
                )
