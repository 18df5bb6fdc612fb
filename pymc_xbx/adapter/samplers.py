"""Which sampler fits a graph, with what settings and from where."""

import contextlib
import copy
import warnings
from collections.abc import Iterator, Mapping

import joblib
import numpy as np
import pymc as pm
import pytensor
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData
from pymc_xbx.adapter import fit_options
from pymc_xbx.adapter.fit_options import OF_RESULT, Options, Unasked
from pymc_xbx.design.draws import Draws
from pymc_xbx.graph import correlations
from pymc_xbx.graph.density import any_density, native_density
from pymc_xbx.graph.model import Graph
from pymc_xbx.graph.starts import as_draws, find_starts
from pymc_xbx.sampling import laplace as approximation
from pymc_xbx.sampling import nuts as default
from pymc_xbx.sampling.gradient import CannotCompileError
from pymc_xbx.sampling.lock import graph_work
from pymc_xbx.sampling.modes import Starts
from pymc_xbx.sampling.target import Target
from pymc_xbx.sampling.vector import Vector

Places = list[tuple[float, Draws]]  # the modes that a fit's draws should cover, with their shares

# The arguments of fit that the default sampler can honour.
_SHARED = {"draws", "tune", "chains", "cores", "random_seed", "progressbar", "target_accept"}
_SHARED |= {"discard_tuned_samples", "compute_convergence_checks"}
_SHARED |= {"omit_offsets", "include_response_params", "n_init"}


def target_of(graph: Graph) -> Target:
    with graph_work():
        vector = Vector(graph.model, graph.kept)
        density = native_density(graph, vector)
        return Target(vector, density, find_starts(graph, vector, density), graph.effects)


def _starts(graph: Graph) -> tuple[Vector, Starts] | None:
    """For PyMC's samplers, which also take models that have no gradient to climb by."""
    if graph.model.discrete_value_vars or not graph.model.free_RVs:
        return None
    vector = Vector(graph.model, graph.kept)
    try:
        return vector, find_starts(graph, vector, any_density(graph, vector))
    except CannotCompileError as error:
        default.log.info(f"The chains start at PyMC's own initial point, as {error}.")
        return None


def _places(graph: Graph, vector: Vector, starts: Starts, did_start_there: bool) -> Places:
    # With some variables held still, a mode is a place to start from, and no more.
    is_whole = graph.family.components > 1 and len(starts.search.places) == vector.size
    if not is_whole or (did_start_there and len(starts.modes) == 1):
        return []
    return [(m.share, as_draws(graph.design, vector.variables(m.place))) for m in starts.modes]


def _obstacle(graph: Graph, options: Options) -> str | None:
    """Why the default sampler cannot serve this call."""
    # Run PyMC's way, nutpie cannot start at the modes of a mixture.
    is_taken_over = graph.family.components > 1 and options["inference_method"] == "nutpie"
    for name, value in options.items():
        is_free = name in _SHARED or (name == "inference_method" and is_taken_over)
        if not is_free and not isinstance(value, Unasked):
            return f"{name} was passed"
    if not (options["draws"] and options["tune"]):
        return "draws or tune is 0"
    model = graph.model
    if model.discrete_value_vars or not model.free_RVs or pytensor.config.floatX != "float64":
        return "nutpie needs continuous parameters in double precision"
    return None


def _by_default(graph: Graph, target: Target, options: Options) -> InferenceData:
    chains = fit_options.chains(options, graph.design)
    settings = default.Settings(
        options["draws"],
        options["tune"],
        chains,
        cores=min(chains, options["cores"] or joblib.cpu_count()),
        target_accept=options.get("target_accept", 0.8),
        random_seed=options["random_seed"],
        progressbar=bool(options.get("progressbar", True)),
        keep_warmup=not options["discard_tuned_samples"],
        min_depth=graph.family.min_depth(graph.design),
        thinning=fit_options.thinning(graph.design),
    )
    fit = default.sample(target, settings)
    if options.get("compute_convergence_checks", True):
        with graph_work():
            log_warnings(run_convergence_checks(fit, graph.model))
    return fit


def _for_free_variables(graph: Graph, values: Mapping) -> dict:
    """The user's initial values, with those of coefficients for what is sampled in their place."""
    values = {getattr(key, "name", key): x for key, x in values.items()}
    for centred, written in correlations.centred_scales(graph.design, graph.priors).items():
        if written in values:
            values.setdefault(centred, values.pop(written))
    for coefficients in graph.coefficients.values():
        terms = coefficients.regression.coefficients
        # A string would name one of PyMC's strategies.
        numbers = {name: x for name, x in values.items() if not isinstance(x, str)}
        free = coefficients.free_values(
            {x.label: np.resize(numbers.get(x.label, 0.0), (1, x.product.width)) for x in terms}
        )
        for term, name in zip(terms, coefficients.free_names, strict=True):
            if name in free and term.label in values:
                given = values.pop(term.label)
                number = free[name][0] if term.axes[0].name else free[name][0, 0]
                values.setdefault(name, given if isinstance(given, str) else number)
    return values


