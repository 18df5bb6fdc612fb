"""The weights of splines, and of the sine waves of Gaussian processes (Solin and Särkkä, 2020)."""

import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_xbx.design.priors import Prior, SmoothPrior
from pymc_xbx.design.rows import ROWS, Rows
from pymc_xbx.design.smooths import log_spectral_density
from pymc_xbx.design.terms import Axis, Smooth, Spline
from pymc_xbx.graph import variables
from pymc_xbx.sampling.uncached import uncached


def _weight_scales(term: Smooth, prior: SmoothPrior) -> list[TensorVariable]:
    """For each level, the root of the spectral density at the frequency of each wave."""
    inputs = term.waves.shape[1]
    by_level = [] if term.is_shared else variables.add_dims(term.axes[:1])
    is_by_input = not term.is_isotropic and inputs > 1
    by_input = variables.add_dims([Axis(f"{term.label}_var", tuple(range(inputs)))] * is_by_input)

    def at_each_level(name: str, given: Prior | float | None, dims: list[str]) -> list:
        if not isinstance(given, Prior):
            return [given] * len(term.box.half_width)
        x = variables.variable(given, f"{term.label}_{name}", dims or None, is_checked=False)
        return [x[..., k] if by_level else x for k in range(len(term.box.half_width))]

    sigmas = at_each_level("sigma", prior.sigma, by_level)
    lengths = at_each_level("ell", prior.ell, [*by_input, *by_level])
    return [
        sigma * pt.exp(log_spectral_density(term.covariance, x, pt.as_tensor(ell), pt) / 2)
        for sigma, ell, x in zip(sigmas, lengths, term.frequencies, strict=True)
    ]


def _process_weights(term: Smooth, prior: SmoothPrior, dims: list[str]) -> TensorVariable:
    scales = _weight_scales(term, prior)
    scale = pt.stack(scales, axis=1) if term.axes[0].name else scales[0]
    if term.is_centred:
        return pm.Normal(term.variable, sigma=scale, dims=dims)
    raw = pm.Normal(f"{term.variable}_raw", dims=dims)
    return pm.Deterministic(term.variable, raw * scale, dims=dims)


def _spline_weights(
    term: Spline, prior: SmoothPrior, dims: list[str], information: NDArray
) -> TensorVariable:
    """Each is sampled over its standard deviation given the rows, which have this information.

    So it is noncentred where they say little of it, and centred where they say much.
    """
    sigma = prior.sigma
    if isinstance(sigma, Prior):
        by_level = None if term.is_shared else dims[1:] or None
        sigma = variables.variable(sigma, f"{term.label}_sigma", by_level, is_checked=False)
    information = information.reshape(len(term.axes[0].labels), -1).T
    stretch = pt.sqrt(1 + (information if dims[1:] else information[:, 0]) * sigma**2)
    raw = pm.Normal(f"{term.variable}_raw", sigma=stretch, dims=dims)
    return pm.Deterministic(term.variable, raw * sigma / stretch, dims=dims)


def effect(
    term: Smooth | Spline, prior: SmoothPrior, rows: Rows, information: NDArray
) -> TensorVariable:
    """Given a guess at each row's information on the linear predictor."""
    dims, x = variables.add_dims(term.axes[::-1]), term.matrix(rows)
    if isinstance(term, Spline):
        weights = _spline_weights(term, prior, dims, information @ x**2)
    else:
        weights = _process_weights(term, prior, dims)
    return pm.Deterministic(term.label, uncached(pt.dot(x, weights.T.ravel())), dims=ROWS)
