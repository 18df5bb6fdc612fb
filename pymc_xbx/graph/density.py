"""A graph's log-posterior as compiled code, put together from pieces that models share.

A piece is compiled from the same PyMC distributions as the graph, with the data as its inputs.
"""

import functools
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba.core.ccallback import CFunc
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_xbx.design.parameters import Constant, Regression
from pymc_xbx.design.priors import Prior
from pymc_xbx.design.rows import distinct
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.distributions import transforms
from pymc_xbx.distributions.score_op import sharing_curves
from pymc_xbx.distributions.transforms import Standardised
from pymc_xbx.families.definition import Definition
from pymc_xbx.graph import correlations, responses
from pymc_xbx.graph.model import Graph
from pymc_xbx.graph.predictors import INVERSE_LINKS
from pymc_xbx.graph.variables import REAL_LINE, numbers, offset_name
from pymc_xbx.numerics import limits
from pymc_xbx.sampling import gradient, regression
from pymc_xbx.sampling.modes import Density
from pymc_xbx.sampling.native import NativeDensity
from pymc_xbx.sampling.regression import LinearPredictor, NormalEffects, PriorBlock
from pymc_xbx.sampling.vector import Vector

# Those whose log-density and transform depend on the names of their arguments, and not the values.
_MAKERS = (
    *REAL_LINE,
    *(pm.HalfNormal, pm.HalfStudentT, pm.HalfCauchy, pm.HalfFlat, pm.Exponential, pm.Gamma),
    *(pm.InverseGamma, pm.LogNormal, pm.Weibull, pm.Beta, pm.Uniform, pm.TruncatedNormal),
    *(transforms.soft_root_gamma, transforms.softplus_gamma, transforms.truncated_lognormal),
)
_NOT_PARAMETERS = {"shape", "size", "total_size", "observed"}


def _arguments(prior: Prior) -> dict[str, object]:
    return {key: prior.arguments[key] for key in sorted(prior.arguments) if key != "initval"}


def _has_piece(prior: Prior) -> bool:
    arguments = _arguments(prior)
    are_numbers = all(numbers(x) is not None for x in arguments.values())
    return prior.maker in _MAKERS and are_numbers and _NOT_PARAMETERS.isdisjoint(arguments)


def _is_plain_normal(prior: Prior) -> bool:
    mean = numbers(prior.arguments.get("mu", 0.0))
    is_normal = prior.maker is pm.Normal and set(prior.arguments) <= {"mu", "sigma"}
    return is_normal and mean is not None and not mean.any() and "sigma" in prior.hyperpriors


def _simple_priors(graph: Graph) -> dict[str, Prior]:
    """By free variable, apart from the group effects."""
    design, given = graph.design, graph.priors.plain
    priors: dict[str, Prior] = {}
    for parameter in design.parameters.values():
        if isinstance(parameter, Regression):
            names = graph.coefficients[parameter.name].free_names
            pairs = zip(names, parameter.coefficients, strict=True)
            priors |= {name: given[term.label] for name, term in pairs}
        elif parameter.fixed is None:
            priors[parameter.label] = given[parameter.label]
    for term in design.groups:
        prior = given[term.label]
        priors |= {
            prior.hyperprior_name(term.label, key): x for key, x in prior.hyperpriors.items()
        }
    for grouping in design.correlations:
        priors[offset_name(grouping.label)] = correlations.partials_prior(grouping, graph.priors)
    return priors


def has_pieces(graph: Graph) -> bool:
    """Whether the model is a plain regression: one that has none of the user's own code in it."""
    priors = graph.priors
    return (
        graph.is_as_built
        and not (
            priors.smooths or priors.potentials or graph.custom_links or graph.family.is_latent
        )
        and all(map(_has_piece, _simple_priors(graph).values()))
        and all(_is_plain_normal(priors.plain[term.label]) for term in graph.design.groups)
        and pytensor.config.floatX == "float64"
        and all(x.dtype == "float64" for x in graph.model.value_vars)
    )


def _prior_formula(
    maker: Callable,
    keys: list[str],
    varying: list[TensorVariable],
    shared: list[TensorVariable],
    data: list[TensorVariable],
) -> list[TensorVariable]:
    (z,), arguments = varying, dict(zip(keys, data, strict=False))
    if maker in REAL_LINE:
        arguments["default_transform"] = Standardised(*data[-2:])
    rv = maker("x", **arguments, shape=z.shape)
    transform = pm.modelcontext(None).rvs_to_transforms[rv]
    x = transform.backward(z, *rv.owner.inputs)
    logp = (pm.logp(rv, x) + transform.log_jac_det(z, *rv.owner.inputs)).sum()
    return [*gradient.with_gradient(logp, [z]), x, pt.grad(x.sum(), z)]


def _prior_block(prior: Prior, name: str, vector: Vector) -> PriorBlock:
    assert prior.maker is not None
    arguments, places = _arguments(prior), vector.places[name]
    values = list(arguments.values())
    if prior.maker in REAL_LINE:  # one piece serves with the transform and without
        transform = vector.transform(name) or Standardised(0.0, 1.0)
        values += [transform.shift, transform.scale]
    table = np.array([np.broadcast_to(np.asarray(x, float), places.shape).ravel() for x in values])
    formula = functools.partial(_prior_formula, prior.maker, list(arguments))
    description = f"prior {prior.maker.__name__} {list(arguments)}"
    return PriorBlock(places, gradient.piece(description, (1, 0, len(values)), formula), table)


