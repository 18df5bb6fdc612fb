"""Gaussian processes, as weights of the design's sine waves (Solin and Särkkä, 2020)."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_xbx.design.priors import Prior, SmoothPrior
from pymc_xbx.design.rows import ROWS, Rows
from pymc_xbx.design.smooths import log_spectral_density
from pymc_xbx.design.terms import Axis, Smooth
from pymc_xbx.graph import variables
from pymc_xbx.sampling.uncached import uncached


def _weight_scales(term: Smooth, prior: SmoothPrior) -> list[TensorVariable]:
    """For each level, the root of the spectral density at the frequency of each wave."""
    inputs = term.waves.shape[1]
    by_level = [] if term.is_shared else variables.add_dims(term.axes[:1])
    is_by_input = not term.is_isotropic and inputs > 1
    by_input = variables.add_dims([Axis(f"{term.label}_var", tuple(range(inputs)))] * is_by_input)

    def at_each_level(name: str, given: Prior | float, dims: list[str]) -> list:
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


def effect(term: Smooth, prior: SmoothPrior, rows: Rows) -> TensorVariable:
    dims, scales = variables.add_dims(term.axes[::-1]), _weight_scales(term, prior)
    scale = pt.stack(scales, axis=1) if term.axes[0].name else scales[0]
    if term.is_centred:
        weights = pm.Normal(term.variable, sigma=scale, dims=dims)
    else:
        raw = pm.Normal(f"{term.variable}_raw", dims=dims)
        weights = pm.Deterministic(term.variable, raw * scale, dims=dims)
    return pm.Deterministic(
        term.label, uncached(pt.dot(term.matrix(rows), weights.T.ravel())), dims=ROWS
    )
