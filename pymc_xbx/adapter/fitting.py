"""What ``model.fit`` does for this package's families."""

import importlib.util
import os
import warnings
from collections.abc import Callable
from typing import Any

import bambi as bmb
import pymc as pm
import pytensor
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_xbx import _compat
from pymc_xbx.adapter import objects, predict, starts
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.design.model import Design
from pymc_xbx.inputs import record
from pymc_xbx.numerics.simd.native import usable_cores
from pymc_xbx.sampling import laplace, nuts
from pymc_xbx.sampling.modes import Modes
from pymc_xbx.sampling.target import Target

_NESTED = ("nuts", "nuts_sampler_kwargs")
# The arguments of fit that the default sampler can honour.
_SHARED = {"draws", "tune", "chains", "cores", "random_seed", "progressbar", "target_accept"}
_SHARED |= {"discard_tuned_samples", "compute_convergence_checks"}
_SHARED |= {"omit_offsets", "include_response_params", "n_init"}


class _Unasked(str):
    """A default of Bambi's ``fit``, which is told from the same word passed by the user."""


def mark_defaults() -> None:
    fit = bmb.Model.fit
    fit.__defaults__ = tuple(_Unasked(x) if isinstance(x, str) else x for x in fit.__defaults__)


def _obstacle(graph: pm.Model, options: dict[str, Any]) -> str | None:
    """Why the default sampler cannot serve this call."""
    for name, value in options.items():
        if name not in _SHARED and value is not None and not isinstance(value, _Unasked):
            return f"{name} was passed"
    if importlib.util.find_spec("nutpie") is None:
        return "nutpie, which is much faster, is not installed"
    if not (options["draws"] and options["tune"]):
        return "draws or tune is 0"
    if graph.discrete_value_vars or not graph.free_RVs or pytensor.config.floatX != "float64":
        return "nutpie needs continuous parameters in double precision"
    return None


def target_of(model: Model) -> Target:
    """A built model, compiled for the default sampler, with the variables that Bambi keeps."""
    graph, scales = model.backend.model, {}
    by_row = [x for x in graph.deterministics if x.name in model.family.likelihood.params]
    for term in (t for c in objects.formulas(model) for t in c.group_specific_terms.values()):
        label = objects.label(term)
        offset, sigma = f"{label}_offset", f"{label}_{term.hyperprior_alias.get('sigma', 'sigma')}"
        if offset in graph.named_vars and sigma in graph.named_vars:
            scales[offset] = sigma
    return Target(graph, [x.name for x in graph.unobserved_RVs if x not in by_row], scales)


