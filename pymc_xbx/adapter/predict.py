"""``predict``, ``compute_log_likelihood`` and ``compute_log_prior`` for this package's families."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx._compat import Fit, Seed
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.design import blocks
from pymc_xbx.design.model import Constant, Design, row_blocks
from pymc_xbx.design.rows import AVERAGE, ROWS, Rows
from pymc_xbx.design.terms import SAMPLES, Draws
from pymc_xbx.inputs import groups, intercepts, new_data
from pymc_xbx.inputs.posterior import Posterior, read_posterior
from pymc_xbx.stats.law import Law
from pymc_xbx.stats.recording import Classes

_ATTRIBUTES = {"modeling_interface": "bambi", "modeling_interface_version": bmb.__version__}
_OLD_KINDS = {"mean": "response_params", "pps": "response"}


def _labelled(values: NDArray, draws: Draws) -> xr.DataArray:
    coords = {"chain": draws.chain, "draw": draws.draw, ROWS: np.arange(values.shape[1])}
    return xr.DataArray(values.reshape(len(draws.chain), len(draws.draw), -1), coords)


def _check_fit(idata: Fit) -> None:
    if _compat.group(idata, "posterior") is None:
        raise TypeError(
            f"Expected a fit with a posterior, as model.fit() returns, but got "
            f"{type(idata).__name__}. pymc_xbx.predictive also takes a result of fit_ml."
        )


def _store(
    design: Design,
    idata: Fit,
    posterior: Posterior,
    rows: Rows,
    inplace: bool,
    **parts: Callable[[Law, slice], NDArray],
) -> Fit | None:
    """Put each row's parameters into the posterior, and each function of its law into a group."""
    draws = posterior.draws
    smooths = [term for regression in design.regressions for term in regression.smooths]
    names = [*(r.label for r in design.regressions), *(term.label for term in smooths)]
    arrays = blocks.allocate(
        len(names) + len(parts), (draws.size, rows.size), blocks.THIN_OR_AVERAGE
    )
    for piece, block in row_blocks(draws, rows, "predict", progressbar=False):
        parameters = design.parameters(draws, block)
        results = [parameters[r.name] for r in design.regressions]
        results += [term.effect(draws, block) for term in smooths]
        if parts:
            law = design.law_of(parameters, (draws.size, block.size))
            results += [function(law, piece) for function in parts.values()]
        for array, result in zip(arrays, results, strict=True):
            array[:, piece] = result

    labelled = [_labelled(array, draws) for array in arrays]
    dataset = posterior.dataset.drop_vars(names, errors="ignore").drop_dims(ROWS, errors="ignore")
    if not inplace:
        idata, dataset = copy.deepcopy(idata), dataset.copy(deep=True)
    dataset = dataset.assign(dict(zip(names, labelled, strict=False)))
    if posterior.was_centred:
        dataset = dataset.assign_attrs({intercepts.CENTRED: 1})
    _compat.set_group(idata, "posterior", dataset)
    for group, values in zip(parts, labelled[len(names) :], strict=True):
        if group == "posterior_predictive" and design.recording is not None:
            values = values.copy(data=design.recording.written(values.to_numpy()))
        _compat.set_group(
            idata, group, xr.Dataset({design.response.label: values}, attrs=_ATTRIBUTES)
        )
    return None if inplace else idata


