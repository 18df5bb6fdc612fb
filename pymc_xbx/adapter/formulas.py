"""A Bambi model's formulas and links, before any of its rows are read."""

import pandas as pd

from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.family import Family
from pymc_xbx.design.parameters import INVERSE_LINKS, Constant, Regression
from pymc_xbx.formula import parser
from pymc_xbx.stats.law import REAL


def parsed_formulas(
    model: Model, data: pd.DataFrame, with_response: bool = True
) -> dict[str, parser.Formula]:
    """By parameter, with the main one first."""
    formula, (main, *others) = model.formula, model.family.likelihood.params
    found = {
        model.family.likelihood.parent: parser.parse(formula.main, data.columns, with_response)
    }
    for name, text in zip(formula.additionals_lhs, formula.additionals, strict=True):
        if name in found:
            raise ValueError(f"'{name}' has two formulas. Give it one.")
        if name not in (main, *others):
            raise ValueError(f"'{name}' is not a parameter of the family, which has {others}.")
        found[name] = parser.parse(text, data.columns, with_response=False)
    return found


def blank_parameters(model: Model, family: Family) -> dict[str, Constant | Regression]:
    """In the law's order, and as yet with no terms."""
    likelihood, found = model.family.likelihood, dict[str, Constant | Regression]()
    domains = dict(zip(likelihood.params, family.domains, strict=False))
    for name in likelihood.params:
        if name in (likelihood.parent, *model.formula.additionals_lhs):
            link = model.family.link[name]
            inverse = INVERSE_LINKS.get(link.name, link.linkinv)
            found[name] = Regression(name, name, link.name, inverse, bool(model.center_predictors))
        else:
            found[name] = Constant(name, name, is_positive=domains.get(name) != REAL)
    return found
