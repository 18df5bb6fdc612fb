"""Finding the parts of a Bambi model, in every supported version of Bambi."""

from typing import TypeAlias

import bambi as bmb
from bambi.model_components import ConstantComponent, DistributionalComponent
from bambi.terms.base import BaseTerm

# What the layers above may hold and pass on. They read it through `reader.read` alone.
Model: TypeAlias = bmb.Model
Term: TypeAlias = BaseTerm
Formula: TypeAlias = DistributionalComponent  # a parameter that has one
Parameter: TypeAlias = ConstantComponent | DistributionalComponent


def is_model(thing: object) -> bool:
    return isinstance(thing, bmb.Model)


def parameters(model: Model) -> dict[str, Parameter]:
    return model.parameters if hasattr(model, "parameters") else model.components


def response_term(model: Model) -> Term:
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def label(part: Term | Parameter) -> str:
    """The name of a term or a parameter in a fit."""
    return part.alias or part.name


def has_formula(parameter: Parameter) -> bool:
    return hasattr(parameter, "terms")


def formulas(model: Model) -> list[Formula]:
    """The model's parameters that have a formula."""
    return list(filter(has_formula, parameters(model).values()))


def fixed_value(parameter: Parameter) -> float | None:
    """The number that a parameter is fixed at, if it is."""
    prior = getattr(parameter, "prior", None)
    return float(prior) if isinstance(prior, int | float) else None


def estimated_terms(formula: Formula) -> list[Term]:
    offsets = formula.offset_terms
    return [term for name, term in formula.terms.items() if name not in offsets]


def hyperpriors(prior: object) -> dict[str, bmb.Prior]:
    arguments = prior.args if isinstance(prior, bmb.Prior) else {}
    return {name: value for name, value in arguments.items() if isinstance(value, bmb.Prior)}
