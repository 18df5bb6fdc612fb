"""Reading the draws of any sampler, in any arrangement, as arrays in a model's order."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx.design import population
from pymc_xbx.design.draws import SAMPLES, Draws
from pymc_xbx.design.groupings import Correlation
from pymc_xbx.design.model import Spec
from pymc_xbx.design.terms import SCALAR, Axis, GroupSpecific
from pymc_xbx.fitted import record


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


def posterior_in(fit: object, draws: int | None = None) -> xr.Dataset:
    """A fit's posterior with the dimensions chain and draw, evenly thinned to about ``draws``."""
    if (posterior := _compat.posterior(fit)) is None:
        raise TypeError(
            f"Expected a fit with a posterior, as model.fit() returns, "
            f"but got {type(fit).__name__}."
        )
    posterior = _with_samples(posterior)
    if draws is None:
        return posterior
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    return posterior.isel(draw=slice(None, None, max(1, total // check_draws(draws))))


def check_draws(draws: int) -> int:
    if isinstance(draws, bool) or not draws >= 1:
        raise ValueError(f"draws must be a positive number, or None for all of them, not {draws}.")
    return int(draws)


def _obstacle(spec: Spec, term: GroupSpecific, dataset: xr.Dataset, stored: dict) -> str | None:
    """Why the law of a term's effects is not known."""
    if cause := population.obstacle(prior := term.prior, term.product.width):
        return cause
    needed = [x.label for x in spec.correlations if term.label in x.term_labels]
    if absent := [name for name in (*prior.variables.values(), *needed) if name not in dataset]:
        return f"the fit lacks {absent}"
    return record.other_prior(spec, term, stored)


def _correlations(variable: xr.DataArray, grouping: Correlation, sizes: dict[str, int]) -> NDArray:
    """The matrix is symmetric, so its two dimensions may have any names."""
    dims = [dim for dim in variable.dims if dim not in SAMPLES]
    names = dict(zip(dims, (axis.name for axis in grouping.axes), strict=False))
    is_named = set(dims) & set(names.values())
    return _array(variable if is_named else variable.rename(names), grouping.axes, sizes)


def plain_draws(spec: Spec, dataset: xr.Dataset) -> Draws:
    """The coefficients, constants and effects, without the laws that the effects come from."""
    sizes = {dim: dataset.sizes[dim] for dim in SAMPLES}
    values = {name: _array(dataset[name], axes, sizes) for name, axes in spec.variables.items()}
    return Draws(dataset["chain"].to_numpy(), dataset["draw"].to_numpy(), values)


def read_draws(spec: Spec, dataset: xr.Dataset, stored: dict, seed: int) -> Draws:
    """Given the fit's record, and the seed of any new groups."""
    draws = plain_draws(spec, dataset)
    populations, obstacles = {}, {}
    sizes = {dim: dataset.sizes[dim] for dim in SAMPLES}
    for term in spec.groups:
        if cause := _obstacle(spec, term, dataset, stored):
            obstacles[term.label] = cause
            continue
        prior, size = term.prior, (draws.size, term.product.width)
        arguments = {name: np.asarray(x, dtype=float) for name, x in prior.fixed.items()}
        for name, variable in prior.variables.items():
            is_shared = dataset[variable].size <= draws.size
            axis = SCALAR if is_shared else term.axes[1]
            arguments[name] = _array(dataset[variable], (axis,), sizes)
        populations[term.label] = population.population_of(prior.name, arguments, size)
        if term.dependence is not None:
            rho = arguments["rho"]
            scale = arguments["sigma"] * np.sqrt(term.dependence.mean_variance(rho))
            populations[term.label] = replace(populations[term.label], scale=scale, rho=rho)
    for grouping in spec.correlations:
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
