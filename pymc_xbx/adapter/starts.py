"""Starting the samplers of a mixture at its modes, and checking where they went."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx._compat import Fit
from pymc_xbx.adapter import objects
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.model import Constant, Design, Regression
from pymc_xbx.design.starts import Start, best_effects, mixture_starts
from pymc_xbx.design.terms import Draws
from pymc_xbx.inputs import intercepts, mixture_notices
from pymc_xbx.inputs.posterior import read_posterior
from pymc_xbx.sampling import laplace
from pymc_xbx.sampling.laplace import Density
from pymc_xbx.sampling.modes import Modes, Values


def _coefficients(regression: Regression, design: Design, values: Any) -> Values:
    """Those of the graph, with its centred intercept, that come nearest to these values."""
    if not regression.coefficients:
        return {}
    grid = np.linspace(-12, 12, 481)
    with np.errstate(all="ignore"):
        eta = np.interp(values, regression.inverse_link(grid), grid) - regression.offset(
            design.rows
        )
    columns = [term.matrix(design.rows) for term in regression.coefficients]
    if regression.is_centred and regression.intercept:
        columns[1:] = [x - x.mean(axis=0) for x in columns[1:]]
    x = np.hstack(columns)
    sizes = np.abs(x).max(axis=0) + 1e-300
    found: NDArray = np.linalg.lstsq(x / sizes, np.broadcast_to(eta, len(x)), rcond=None)[0] / sizes
    parts = np.split(found, np.cumsum([own.shape[1] for own in columns])[:-1])
    return {term.label: own for term, own in zip(regression.coefficients, parts, strict=True)}


def _candidate(design: Design, start: Start) -> Values:
    found: Values = {}
    for name, component in design.components.items():
        value = start.get(name, 0.3)  # the odds of a heap
        if isinstance(component, Constant):
            found[component.label] = np.asarray(value)
        else:
            found |= _coefficients(component, design, value)
    return found


def _point(design: Design, values: Values) -> Draws:
    """One draw, given some of the graph's variables. The others are zero."""
    shapes = {name: [1, *(len(x.labels) for x in axes)] for name, axes in design.variables.items()}
    own = {name: np.resize(values.get(name, 0.0), shape) for name, shape in shapes.items()}
    return intercepts.uncentred(design, Draws(np.arange(1), np.arange(1), own))


def modes_of(model: Model, design: Design, density: Density | None = None) -> Modes | None:
    """The search takes turns between the common parameters and the group effects of ``mu``."""
    graph = model.backend.model
    if design.family.components == 1 or graph.discrete_value_vars:
        return None
    candidates = [_candidate(design, start) for start in mixture_starts(design)]
    density = density or laplace.density_of(graph)
    held: Values = {}
    modes = Modes(graph, density, candidates, {})
    terms = [term for term in design.regressions[0].groups if term.product.width == 1]
    for others in (candidates, [], []) if terms else ():
        if not modes.found:
            break
        best = candidates[0] | modes.values(0)
        for term in terms:
            effects, sd = best_effects(design, _point(design, best | held), term)
            held |= {term.label: effects, f"{term.label}_offset": effects / sd}
            held[term.prior.variables.get("sigma", "")] = np.asarray(sd)
        modes = Modes(graph, density, [best, *others], held)
    return modes if modes.found else None


def are_ours(options: dict[str, Any]) -> bool:
    """Whether the chains are sure to start at the modes."""
    return options.get("initvals") is None and options["inference_method"].lower() != "nutpie"


def for_bambi(modes: Modes, options: dict[str, Any], chains: int) -> dict[str, Any]:
    """The options of a sampler that Bambi runs. PyMC's jitter would throw a chain off its mode."""
    method, rng = options["inference_method"].lower(), np.random.default_rng(0)
    if not are_ours(options):
        return options
    options = options | {
        "initvals": [modes.initial_values(k, rng) for k in range(chains)],
        "chains": chains,
    }
    if method.startswith(("numpyro", "blackjax")):
        key = "nuts" if _compat.release("pymc") >= (6, 0) else "nuts_sampler_kwargs"
        return options | {key: {"jitter": False} | dict(options.get(key) or {})}
    return options | ({"init": "adapt_diag"} if options["init"] == "auto" else {})


def _ceilings(model: Model) -> dict[str, float]:
    """Of the parameters that have their default priors."""
    found = {}
    for name, component in objects.components(model).items():
        owners = (
            objects.estimated_terms(component) if objects.has_formula(component) else [component]
        )
        is_default = any(getattr(x.prior, "name", "").startswith("Truncated") for x in owners)
        if is_default and (ceiling := model.family.all_scales()[name].ceiling):
            found[name] = ceiling
    return found


def notices(model: Model, design: Design, fit: Fit, modes: Modes | None) -> list[str]:
    if design.family.components == 1:
        return []
    places = []
    # With group effects held still, a mode is a place to start from, and no more.
    if modes is not None and set(modes.values(0)) == set(design.variables):
        places = [(x.share, _point(design, modes.values(k))) for k, x in enumerate(modes.found)]
    draws = read_posterior(design, fit, 2000).draws
    return mixture_notices.notices(design, draws, places, _ceilings(model))