def _chains(options: dict[str, Any]) -> int:
    """PyMC's number of chains, which takes half the processors for the cores."""
    return int(options["chains"] or max(2, options["cores"] or min(4, (os.cpu_count() or 2) // 2)))


def _default_sampler(
    backend: Any, design: Design, target: Target, modes: Modes | None, options: dict[str, Any]
) -> Any:
    chains = _chains(options)
    settings = nuts.Settings(
        options["draws"],
        options["tune"],
        chains,
        cores=min(chains, options["cores"] or usable_cores()),
        target_accept=options.get("target_accept") or 0.8,
        random_seed=options["random_seed"],
        progressbar=bool(options.get("progressbar", True)),
        keep_warmup=not options["discard_tuned_samples"],
        # With no value on a bound, the exceedance has a long shelf that takes many steps to cross.
        thin=3 if design.family.name in ("xbx", "xb") and not design.count_on_bounds else 1,
    )
    idata = nuts.sample(target, settings, modes)
    if options.get("compute_convergence_checks", True):
        log_warnings(run_convergence_checks(idata, backend.model))
    backend.fit = True
    return backend._clean_results(idata, False, options["include_response_params"])


def _nuts(
    original: Callable, backend: Any, design: Design, options: dict[str, Any]
) -> tuple[Any, Modes | None]:
    nested = {name: dict(options[name]) for name in _NESTED if options.get(name) is not None}
    options = options | nested  # PyMC writes into them
    settings = [*options, *(name for own in nested.values() for name in own)]
    is_chosen = any(name == "step" or name.startswith("target_accept") for name in settings)
    if not 0 < options.get("target_accept", 0.8) < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {options['target_accept']}.")
    # Run Bambi's way, nutpie cannot start at the modes of a mixture.
    is_nutpie = design.family.components > 1 and options["inference_method"].lower() == "nutpie"
    asked = options | ({"inference_method": None} if is_nutpie else {})
    target, obstacle = None, _obstacle(backend.model, asked)
    if obstacle is None:
        try:
            target = target_of(backend.spec)
        except Exception as error:  # as for a potential that has no gradient, or no numba form
            obstacle = f"the model cannot be compiled for nutpie ({type(error).__name__})"
    if not is_chosen and (raised := backend.spec.family.target_accept(design, target is not None)):
        options["target_accept"] = raised
    modes = None
    if design.family.components > 1:
        density = target.gradient.for_python() if target else None
        modes = starts.modes_of(backend.spec, design, density)
    if target is not None:
        return _default_sampler(backend, design, target, modes, options), modes
    setting = (
        f" with target_accept={options['target_accept']}" if "target_accept" in options else ""
    )
    nuts.log.info(f"Sampling by {options['inference_method']}{setting}, as {obstacle}.")
    options = starts.for_bambi(modes, options, _chains(options)) if modes else options
    return original(backend, **options), modes


def _laplace(backend: Any, design: Design, options: dict[str, Any]) -> tuple[Any, Modes | None]:
    if any(r.groups or r.smooths for r in design.regressions):
        _compat.warn(
            "The Laplace approximation is poor for group-specific effects and Gaussian processes: "
            "their standard deviations can be far off. Use the default sampler.",
            stacklevel=4,
        )
    graph, by_row = backend.model, [r.label for r in design.regressions]
    names = [x.name for x in graph.unobserved_RVs if x.name not in by_row]
    modes = starts.modes_of(backend.spec, design)
    near = modes.best if modes else None
    idata = laplace.sample(graph, names, options["draws"], options["random_seed"], near)
    backend.fit = True
    return backend._clean_results(idata, False, True), modes


def run(original: Callable, backend: Any, **options: Any) -> Any:
    """Stand in for the ``run`` of Bambi's backend, to which ``fit`` passes all its arguments."""
    design, method = read(backend.spec), options["inference_method"].lower()
    omit_offsets, options["omit_offsets"] = options["omit_offsets"], False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # Bambi's use of xarray
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        # Early trajectories run off to infinite energy, and are rejected as they should be.
        warnings.filterwarnings("ignore", "overflow", RuntimeWarning, "pymc.step_methods")
        if method == "laplace":
            result, modes = _laplace(backend, design, options)
        elif method == "vi":
            modes = starts.modes_of(backend.spec, design)
            result = original(
                backend, **({"start": modes.initial_values(0)} if modes else {}) | options
            )
        else:
            result, modes = _nuts(original, backend, design, options)
    if (posterior := _compat.group(result, "posterior")) is not None:
        # Bambi would also drop a term such as time_offset.
        terms = [*design.variables, *(r.label for r in design.regressions)]
        offsets = [x for x in map(str, posterior) if x.endswith("_offset") and x not in terms]
        posterior = posterior.drop_vars(offsets if omit_offsets else [])
        _compat.set_group(result, "posterior", posterior.assign_attrs(record.stamp(design)))
        predict.with_codes(design, result, "observed_data")
        if modes and len(modes.found) == 1 and starts.are_ours(options):
            modes = None  # every chain began there, so none can have missed it
        for notice in starts.notices(backend.spec, design, result, modes):
            _compat.warn(notice, stacklevel=3)
    return result
