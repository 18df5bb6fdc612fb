"""The arguments of ``model.fit``: checked, and told from Bambi's defaults."""

import importlib.util
import math
from typing import Any, TypeAlias

import joblib

from pymc_xbx.design import blocks
from pymc_xbx.design.model import Design
from pymc_xbx.limits import CHAINS, DRAWS

Options: TypeAlias = dict[str, Any]  # whatever a sampler takes

_NEEDS = {"numpyro": ("numpyro", "jax"), "blackjax": ("blackjax", "jax")}
_METHODS = ("pymc", "nutpie", *_NEEDS, "vi", "laplace")
_NESTED = ("nuts", "nuts_sampler_kwargs")
_REFUSED = {
    "var_names": "every answer needs all the variables. Select from the fit afterwards",
    "model": "it fits its own. Use pm.sample for another",
}
_STATS, _COPIES = 20, 2  # about how many a sampler keeps: statistics of a draw, and copies of it
_ENOUGH_ROWS, _MOST_THINNING = 8, 6
# Bambi's own, which no sampler takes.
OF_RESULT = ("omit_offsets", "include_response_params", "inference_method")


class Unasked(str):
    """A default of Bambi's ``fit``, which is told from the same word passed by the user."""


def _method(given: str, sampler: str | None) -> str:
    if sampler is not None and not isinstance(given, Unasked) and given.lower() != sampler:
        raise ValueError(
            f"nuts_sampler={sampler!r} contradicts inference_method={given!r}. Pass only one."
        )
    if sampler is None and isinstance(given, Unasked):
        return given
    method = (sampler or given).lower()
    if method not in _METHODS:
        raise ValueError(
            f"'{method}' is not a supported inference method. Must be one of: {', '.join(_METHODS)}"
        )
    if absent := [x for x in _NEEDS.get(method, ()) if importlib.util.find_spec(x) is None]:
        raise ImportError(f"'{method}' requires package(s): {', '.join(absent)}. Install them.")
    return method


def checked(arguments: Options) -> Options:
    """A copy, in which an argument that is None and has no default of Bambi's is left out."""
    always = ("chains", "cores", "random_seed", "draws", "tune", *OF_RESULT)
    options = {name: x for name, x in arguments.items() if x is not None or name in always}
    options |= {name: dict(options[name]) for name in _NESTED if name in options}  # PyMC writes in
    for name, reason in _REFUSED.items():
        if name in options:
            raise ValueError(f"model.fit takes no {name}, as {reason}.")
    for name, limit in {"draws": DRAWS, "tune": DRAWS, "chains": CHAINS, "cores": CHAINS}.items():
        limit.check(name, options[name] or 0)
    if not options.pop("return_inferencedata", True):
        raise ValueError("model.fit cannot return a bare trace. Leave return_inferencedata out.")
    if not 0 < options.get("target_accept", 0.8) < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {options['target_accept']}.")
    options["inference_method"] = _method(
        options["inference_method"], options.pop("nuts_sampler", None)
    )
    return options


def sets_acceptance(options: Options) -> bool:
    settings = [*options, *(name for key in _NESTED for name in options.get(key, ()))]
    return any(name == "step" or name.startswith("target_accept") for name in settings)


def needs_four_chains(design: Design) -> bool:
    """With two, chance alone takes some of a thousand effects above an R-hat of 1.01."""
    has_neighbours = any(term.dependence for term in design.groups)
    return has_neighbours or any(len(x.effects) > 1 for x in design.groupings)


def thinning(design: Design) -> int:
    """With few rows for each time or area, the effects trade off slowly against the scatter."""
    return max(1, min(math.ceil(_ENOUGH_ROWS / design.rows_per_level), _MOST_THINNING))


def chains(options: Options, design: Design) -> int:
    """PyMC's number of chains, which takes half the processors for the cores."""
    least = 4 if needs_four_chains(design) else 2
    cores = options["cores"] or min(4, joblib.cpu_count() // 2)
    return int(options["chains"] or max(least, cores))


def check_room(options: Options, design: Design) -> None:
    """A sampler that runs out of memory can end the whole process."""
    size = sum(math.prod(len(axis.labels) for axis in axes) for axes in design.variables.values())
    iterations = (options["draws"] or 0) * thinning(design) + (options["tune"] or 0)
    shape = chains(options, design), iterations, size + _STATS
    blocks.check_room(_COPIES, shape, "Ask for fewer draws or chains.")
