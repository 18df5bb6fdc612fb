"""What ``model.fit`` does for this package's families."""

import warnings
from collections.abc import Callable
from typing import Any

from pymc_xbx import _compat
from pymc_xbx.design import record
from pymc_xbx.design.model import Design
from pymc_xbx.families import laplace
from pymc_xbx.families.reader import read

_NESTED = ("nuts", "nuts_sampler_kwargs")


def _laplace(backend: Any, design: Design, options: dict[str, Any]) -> Any:
    if any(r.groups or r.smooths for r in design.regressions):
        _compat.warn(
            "The Laplace approximation is poor for group-specific effects and Gaussian processes: "
            "their standard deviations can be far off. Use the default sampler.",
            stacklevel=4,
        )
    graph, by_row = backend.model, [r.label for r in design.regressions]
    names = [x.name for x in graph.unobserved_RVs if x.name not in by_row]
    idata = laplace.sample(graph, names, options["draws"], options["random_seed"])
    backend.fit = True
    return backend._clean_results(idata, False, True)


def run(original: Callable, backend: Any, **options: Any) -> Any:
    """Stand in for the ``run`` of Bambi's backend, to which ``fit`` passes all its arguments."""
    model, method = backend.spec, options["inference_method"].lower()
    design = read(model)
    nested = {name: dict(options[name]) for name in _NESTED if options.get(name) is not None}
    options |= nested  # PyMC writes into them
    settings = [*options, *(name for own in nested.values() for name in own)]
    is_chosen = any(name == "step" or name.startswith("target_accept") for name in settings)
    is_nuts = method not in ("vi", "laplace")
    if is_nuts and not is_chosen and (target := model.family.target_accept(design)):
        options["target_accept"] = target
    omit_offsets, options["omit_offsets"] = options["omit_offsets"], False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # Bambi's use of xarray
        if method == "laplace":
            result = _laplace(backend, design, options)
        else:
            result = original(backend, **options)
    if (posterior := _compat.group(result, "posterior")) is not None:
        # Bambi would also drop a term such as time_offset.
        terms = [*design.variables, *(r.label for r in design.regressions)]
        offsets = [x for x in map(str, posterior) if x.endswith("_offset") and x not in terms]
        posterior = posterior.drop_vars(offsets if omit_offsets else [])
        _compat.set_group(result, "posterior", posterior.assign_attrs(record.stamp(design)))
    return result
