"""The Laplace approximation, on the scale on which the sampler works.

Bambi's starts from ``pm.find_MAP``, which leaves out the Jacobian. A prior whose density is
infinite at 0, as that of the exceedance is, then has no mode to find.
"""

import inspect
from collections.abc import Callable

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.blocking import DictToArrayBijection, RaveledVars
from scipy import linalg, optimize

from pymc_xbx._compat import Fit, Seed

Density = Callable[[NDArray], tuple[float, NDArray]]


def mode_of(density: Density, start: NDArray) -> tuple[NDArray, NDArray]:
    """The mode, and a square root of the inverse curvature there."""

    def cost(z: NDArray) -> tuple[float, NDArray]:
        value, gradient = density(mode + root @ z)
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (-value, -root.T @ gradient) if is_finite else (np.inf, np.zeros(len(z)))

    mode, root, axes = start, np.eye(len(start)), np.eye(len(start))
    for turn in range(8):  # each in the coordinates in which the last one's curvature is 1
        with np.errstate(all="ignore"):
            mode = mode + root @ optimize.minimize(cost, 0 * mode, jac=True, method="BFGS").x
            curvature = np.array([cost(1e-4 * e)[1] - cost(-1e-4 * e)[1] for e in axes]) / 2e-4
        sizes, directions = linalg.eigh((curvature + curvature.T) / 2)
        is_settled = turn > 0 and sizes[0] > 0.5 and np.abs(cost(0 * mode)[1]).max() < 1e-2
        root = root @ (directions / np.sqrt(np.maximum(np.abs(sizes), 1e-8)))
        if is_settled:
            return mode, root
    raise ValueError(
        "The Laplace approximation needs a posterior with a mode, and none was found. "
        "Use the default sampler."
    )


def density_of(model: pm.Model) -> Density:
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return lambda x: function(x.astype(function.dtype))


def sample(
    model: pm.Model, names: list[str], draws: int, random_seed: Seed, near: NDArray | None = None
) -> Fit:
    """Draws of the named variables, around the mode that is ``near`` a point if one is given."""
    point = model.initial_point()
    start = DictToArrayBijection.map({x.name: point[x.name] for x in model.value_vars})
    mode, root = mode_of(density_of(model), start.data if near is None else near)
    # With no seed, NumPy's global generator serves, as it does in Bambi.
    rng = np.random if random_seed is None else np.random.default_rng(random_seed)
    values = mode + rng.standard_normal((draws, len(mode))) @ root.T

    variables = [x for x in model.unobserved_value_vars if x.name in names]
    trace = pm.backends.NDArray(model=model, vars=variables)
    trace.setup(draws, 0)
    options = (
        {"in_warmup": False} if "in_warmup" in inspect.signature(trace.record).parameters else {}
    )
    for x in values.astype(start.data.dtype):
        trace.record(DictToArrayBijection.rmap(RaveledVars(x, start.point_map_info)), **options)
    return pm.to_inference_data(pm.backends.base.MultiTrace([trace]), model=model)
