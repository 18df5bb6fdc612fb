"""Refusing names that would clash in the PyMC model or in its fit."""

from collections.abc import Iterator
from typing import Any

from pymc_xbx.design.model import LATENT, LATENT_ROWS, Design
from pymc_xbx.design.rows import ROWS
from pymc_xbx.design.terms import SAMPLES
from pymc_xbx.families import objects
from pymc_xbx.families.objects import Model

# Dimensions that Bambi, PyMC and ArviZ make while they convert or summarise a fit.
_DIMENSIONS = (*SAMPLES, ROWS, "samples", "sample", "__sample__")


def _hyperpriors(label: str, prior: Any, aliases: dict[str, str]) -> Iterator[str]:
    if getattr(prior, "name", None) == "Horseshoe":
        yield from (f"{label}_{part}" for part in ("tau", "lam", "raw"))
    for key, hyperprior in objects.hyperpriors(prior).items():
        name = f"{label}_{aliases.get(key, key)}"
        yield name
        yield from _hyperpriors(name, hyperprior, aliases)


def _derived(model: Model) -> Iterator[tuple[str, str]]:
    """The variables that the graph has beside those of the terms, with what they belong to."""
    for component in objects.components(model).values():
        if not objects.has_formula(component):
            label = objects.label(component)
            yield from ((name, label) for name in _hyperpriors(label, component.prior, {}))
            continue
        for key, term in component.terms.items():
            label = objects.label(term)
            names = list(_hyperpriors(label, term.prior, getattr(term, "hyperprior_alias", {})))
            if key in component.hsgp_terms:
                names += [f"{label}_{part}" for part in ("weights", "weights_raw", *term.prior)]
            yield from ((name, label) for name in names)
    yield from ((f"pot_{k}", "potentials") for k in range(len(model.potentials or ())))
    if getattr(model.family, "exceedance", None) == "latent":
        yield from ((name, "nu") for name in (LATENT, LATENT_ROWS))


def _flaw(label: str, taken: dict[str, str]) -> str | None:
    if label in taken:
        return f"has the name of {taken[label]}"
    if "/" in label or "::" in label or label.startswith(":") or label.endswith(":"):
        return "has a '/' or a ':' that PyMC does not allow in a name"
    if label.endswith("__"):
        return "ends in '__', which PyMC keeps for transformed variables"
    return None


def check_names(model: Model, design: Design) -> None:
    """Until the model is built, an alias can mend a clash."""
    taken = dict.fromkeys(_DIMENSIONS, "a dimension that Bambi or ArviZ gives to fits")
    taken |= {name: f"a variable that belongs to '{owner}'" for name, owner in _derived(model)}
    for variable, axes in design.variables.items():
        taken |= {axis.name: f"a dimension of '{variable}'" for axis in axes if axis.name}
    terms = [term.label for regression in design.regressions for term in regression.estimated]
    for label in (*(c.label for c in design.components.values()), *terms, design.response.label):
        flaw = _flaw(label, taken)
        if label.endswith("_offset") and label != design.response.label:
            flaw = "ends in '_offset', so Bambi would drop it from the fit"
        if flaw:
            raise ValueError(
                f"'{label}' {flaw}. Rename its column, as in "
                f'data.rename(columns={{"{label}": "{label.strip("_")}_value"}}), '
                "or give it another name with model.set_alias."
            )
        taken[label] = "another variable of the model"