def _effects(
    graph: Graph, vector: Vector, term: GroupSpecific, kept: NDArray
) -> list[NormalEffects]:
    prior, rows = graph.priors.plain[term.label], graph.design.rows
    form = regression.NONCENTRED if prior.is_noncentred else regression.CENTRED
    if graph.design.correlation_of(term):
        form = regression.CORRELATED
    places = vector.places[term.label if form == regression.CENTRED else offset_name(term.label)]
    scales = vector.places[prior.hyperprior_name(term.label, "sigma")].ravel()
    index, columns = term.factor.index(rows)[kept], term.matrix(rows)[kept].T
    return [
        NormalEffects(column_places, scale, form, index, column)
        for column_places, scale, column in zip(
            places.reshape(len(places), -1).T, scales, columns, strict=True
        )
    ]


def _predictor(
    graph: Graph, vector: Vector, parameter: Constant | Regression, kept: NDArray
) -> LinearPredictor:
    if isinstance(parameter, Constant):
        places = (
            vector.places[parameter.label].ravel() if parameter.fixed is None else np.empty(0, int)
        )
        return LinearPredictor(
            places, np.ones((len(places), 1)), np.array([parameter.fixed or 0.0]), []
        )
    rows, varies = graph.design.rows, parameter.slopes or parameter.offsets or parameter.groups
    kept = kept if varies else kept[:1]
    columns, constant = graph.coefficients[parameter.name].columns(rows)
    return LinearPredictor(
        np.concatenate([np.empty(0, int), *(vector.places[name].ravel() for name in columns)]),
        np.vstack([np.empty((0, len(kept))), *(x[kept].T for x in columns.values())]),
        np.broadcast_to(constant, rows.size)[kept],
        [column for term in parameter.groups for column in _effects(graph, vector, term, kept)],
    )


def _row_formula(
    family: Definition,
    links: list[tuple[str, bool]],
    varying: list[TensorVariable],
    shared: list[TensorVariable],
    data: list[TensorVariable],
) -> list[TensorVariable]:
    sources = {True: iter(varying), False: iter(shared)}
    params = [INVERSE_LINKS[link](next(sources[varies])) for link, varies in links]
    weights, *columns = data
    logp = (weights * responses.row_log_likelihood(family, params, columns)).sum()
    return gradient.with_gradient(logp, [*varying, *shared])


def _has_curves(y: NDArray) -> bool:
    """Whether enough rows share their responses. The code for those is slow to compile."""
    counts = np.unique(y, return_counts=True)[1]
    fewest, one_in = limits.SETS_FOR_CURVES[0]
    shared = counts[counts >= fewest].sum()
    return bool(len(y) >= limits.FEWEST_FOR_CURVES[0] and one_in * shared >= len(y))


def _row_piece(
    graph: Graph, predictors: list[LinearPredictor], columns: int, has_curves: bool
) -> CFunc:
    family, parameters = graph.family, graph.design.parameters.values()
    links = [
        (parameter.link if isinstance(parameter, Regression) else "identity", len(p.offset) > 1)
        for parameter, p in zip(parameters, predictors, strict=True)
    ]
    count = sum(varies for _, varies in links)
    options = family.NAME, family.bounds, family.quadrature, family.components, family.recording
    formula = functools.partial(_row_formula, family, links)
    description = f"rows {options} {family.inflated} {links} {has_curves}"
    with sharing_curves(has_curves):
        return gradient.piece(description, (count, len(links) - count, columns), formula)


def from_pieces(graph: Graph, vector: Vector) -> NativeDensity:
    """Rows that are alike count as one, with the sum of their weights."""
    observed = graph.design.observed
    columns = responses.row_columns(graph.family, observed)
    first, sets = distinct([graph.design.rows], columns)
    weights = np.bincount(sets, observed.weights)
    # For speed, equal responses stand side by side, and the rows of one group do not.
    counted = np.random.default_rng(0).permutation(np.flatnonzero(weights > 0))
    counted = counted[np.argsort(observed.y[first[counted]], kind="stable")]
    kept = first[counted]
    data = np.array([weights[counted], *(x[kept] for x in columns)], float)
    parameters = correlations.as_sampled(graph.design, graph.priors).parameters
    predictors = [_predictor(graph, vector, p, kept) for p in parameters.values()]
    blocks = [_prior_block(prior, name, vector) for name, prior in _simple_priors(graph).items()]
    joints = [
        (
            np.column_stack([vector.places[offset_name(label)] for label in x.term_labels]),
            vector.places[offset_name(x.label)][0],
        )
        for x in graph.design.correlations
    ]
    has_curves = graph.family.recording is not None or _has_curves(observed.y[kept])
    piece = _row_piece(graph, predictors, len(data), has_curves)
    return regression.density(vector.size, blocks, predictors, joints, piece, data)


def native_density(graph: Graph, vector: Vector) -> NativeDensity:
    return from_pieces(graph, vector) if has_pieces(graph) else gradient.whole_density(vector)


def any_density(graph: Graph, vector: Vector) -> Density:
    """For a sampler of PyMC's, which compiles the model in its own way and can then reuse this."""
    if has_pieces(graph):
        return from_pieces(graph, vector)
    try:
        function = graph.model.logp_dlogp_function(ravel_inputs=True)
    except gradient.NO_GRADIENT as error:
        raise gradient.CannotCompileError(f"the model has no gradient ({error!r})") from error
    function.set_extra_values({})

    def density(z: NDArray) -> tuple[float, NDArray]:
        with np.errstate(all="ignore"):
            value, slope = function(z.astype(function.dtype))
        return float(value), np.array(slope, float)

    return density
