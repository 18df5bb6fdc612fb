"""Recording in a fit which model it came from, and telling a fit of another model."""

import json
import math

import xarray as xr

from pymc_xbx.design import checksums
from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.model import LATENT, Spec
from pymc_xbx.design.parameters import Constant
from pymc_xbx.design.terms import GroupSpecific, Smooth

ATTRIBUTE = "pymc_xbx_model"
FORMAT = 6


def population(spec: Spec, term: GroupSpecific) -> dict:
    """What a record says of the prior of some group effects."""
    prior = term.prior
    record = {"name": prior.name, "fixed": prior.fixed, "estimated": sorted(prior.variables)}
    correlation = spec.correlation_of(term)  # up to format 5 it was True, which equals 1
    return record | ({"correlated": correlation.number} if correlation else {})


def describe(spec: Spec) -> dict:
    """What gives a posterior its meaning. Of the priors, only those of group effects do."""
    smooths = {term.name for term in spec.terms() if isinstance(term, Smooth)}
    constants = [c for c in spec.parameters.values() if isinstance(c, Constant)]
    recording = spec.family.recording
    return {
        "format": FORMAT,
        "family": spec.family.title,
        "bounds": list(spec.family.bounds or ()),
        "links": {regression.name: regression.link for regression in spec.regressions},
        "fixed": {c.name: c.fixed for c in constants if c.fixed is not None},
        "terms": {name: x for name, x in spec.term_sums.items() if name not in smooths},
        "smooths": {name: x for name, x in spec.term_sums.items() if name in smooths},
        "populations": {term.name: population(spec, term) for term in spec.groups},
        "obstacles": {x.name: x.prior.obstacle for x in spec.groups if x.prior.obstacle},
        "recording": recording and recording.describe(),
    } | spec.response_sums


def stamp(spec: Spec) -> dict[str, str]:
    """The attribute that marks a posterior as this model's."""
    return {ATTRIBUTE: json.dumps(describe(spec))}


def stored(attributes: dict) -> dict | None:
    """The record among a posterior's attributes."""
    if ATTRIBUTE not in attributes:
        return None
    record = json.loads(attributes[ATTRIBUTE])
    if record["format"] > FORMAT:
        raise ValueError("This fit was saved by a newer pymc-xbx. Upgrade the package to use it.")
    return record


def other_response(first: dict, second: dict) -> str | None:
    """Which of the response, its weights and its censoring differs between two records."""
    keys = ("response", "weights", "censoring")
    return next((key for key in keys if checksums.differ(first[key], second[key])), None)


def other_family_or_response(spec: Spec, record: dict) -> str | None:
    """How the model that a record describes differs from this one, apart from its terms."""
    expected = describe(spec)
    for key in ("family", "bounds", "recording", "links", "fixed"):
        if record[key] != expected[key]:
            return f"it has {key} {record[key]}, and the model has {expected[key]}"
    part = other_response(record, expected)
    return part and f"it was fitted to other values of the {part}"


def other_terms(spec: Spec, record: dict) -> str | None:
    theirs, ours = record["terms"] | record["smooths"], spec.term_sums
    if set(theirs) != set(ours):
        return f"it has the terms {list(theirs)}, and the model has {list(ours)}"
    differing = (name for name, sums in ours.items() if checksums.differ(theirs[name], sums))
    return next((f"it was fitted to other values of '{name}'" for name in differing), None)


def difference(spec: Spec, record: dict) -> str | None:
    """How the model that a record describes differs from this one."""
    return other_family_or_response(spec, record) or other_terms(spec, record)


def other_variables(spec: Spec, posterior: xr.Dataset, is_strict: bool) -> str | None:
    """Unless ``is_strict``, the posterior may have variables that the model knows nothing of."""
    needed = spec.variables
    for name, axes in needed.items():
        if name not in posterior:
            return f"it has no variable '{name}'"
        size = math.prod(len(axis.labels) for axis in axes)
        count = math.prod(n for dim, n in posterior[name].sizes.items() if dim not in SAMPLES)
        if count != size:
            return f"its '{name}' has {count} element(s) for each draw, and the model's has {size}"

    known = [*needed, LATENT, *(r.label for r in spec.regressions)]
    known += [grouping.label for grouping in spec.correlations]
    known += [term.label for r in spec.regressions for term in r.smooths]
    for extra in map(str, posterior.data_vars):
        is_smooth = f"{extra}_dim" in posterior.dims and extra.endswith("_weights")
        is_known = extra in spec.graph_variables or any(
            extra == name or extra.startswith(f"{name}_") for name in known
        )
        if (is_strict or is_smooth) and not is_known:
            return f"it has a variable '{extra}' that the model lacks"
    return None


def other_prior(spec: Spec, term: GroupSpecific, record: dict) -> str | None:
    """Why the fit's group effects do not follow the prior that the model has for them."""
    theirs, ours = record["populations"][term.name], population(spec, term)
    if theirs != ours:
        return f"the fit has the prior {theirs} for them, and the model has {ours}"
    return record["obstacles"].get(term.name)


def foreign(cause: str) -> ValueError:
    return ValueError(
        f"This fit does not belong to this model: {cause}. Pass the model that the fit came "
        "from, built on the same data. New rows go in through data=."
    )
