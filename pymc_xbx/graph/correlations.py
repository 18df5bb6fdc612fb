"""The correlated effects of a grouping factor as PyMC variables.

The LKJ law of a correlation matrix makes its partial correlations independent beta variables on
(-1, 1) (Lewandowski, Kurowicka and Joe, 2009). Those are what is sampled, on (0, 1).
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_xbx.design.groupings import Grouping
from pymc_xbx.design.priors import Prior, Priors
from pymc_xbx.graph import variables
from pymc_xbx.graph.variables import offset_name


def partials_prior(grouping: Grouping, priors: Priors) -> Prior:
    """They come row by row, from below the diagonal."""
    size = len(grouping.effects)
    shape = priors.concentrations[grouping.label] + (size - 2 - np.tril_indices(size, -1)[1]) / 2
    return Prior("Beta", {"alpha": shape, "beta": shape}, pm.Beta)


def partials_of(root: NDArray) -> NDArray:
    """Of Cholesky factors along the last two axes."""
    rows, columns = np.tril_indices(root.shape[-1], -1)
    left = np.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1]
    return (1 + root[..., rows, columns] / np.sqrt(left[..., rows, columns])) / 2


def _root(partials: TensorVariable, size: int) -> TensorVariable:
    places = np.eye(size**2)[:, np.ravel_multi_index(np.tril_indices(size, -1), (size, size))]
    below = (places * (2 * partials - 1)).sum(axis=1).reshape((size, size))
    logs = pt.log1p(-(below**2))
    return (below + np.eye(size)) * pt.exp((pt.cumsum(logs, axis=1) - logs) / 2)


def effects(grouping: Grouping, priors: Priors) -> dict[str, TensorVariable]:
    """By the label of each term."""
    size, made, normals = len(grouping.effects), {}, []
    for term in grouping.terms:
        dims = variables.add_dims(term.axes)
        made[term.label] = (
            dims,
            variables.hyperpriors(priors.plain[term.label], term.label, dims[1:]),
        )
        normal = pm.Normal(offset_name(term.label), mu=0, sigma=1, dims=dims)
        normals.append(normal if len(dims) > 1 else normal[:, None])
    name, unit = offset_name(grouping.label), np.eye(size)
    pm.modelcontext(None).add_coord(f"{name}_dim", range(size * (size - 1) // 2))
    root = _root(variables.variable(partials_prior(grouping, priors), name, [f"{name}_dim"]), size)
    matrix = pt.dot(root, root.T) * (1 - unit) + unit
    pm.Deterministic(grouping.label, matrix, dims=variables.add_dims(grouping.axes))
    mixed, by_label = pt.dot(pt.concatenate(normals, axis=1), root.T), {}
    for (label, (dims, arguments)), places in zip(made.items(), grouping.slices, strict=True):
        standard = mixed[:, places] if len(dims) > 1 else mixed[:, places.start]
        value = arguments.get("mu", 0.0) + arguments["sigma"] * standard
        by_label[label] = pm.Deterministic(label, value, dims=dims)
    return by_label
