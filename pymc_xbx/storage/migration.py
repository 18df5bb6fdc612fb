"""The one step that takes any stored fit, and any draws from elsewhere, to a `Fit`.

Each format of a fit's record differs from the next in this:

1. It has no checksums of weights or Gaussian processes, and Bambi's graph got some terms wrong.
2. It has no populations, recording or censoring.
3. Its fits have an effect for every combination of grouping factors, with rows or not.
4. No population is correlated.
5. Its terms are coded by formulae and Bambi, and it does not say if the user added to the graph.
"""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pymc_xbx import _compat
from pymc_xbx._compat import Seed
from pymc_xbx.design import checksums
from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.groupings import correlations_of
from pymc_xbx.design.model import Design, Spec
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import Basis, GroupSpecific, Smooth, Term
from pymc_xbx.fitted import posterior as posteriors
from pymc_xbx.fitted import record
from pymc_xbx.fitted.estimate import AnyFit, Estimate
from pymc_xbx.fitted.fit import Fit
from pymc_xbx.storage import intercepts, old_coding

_MISREAD = (
    "This fit is not of the model that the formula says: {}. pymc-xbx 0.7 and earlier misread some "
    "formulas, as the changelog lists. If the fit came from this formula and these data, fit the "
    "model again. If not, it does not belong to this model."
)


def _with_occurring_groups(spec: Spec, posterior: xr.Dataset) -> xr.Dataset:
    """Without the effects that Bambi's graphs have for combinations of labels with no rows."""
    for term in spec.groups:
        (dim, labels), factor = term.axes[0], term.factor
        if factor.occurring is None or posterior.sizes.get(dim) != math.prod(factor.shape):
            continue
        theirs = pd.Index(posterior[dim].to_numpy())
        places = theirs.get_indexer(labels) if theirs.is_unique else np.array([-1])
        posterior = posterior.isel({dim: places if places.min() >= 0 else factor.occurring})
    return posterior


def _as_fitted(design: Design, stored: dict, cause: str) -> Design:
    """With the terms of an older record, which differ from today's for this cause."""
    sums = stored["terms"] | stored["smooths"]

    def is_fitted(term: Term, rows: Rows) -> bool:
        is_unrecorded = stored["format"] == 1 and isinstance(term, Smooth)
        return is_unrecorded or not checksums.differ(sums[term.name], checksums.of_term(term, rows))

    if (fitted := old_coding.recoded(design, sums, is_fitted)) is None:
        raise ValueError(_MISREAD.format(cause))
    if misreading := old_coding.misreading(design, fitted):
        raise ValueError(_MISREAD.format(misreading))
    return fitted


def _by_labels(design: Design, posterior: xr.Dataset) -> Design:
    """With the coding that the labels and curves of some draws show, if it is not today's."""

    def has_its_labels(term: Term, rows: Rows) -> bool:
        if isinstance(term, Smooth) and _curve_error(term, rows, posterior) > 1e-5:
            return False
        dim, labels = term.axes[0 if isinstance(term, Smooth) else -1]
        is_labelled = dim in posterior.coords
        return not is_labelled or set(map(str, posterior[dim].values)) == set(map(str, labels))

    if all(has_its_labels(term, design.rows) for term in design.terms()):
        return design
    fitted = old_coding.recoded(design, design.term_sums, has_its_labels)
    if fitted and (misreading := old_coding.misreading(design, fitted)):
        raise record.foreign(misreading)
    return fitted or design


def _check_slopes(design: Design) -> None:
    """Bambi's graph mistook one column of numbers that was held as a matrix, as that of x:z is."""
    for term in design.groups:
        parts = term.product.expressions
        is_matrix = len(parts) > 1 or any(e.tree and e.raw(design.data[:1]).ndim > 1 for e in parts)
        if is_matrix and term.axes[1].name is None:
            cause = f"each row of '{term.name}' got the sum of all groups' slopes"
            raise ValueError(_MISREAD.format(cause))


def _curve_error(term: Basis, rows: Rows, posterior: xr.Dataset) -> float:
    """How far the stored values of a Gaussian process are from those that its weights give."""
    if term.label not in posterior or term.variable not in posterior:
        return np.nan
    first = posterior[term.variable].isel(chain=0, draw=slice(3))
    weights = first.transpose("draw", ..., term.axes[1].name, missing_dims="ignore").to_numpy()
    x = term.matrix(rows)
    if weights[0].size != x.shape[1]:
        return np.nan
    return intercepts.mismatch(posterior[term.label], weights.reshape(len(weights), -1) @ x.T)


def _check_smooths(design: Design, posterior: xr.Dataset) -> None:
    """With no checksum of a Gaussian process, its stored values are all that there is to go by."""
    for term in (term for r in design.regressions for term in r.smooths):
        if _curve_error(term, design.rows, posterior) > 1e-5:
            _compat.warn(
                f"The values of '{term.label}' in this fit are not those that this model gives. "
                "Unless they were predicted for new rows, the fit comes from other data."
            )


def _other_response(design: Design, seen: xr.Dataset | None) -> str | None:
    name, y = design.response.label, design.observed.y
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


def _obstacle(spec: Spec, term: GroupSpecific, posterior: xr.Dataset, version: int) -> str | None:
    """What shows that some effects had another prior, in a fit that does not record it."""
    if version == 1 and term.prior.has_mean:
        return "the fit is of pymc-xbx 0.2, in which Bambi could drop their prior's mean"
    known = [*spec.variables, *term.prior.variables.values()]
    for name in (f"{term.label}_{argument}" for argument in ("mu", "nu", "sigma", "tau", "b")):
        if name in posterior and name not in known:
            return f"the fit has a variable '{name}' that the model's prior for them lacks"
    return None


