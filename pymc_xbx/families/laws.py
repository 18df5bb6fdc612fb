"""The law on plain arrays that belongs to a Bambi model's family."""

from collections.abc import Callable
from typing import Any

import bambi as bmb

from pymc_xbx import _compat
from pymc_xbx.families.base import BoundedFamily
from pymc_xbx.stats import rivals
from pymc_xbx.stats.law import Law


def law_of(model: Any) -> Callable[..., Law]:
    """A function from the family's parameters, in its own order, to its law."""
    if not isinstance(model, bmb.Model):
        raise TypeError(f"Expected a Bambi model first, but got {type(model).__name__}.")
    if isinstance(model.family, BoundedFamily):
        return model.family.law
    term = _compat.response_term(model)
    if term.is_censored or term.is_truncated or term.is_constrained:
        raise ValueError(
            f"The response '{term.name}' is censored or truncated. For a normal variable that is "
            'censored at both ends of its scale, use family="tobit" with the plain column.'
        )
    univariate = bmb.families.univariate
    for kind, law in ((univariate.Gaussian, rivals.Gaussian), (univariate.Beta, rivals.Beta)):
        if type(model.family) is kind:
            return law
    raise ValueError(
        f"The family '{model.family.name}' is not supported here. The supported families are "
        "xbx, xb, tobit, hurdle_beta, beta and gaussian."
    )
