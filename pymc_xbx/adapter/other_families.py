"""Reading a model of one of Bambi's own families, whose terms are coded as Bambi coded them."""

import weakref
from dataclasses import replace
from typing import Any

import bambi as bmb
import numpy as np

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.formulas import blank_parameters, parsed_formulas
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design import checksums
from pymc_xbx.design.family import Family
from pymc_xbx.design.model import Design
from pymc_xbx.design.response import Observed, Response
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import Smooth, Term
from pymc_xbx.families.familiar import BETA, GAUSSIAN, REAL_LINE
from pymc_xbx.formula.calls import Namespace
from pymc_xbx.inputs import frames, reading, training
from pymc_xbx.storage import old_coding

_WITH_LAW = {bmb.families.univariate.Gaussian: GAUSSIAN, bmb.families.univariate.Beta: BETA}
_SUPPORTS = dict.fromkeys(("gaussian", "t", "laplace", "asymmetriclaplace"), REAL_LINE)
_SUPPORTS["beta"] = BETA.support
_SINGLE_PRECISION = 1e-6  # Bambi computes a term in the type of its columns
_READ: weakref.WeakKeyDictionary[Model, tuple[Design, dict[str, Any]]] = weakref.WeakKeyDictionary()


def _family_of(model: Model, any_family: bool) -> Family:
    name, term = model.family.name, objects.response_term(model)
    support = _SUPPORTS.get(name, f"that of the {name} family")
    is_cut = term.is_censored or term.is_truncated or term.is_constrained
    if not is_cut and type(model.family) in _WITH_LAW:
        return _WITH_LAW[type(model.family)]
    if any_family:
        support = f"{support}, cut as in {term.name}" if is_cut else support
        return Family(name, None, support, correlated=False)
    if is_cut:
        raise ValueError(
            f"The response '{term.name}' is censored or truncated. For a normal variable that is "
            'censored at both ends of its scale, use family="tobit" with the plain column.'
        )
    raise ValueError(
        f"The family '{name}' is not supported here. The supported families are "
        "xbx, xb, tobit, hurdle_beta, ordered_beta, beta and gaussian."
    )


def _response(model: Model) -> tuple[Response, Observed]:
    """Its values as Bambi has them, with no parts to evaluate for new rows."""
    term = objects.response_term(model)
    table = np.asarray(term.data if term.categorical else term.term.data, dtype=float)
    if term.is_weighted and table.shape[1] != 2:
        raise ValueError(
            f"Bambi's own families misread '{term.name}': they take its second column as the "
            'weights. Use one of this package\'s, such as family="tobit".'
        )
    observed = Observed(*table.T) if term.is_weighted else Observed(table.ravel())
    return Response(term.name, term.name, term.name, {}), observed


def _check_slopes(model: Model) -> None:
    """Bambi's graph mistakes one column of numbers that is held as a matrix, as that of x:z is."""
    for formula in objects.formulas(model) if not bmb.config["SPARSE_DOT"] else ():
        for term in formula.group_specific_terms.values():
            if not term.categorical and term.predictor.shape[1:] == (1,):
                raise ValueError(
                    f"Bambi's '{model.family.name}' family fits '{term.name}' wrongly: each row "
                    "gets the sum of all groups' slopes. Make the slope a column of the data, and "
                    "fit again."
                )


def _as_bambi_codes(model: Model, design: Design) -> Design:
    theirs = {term.name: term for x in objects.formulas(model) for term in x.terms.values()}

    def is_bambis(ours: Term, rows: Rows) -> bool:
        term = theirs[ours.name]
        if isinstance(ours, Smooth):
            labels = (0,) if term.by_levels is None else tuple(term.by_levels)
            return ours.axes[0].labels == labels and ours.box.is_scaled == term.scale_predictors
        x = np.asarray(getattr(term, "predictor", term.data), float).reshape(rows.size, -1)
        first_column = np.ravel(getattr(term, "group_index", 0)) * x.shape[1]
        sums = checksums.checksum(x, first_column), checksums.of_term(ours, rows)
        return not checksums.differ(*sums, _SINGLE_PRECISION)

    if (coded := old_coding.recoded(design, theirs, is_bambis)) is None:
        raise ValueError(
            f"Bambi's terms for {model.formula} are not those that it spells. Bambi misreads some "
            "calls, such as -x**2 and large powers of whole numbers. Or a variable of the formula "
            "has changed since the model was made. Compute those terms as columns of the data."
        )
    return replace(coded, misreading=old_coding.misreading(design, coded))


def _read(model: Model, family: Family) -> tuple[Design, dict[str, Any]]:
    _check_slopes(model)
    components = {formula.name: formula for formula in objects.formulas(model)}
    namespace = Namespace(components[model.family.likelihood.parent].design.env.namespace)
    formulas = parsed_formulas(model, model.data, with_response=family.law is not None)
    names = training.Roles.of(formulas.values(), model.data).used(model.data)
    sizes, data = {len(formula.design.data) for formula in components.values()}, model.data
    if model.dropna and sizes != {len(data)}:  # Bambi drops rows for each formula apart
        response = objects.response_term(model).term.var_names
        data = data.dropna(subset=[*names, *(name for name in response if name in data)])
    if sizes != {len(data)}:
        raise ValueError(
            "The model's formulas do not all have the rows of model.data. That was changed, or "
            "dropna=True acted on each formula apart. Drop the incomplete rows from the data "
            "first, and make the model again."
        )
    data, (response, observed) = frames.converted(data, names, (), ()), _response(model)
    if (variable := next(iter(formulas.values())).response) is not None:
        ours = reading.read_response(variable, data, namespace, family)[0]
        response = replace(ours, name=response.name)
    parameters = blank_parameters(model, family)
    design = reading.read_design(
        family, parameters, formulas, (response, observed), data, namespace, {}
    )
    return _as_bambi_codes(model, design), namespace.used


def read(model: Model, any_family: bool) -> tuple[Design, dict[str, Any]]:
    """The design, and what its formulas take from the user's program. Each is read once."""
    family = _family_of(model, any_family)
    if model not in _READ:
        _READ[model] = _read(model, family)
    return _READ[model]
