"""The door for fits: draws from any sampler and in any arrangement in, checked draws out."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx._compat import Fit, Seed
from pymc_xbx.design import population
from pymc_xbx.design.groupings import Grouping
from pymc_xbx.design.model import Design
from pymc_xbx.design.terms import SAMPLES, SCALAR, Axis, Draws, GroupSpecific
from pymc_xbx.inputs import intercepts, record


@dataclass(frozen=True)
class Posterior:
    dataset: xr.Dataset  # with the dimensions chain and draw, and otherwise as it came
    draws: Draws  # with the intercepts of the formulas as written
    was_centred: bool


def _with_samples(posterior: xr.Dataset) -> xr.Dataset:
    """Give a posterior back a dimension that was selected away, or stacked as by ``az.extract``."""
    stacked = {dim for name in SAMPLES if name in posterior.coords for dim in posterior[name].dims}
    for dim in stacked.difference(SAMPLES):
        posterior = posterior.drop_vars([dim, *SAMPLES], errors="ignore").rename({dim: "draw"})
    posterior = posterior.expand_dims([dim for dim in SAMPLES if dim not in posterior.dims])
    if empty := [dim for dim in SAMPLES if not posterior.sizes[dim]]:
        raise ValueError(f"The fit has no draws: its '{empty[0]}' is empty. Check its selection.")
    return posterior


def _order(variable: xr.DataArray, dim: str, axis: Axis) -> NDArray | slice:
    """Where the model's labels are along a dimension. Labels that were renamed keep their place."""
    if variable.sizes[dim] != len(axis.labels):
        raise record.foreign(f"its '{variable.name}' has another shape")
    if dim not in variable.coords:
        return slice(None)
    theirs, ours = [str(x) for x in variable[dim].values], [str(x) for x in axis.labels]
    places = {label: k for k, label in enumerate(theirs)}
    if all(places.get(label, k) == k for k, label in enumerate(ours)):
        return slice(None)
    is_count = variable[dim].dtype.kind == "i" and list(places) == list(map(str, range(len(ours))))
    if is_count and isinstance(axis.labels[0], str):  # ArviZ's numbers, where no labels were given
        return slice(None)
    if set(theirs) != set(ours):
        raise record.foreign(f"its '{variable.name}' has the levels {theirs[:9]}, not {ours[:9]}")
    return np.array([places[label] for label in ours])


def _array(variable: xr.DataArray, axes: tuple[Axis, ...], sizes: dict[str, int]) -> NDArray:
    """A variable over all draws and then the model's axes, found by name where it has one."""
    variable = variable.expand_dims({d: n for d, n in sizes.items() if d not in variable.dims})
    shape = [len(axis.labels) for axis in axes]
    wanted = [axis for axis in axes if len(axis.labels) > 1]
    names = [axis.name for axis in wanted]
    dims = [str(d) for d, n in variable.sizes.items() if d not in SAMPLES and n > 1]
    unnamed = [dim for dim in dims if dim not in names]
    if len(dims) != len(wanted):
        raise record.foreign(f"its '{variable.name}' has the dimensions {dims}, not {names}")
    if len(unnamed) > 1:  # the graph and Bambi's results order them differently
        unnamed.sort(key=lambda dim: variable.sizes[dim] != shape[0])
        if shape[0] == shape[1]:
            raise ValueError(f"'{variable.name}' has the dimensions {dims}. Name them {names}.")
    dims = [name if name in dims else unnamed.pop(0) for name in map(str, names)]
    variable = variable.isel(
        {dim: _order(variable, dim, axis) for dim, axis in zip(dims, wanted, strict=True)}
    )
    values = variable.transpose(*SAMPLES, *dims, ...).to_numpy()
    return np.asarray(values, dtype=float).reshape(-1, *shape)


def _warn_of_other_smooths(design: Design, posterior: xr.Dataset, draws: Draws) -> None:
    """With no checksum of a Gaussian process, its stored values are all that there is to go by."""
    for term in (term for r in design.regressions for term in r.smooths if term.label in posterior):
        effect = term.effect(draws.take(slice(3)), design.rows)
        if intercepts.mismatch(posterior[term.label], effect) > 1e-5:
            _compat.warn(
                f"The values of '{term.label}' in this fit are not those that this model gives. "
                "Unless they were predicted for new rows, the fit comes from other data."
            )


def _warn_of_mixed_slopes(design: Design) -> None:
    for term in design.groups:
        if term.is_lone_matrix_column:
            _compat.warn(
                f"This fit was made by pymc-xbx 0.2, in which Bambi gave '{term.name}' the sum of "
                "all groups' slopes in every row. Its results are wrong: fit the model again."
            )


