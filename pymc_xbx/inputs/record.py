"""Recording in a fit which model it came from, and telling a fit of another model."""

import json
import math

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx.design.model import LATENT, Design
from pymc_xbx.design.parameters import Constant
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import SAMPLES, GroupSpecific, Smooth, Term

ATTRIBUTE = "pymc_xbx_model"
# Up to format 4, no population is "correlated".
# Up to format 3, a fit has an effect for every combination of grouping factors, with rows or not.
# Format 2 has no "populations", "recording" or "censoring", and format 1 no "smooths" or "weights".
FORMAT = 5


def _checksum(x: NDArray, first_column: NDArray | int = 0) -> list[float]:
    """Two sums that depend on every value and its place, yet survive another machine's rounding."""
    wave = np.cos(np.arange(len(x)))
    across = 2 + np.sin(np.arange(x.shape[1]) + np.reshape(first_column, (-1, 1)))
    by_row = [np.einsum("rk,rk->r", part, np.broadcast_to(across, x.shape)) for part in (x, abs(x))]
    return [float(wave @ by_row[0]), float(np.abs(wave) @ by_row[1])]


def _term_checksum(term: Term, rows: Rows) -> list[float]:
    x = term.matrix(Rows(rows.size, rows.values))
    if isinstance(term, GroupSpecific):  # as if every group had columns of its own
        return _checksum(x, term.factor.combinations(rows) * x.shape[1])
    return _checksum(x)


def _population(design: Design, term: GroupSpecific) -> dict:
    prior = term.prior
    record = {"name": prior.name, "fixed": prior.fixed, "estimated": sorted(prior.variables)}
    is_correlated = any(x.factor.name == term.factor.name for x in design.correlations)
    return record | ({"correlated": True} if is_correlated else {})


def describe(design: Design) -> dict:
    """What gives a posterior its meaning. Of the priors, only those of group effects do."""
    sums: dict[bool, dict] = {False: {}, True: {}}
    for term in design.terms():
        sums[isinstance(term, Smooth)][term.name] = _term_checksum(term, design.rows)
    observed, recording = design.response.observed, design.family.recording
    y, weights = np.nan_to_num(observed.y), observed.weights
    cells = np.nan_to_num(np.zeros((len(y), 2)) if observed.cells is None else observed.cells)
    constants = [c for c in design.parameters.values() if isinstance(c, Constant)]
    return {
        "format": FORMAT,
        "family": design.family.title,
        "bounds": list(design.family.bounds or ()),
        "links": {regression.name: regression.link for regression in design.regressions},
        "fixed": {c.name: c.fixed for c in constants if c.fixed is not None},
        "terms": sums[False],
        "smooths": sums[True],
        "populations": {term.name: _population(design, term) for term in design.groups},
        "recording": recording and recording.describe(),
        "censoring": _checksum(cells),
        "response": _checksum(y[:, None]),
        "weights": _checksum((np.ones(len(y)) if weights is None else weights)[:, None]),
    }


def stamp(design: Design) -> dict[str, str]:
    """The attribute that marks a posterior as this design's."""
    return {ATTRIBUTE: json.dumps(describe(design))}


def term_checksums(attributes: dict[str, str]) -> dict[str, list[float]]:
    """By the names of the terms, from a `stamp`."""
    return json.loads(attributes[ATTRIBUTE])["terms"]


def stored(posterior: xr.Dataset) -> dict | None:
    if ATTRIBUTE not in posterior.attrs:
        return None
    record = json.loads(posterior.attrs[ATTRIBUTE])
    if record["format"] > FORMAT:
        raise ValueError("This fit was saved by a newer pymc-xbx. Upgrade the package to use it.")
    return record


def differ(first: list[float], second: list[float]) -> bool:
    return not np.allclose(first, second, rtol=0, atol=1e-9 * first[1])