def _with_starts(graph: Graph, options: Options) -> tuple[Options, Places]:
    method, given = options["inference_method"], options.get("initvals")
    if given is not None:
        each = [
            x and _for_free_variables(graph, x)
            for x in ([given] if isinstance(given, Mapping) else given)
        ]
        options = options | {"initvals": each[0] if isinstance(given, Mapping) else each}
    is_ours = given is None and method != "nutpie"
    if not (is_ours or graph.family.components > 1) or (begun := _starts(graph)) is None:
        return options, []
    (vector, starts), places = begun, _places(graph, *begun, is_ours)
    if not is_ours:
        return options, places
    rng, chains = (
        np.random.default_rng(copy.deepcopy(options["random_seed"])),
        fit_options.chains(options, graph.design),
    )
    points = [vector.point(starts.draw(rng, chain)) for chain in range(chains)]
    options = options | {"initvals": points, "chains": chains}
    # PyMC's jitter knows nothing of units, and would throw a chain off its mode.
    if method in ("numpyro", "blackjax"):
        key = "nuts" if _compat.release("pymc") >= (6, 0) else "nuts_sampler_kwargs"
        return options | {key: {"jitter": False} | options.get(key, {})}, places
    return options | (
        {"init": "adapt_diag"} if isinstance(options["init"], Unasked) else {}
    ), places


@contextlib.contextmanager
def _without_commas(model: pm.Model) -> Iterator[dict[str, str]]:
    """nutpie splits the name of a dimension at its commas, so each has a stand-in for a while."""
    renamed = {dim: dim.replace(",", "\N{FULLWIDTH COMMA}") for dim in model.coords if "," in dim}
    tables = model.named_vars_to_dims, model.coords, model.dim_lengths
    originals = [dict(table) for table in tables]
    for name, dims in originals[0].items():
        tables[0][name] = tuple(renamed.get(dim, dim) for dim in dims)
    for table in tables[1:]:
        table.update({stand_in: table.pop(dim) for dim, stand_in in renamed.items()})
    try:
        yield {stand_in: dim for dim, stand_in in renamed.items()}
    finally:
        for table, original in zip(tables, originals, strict=True):
            table.clear()
            table.update(original)


def _by_named_nutpie(graph: Graph, options: Options) -> InferenceData:
    with _without_commas(graph.model) as meanings:
        fit = pm.sample(**options, var_names=graph.kept, nuts_sampler="nutpie")
    for name in _compat.group_names(fit):
        dataset = _compat.group(fit, name)
        assert dataset is not None
        own = {stand_in: dim for stand_in, dim in meanings.items() if stand_in in dataset.dims}
        _compat.set_group(fit, name, dataset.rename(own))
    return fit


def _by_pymc(graph: Graph, options: Options) -> tuple[InferenceData, Places]:
    with graph_work(), graph.model:
        # Early trajectories run off to infinite energy, and are rejected as they should be.
        warnings.filterwarnings("ignore", "overflow", RuntimeWarning, "pymc.step_methods")
        options, places = _with_starts(graph, options)
        passed = {name: x for name, x in options.items() if name not in OF_RESULT}
        if (sampler := str(options["inference_method"])) == "nutpie":
            return _by_named_nutpie(graph, passed), places
        return pm.sample(**passed, var_names=graph.kept, nuts_sampler=sampler), places


def nuts(graph: Graph, options: Options) -> tuple[InferenceData, Places]:
    if fit_options.needs_four_chains(graph.design):
        options = options | {"chains": fit_options.chains(options, graph.design)}
    target, obstacle = None, _obstacle(graph, options)
    if obstacle is None:
        try:
            target = target_of(graph)
        except CannotCompileError as error:
            obstacle = str(error)
    raised = graph.family.target_accept(graph.design, target is not None)
    if raised and not fit_options.sets_acceptance(options):
        options = options | {"target_accept": raised}
    if target is not None:
        return _by_default(graph, target, options), _places(
            graph, target.vector, target.starts, True
        )
    setting = (
        f" with target_accept={options['target_accept']}" if "target_accept" in options else ""
    )
    default.log.info(f"Sampling by {options['inference_method']}{setting}, as {obstacle}.")
    return _by_pymc(graph, options)


def laplace(graph: Graph, options: Options) -> tuple[InferenceData, Places]:
    if any(r.groups or r.smooths for r in graph.design.regressions):
        _compat.warn(
            "The Laplace approximation is poor for group-specific effects and Gaussian processes: "
            "their standard deviations can be far off. Use the default sampler.",
            stacklevel=4,
        )
    with graph_work():
        if (begun := _starts(graph)) is None:
            raise ValueError(
                "The Laplace approximation needs continuous parameters and a gradient. Use the "
                "default sampler."
            )
        fit = approximation.sample(*begun, options["draws"], options["random_seed"])
        return fit, _places(graph, *begun, True)


def variational(graph: Graph, options: Options) -> pm.variational.Approximation:
    of_chains = (
        "draws",
        "tune",
        "discard_tuned_samples",
        "init",
        "n_init",
        "chains",
        "cores",
        "nuts",
    )
    passed = {name: x for name, x in options.items() if name not in (*of_chains, *OF_RESULT)}
    with graph_work(), graph.model:
        if "start" in passed:
            passed["start"] = _for_free_variables(graph, passed["start"])
        elif isinstance(passed.get("method", ""), str) and (begun := _starts(graph)):
            passed["start"] = begun[0].point(begun[1].modes[0].place)
        return pm.fit(**passed)
