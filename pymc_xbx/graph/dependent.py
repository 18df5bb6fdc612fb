"""The effects of a series or a map as PyMC variables."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy.sparse import csgraph

from pymc_xbx.design.dependence import Dependence
from pymc_xbx.design.priors import Prior
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.graph import variables

_MOST_WAVES = 1000  # levels. The cost of a gradient in the waves grows with their square


def _waves(dependence: Dependence) -> tuple[NDArray, NDArray]:
    """The eigenvalues and the eigenvectors of the Laplacian of the neighbours."""
    linked = np.zeros((dependence.size,) * 2)
    linked[dependence.pairs] = 1
    roughness, waves = np.linalg.eigh(csgraph.laplacian(linked + linked.T))
    return roughness.clip(0), waves


def effects(term: GroupSpecific, prior: Prior, information: NDArray) -> TensorVariable:
    """They are sampled as waves, each over its standard deviation given the others and the rows.

    So a wave is noncentred where the rows' ``information`` is weak, and centred where it is strong.
    If there are many levels, each is such a wave by itself.
    """
    dependence, dims = term.dependence, variables.add_dims(term.axes)
    assert dependence is not None
    roughness, waves = _waves(dependence) if dependence.size <= _MOST_WAVES else (None, None)
    if waves is not None:
        information = information @ waves**2
    names = {key: prior.hyperprior_name(term.label, key) for key in ("sigma", "rho")}
    sigma = variables.variable(prior.hyperpriors["sigma"], names["sigma"])
    if dependence.step == 1:
        rho = variables.variable(prior.hyperpriors["rho"], names["rho"])
    else:
        rho = variables.variable(prior.hyperpriors["rho"], f"{names['rho']}_of_step")
        pm.Deterministic(names["rho"], rho ** (1 / dependence.step))

    def shrinking(sigma: TensorVariable, rho: TensorVariable) -> TensorVariable:
        if roughness is None:
            return (dependence.precision(rho)[0] + information * sigma**2) ** -0.5
        return (dependence.precision_of_waves(rho, roughness) + information * sigma**2) ** -0.5

    def by_level(x: TensorVariable) -> TensorVariable:
        return x if waves is None else pt.dot(waves, x)

    def logp(raw: TensorVariable, sigma: TensorVariable, rho: TensorVariable) -> TensorVariable:
        (diagonal, at_pairs), (first, second) = dependence.precision(rho), dependence.pairs
        standard = by_level(raw * (scales := shrinking(sigma, rho)))
        square = (diagonal * standard**2).sum() + 2 * (
            at_pairs * standard[first] * standard[second]
        ).sum()
        constant = dependence.log_determinant(rho, pt) - dependence.size * np.log(2 * np.pi)
        return (constant - square) / 2 + pt.log(scales).sum()

    def random(sigma: NDArray, rho: NDArray, rng: np.random.Generator, size: tuple) -> NDArray:
        sigma, rho = (np.broadcast_to(x, size or ()) for x in (sigma, rho))
        normals = rng.normal(size=(sigma.size, dependence.size, 1))
        draws = [
            dependence.factorised(r).noise(z)[:, 0] for r, z in zip(rho.flat, normals, strict=True)
        ]
        draws = [
            (x if waves is None else x @ waves) / shrinking(s, r)
            for x, s, r in zip(draws, sigma.flat, rho.flat, strict=True)
        ]
        return np.reshape(draws, (*sigma.shape, -1))

    raw = pm.CustomDist(
        f"{term.label}_raw",
        sigma,
        rho,
        np.zeros(dependence.size),  # which tells PyMC its length
        logp=lambda value, sigma, rho, _: logp(value, sigma, rho),
        random=lambda sigma, rho, _, rng=None, size=None: random(sigma, rho, rng, size),
        signature="(),(),(n)->(n)",
        dims=dims,
    )
    return pm.Deterministic(term.label, sigma * by_level(raw * shrinking(sigma, rho)), dims=dims)
