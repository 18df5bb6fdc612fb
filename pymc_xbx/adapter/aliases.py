"""``set_alias`` in either form. Bambi wants a flat dict for one formula, and else a nested one."""

from collections.abc import Callable

from pymc_xbx import _compat
from pymc_xbx.adapter import objects
from pymc_xbx.adapter.objects import Formula, Model


def _keys(formula: Formula, name: str) -> list[str]:
    """What Bambi calls the parts of a formula that a name means."""
    terms = [key for key, term in formula.terms.items() if name in (key, term.name)]
    is_hyperprior = any(name in t.prior.args for t in formula.group_specific_terms.values())
    return terms or [name] * (name == formula.name or is_hyperprior)


def _owners(model: Model, name: str) -> list[Formula]:
    """A name in a flat dict is that in a fit, or else that of the first formula's hyperpriors."""
    formulas = objects.formulas(model)
    named = [f for f in formulas if name in (f.name, *(term.name for term in f.terms.values()))]
    return named[:1] or [f for f in formulas[:1] if _keys(f, name)]


def set_alias(original: Callable, model: Model, aliases: dict) -> None:
    if not isinstance(aliases, dict):
        raise ValueError(f"'aliases' must be a dictionary, not a {type(aliases)}.")
    formulas = {formula.name: formula for formula in objects.formulas(model)}
    plain = {objects.response_term(model).name, *objects.parameters(model)} - set(formulas)
    nested: dict[str, dict[str, str]] = {name: {} for name in formulas}
    flat, unknown = {}, []
    for name, alias in aliases.items():
        is_nested = isinstance(alias, dict) and name in formulas
        for key, value in alias.items() if is_nested else [(name, alias)]:
            if not isinstance(value, str):
                raise TypeError(
                    f"The alias of '{key}' must be a string, not {value!r}. A dict of aliases is "
                    f"for a parameter with a formula: one of {list(formulas)}."
                )
            if key in plain and not is_nested:
                flat[key] = value
                continue
            owners = [formulas[name]] if is_nested else _owners(model, key)
            pairs = [(formula.name, part) for formula in owners for part in _keys(formula, key)]
            unknown += [key] * (not pairs)
            for parameter, part in pairs:
                nested[parameter][part] = value
    original(model, flat | (nested if len(nested) > 1 else next(iter(nested.values()))))
    if unknown:
        _compat.warn(f"The names {unknown} do not match any terms, so they got no alias.", 2)
