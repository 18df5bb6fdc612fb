"""The Laplace approximation, on the scale on which the sampler works.

Bambi's starts from ``pm.find_MAP``, which leaves out the Jacobian. A prior whose density is
infinite at 0, as that of the exceedance is, then has no mode to find.
"""

from dataclasses import replace

import numpy as np

from pymc_xbx._compat import InferenceData, Seed
from pymc_xbx.sampling import results
from pymc_xbx.sampling.modes import Starts
from pymc_xbx.sampling.vector import Vector


def sample(vector: Vector, starts: Starts, draws: int, random_seed: Seed) -> InferenceData:
    """Draws around the largest mode, now in all coordinates."""
    mode = replace(starts.search, places=np.arange(vector.size)).polish(starts.modes[0].place, 200)
    if not mode.is_peak:
        raise ValueError(
            "The Laplace approximation needs a posterior with a mode, and none was found. "
            "Use the default sampler."
        )
    # With no seed, NumPy's global generator serves, as it does in Bambi.
    rng = np.random if random_seed is None else np.random.default_rng(random_seed)
    z = mode.place + rng.standard_normal((1, draws, vector.size)) @ mode.root.T
    return results.as_fit(vector, {"posterior": results.posterior(vector, z)}, {})
