"""``predict`` and ``compute_log_likelihood`` for this package's families."""

import copy
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData, Seed
from pymc_xbx.adapter import expected
from pymc_xbx.adapter.door import open_fit
from pymc_xbx.adapter.fits import ATTRIBUTES
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design import blocks
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Design, row_blocks
from pymc_xbx.design.parameters import Constant
from pymc_xbx.design.rows import AVERAGE, ROWS, Groups, Rows
from pymc_xbx.fitted.fit import Fit
from pymc_xbx.fitted.posterior import posterior_in
from pymc_xbx.inputs import groups, new_data
from pymc_xbx.stats.law import Law
from pymc_xbx.storage import intercepts


def _labelled(values: NDArray, draws: Draws) -> xr.DataArray:
    coords = {"chain": draws.chain, "draw": draws.draw, ROWS: np.arange(values.shape[1])}
    return xr.DataArray(values.reshape(len(draws.chain), len(draws.draw), -1), coords)


def check_fit(idata: InferenceData) -> None:
    if _compat.group(idata, "posterior") is None:
        raise TypeError(
            f"Expected a fit with a posterior, as model.fit() returns, but got "
            f"{type(idata).__name__}. pymc_xbx.predictive also takes a result of fit_ml."
        )


def _store(
    fit: Fit,
    idata: InferenceData,
    rows: Rows,
    inplace: bool,
    **parts: Callable[[Law, slice], NDArray],
) -> InferenceData | None:
    """Put each row's parameters into the posterior, and each function of its law into a group."""
    design, draws = fit.spec, fit.draws
    smooths = [term for regression in design.regressions for term in regression.smooths]
    names = [*(r.label for r in design.regressions), *(term.label for term in smooths)]
    arrays = blocks.allocate(
        len(names) + len(parts), (draws.size, rows.size), blocks.THIN_OR_AVERAGE
    )
    for piece, block in row_blocks(draws, rows, "predict", progressbar=False):
        parameters = design.parameter_values(draws, block)
        results = [parameters[r.name] for r in design.regressions]
        results += [term.effect(draws, block) for term in smooths]
        if parts:
            law = design.law_of(parameters, (draws.size, block.size))
            results += [function(law, piece) for function in parts.values()]
        for array, result in zip(arrays, results, strict=True):
            array[:, piece] = result

    labelled = [_labelled(array, draws) for array in arrays]
    dataset = posterior_in(idata).drop_vars(names, errors="ignore").drop_dims(ROWS, errors="ignore")
    if not inplace:
        idata, dataset = copy.deepcopy(idata), dataset.copy(deep=True)
    dataset = dataset.assign(dict(zip(names, labelled, strict=False)))
    if intercepts.WAS_CENTRED in fit.posterior.attrs:  # the stored parameters no longer show it
        dataset.attrs[intercepts.CENTRED] = fit.posterior.attrs[intercepts.WAS_CENTRED]
    _compat.set_group(idata, "posterior", dataset)
    for group, values in zip(parts, labelled[len(names) :], strict=True):
        if group == "posterior_predictive" and design.recording is not None:
            values = values.copy(data=design.recording.written(values.to_numpy()))
        _compat.set_group(
            idata, group, xr.Dataset({design.response.label: values}, attrs=ATTRIBUTES)
        )
    return None if inplace else idata


def predict(
    model: Model,
    idata: InferenceData,
    kind: str = "response_params",
    data: pd.DataFrame | None = None,
    inplace: bool = True,
    include_group_specific: Groups = True,
    sample_new_groups: bool | None = None,
    random_seed: Seed = None,
) -> InferenceData | None:
    if kind not in ("response_params", "response", expected.NAME):
        raise ValueError("'kind' must be one of 'response_params' or 'response'")
    check_fit(idata)
    fit = open_fit(model, idata, seed=random_seed)
    design = fit.spec
    with_groups = groups.check_groups(design, include_group_specific)
    if with_groups == AVERAGE or design.chosen(with_groups, AVERAGE):
        raise ValueError(
            "model.predict stores each row's parameters, and a population has no single ones. Use "
            'pymc_xbx.predictive(model, idata, data, include_group_specific="average").'
        )
    frame = None if data is None else new_data.new_frame(design, data, with_groups)
    new_data.check_any_response(design, data)
    rows = new_data.rows_of(design, frame, with_groups)
    if not sample_new_groups:
        groups.check_known(design, rows)
    groups.check_population(design, fit.draws, [rows])
    if kind != "response":
        stored = _store(fit, idata, rows, inplace)
        if stored is not None and expected.is_asked_for(kind, data):
            means = _labelled(expected.means(design, fit.draws, rows), fit.draws)
            _compat.set_group(
                stored, "posterior", posterior_in(stored).assign({expected.NAME: means})
            )
        return stored
    rng = np.random.default_rng(random_seed)

    def responses(law: Law, piece: slice) -> NDArray:
        return law.rvs(random_state=rng)

    return _store(fit, idata, rows, inplace, posterior_predictive=responses)


def compute_log_likelihood(
    model: Model,
    idata: InferenceData,
    data: pd.DataFrame | None = None,
    inplace: bool = True,
    random_seed: Seed = 0,
) -> InferenceData | None:
    """A new group gets effects from the population for each draw, which its rows share."""
    check_fit(idata)
    fit = open_fit(model, idata, seed=random_seed)
    rows, observed = fit.law_at(data).rows, new_data.observed(fit.spec, data)
    return _store(fit, idata, rows, inplace, log_likelihood=observed.log_likelihood)


def bambis_log_likelihood(model: Model, design: Design, draws: Draws, rows: Rows) -> NDArray:
    """By draw and row, for one of Bambi's families that has no law here."""
    shape, posterior = (draws.size, rows.size), xr.Dataset()
    for name, values in design.parameter_values(draws, rows).items():
        parameter = design.parameters[name]
        if not isinstance(parameter, Constant):
            posterior[parameter.label] = _labelled(np.broadcast_to(values, shape), draws)
        elif parameter.fixed is None:
            posterior[parameter.label] = _labelled(values, draws).isel({ROWS: 0}, drop=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Cannot cache compiled function")
        log_likelihood = model.family.log_likelihood(model=model, posterior=posterior, data=None)
    return log_likelihood.to_numpy().reshape(shape)
