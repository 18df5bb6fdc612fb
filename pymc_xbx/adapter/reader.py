"""Reading a Bambi model into a `Design`."""

import weakref
from dataclasses import replace

import bambi as bmb
import formulae
import numpy as np
import pandas as pd

from pymc_xbx.adapter import calls, laws, objects, repairs
from pymc_xbx.adapter.family import BoundedFamily
from pymc_xbx.adapter.objects import Model, Parameter, Term
from pymc_xbx.design import response
from pymc_xbx.design.expressions import Expression
from pymc_xbx.design.model import Design
from pymc_xbx.design.parameters import Constant, Regression
from pymc_xbx.design.population import GroupPrior
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import SCALAR, Axis, Common, Factor, GroupSpecific, Product, Smooth
from pymc_xbx.inputs import responses
from pymc_xbx.stats.law import REAL


def _factor(name: str, parts: tuple[Expression, ...], size: int) -> Factor:
    every = Factor(name, parts)
    if every.size == size:
        return every
    fitted = Rows(len(parts[0].fitted), {part: part.fitted for part in parts})
    return Factor(name, parts, np.unique(every.combinations(fitted)))


class _Parts:
    """What a model's formulas and data settle for good. Aliases and priors may still change."""

    def __init__(self, model: Model, data: pd.DataFrame) -> None:
        self._expressions: list[Expression] = []
        self.variables: dict[str, object] = {}
        self.products: dict[tuple[str, str], Product] = {}
        self.factors: dict[tuple[str, str], Factor] = {}
        for parameter in objects.formulas(model):
            for name, term in parameter.terms.items():
                key, inner = (parameter.name, name), term.term
                if name in parameter.group_specific_terms:
                    parts = (self._expression(x, data, True) for x in inner.factor.components)
                    self.factors[key] = _factor(inner.factor.name, tuple(parts), len(inner.groups))
                    inner = inner.expr
                self.products[key] = self._product(repairs.unshared(inner), data)

        term = objects.response_term(model)
        (part,) = term.term.components
        if isinstance(model.family, BoundedFamily):
            self.observed = model.family.observed(term)
        else:
            values = term.data if term.categorical else term.term.data
            kind = objects.kind_of(term)
            self.observed = responses.read(term.name, values, kind, None, None, None)
        self.response = calls.expression(part, data)
        self.variables |= calls.variables(part, data)
        self.plain_columns = tuple(calls.plain_columns(part))
        self.status_column = calls.status_column(part, data)
        self.upper_end = calls.roles(model).upper_end if objects.cut_of(term) else None

    def _expression(
        self, part: calls.Part, data: pd.DataFrame, is_grouping: bool = False
    ) -> Expression:
        """An expression that several terms have is one object, and so is evaluated once."""
        new = calls.expression(part, data, is_grouping)
        self.variables |= calls.variables(part, data)
        for old in self._expressions:
            alike = (old.name, old.levels, old.is_grouping) == (new.name, new.levels, is_grouping)
            if alike and np.array_equal(old.fitted, new.fitted):
                return old
        self._expressions.append(new)
        return new

    def _product(self, term: formulae.terms.Term, data: pd.DataFrame) -> Product:
        return Product(
            tuple(
                (
                    self._expression(part, data),
                    part.contrast_matrix.matrix if part.kind == "categoric" else None,
                )
                for part in getattr(term, "components", ())
            )
        )


_PARTS: weakref.WeakKeyDictionary[Model, _Parts] = weakref.WeakKeyDictionary()


def _fitted_frame(model: Model) -> pd.DataFrame:
    data = model.data
    sizes = {len(parameter.design.data) for parameter in objects.formulas(model)}
    if model.dropna and sizes != {len(data)}:  # as Bambi's own families leave it
        data = data.dropna(subset=calls.roles(model).used(data))
    if sizes != {len(data)}:
        raise ValueError(
            "The model's formulas do not all have the rows of model.data. That was changed, or "
            "dropna=True acted on each formula apart. Drop the incomplete rows from the data "
            "first, and make the model again."
        )
    return data


def _axis(name: str, term: formulae.terms.Term, width: int) -> Axis:
    """The dimension over the columns of a term of formulae's."""
    if any(part.kind == "categoric" for part in getattr(term, "components", ())):
        return Axis(name, tuple(repairs.unshared(term).levels))
    return Axis(name, tuple(range(width))) if width > 1 else SCALAR


def _common(term: Term, product: Product) -> Common:
    label = objects.label(term)
    return Common(term.name, label, product, _axis(f"{label}_dim", term.term, product.width))


def _group_prior(model: Model, term: Term) -> GroupPrior:
    prior, label = term.prior, objects.label(term)
    if not isinstance(prior, bmb.Prior):  # while the model is being made
        return GroupPrior(str(prior), {}, {}, "they have no prior")
    variables = {
        key: f"{label}_{term.hyperprior_alias.get(key, key)}" for key in objects.hyperpriors(prior)
    }
    fixed = {key: np.asarray(x) for key, x in prior.args.items() if key not in variables}
    numbers = {key: x.astype(float).tolist() for key, x in fixed.items() if x.dtype.kind in "biuf"}
    stated, obstacle = GroupPrior(prior.name, numbers, variables), None
    weighed = {name for names, _ in model.potentials or () for name in np.ravel(names)}
    is_ours = isinstance(model.family, BoundedFamily)
    if prior.dist is not None or len(numbers) < len(fixed):
        obstacle = "their prior is a function of the user's"
    elif weighed & {label, f"{label}_offset", *model.family.likelihood.params}:
        obstacle = "a potential acts on them"
    elif not is_ours and stated.has_mean and "sigma" in variables and _is_noncentred(model, prior):
        obstacle = "Bambi drops their prior's mean unless noncentered=False"
    return replace(stated, obstacle=obstacle)