def predict(
    model: Model,
    idata: Fit,
    kind: str = "response_params",
    data: pd.DataFrame | None = None,
    inplace: bool = True,
    include_group_specific: bool = True,
    sample_new_groups: bool | None = None,
    random_seed: Seed = None,
) -> Fit | None:
    if kind in _OLD_KINDS:
        old, kind = kind, _OLD_KINDS[kind]
        warnings.warn(f"'{old}' has been replaced by '{kind}'.", FutureWarning, stacklevel=2)
    if kind not in _OLD_KINDS.values():
        raise ValueError("'kind' must be one of 'response_params' or 'response'")
    _check_fit(idata)
    if (with_groups := groups.check_groups(include_group_specific)) == AVERAGE:
        raise ValueError(
            "model.predict stores each row's parameters, and a population has no single ones. Use "
            'pymc_xbx.predictive(model, idata, data, include_group_specific="average").'
        )
    design = read(model)
    posterior = read_posterior(design, idata, seed=random_seed)
    frame = None if data is None else new_data.new_frame(design, data, with_groups)
    new_data.check_any_response(design, data)
    rows = new_data.rows_of(design, frame, with_groups)
    if not sample_new_groups:
        groups.check_known(design, rows)
    groups.check_population(design, posterior.draws, [rows])
    if kind == "response_params":
        return _store(design, idata, posterior, rows, inplace)
    rng = np.random.default_rng(random_seed)

    def responses(law: Law, piece: slice) -> NDArray:
        return law.rvs(random_state=rng)

    return _store(design, idata, posterior, rows, inplace, posterior_predictive=responses)


def compute_log_likelihood(
    model: Model, idata: Fit, data: pd.DataFrame | None = None, inplace: bool = True
) -> Fit | None:
    _check_fit(idata)
    design = read(model)
    posterior = read_posterior(design, idata)
    rows = new_data.rows_of(design, None if data is None else new_data.new_frame(design, data))
    groups.check_known(design, rows)
    observed = new_data.observed(design, data)
    return _store(design, idata, posterior, rows, inplace, log_likelihood=observed.log_likelihood)


def compute_log_prior(
    original: Callable, model: Model, idata: Fit, inplace: bool = True
) -> Fit | None:
    """Bambi's, given the variables as the graph has them: centred, and in its order."""
    _check_fit(idata)
    design = read(model)
    posterior = read_posterior(design, idata)
    dataset, draws = posterior.dataset, posterior.draws
    for name, shift in intercepts.shifts(design, draws).items():
        dataset = dataset.assign({name: _labelled(draws.values[name] + shift, draws)[..., 0]})
    if not model.built:
        model.build()
    graph = model.backend.model
    for name in map(str, dataset.data_vars):
        dims = graph.named_vars_to_dims.get(name, ())
        dataset = dataset.assign({name: dataset[name].transpose(*SAMPLES, *dims, ...)})
    labels = {d: list(x) for d, x in graph.coords.items() if d in dataset.coords and d != ROWS}
    fit = _compat.make_fit(posterior=dataset.drop_vars(ROWS, errors="ignore").sel(labels))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DataTree.ds is deprecated")
        original(model, fit)
    idata = idata if inplace else copy.deepcopy(idata)
    _compat.set_group(idata, "log_prior", fit["log_prior"].to_dataset())
    return None if inplace else idata


def with_codes(design: Design, idata: Fit, *names: str) -> None:
    """A graph holds numbers only. Put the text codes of classes in their place in these groups."""
    recording, label = design.family.recording, design.response.label
    for name in names if isinstance(recording, Classes) and recording.is_text else ():
        if (found := _compat.group(idata, name)) is not None and label in found:
            codes = recording.names[found[label].to_numpy().astype(int)]  # type: ignore[union-attr]
            _compat.set_group(idata, name, found.assign({label: found[label].copy(data=codes)}))


def prior_predictive(original: Callable, model: Model, *args: Any, **kwargs: Any) -> Fit:
    idata = original(model, *args, **kwargs)
    with_codes(read(model), idata, "prior_predictive", "observed_data")
    return idata


def bambis_log_likelihood(model: Model, design: Design, draws: Draws, rows: Rows) -> NDArray:
    """By draw and row, for one of Bambi's families that has no law here."""
    shape, posterior = (draws.size, rows.size), xr.Dataset()
    for name, values in design.parameters(draws, rows).items():
        component = design.components[name]
        if not isinstance(component, Constant):
            posterior[component.label] = _labelled(np.broadcast_to(values, shape), draws)
        elif component.fixed is None:
            posterior[component.label] = _labelled(values, draws).isel({ROWS: 0}, drop=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Cannot cache compiled function")
        found = model.family.log_likelihood(model=model, posterior=posterior, data=None)
    return found.to_numpy().reshape(shape)