def thinned(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    if draws is None:
        return posterior
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    return posterior.isel(draw=slice(None, None, max(1, total // check_draws(draws))))


def check_draws(draws: int) -> int:
    if isinstance(draws, bool) or not draws >= 1:
        raise ValueError(f"draws must be a positive number, or None for all of them, not {draws}.")
    return int(draws)


def _obstacle(design: Design, term: GroupSpecific, dataset: xr.Dataset) -> str | None:
    """Why the law of a term's effects is not known."""
    if cause := population.obstacle(prior := term.prior, term.product.width):
        return cause
    needed = [x.label for x in design.correlations if x.factor.name == term.factor.name]
    if absent := [name for name in (*prior.variables.values(), *needed) if name not in dataset]:
        return f"the fit lacks {absent}"
    return record.other_prior(design, term, dataset)


def _correlations(variable: xr.DataArray, grouping: Grouping, sizes: dict[str, int]) -> NDArray:
    """The matrix is symmetric, so its two dimensions may have any names."""
    dims = [dim for dim in variable.dims if dim not in SAMPLES]
    names = dict(zip(dims, (axis.name for axis in grouping.axes), strict=False))
    is_named = set(dims) & set(names.values())
    return _array(variable if is_named else variable.rename(names), grouping.axes, sizes)


def _with_populations(design: Design, dataset: xr.Dataset, draws: Draws, seed: Seed) -> Draws:
    populations, obstacles = {}, {}
    sizes = {dim: dataset.sizes[dim] for dim in SAMPLES}
    for term in design.groups:
        if cause := _obstacle(design, term, dataset):
            obstacles[term.label] = cause
            continue
        prior, size = term.prior, (draws.size, term.product.width)
        arguments = {name: np.asarray(x, dtype=float) for name, x in prior.fixed.items()}
        for name, variable in prior.variables.items():
            is_shared = dataset[variable].size <= draws.size
            axis = SCALAR if is_shared else term.axes[1]
            arguments[name] = _array(dataset[variable], (axis,), sizes)
        populations[term.label] = population.population_of(prior.name, arguments, size)
    for grouping in design.correlations:
        labels = [term.label for term in grouping.terms]
        if cause := next((obstacles[label] for label in labels if label in obstacles), None):
            obstacles |= {label: obstacles.get(label, cause) for label in labels}
            populations = {label: x for label, x in populations.items() if label not in labels}
            continue
        root = population.triangular_root(_correlations(dataset[grouping.label], grouping, sizes))
        sources = tuple((term.label, term.product.width) for term in grouping.terms)
        for label, places in zip(labels, grouping.slices, strict=True):
            populations[label] = replace(
                populations[label], mixing=root[:, places], sources=sources
            )
    # A stream of its own, as the same seed may also draw the responses.
    start = np.random.default_rng(seed).integers(2**62, size=1)
    keys = population.combined(population.combined(start, 1), np.arange(draws.size))
    return replace(draws, populations=populations, obstacles=obstacles, keys=keys)


def with_occurring_groups(design: Design, posterior: xr.Dataset) -> xr.Dataset:
    """Without the effects that a fit of format 3 or earlier has for combinations with no rows."""
    for term in design.groups:
        (dim, labels), factor = term.axes[0], term.factor
        if factor.occurring is None or posterior.sizes.get(dim) != math.prod(factor.shape):
            continue
        theirs = pd.Index(posterior[dim].to_numpy())
        places = theirs.get_indexer(labels) if theirs.is_unique else np.array([-1])
        posterior = posterior.isel({dim: places if places.min() >= 0 else factor.occurring})
    return posterior


def read_posterior(
    design: Design, fit: Fit | xr.Dataset, draws: int | None = None, seed: Seed = 0
) -> Posterior:
    """The draws of a fit, provided that it is this design's, evenly thinned to about ``draws``."""
    dataset = _compat.posterior(fit)
    if dataset is None:
        raise TypeError(
            f"Expected a fit with a posterior, as model.fit() returns, "
            f"but got {type(fit).__name__}."
        )
    whole = intercepts.completed(design, thinned(_with_samples(dataset), draws))
    dataset = with_occurring_groups(design, whole)
    record.check(design, dataset, _compat.group(fit, "observed_data"))
    sizes = {dim: dataset.sizes[dim] for dim in SAMPLES}
    values = {name: _array(dataset[name], axes, sizes) for name, axes in design.variables.items()}
    chain, draw = (dataset[dim].to_numpy() for dim in SAMPLES)
    checked = Draws(chain, draw, values)

    stored = record.stored(dataset)
    if stored is None or stored["format"] == 1:
        _warn_of_other_smooths(design, dataset, checked)
    if stored is not None and stored["format"] == 1:
        _warn_of_mixed_slopes(design)
    groups = (dataset, _compat.group(fit, "sample_stats"))
    attributes = [group.attrs for group in groups if group is not None]
    centred = stored is None and intercepts.are_centred(design, dataset, checked, attributes)
    checked = intercepts.uncentred(design, checked) if centred else checked
    return Posterior(whole, _with_populations(design, dataset, checked, seed), centred)
