"""The response as a PyMC variable, and its log-likelihood for rows that are still unknown."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pymc_xbx.design.model import Design
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import ROWS, distinct
from pymc_xbx.distributions import recorded
from pymc_xbx.families.definition import Definition


def columns(family: Definition, observed: Observed) -> list[NDArray]:
    """The numbers that a graph holds: the response and, if any is censored, which and where."""
    y = observed.y if family.recording is None else family.recording.as_numbers(observed.y)
    if observed.cells is None:
        return [y]
    return [y, ~observed.is_censored, *np.nan_to_num(observed.cells).T.copy()]


def add_response(
    family: Definition, design: Design, parameters: dict[str, TensorVariable | float]
) -> None:
    observed, name = design.observed, design.response.label
    (y, *cells), weights = columns(family, observed), observed.weights
    if not (cells or family.recording or family.added() or weights is not None):
        family.variable(name, observed=y, dims=ROWS, **parameters)
        return
    law, params = (
        family.underlying(),
        [pt.as_tensor(x).astype("float64") for x in parameters.values()],
    )
    if cells:
        rv = recorded.censored(law, cells, params, weights, shape=y.shape)
    elif family.recording is None:
        rv = recorded.exact(law, params, weights, distinct([design.rows], (y,)), shape=y.shape)
    else:
        rv = recorded.recorded(law, family.recording, params, weights, shape=y.shape)
    pm.modelcontext(None).register_rv(rv, name, observed=y, dims=(ROWS,))


def row_columns(family: Definition, observed: Observed) -> list[NDArray]:
    """What `row_log_likelihood` takes. A record's cells are found once, and not at each step."""
    recording = family.recording
    if recording is None:
        return columns(family, observed)
    index = recording.index(observed.y)
    return [
        index == recording.spike_index,
        *(end for cell in recording.cells(index) for end in cell),
    ]


def row_log_likelihood(
    family: Definition, params: list[TensorVariable], data: list[TensorVariable]
) -> TensorVariable:
    """``data`` stands for the `row_columns`."""
    (first, *others), law = data, family.underlying()
    if family.recording is not None:
        cells = list(zip(others[::2], others[1::2], strict=True))
        return recorded.log_record(law, cells, first > 0, params)
    rv = recorded.censored(law, others, params) if others else law.dist(*params)
    return pm.logp(rv, disconnected_grad(first))
