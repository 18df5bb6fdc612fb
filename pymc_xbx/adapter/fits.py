"""A sampler's result as a fit of Bambi's, and a fit as the graph's own variables."""

import bambi as bmb
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData
from pymc_xbx.design import weighting
from pymc_xbx.design.draws import SAMPLES, Draws
from pymc_xbx.design.groupings import Correlation
from pymc_xbx.design.model import LATENT, LATENT_ROWS, Design, Spec
from pymc_xbx.design.parameters import Regression, centred_name
from pymc_xbx.design.population import as_triangular
from pymc_xbx.design.rows import ROWS
from pymc_xbx.graph import correlations
from pymc_xbx.graph.model import Graph
from pymc_xbx.graph.variables import offset_name
from pymc_xbx.inputs import inflation_notices, mixture_notices
from pymc_xbx.storage import intercepts
from pymc_xbx.storage.migration import fit_of

ATTRIBUTES = {"modeling_interface": "bambi", "modeling_interface_version": bmb.__version__}


def centred_names(graph: Graph) -> list[str]:
    """The free variables that are about the predictors' means, which a fit leaves out."""
    centred = (r.intercept for r in graph.design.regressions if r.means is not None)
    names = [centred_name(intercept.label) for intercept in centred if intercept]
    return [*names, *correlations.centred_scales(graph.design, graph.priors)]


def offsets(graph: Graph) -> list[str]:
    """What ``omit_offsets`` leaves out. Bambi would also drop a term such as time_offset."""
    terms = [*graph.design.variables, *(r.label for r in graph.design.regressions)]
    return [
        x.name
        for x in graph.model.unobserved_RVs
        if x.name.endswith("_offset") and x.name not in terms
    ]


def with_codes(design: Design, dataset: xr.Dataset) -> xr.Dataset:
    """A graph holds numbers only. This puts the text codes of classes in their place."""
    recording, label = design.family.recording, design.response.label
    if recording is None or not recording.is_text or label not in dataset:
        return dataset
    return dataset.assign(
        {label: dataset[label].copy(data=recording.from_numbers(dataset[label].to_numpy()))}
    )


def finish(graph: Graph, fit: InferenceData, omit_offsets: bool, stamp: dict[str, str]) -> None:
    """Give a sampler's result Bambi's order of dimensions, and the record of its model."""
    design, dims = (
        graph.design,
        sorted(graph.model.coords, key=lambda d: d.endswith("__factor_dim")),
    )
    centred = centred_names(graph) * omit_offsets
    for name in _compat.group_names(fit):
        dataset = _compat.group(fit, name)
        assert dataset is not None
        if name == "posterior":
            dataset = dataset.drop_vars(centred + offsets(graph) * omit_offsets, errors="ignore")
            partials = [f"{offset_name(x.label)}_dim" for x in design.correlations] * omit_offsets
            dataset = dataset.drop_vars(partials, errors="ignore")
            dataset = dataset.transpose(*SAMPLES, *dims, ..., missing_dims="ignore")
            dataset = dataset.assign_attrs(stamp)
        elif name == "warmup_posterior":
            dataset = dataset.drop_vars(centred, errors="ignore").assign_attrs(
                {intercepts.CENTRED: 0}
            )
        elif name == "observed_data":
            dataset = with_codes(design, dataset)
        _compat.set_group(fit, name, dataset.assign_attrs(ATTRIBUTES))


def spread_by_design(graph: Graph, fit: InferenceData) -> None:
    """For sampling weights. What was worked out from the draws as they were is left out."""
    checked = fit_of(graph.design, fit)
    adjusted = weighting.adjusted(graph.design, checked.draws)
    stale = [*centred_names(graph), *offsets(graph)]
    posterior = checked.posterior.drop_vars(stale, errors="ignore")
    _compat.set_group(fit, "posterior", posterior.assign(_labelled(graph, checked.draws, adjusted)))


def _ceilings(graph: Graph) -> dict[str, float]:
    """Of the parameters that have their default priors."""
    ceilings = {}
    for name, parameter in graph.design.parameters.items():
        owners = parameter.coefficients if isinstance(parameter, Regression) else [parameter]
        priors = [graph.priors.plain[x.label] for x in owners if x.label in graph.priors.plain]
        is_default = any(prior.name.startswith("Truncated") for prior in priors)
        if is_default and (ceiling := graph.family.all_scales()[name].ceiling):
            ceilings[name] = ceiling
    return ceilings


