"""The copy of a model that Bambi builds its graph from, with priors that it can build as stated.

Bambi's noncentred form drops a group effect's mean, and it builds hyperpriors for group effects
alone. A prior's ``dist`` may be any function, so both are written here.
"""

import copy
import functools
from types import SimpleNamespace
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from bambi.backend import PyMCModel
from bambi.backend.utils import get_distribution_from_prior, get_linkinv
from pytensor.graph import Variable

from pymc_xbx.adapter import objects
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.model import Design
from pymc_xbx.design.rows import distinct
from pymc_xbx.distributions import recorded


def _noncentred_normal(name: str, sigma: Any, mu: Any = 0.0, dims: Any = None) -> Any:
    effect = pm.Normal(f"{name}_offset", mu=0, sigma=1, dims=dims) * sigma
    is_zero = not isinstance(mu, Variable) and not np.any(mu)
    return pm.Deterministic(name, effect if is_zero else mu + effect, dims=dims)


def _group_prior(prior: bmb.Prior, noncentred: bool) -> bmb.Prior:
    own, nested = copy.copy(prior), objects.hyperpriors(prior)
    own.args = prior.args | {key: _group_prior(x, noncentred) for key, x in nested.items()}
    asked = getattr(prior, "noncentered", None)
    is_plain = prior.name == "Normal" and prior.dist is None and set(prior.args) <= {"mu", "sigma"}
    if (noncentred if asked is None else asked) and is_plain and "sigma" in nested:
        own.dist = _noncentred_normal
    own.noncentered = False
    return own


def _with_hyperpriors(prior: bmb.Prior, name: str, **arguments: Any) -> Any:
    for key, hyperprior in objects.hyperpriors(prior).items():
        arguments[key] = _with_hyperpriors(hyperprior, f"{name}_{key}", **hyperprior.args)
    return get_distribution_from_prior(prior)(name, **arguments)


def _other_prior(prior: Any) -> Any:
    if isinstance(prior, dict):  # of a Gaussian process
        return {key: _other_prior(x) for key, x in prior.items()}
    if not objects.hyperpriors(prior):
        return prior
    own = copy.copy(prior)
    own.dist = functools.partial(_with_hyperpriors, prior)
    return own


def _for_each_row(link: bmb.Link, rows: int) -> bmb.Link:
    """A formula with an intercept alone gives one value, where its variable promises a row's."""
    inverse = get_linkinv(link, PyMCModel.INVLINKS)
    return bmb.Link(
        f"{link.name} by row",
        link.link,
        link.linkinv,
        lambda x: pt.broadcast_to(inverse(x), (rows,)),
    )


def _record(spec: Model, design: Design) -> None:
    """Give the copy a recorded, censored or mixed response, of which Bambi need know nothing."""
    family, observed = spec.family, design.response.observed
    law, names = family.underlying(), list(design.components)

    def variable(name: str, observed: Any, dims: Any, **params: Any) -> Any:
        own = [pt.as_tensor(params[key]).astype("float64") for key in names]
        if cells is not None:
            rv = recorded.censored(law, cells, own, shape=observed.shape)
        elif family.recording is None:
            alike = distinct([design.rows], (design.response.observed.y,))
            rv = recorded.exact(law, own, weights, alike, shape=observed.shape)
        else:
            rv = recorded.recorded(law, family.recording, own, weights, shape=observed.shape)
        return pm.modelcontext(None).register_rv(rv, name, observed=observed, dims=dims)

    cells, weights = observed.cells, observed.weights
    family.likelihood = copy.copy(family.likelihood)
    family.likelihood.dist = variable
    term = copy.copy(objects.response_term(spec))
    term.is_censored = term.is_weighted = False
    y = family.get_data(objects.response_term(spec))
    term.family = SimpleNamespace(get_data=lambda _: y if weights is None else y[:, 0])
    attribute = (
        "_response_component" if "_response_component" in vars(spec) else "response_component"
    )
    setattr(spec, attribute, copy.copy(getattr(spec, attribute)))
    getattr(spec, attribute).term = term


def lowered(model: Model, design: Design) -> Model:
    spec, components = copy.copy(model), {}
    for name, component in objects.components(model).items():
        components[name] = own = copy.copy(component)
        if not objects.has_formula(component):
            own.prior = _other_prior(component.prior)
            continue
        asked = model.noncentered
        noncentred = asked.get(name, True) if isinstance(asked, dict) else asked
        own.terms = {key: copy.copy(term) for key, term in component.terms.items()}
        for key, term in own.terms.items():
            is_group = key in component.group_specific_terms
            prior = term.prior
            term.prior = _group_prior(prior, noncentred) if is_group else _other_prior(prior)
    setattr(spec, "_components" if hasattr(model, "_components") else "components", components)
    spec.noncentered, spec.family = False, copy.copy(model.family)
    spec.family.link = model.family.link | {
        r.name: _for_each_row(model.family.link[r.name], design.rows.size)
        for r in design.regressions
        if not (r.slopes or r.offsets or r.smooths or r.groups)
    }
    if (
        design.family.recording
        or design.response.kind == "censored"
        or design.family.components > 1
    ):
        _record(spec, design)
    return spec
