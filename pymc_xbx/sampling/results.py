"""Draws as a fit with the groups, names and dimensions that PyMC's own NUTS gives."""

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.backends.arviz import find_constants, find_observations

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData
from pymc_xbx.sampling.vector import Vector

_SAMPLES = ("chain", "draw")
# PyMC's name and type for each statistic, and nutpie's name. What nutpie lacks is NaN.
_STATISTICS = {
    "lp": (float, "logp"),
    "tree_depth": (np.int64, "depth"),
    "acceptance_rate": (float, "mean_tree_accept"),
    "diverging": (bool, "diverging"),
    "energy": (float, "energy"),
    "energy_error": (float, "energy_error"),
    "max_energy_error": (float, "max_energy_error"),
    "n_steps": (float, "n_steps"),
    "step_size": (float, "step_size"),
    "step_size_bar": (float, "step_size_bar"),
    "index_in_trajectory": (np.int64, "index_in_trajectory"),
    "reached_max_treedepth": (bool, "maxdepth_reached"),
    "largest_eigval": (float, ""),
    "smallest_eigval": (float, ""),
    "perf_counter_diff": (float, ""),
    "perf_counter_start": (float, ""),
    "process_time_diff": (float, ""),
}


def _dataset(model: pm.Model, arrays: dict[str, NDArray], leading: tuple[str, ...]) -> xr.Dataset:
    variables = {}
    for name, x in arrays.items():
        named = model.named_vars_to_dims.get(name) or [None] * (x.ndim - len(leading))
        dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(named)]
        variables[name] = (*leading, *dims), x
    dataset = xr.Dataset(variables)
    labels = {dim: model.coords.get(dim) or range(size) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords({dim: np.array(x) for dim, x in labels.items()})


def statistics(theirs: xr.Dataset, jacobian: NDArray) -> xr.Dataset:
    """nutpie's, given the log-Jacobian of the scale that it sampled on."""
    arrays = {
        name: theirs[key].to_numpy().astype(kind) if key in theirs else np.nan * jacobian
        for name, (kind, key) in _STATISTICS.items()
    }
    arrays["lp"] -= jacobian  # so that it is the model's own, whatever the scale of sampling
    arrays["divergences"] = arrays["diverging"].cumsum(axis=1)
    coords = {dim: np.arange(size) for dim, size in zip(_SAMPLES, jacobian.shape, strict=True)}
    return xr.Dataset({name: (_SAMPLES, x) for name, x in arrays.items()}, coords)


def posterior(vector: Vector, z: NDArray) -> xr.Dataset:
    """From vectors by chain and draw."""
    arrays = {name: np.array(x, order="C") for name, x in vector.variables(z).items()}
    return _dataset(vector.model, arrays, _SAMPLES)


def as_fit(
    vector: Vector, groups: dict[str, xr.Dataset], attributes: dict[str, object]
) -> InferenceData:
    """These groups, with those of the model's data."""
    for name, find in (("observed_data", find_observations), ("constant_data", find_constants)):
        if arrays := find(vector.model):
            groups = groups | {name: _dataset(vector.model, arrays, ())}
    return _compat.make_fit(**{name: x.assign_attrs(attributes) for name, x in groups.items()})
