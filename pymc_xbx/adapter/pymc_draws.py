"""Letting ``pm.sample_posterior_predictive`` take a fit with ``model.backend.model``.

A fit leaves out the graph's centred intercepts and standardised effects, which PyMC would draw from
their priors, and it orders dimensions as Bambi does. PyMC has no hook between a fit and a model, so
the two functions through which it reads a fit are wrapped. For other models they change nothing.
"""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import pymc as pm
import xarray as xr
from pymc.sampling import forward

from pymc_xbx.adapter import fits
from pymc_xbx.design.draws import SAMPLES

GRAPH = "pymc_xbx_graph"  # the attribute of a PyMC model that holds what it was built from
_TO_POINTS = inspect.unwrap(forward.dataset_to_point_list)
_VARIABLES_IN = inspect.unwrap(forward.get_vars_in_point_list)


class _Points(list):
    """PyMC's list of draws, with the posterior that it was made of."""

    posterior: xr.Dataset
    sample_dims: list[str]


@functools.wraps(_TO_POINTS)
def _to_points(ds: xr.Dataset, sample_dims: Sequence[str]) -> tuple[list, Any]:
    plain, stacked_dims = _TO_POINTS(ds, sample_dims)
    points = _Points(plain)
    points.posterior, points.sample_dims = ds, list(sample_dims)
    return points, stacked_dims


@functools.wraps(_VARIABLES_IN)
def _variables_in(trace: Any, model: pm.Model) -> list:
    graph = vars(model).get(GRAPH)
    if graph is not None and isinstance(trace, _Points):
        posterior = xr.Dataset(trace.posterior.data_vars, attrs=trace.posterior.attrs)
        if any(name in posterior for name in graph.design.variables):
            completed = fits.for_graph(graph, posterior, with_offsets=True)
            is_stacked = set(trace.sample_dims) != set(SAMPLES)
            trace[:] = _TO_POINTS(completed, SAMPLES if is_stacked else trace.sample_dims)[0]
    return _VARIABLES_IN(trace, model)


def install() -> None:
    forward.dataset_to_point_list, forward.get_vars_in_point_list = _to_points, _variables_in
