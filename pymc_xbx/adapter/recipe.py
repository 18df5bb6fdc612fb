"""What the user said of a model, apart from its rows, so that it can be made for other rows."""

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd

from pymc_xbx._compat import InferenceData
from pymc_xbx.adapter import objects
from pymc_xbx.adapter.backend import Backend
from pymc_xbx.adapter.family import BoundedFamily
from pymc_xbx.adapter.fit_options import Options
from pymc_xbx.adapter.objects import Model, Parameter, Term
from pymc_xbx.adapter.priors import is_same
from pymc_xbx.adapter.reader import design_of, variables_of
from pymc_xbx.fitted import record

Place = tuple[str, ...]  # a parameter's name, and then that of any of its terms
_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.Categorical)


def _parts(model: Model) -> Iterator[tuple[Place, Parameter | Term]]:
    yield (), objects.response_term(model)
    for name, parameter in objects.parameters(model).items():
        yield (name,), parameter
        if objects.has_formula(parameter):
            yield from (((name, key), term) for key, term in parameter.terms.items())


def _given_priors(model: Model, with_defaults: Model) -> dict[str, Any]:
    """Those that the user chose, in the form that ``bmb.Model`` takes."""
    given: dict[str, Any] = {}
    defaults = dict(_parts(with_defaults))
    for place, part in _parts(model):
        prior = getattr(part, "prior", None)
        is_scaled = getattr(prior, "auto_scale", False)  # by Bambi, for one of its own families
        if not place or prior is None or is_scaled or is_same(prior, defaults[place].prior):
            continue
        is_flat = len(place) == 1 or place[0] == model.family.likelihood.parent
        (given if is_flat else given.setdefault(place[0], {}))[place[-1]] = prior
    for label, eta in getattr(model, "concentrations", {}).items():
        given[label] = bmb.Prior("LKJCorr", eta=eta)
    return given


@dataclass(frozen=True)
class Recipe:
    """It holds nothing that was learnt from the rows: no scaling, no knots and no default prior."""

    arguments: dict[str, Any]  # of bmb.Model, but for the data
    variables: dict[str, object]  # of the user's program, which the formulas name
    aliases: dict[Place, tuple[str | None, dict[str, str]]]  # with those of any hyperpriors
    columns: list[str]  # that the formulas read

    @classmethod
    def of(cls, model: Model) -> "Recipe":
        design, variables = design_of(model), variables_of(model)
        if isinstance(model.backend, Backend) and not model.backend.graph.is_as_built:
            raise ValueError(
                "model.backend.model was changed by hand, and a refit cannot repeat that. Pass "
                "the additions to bmb.Model as priors or potentials."
            )
        for name, value in variables.items():
            if isinstance(value, _ARRAYS) and value.shape[:1] == (len(design.data),):
                raise ValueError(
                    f"'{name}' has a value for each row, but is no column of the data, so it "
                    f"cannot be split with them. Make the model on data.assign({name}={name})."
                )
        names = ("formula", "family", "potentials", "auto_scale", "noncentered")
        plain = cls(
            {name: getattr(model, name) for name in (*names, "center_predictors")},
            variables,
            {
                place: (part.alias, dict(getattr(part, "hyperprior_alias", {})))
                for place, part in _parts(model)
            },
            list(dict.fromkeys([*design.response.columns, *design.columns])),
        )
        priors = _given_priors(model, plain.model(design.data))
        recipe = replace(plain, arguments=plain.arguments | {"priors": priors})
        if cause := record.difference(
            design_of(recipe.model(design.data)), record.describe(design)
        ):
            raise ValueError(
                f"This model cannot be made again from its formulas: {cause}. A variable or a "
                "function that they use has changed since. Make the model anew."
            )
        return recipe

    def model(self, rows: pd.DataFrame) -> Model:
        family = copy.deepcopy(self.arguments["family"])  # Bambi marks its default priors
        if isinstance(family, BoundedFamily):  # some rows must not take a step that all did not
            family.exact = family.recording is None
        make = functools.partial(bmb.Model, data=rows, **self.arguments | {"family": family})
        # Bambi looks for a formula's variables first in the frame that calls it. This makes a
        # frame that has the user's, and none of ours.
        model = eval("__make__()", self.variables | {"__make__": make})
        for place, part in _parts(model):
            alias, of_hyperpriors = self.aliases[place]
            if alias is not None:
                part.alias = alias
            if of_hyperpriors:
                part.hyperprior_alias = of_hyperpriors
        return model


def sample(model: Model, options: Options) -> InferenceData:
    """``model.fit``, for the layers that may not call a model's methods."""
    return model.fit(**options)
