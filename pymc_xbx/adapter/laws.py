"""A Bambi family as plain data: its law on arrays, its support and its traits."""

from dataclasses import replace

import bambi as bmb

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.family import BoundedFamily
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.family import Family
from pymc_xbx.families.familiar import BETA, GAUSSIAN, REAL_LINE

_WITH_LAW = {bmb.families.univariate.Gaussian: GAUSSIAN, bmb.families.univariate.Beta: BETA}
_SUPPORTS = dict.fromkeys(("gaussian", "t", "laplace", "asymmetriclaplace"), REAL_LINE)
_SUPPORTS["beta"] = BETA.support


def family_of(model: Model) -> Family:
    family, term = model.family, objects.response_term(model)
    if isinstance(family, BoundedFamily):
        return replace(family.definition.for_design(), correlated=family.correlated)
    support = _SUPPORTS.get(family.name, f"that of the {family.name} family")
    if objects.cut_of(term):
        return Family(family.name, None, f"{support}, cut as in {term.name}")
    return _WITH_LAW.get(type(family)) or Family(family.name, None, support)


def check_supported(model: Model) -> None:
    """Refuse a model whose family has no law here."""
    if family_of(model).law is not None:
        return
    if objects.cut_of(term := objects.response_term(model)):
        raise ValueError(
            f"The response '{term.name}' is censored or truncated. For a normal variable that is "
            'censored at both ends of its scale, use family="tobit" with the plain column.'
        )
    raise ValueError(
        f"The family '{model.family.name}' is not supported here. The supported families are "
        "xbx, xb, tobit, hurdle_beta, ordered_beta, beta and gaussian."
    )