def _is_noncentred(model: Model, prior: bmb.Prior) -> bool:
    asked = getattr(prior, "noncentered", None)
    return model.noncentered is not False if asked is None else asked


def _group(model: Model, term: Term, product: Product, factor: Factor) -> GroupSpecific:
    is_bambis = not isinstance(model.family, BoundedFamily) and not bmb.config["SPARSE_DOT"]
    if is_bambis and repairs.mixes_slopes(term):
        raise ValueError(
            f"Bambi's '{model.family.name}' family fits '{term.name}' wrongly: each row gets the "
            "sum of all groups' slopes. Make the slope a column of the data, and fit again."
        )
    left, right = (term.alias,) * 2 if term.alias else term.name.split("|")
    axes = (
        Axis(f"{right}__factor_dim", tuple(term.groups)),
        _axis(f"{left}__expr_dim", term.term.expr, product.width),
    )
    parts = getattr(term.term.expr, "components", ())
    is_lone = axes[1].name is None and (len(parts) > 1 or any(x.value.ndim > 1 for x in parts))
    prior = _group_prior(model, term)
    return GroupSpecific(term.name, objects.label(term), product, factor, axes, prior, is_lone)


def _smooth(term: Term, product: Product) -> Smooth:
    (expression,), label = product.expressions, objects.label(term)
    levels = SCALAR if term.by is None else Axis(f"{label}_by", tuple(term.by_levels))
    inputs = expression.fitted[:, : term.variables_n]
    by_level = [
        inputs if term.by is None else inputs[term.by == k] for k in range(len(levels.labels))
    ]
    counts = np.meshgrid(*(np.arange(1, m + 1) for m in term.m))
    waves = np.column_stack([x.ravel() for x in counts])[int(term.drop_first) :]
    return Smooth(
        term.name,
        label,
        expression,
        by=calls.by_columns(term.term.components[0], expression.columns),
        centre=np.array([(x.min(axis=0) + x.max(axis=0)) / 2 for x in by_level]),
        half_width=np.asarray(term.L, dtype=float),
        unit=float(term.maximum_distance) if term.scale_predictors else 1.0,
        waves=waves,
        axes=(levels, Axis(f"{label}_weights_dim", tuple(range(len(waves))))),
    )


def _parameter(model: Model, parameter: Parameter, parts: _Parts) -> Constant | Regression:
    name, label = parameter.name, objects.label(parameter)
    if not objects.has_formula(parameter):
        is_real = (
            isinstance(model.family, BoundedFamily)
            and model.family.definition.domains[name] == REAL
        )
        return Constant(name, label, objects.fixed_value(parameter), not is_real)

    def commons(terms: dict) -> tuple[Common, ...]:
        return tuple(_common(term, parts.products[name, key]) for key, term in terms.items())

    link, intercept = model.family.link[name], parameter.intercept_term
    return Regression(
        name,
        label,
        link.name,
        link.linkinv,
        intercept=None if intercept is None else _common(intercept, Product(())),
        slopes=commons(parameter.common_terms),
        offsets=commons(parameter.offset_terms),
        smooths=tuple(_smooth(t, parts.products[name, k]) for k, t in parameter.hsgp_terms.items()),
        groups=tuple(
            _group(model, term, parts.products[name, key], parts.factors[name, key])
            for key, term in parameter.group_specific_terms.items()
        ),
        is_centred=bool(model.center_predictors),
    )


def variables_of(model: Model) -> dict[str, object]:
    """What the formulas take from the user's program, as it was when the model was first read."""
    read(model)
    return _PARTS[model].variables


def read(model: Model, any_family: bool = False) -> Design:
    """The model as plain data. Unless ``any_family``, its family must have a law here."""
    if not objects.is_model(model):
        raise TypeError(f"Expected a Bambi model first, but got {type(model).__name__}.")
    if not any_family:
        laws.check_supported(model)
    data = _fitted_frame(model)
    if model not in _PARTS:
        _PARTS[model] = _Parts(model, data)
    parts, term, parameters = _PARTS[model], objects.response_term(model), objects.parameters(model)
    return Design(
        laws.family_of(model),
        tuple(model.formula.get_all_formulas()),
        response.Response(
            term.name,
            objects.label(term),
            parts.response,
            parts.observed,
            parts.plain_columns,
            objects.kind_of(term),
            parts.upper_end,
            parts.status_column,
        ),
        {n: _parameter(model, parameters[n], parts) for n in model.family.likelihood.params},
        data,
        has_potentials=bool(model.potentials),
        graph_variables=tuple(model.backend.model.named_vars) if model.built else (),
    )
