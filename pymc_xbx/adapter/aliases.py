"""``set_alias`` in either form: a flat dict of the names in a fit, or one nested by parameter."""

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.objects import Formula, Model


def _is_named(formula: Formula, name: str) -> bool:
    return name in (formula.name, *(term.name for term in formula.terms.values()))


def _set_within(formula: Formula, name: str, alias: str) -> bool:
    """Give the alias to the formula's parameter, a term or hyperpriors, if the name is theirs."""
    owners = [term for key, term in formula.terms.items() if name in (key, term.name)]
    if not owners and name == formula.name:
        owners = [formula]
    for owner in owners:
        owner.alias = alias
    groups = [] if owners else formula.group_specific_terms.values()
    with_hyperprior = [term for term in groups if name in term.prior.args]
    for term in with_hyperprior:
        term.hyperprior_alias = {name: alias}
    return bool(owners or with_hyperprior)


def assign_aliases(model: Model, aliases: dict) -> str | None:
    """Set the aliases, and return what the user should be warned of."""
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
    unknown, main = [], next(iter(formulas.values()))
    for formula, name, alias in entries:
        named = (x for x in formulas.values() if _is_named(x, name))
        if formula is None and name in plain:
            plain[name].alias = alias
        elif not _set_within(formula or next(named, main), name, alias):
            unknown.append(name)
    return f"The names {unknown} do not match any terms, so they got no alias." if unknown else None
