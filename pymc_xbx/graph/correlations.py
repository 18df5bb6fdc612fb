"""The correlated effects of a grouping factor as PyMC variables.

The LKJ law of a correlation matrix makes its partial correlations independent beta variables on
(-1, 1) (Lewandowski, Kurowicka and Joe, 2009). Those are what is sampled, on (0, 1).
"""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_xbx.design.groupings import Correlation
from pymc_xbx.design.model import Design, Spec
from pymc_xbx.design.priors import Prior, Priors
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.graph import variables
from pymc_xbx.graph.variables import offset_name


def partials_prior(grouping: Correlation, priors: Priors) -> Prior:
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


def uncentring(correlation: Correlation, priors: Priors) -> NDArray:
    """The matrix that takes effects with intercepts at the predictors' means to the formula's."""
    matrix = np.eye(len(correlation.effects))
    for label in set(correlation.term_labels).intersection(priors.centres):
        intercept, means = priors.centres[label]
        matrix[correlation.places([intercept])[0], correlation.places([label])] = -means
    return matrix


def centred_scales(design: Spec, priors: Priors) -> dict[str, str]:
    """For the standard deviation of each centred intercept, the name of the formula's."""
    labels = {centre.intercept for centre in priors.centres.values()}
    return {
        priors.plain[term.label].hyperprior_name(term.label, "sigma"): term.prior.variables["sigma"]
        for term in design.groups
        if term.label in labels
    }


def effects(correlation: Correlation, priors: Priors) -> dict[str, TensorVariable]:
    """By the label of each term."""
    size, made, normals, scales = len(correlation.effects), [], [], []
    for term in correlation.terms:
        dims = variables.add_dims(term.axes)
        arguments = variables.hyperpriors(priors.plain[term.label], term.label, dims[1:])
        made.append((dims, arguments))
        scales.append(pt.broadcast_to(arguments["sigma"], (term.product.width,)))
        normal = pm.Normal(offset_name(term.label), mu=0, sigma=1, dims=dims)
        normals.append(normal if len(dims) > 1 else normal[:, None])
    name, unit, model = offset_name(correlation.label), np.eye(size), pm.modelcontext(None)
    model.add_coord(f"{name}_dim", range(size * (size - 1) // 2))
    # A fit lacks this dimension. If it gave the shape, PyMC 5 would predict from their prior.
    prior = partials_prior(correlation, priors)
    prior = replace(prior, arguments={**prior.arguments, "shape": len(model.coords[f"{name}_dim"])})
    partials = variables.variable(prior, name, [f"{name}_dim"])
    root = pt.concatenate(scales)[:, None] * _root(partials, size)
    root = pt.dot(uncentring(correlation, priors), root)
    lengths = pt.sqrt((root**2).sum(axis=1))
    matrix = pt.dot(root, root.T) / pt.outer(lengths, lengths) * (1 - unit) + unit
    pm.Deterministic(correlation.label, matrix, dims=variables.add_dims(correlation.axes))
    mixed, by_label = pt.dot(pt.concatenate(normals, axis=1), root.T), {}
    for term, (dims, arguments), places in zip(
        correlation.terms, made, correlation.slices, strict=True
    ):
        if (scale := term.prior.variables["sigma"]) not in model.named_vars:
            pm.Deterministic(scale, lengths[places.start])
        value = arguments.get("mu", 0.0) + (
            mixed[:, places] if len(dims) > 1 else mixed[:, places.start]
        )
        by_label[term.label] = pm.Deterministic(term.label, value, dims=dims)
    return by_label


@dataclass(frozen=True)
class _Centred(GroupSpecific):
    means: NDArray | float = 0.0

    def matrix(self, rows: Rows) -> NDArray:
        return super().matrix(rows) - self.means


def as_sampled(design: Design, priors: Priors) -> Design:
    """With the group-specific slopes counted from where the sampled intercepts are."""

    def centred(term: GroupSpecific) -> GroupSpecific:
        centre = priors.centres.get(term.label)
        return term if centre is None else _Centred(**vars(term), means=centre.means)

    changed = {r.name: replace(r, groups=tuple(map(centred, r.groups))) for r in design.regressions}
    return replace(design, parameters=design.parameters | changed)