def notices(graph: Graph, fit: InferenceData, modes: list[tuple[float, Draws]]) -> list[str]:
    is_mixture, words = graph.family.components > 1, []
    if is_mixture or graph.family.inflated:
        draws = fit_of(graph.design, fit, 2000).draws
    if is_mixture:
        words += mixture_notices.notices(graph.design, draws, modes, _ceilings(graph))
    if graph.family.inflated:
        words += inflation_notices.notices(graph.design, draws, is_posterior=True)
    return words


def _correlated_offsets(
    graph: Graph, grouping: Correlation, draws: Draws, with_effects: bool
) -> dict[str, tuple]:
    if any(term.label not in draws.populations for term in grouping.terms):
        return {}
    populations = [draws.populations[term.label] for term in grouping.terms]
    centring = np.linalg.inv(correlations.uncentring(grouping, graph.priors))
    written = np.concatenate([x.scale[..., None] * x.mixing for x in populations], axis=1)
    root = as_triangular(centring @ written)
    scales, pairs = (
        np.linalg.norm(root, axis=2),
        list(zip(grouping.terms, grouping.slices, strict=True)),
    )
    arrays = {offset_name(grouping.label): correlations.partials_of(root / scales[..., None])}
    for term, places in pairs:
        name = graph.priors.plain[term.label].hyperprior_name(term.label, "sigma")
        if name != term.prior.variables["sigma"]:
            arrays[name] = scales[:, places]
    if with_effects:
        distances = [
            draws.values[term.label] - x.location[:, None]
            for term, x in zip(grouping.terms, populations, strict=True)
        ]
        scores = np.linalg.solve(root, centring @ np.concatenate(distances, axis=-1).mT).mT
        arrays |= {offset_name(term.label): scores[..., places] for term, places in pairs}
    return _labelled(graph, draws, arrays)


def _labelled(graph: Graph, draws: Draws, arrays: dict[str, NDArray]) -> dict[str, tuple]:
    """Arrays by draw, with the dimensions that their variables have in the graph."""
    variables = {}
    for name, values in arrays.items():
        dims = graph.model.named_vars_to_dims.get(name, ())
        shape = len(draws.chain), len(draws.draw), *values.shape[1 : 1 + len(dims)]
        variables[name] = (*SAMPLES, *dims), values.reshape(shape)
    return variables


def _labels(spec: Spec) -> dict[str, list[set]]:
    return {name: [set(axis.labels) for axis in axes] for name, axes in spec.variables.items()}


def for_graph(graph: Graph, fit: InferenceData | xr.Dataset, with_offsets: bool) -> xr.Dataset:
    """A posterior with the free variables that a fit leaves out, arranged as in the graph."""
    design, model = graph.design, graph.model
    checked = fit_of(design, fit)
    dataset, draws = checked.posterior, checked.draws
    if _labels(design) != _labels(checked.spec):
        raise ValueError(
            "This fit codes its factors in another way than the model's graph does, as an older "
            "release did. The package's own functions take it. For this one, fit the model again."
        )
    labels = {
        d: list(x) for d, x in model.coords.items() if d in dataset.coords and d != ROWS and x
    }
    dataset = dataset.sel(labels)
    for coefficients in graph.coefficients.values():
        dataset = dataset.assign(_labelled(graph, draws, coefficients.free_values(draws.values)))
    for term in graph.noncentred if with_offsets else ():
        if offset_name(term.name) not in dataset and term.mean is not None:
            effects = dataset[term.name].transpose(
                *SAMPLES, *model.named_vars_to_dims.get(term.name, ())
            )
            mean = dataset[term.mean] if isinstance(term.mean, str) else term.mean
            dataset[offset_name(term.name)] = (effects - mean) / dataset[term.scale]
    for grouping in design.correlations:
        dataset = dataset.assign(_correlated_offsets(graph, grouping, draws, with_offsets))
    if with_offsets and graph.family.is_latent and offset_name(LATENT) not in dataset:
        means = design.parameters[str(design.family.traits.exceedance)].value(draws, design.rows)
        latent = dataset[LATENT].transpose(*SAMPLES, LATENT_ROWS)
        dataset[offset_name(LATENT)] = latent / np.broadcast_to(
            means, (draws.size, design.rows.size)
        ).reshape(latent.shape)
    for name in map(str, dataset.data_vars):
        dims = model.named_vars_to_dims.get(name, ())
        dataset[name] = dataset[name].transpose(*SAMPLES, *dims, ..., missing_dims="ignore")
    return dataset
