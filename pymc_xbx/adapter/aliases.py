"""``set_alias`` in either form: a flat dict of the names in a fit, or one nested by parameter."""

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.objects import Formula, Model


def _is_named(formula: Formula, name: str) -> bool:
    return name in (formula.name, *(term.name for term in formula.terms.values()))


def _owners(formula: Formula, name: str) -> list:
    """The terms of this name, or else the formula's parameter if it has that."""
    terms = [term for key, term in formula.terms.items() if name in (key, term.name)]
    return terms or ([formula] if name == formula.name else [])


def assign_aliases(model: Model, aliases: dict) -> None:
    """Set all the aliases or, if a name fits nothing, none."""
    if not isinstance(aliases, dict):
        raise ValueError(f"'aliases' must be a dictionary, not a {type(aliases)}.")
    formulas = {formula.name: formula for formula in objects.formulas(model)}
    others = [objects.response_term(model), *objects.parameters(model).values()]
    plain = {owner.name: owner for owner in others if owner.name not in formulas}
    entries = []
    for name, alias in aliases.items():
        if isinstance(alias, dict) and name in formulas:
            entries += [(formulas[name], *entry) for entry in alias.items()]
        else:
            entries.append((None, name, alias))
    for _, name, alias in entries:
        if not isinstance(alias, str):
            raise TypeError(
                f"The alias of '{name}' must be a string, not {alias!r}. A dict of aliases is "
                f"for a parameter with a formula: one of {list(formulas)}."
            )
    main, changes = next(iter(formulas.values())), list[tuple]()
    for given, name, alias in entries:
        formula = given or next((x for x in formulas.values() if _is_named(x, name)), main)
        owners = [plain[name]] if given is None and name in plain else _owners(formula, name)
        groups = [x for x in formula.group_specific_terms.values() if name in x.prior.args]
        if not (owners or groups):
            terms = [term.name for x in formulas.values() for term in x.terms.values()]
            raise ValueError(
                f"'{name}' cannot have an alias, as the model has nothing of that name. It has "
                f"{[*plain, *formulas, *terms]}. Correct the name, or leave it out."
            )
        changes += [(owner, "alias", alias) for owner in owners]
        changes += [] if owners else [(x, "hyperprior_alias", {name: alias}) for x in groups]
    for owner, attribute, value in changes:
        setattr(owner, attribute, value)
