"""Finding the parts of a Bambi model, in every supported version of Bambi."""

from typing import Any, TypeAlias

import bambi as bmb
import numpy as np
from numpy.typing import NDArray

# What the layers above may hold and pass on. They read it through `reader.read` alone.
Model: TypeAlias = bmb.Model


def is_model(thing: object) -> bool:
    return isinstance(thing, bmb.Model)


def components(model: Model) -> dict[str, Any]:
    """The model's parameters, by name."""
    return model.parameters if hasattr(model, "parameters") else model.components


def response_term(model: Model) -> Any:
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def label(part: Any) -> str:
    """The name of a term or a parameter in a fit."""
    return part.alias or part.name


def has_formula(component: Any) -> bool:
    return hasattr(component, "terms")


def formulas(model: Model) -> list:
    """The model's parameters that have a formula."""
    return list(filter(has_formula, components(model).values()))


def fixed_value(component: Any) -> float | None:
    """The number that a parameter is fixed at, if it is."""
    prior = getattr(component, "prior", None)
    return float(prior) if isinstance(prior, int | float) else None


def estimated_terms(component: Any) -> list:
    return [term for name, term in component.terms.items() if name not in component.offset_terms]


def columns(term: Any) -> NDArray:
    """A common term's part of the design matrix."""
    return np.asarray(term.data, dtype=float).reshape(len(term.data), -1)


def hyperpriors(prior: Any) -> dict[str, bmb.Prior]:
    arguments = prior.args if isinstance(prior, bmb.Prior) else {}
    return {name: value for name, value in arguments.items() if isinstance(value, bmb.Prior)}


def cut_of(term: Any) -> str | None:
    """How a response is censored or truncated, if it is."""
    kinds = ("censored", "truncated", "constrained")
    return next((kind for kind in kinds if getattr(term, f"is_{kind}")), None)


def kind_of(term: Any) -> str | None:
    """What the further columns of a response are, if it has any that a design takes."""
    return "weighted" if term.is_weighted else "censored" if term.is_censored else None
