"""Refusing names that would clash in the PyMC model or in its fit."""

from collections.abc import Iterator
from typing import Any

from pymc.util import is_transformed_name

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.model import LATENT, LATENT_ROWS, Design
from pymc_xbx.design.rows import ROWS
from pymc_xbx.design.terms import SAMPLES

# A variable of one of these names can be fitted, but breaks ArviZ's extract, summary or hdi.
_ARVIZ_DIMENSIONS = ("sample", "summary", "metric", "ci_bound", "hdi")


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
            if key in component.group_specific_terms:
                names.append(f"{label}_offset")
            if key in component.hsgp_terms:
                names += [f"{label}_{part}" for part in ("weights", "weights_raw", *term.prior)]
            yield from ((name, label) for name in names)
    yield from ((f"pot_{k}", "potentials") for k in range(len(model.potentials or ())))
    if getattr(model.family, "exceedance", None) == "latent":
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


def check_names(model: Model, design: Design) -> list[str]:
    """Refuse a clash, or return a warning of it. Until the model is built, an alias can mend it."""
    taken = dict.fromkeys((*SAMPLES, ROWS), "a dimension of every fit")
    taken |= {name: f"a variable that belongs to '{owner}'" for name, owner in _derived(model)}
    for variable, axes in design.variables.items():
        taken |= {axis.name: f"a dimension of '{variable}'" for axis in axes if axis.name}
    centres = any(r.is_centred and r.intercept and r.slopes for r in design.regressions)
    if centres and design.response.label != "samples":
        taken["samples"] = "a dimension that Bambi makes while it converts the intercept"
    terms = [term.label for regression in design.regressions for term in regression.estimated]
    for label in (*(c.label for c in design.components.values()), *terms, design.response.label):
        if flaw := _flaw(label, taken):
            raise ValueError(f"'{label}' {flaw}. {_way_out(label)}")
        taken[label] = "another variable of the model"
    return [
        f"'{label}' has the name of a dimension that ArviZ makes, so some of its functions will "
        f"fail on the fit, or leave the term out. {_way_out(label)}"
        for label in terms
        if label in _ARVIZ_DIMENSIONS
    ]
