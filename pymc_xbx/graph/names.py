"""Refusing names that would clash in the PyMC model or in its fit."""

from collections.abc import Iterator

from pymc.util import is_transformed_name

from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.model import LATENT, LATENT_ROWS, Design
from pymc_xbx.design.priors import Prior, Priors
from pymc_xbx.design.rows import ROWS
from pymc_xbx.families.definition import Definition
from pymc_xbx.graph.coefficients import Coefficients
from pymc_xbx.graph.variables import offset_name

# A variable of one of these names can be fitted, but breaks ArviZ's extract, summary or hdi.
_ARVIZ_DIMENSIONS = ("sample", "summary", "metric", "ci_bound", "hdi")


def _hyperpriors(label: str, prior: object) -> Iterator[str]:
    if isinstance(prior, Prior):
        if prior.name == "Horseshoe":
            yield from (f"{label}_{part}" for part in ("tau", "lam", "raw"))
        for key, hyperprior in prior.hyperpriors.items():
            yield (name := prior.hyperprior_name(label, key))
            yield from _hyperpriors(name, hyperprior)


def _derived(design: Design, priors: Priors, family: Definition) -> Iterator[tuple[str, str]]:
    """The variables that the graph has beside those of the terms, with what they belong to."""
    for label, prior in priors.plain.items():
        yield from ((name, label) for name in _hyperpriors(label, prior))
    yield from ((offset_name(term.label), term.label) for term in design.groups)
    yield from ((f"{x.label}_raw", x.label) for x in design.groups if x.dependence)
    for grouping in design.correlations:
        owned = grouping.label, offset_name(grouping.label), *(str(x.name) for x in grouping.axes)
        yield from ((name, grouping.factor.name) for name in owned)
    for label in priors.smooths:
        yield from (
            (f"{label}_{part}", label) for part in ("weights", "weights_raw", "sigma", "ell")
        )
    for r in design.regressions:
        pairs = zip(Coefficients.of(r, priors).free_names, r.coefficients, strict=True)
        yield from ((name, term.label) for name, term in pairs if name != term.label)
    yield from ((f"pot_{k}", "potentials") for k in range(len(priors.potentials)))
    if family.is_latent:
        yield from ((name, "nu") for name in (LATENT, LATENT_ROWS))


def _flaw(label: str, taken: dict[str, str]) -> str | None:
    if label in taken:
        return f"has the name of {taken[label]}"
    if "/" in label or label.endswith(":"):
        return "has a '/' or a ':' that PyMC does not allow in a name"
    if is_transformed_name(label):
        return "ends in '__', which PyMC keeps for transformed variables"
    return None


def _way_out(label: str) -> str:
    return (
        f'Rename its column, as in data.rename(columns={{"{label}": "{label.strip("_")}_value"}}), '
        "or give it another name with model.set_alias."
    )


def check_names(design: Design, priors: Priors, family: Definition) -> list[str]:
    """Refuse a clash, or return a warning of it. Until the model is built, an alias can mend it."""
    taken = dict.fromkeys((*SAMPLES, ROWS), "a dimension of every fit")
    taken |= {
        name: f"a variable that belongs to '{owner}'"
        for name, owner in _derived(design, priors, family)
    }
    for variable, axes in design.variables.items():
        taken |= {axis.name: f"a dimension of '{variable}'" for axis in axes if axis.name}
    terms = [term.label for regression in design.regressions for term in regression.estimated]
    for label in (*(c.label for c in design.parameters.values()), *terms, design.response.label):
        if flaw := _flaw(label, taken):
            raise ValueError(f"'{label}' {flaw}. {_way_out(label)}")
        taken[label] = "another variable of the model"
    return [
        f"'{label}' has the name of a dimension that ArviZ makes, so some of its functions will "
        f"fail on the fit, or leave the term out. {_way_out(label)}"
        for label in terms
        if label in _ARVIZ_DIMENSIONS
    ]
