"""A Bambi family as plain data: its law on arrays, and its support."""

import bambi as bmb

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.base import BoundedFamily
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.model import Family
from pymc_xbx.stats import rivals
from pymc_xbx.stats.law import Law

_REAL_LINE = ("gaussian", "t", "laplace", "asymmetriclaplace")
_LAWS: dict[type, type[Law]] = {
    bmb.families.univariate.Gaussian: rivals.Gaussian,
    bmb.families.univariate.Beta: rivals.Beta,
}


def family_of(model: Model) -> Family:
    family, term = model.family, objects.response_term(model)
    if isinstance(family, BoundedFamily):
        support = "[{!r}, {!r}] with a mass at each end".format(*family.bounds)
        recording, domains = family.recording, tuple(family.domains.values())
        support = support if recording is None else f"a probability for each of {recording.support}"
        quadrature = getattr(family, "quadrature", None)
        return Family(
            family.name,
            family.law,
            support,
            family.bounds,
            quadrature,
            domains,
            recording,
            family.components,
        )
    support = "the real line" if family.name in _REAL_LINE else f"that of the {family.name} family"
    support = "(0, 1) with no masses" if family.name == "beta" else support
    if objects.cut_of(term):
        return Family(family.name, None, f"{support}, cut as in {term.name}")
    law = _LAWS.get(type(family))
    domains = tuple(law.domains.values())[: len(family.likelihood.params)] if law else ()
    return Family(family.name, law, support, domains=domains)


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