def _with_record(spec: Spec, posterior: xr.Dataset, stored: dict) -> xr.Dataset:
    """What an older record lacks cannot differ from the model, apart from the groups' priors."""
    obstacles = {}
    if "populations" not in stored:
        version = stored.get("format", 0)
        obstacles = {term.name: _obstacle(spec, term, posterior, version) for term in spec.groups}
    current = record.describe(spec) | {"obstacles": obstacles} | stored | {"format": record.FORMAT}
    return posterior.assign_attrs({record.ATTRIBUTE: json.dumps(current)})


def _from_older_format(spec: Spec, posterior: xr.Dataset, stored: dict) -> tuple[Spec, xr.Dataset]:
    stored = {"recording": None, "censoring": [0.0, 0.0]} | stored  # its responses were exact
    completed = record.describe(spec) | stored
    if cause := record.other_family_or_response(spec, completed):
        raise record.foreign(cause)
    cause = record.other_terms(spec, completed)
    if cause or (stored["format"] == 1 and completed["smooths"]):
        spec = _as_fitted(spec.trained(), completed, cause or "")
    posterior = _with_record(spec, _with_occurring_groups(spec, posterior), stored)
    if stored["format"] == 1:
        _check_slopes(spec.trained())
        _check_smooths(spec.trained(), posterior)
    return spec, posterior


def _from_elsewhere(design: Design, posterior: xr.Dataset, fit: AnyFit) -> tuple[Spec, xr.Dataset]:
    """As from ``pm.sample``, a variational fit, or one of Bambi's own families."""
    design = _by_labels(design, posterior)
    posterior = _with_occurring_groups(design, intercepts.completed(design, posterior))
    cause = record.other_variables(design, posterior, is_strict=True)
    if cause := cause or _other_response(design, _compat.group(fit, "observed_data")):
        raise record.foreign(cause)
    _check_smooths(design, posterior)
    groups = (posterior, _compat.group(fit, "sample_stats"))
    attributes = [group.attrs for group in groups if group is not None]
    return design, _with_record(design, intercepts.as_written(design, posterior, attributes), {})


def _width(matrix: xr.DataArray) -> int:
    return max((size for dim, size in matrix.sizes.items() if dim not in SAMPLES), default=0)


def _with_stored_correlations(spec: Spec, posterior: xr.Dataset, stored: dict | None) -> Spec:
    """If the family does not say whose effects are correlated, the fit does.

    Up to version 0.7 they were independent by default, and otherwise all of a factor's were joined.
    """
    if spec.family.correlated is not None:
        return spec
    if stored is not None and "populations" in stored:
        theirs = {name: x.get("correlated") for name, x in stored["populations"].items()}
        ours = {term.name: record.population(spec, term).get("correlated") for term in spec.groups}
        if theirs == ours:
            return spec
        names = [term.factor.name for term in spec.groups if theirs.get(term.name)]
    else:
        whole = [x for grouping in spec.groupings for x in correlations_of(grouping, True)]
        sizes = {x.label: _width(posterior[x.label]) for x in whole if x.label in posterior}
        if sizes == {x.label: len(x.effects) for x in spec.correlations if x.number == 1}:
            return spec
        names = [x.factor.name for x in whole if x.label in sizes]
    return replace(spec, family=replace(spec.family, correlated=tuple(dict.fromkeys(names))))


def _without_inferred_step(spec: Spec) -> Spec:
    """For a fit that took the response as exact, as all did by default up to version 0.7."""
    if not isinstance(spec, Design) or spec.as_exact is None:
        return spec
    family, observed = spec.as_exact
    sums = checksums.of_response(observed)
    family = replace(family, correlated=spec.family.correlated)
    return replace(spec, family=family, observed=observed, response_sums=sums, as_exact=None)


def _with_stored_weights(spec: Spec, stored: dict) -> Spec:
    """For a fit that took sampling weights as frequencies, as all did up to version 0.8."""
    if not (isinstance(spec, Design) and spec.observed.are_sampled and "weights" in stored):
        return spec
    weights = np.multiply(spec.observed.weights, spec.observed.weight_scale)  # type: ignore[arg-type]
    observed = replace(spec.observed, weights=weights, weight_scale=None)
    sums = checksums.of_response(observed)
    is_scaled = not checksums.differ(stored["weights"], spec.response_sums["weights"])
    if is_scaled or checksums.differ(stored["weights"], sums["weights"]):
        return spec
    family = replace(spec.family, weights="frequency")
    return replace(spec, family=family, observed=observed, response_sums=sums)


def fit_of(spec: Spec, fit: AnyFit, draws: int | None = None, seed: Seed = 0) -> Fit:
    """A posterior, evenly thinned to about ``draws``, or an estimate as a single draw.

    The result has the model as it was fitted, which an older fit may have coded in another way.
    """
    estimate = fit if isinstance(fit, Estimate) else None
    posterior = posteriors.posterior_in(estimate._posterior() if estimate else fit, draws)
    stored = record.stored(posterior.attrs)
    spec = _with_stored_correlations(spec, posterior, stored)
    if stored is not None and stored.get("recording") is None:
        spec = _without_inferred_step(spec)
    spec = _with_stored_weights(spec, stored or {})
    if stored is None:
        way_out = "Pass the fit that was loaded with it."
        spec, posterior = _from_elsewhere(spec.trained(way_out), posterior, fit)
    elif stored["format"] < record.FORMAT:
        spec, posterior = _from_older_format(spec, posterior, stored)
    else:
        posterior = intercepts.completed(spec, posterior)
    return Fit.of(spec, posterior, seed, estimate)