def difference(design: Design, fit: dict) -> str | None:
    """How the model that a record describes differs from this one."""
    expected = describe(design)
    # What an older format does not record cannot differ, but its responses were all exact.
    fit = expected | {"recording": None, "censoring": [0.0, 0.0]} | fit
    for key in ("family", "bounds", "recording", "links", "fixed"):
        if fit[key] != expected[key]:
            return f"it has {key} {fit[key]}, and the model has {expected[key]}"
    theirs, ours = (record["terms"] | record["smooths"] for record in (fit, expected))
    if set(theirs) != set(ours):
        return f"it has the terms {list(theirs)}, and the model has {list(ours)}"
    for key in ("response", "weights", "censoring"):
        if differ(fit[key], expected[key]):
            return f"it was fitted to other values of the {key}"
    for name, checksum in ours.items():
        if differ(theirs[name], checksum):
            return f"it was fitted to other values of '{name}'"
    return None


def _compare_variables(design: Design, posterior: xr.Dataset, strict: bool) -> str | None:
    needed = design.variables
    for name, axes in needed.items():
        if name not in posterior:
            return f"it has no variable '{name}'"
        size = math.prod(len(axis.labels) for axis in axes)
        count = math.prod(n for dim, n in posterior[name].sizes.items() if dim not in SAMPLES)
        if count != size:
            return f"its '{name}' has {count} element(s) for each draw, and the model's has {size}"
    known = [*needed, LATENT, *(r.label for r in design.regressions)]
    known += [grouping.label for grouping in design.correlations]
    graphs = set(design.graph_variables)
    known += [term.label for r in design.regressions for term in r.smooths]
    for extra in (name for name in map(str, posterior.data_vars) if name not in graphs):
        is_smooth = f"{extra}_dim" in posterior.dims and f"{extra}".endswith("_weights")
        if (strict or is_smooth) and not any(
            extra == n or extra.startswith(f"{n}_") for n in known
        ):
            return f"it has a variable '{extra}' that the model lacks"
    return None


def _compare_response(design: Design, seen: xr.Dataset | None) -> str | None:
    name, y = design.response.label, design.response.observed.y
    if seen is None or name not in seen:
        return None
    if (recording := design.family.recording) and recording.has_codes:
        is_text = seen[name].dtype.kind in "OU"
        same = np.array_equal(
            seen[name], (recording.written if is_text else recording.as_numbers)(y)
        )
    else:
        same = seen[name].shape == y.shape and np.allclose(seen[name], y)
    return None if same else "it was fitted to other values of the response"


def other_prior(design: Design, term: GroupSpecific, posterior: xr.Dataset) -> str | None:
    """How the fit's prior for some group effects differs from the model's, if that can be told."""
    record, ours = stored(posterior) or {}, _population(design, term)
    if "populations" in record:
        theirs = record["populations"][term.name]
        if theirs != ours:
            return f"the fit has the prior {theirs} for them, and the model has {ours}"
        return None
    if record.get("format") == 1 and term.prior.has_mean:
        return "the fit is of pymc-xbx 0.2, in which Bambi could drop their prior's mean"
    known = [*design.variables, *term.prior.variables.values()]
    for name in (f"{term.label}_{argument}" for argument in ("mu", "nu", "sigma", "tau", "b")):
        if name in posterior and name not in known:
            return f"the fit has a variable '{name}' that the model's prior for them lacks"
    return None


def foreign(cause: str) -> ValueError:
    return ValueError(
        f"This fit does not belong to this model: {cause}. Pass the model that the fit came "
        "from, built on the same data. New rows go in through data=."
    )


def check(design: Design, posterior: xr.Dataset, observed_data: xr.Dataset | None) -> None:
    """Refuse a posterior that is not this design's."""
    if (record := stored(posterior)) is not None:
        cause = difference(design, record)
        cause = cause or _compare_variables(design, posterior, strict=False)
    else:  # as from pm.sample, a variational fit, or one of Bambi's own families
        cause = _compare_variables(design, posterior, strict=True)
        cause = cause or _compare_response(design, observed_data)
    if cause:
        raise foreign(cause)
