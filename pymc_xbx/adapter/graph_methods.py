"""Bambi's methods that work on the graph, whose centred intercept a user need not know of."""

import copy
import warnings

import bambi as bmb

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData, Seed
from pymc_xbx.adapter import fits
from pymc_xbx.adapter.backend import graph_of
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.predict import check_fit
from pymc_xbx.design import blocks
from pymc_xbx.design.rows import ROWS
from pymc_xbx.graph import correlations
from pymc_xbx.graph.variables import offset_name
from pymc_xbx.limits import DRAWS
from pymc_xbx.sampling.lock import graph_work
from pymc_xbx.storage import intercepts


def prior_predictive(
    model: Model,
    draws: int = 500,
    var_names: list[str] | None = None,
    omit_offsets: bool = True,
    random_seed: Seed = None,
) -> InferenceData:
    DRAWS.check("draws", draws)
    model._check_built()
    graph = graph_of(model)
    blocks.check_room(2, (draws, graph.design.rows.size), "Ask for fewer draws.")
    hidden = fits.offsets(graph)
    if var_names is None:
        var_names = [x.name for x in (*graph.model.unobserved_RVs, *graph.model.observed_RVs)]
        hidden += fits.centred_names(graph)
    names = [name for name in var_names if not (omit_offsets and name in hidden)]
    with graph_work(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")  # for a series or a map
        fit = bmb.Model.prior_predictive(model, draws, names, False, random_seed)
    for name in _compat.group_names(fit):
        dataset = _compat.group(fit, name)
        assert dataset is not None
        marker = {intercepts.CENTRED: 0} if name == "prior" else {}
        _compat.set_group(fit, name, fits.with_codes(graph.design, dataset).assign_attrs(marker))
    return fit


def compute_log_prior(
    model: Model, idata: InferenceData, inplace: bool = True
) -> InferenceData | None:
    """The density of what is sampled in a coefficient's place keeps the coefficient's name."""
    check_fit(idata)
    graph = graph_of(model)
    posterior = fits.for_graph(graph, idata, with_offsets=False)
    fit = _compat.make_fit(posterior=posterior.drop_vars(ROWS, errors="ignore"))
    with graph_work():
        bmb.Model.compute_log_prior(model, fit)
    log_prior = fit["log_prior"].to_dataset()
    names = {
        name: term.label
        for coefficients in graph.coefficients.values()
        for name, term in zip(
            coefficients.free_names, coefficients.regression.coefficients, strict=True
        )
    }
    names |= correlations.centred_scales(graph.design, graph.priors)
    for grouping in graph.design.correlations:  # by partial correlation
        names[offset_name(grouping.label)] = grouping.label
    log_prior = log_prior.rename({old: new for old, new in names.items() if old in log_prior})
    idata = idata if inplace else copy.deepcopy(idata)
    _compat.set_group(idata, "log_prior", log_prior)
    return None if inplace else idata


def for_arviz(model: Model, idata: InferenceData) -> InferenceData:
    """ArviZ calls this before it evaluates the graph at a fit's draws."""
    posterior, idata = fits.for_graph(graph_of(model), idata, with_offsets=True), idata.copy()
    _compat.set_group(idata, "posterior", posterior)
    return idata
