"""Large data: one gradient against beta regression's, and the time of default fits.

python -m benchmarks.large [fits]

For the code of a processor without AVX-512, set NUMBA_CPU_NAME=znver3 and
NUMBA_CPU_FEATURES=+avx2,+fma,+bmi2, with empty caches.
"""

import functools
import os
import sys
import time
from collections.abc import Callable

os.environ["PYMC_XBX_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import diagnose, interleave, quiet, show, squeezed_beta
from benchmarks.gradient import built, gradient_at_mode
from pymc_xbx.adapter import samplers
from pymc_xbx.adapter.backend import graph_of
from pymc_xbx.sampling import nuts
from tests import data


def rating_scale(**recording: float) -> bmb.Model:
    """30,000 answers from 0 to 10, in 200 groups."""
    rng = np.random.default_rng(1)
    group, x = rng.integers(200, size=30_000), rng.normal(size=30_000)
    law = xbx.stats.XBX(special.expit(0.3 + 0.5 * x + 0.5 * rng.normal(size=200)[group]), 6, 0.15)
    rows = pd.DataFrame({"y": np.round(10 * law.rvs(random_state=rng)), "x": x, "g": group})
    return bmb.Model("y ~ x + (1|g)", rows, family=xbx.family(bounds=(0, 10), **recording))


MODELS: dict[str, Callable[[], bmb.Model]] = {
    "ANES": functools.partial(data.model, "anes_therm"),
    "rating scale, as exact": functools.partial(rating_scale, exact=True),
    "rating scale, with its step": functools.partial(rating_scale, step=1),
    "nhs_vas, with heaps": functools.partial(data.model, "nhs_vas", **data.RECORDINGS["nhs_vas"]),
    "401(k)": functools.partial(data.model, "401k"),
    "tobacco": functools.partial(data.model, "tobacco"),
}
SHORT_RUN = nuts.Settings(3, 150, 1, 1, 0.8, random_seed=1, progressbar=False)


def gradients() -> None:
    """At a draw from a short run, since the group effects have no spread at a joint mode."""
    rows = []
    for name, make in MODELS.items():
        model = make()
        ours, beta = built(model), built(squeezed_beta(model))
        target = samplers.target_of(graph_of(model))
        draw = nuts.sample(target, SHORT_RUN)["posterior"].isel(chain=0, draw=-1)
        z = target.vector.moved(target.vector.default, {k: draw[k] for k in target.vector.places})
        point = target.vector.point(z)
        # Beta has the same group effects, and a precision of 3.
        its_point = {
            k: point.get(k, x + 0.1) if "|" in k else x + 0.1
            for k, x in beta.initial_point().items()
        }
        t = interleave(
            {
                "beta": gradient_at_mode(beta, its_point | {"kappa_log__": np.log(3.0)}),
                "PyMC's NUTS": gradient_at_mode(ours, point),
                "the default sampler": functools.partial(target.density, z),
            }
        )
        ratios = {key: x / t["beta"] for key, x in t.items() if key != "beta"}
        rows.append({"model": name, "beta, µs": 1e6 * t["beta"], **ratios})
    show("One gradient on one thread, against beta's", rows)


def fits() -> None:
    rows = []
    for name in ("ANES", "nhs_vas, with heaps"):
        began = time.perf_counter()
        idata = MODELS[name]().fit(chains=4, random_seed=1, progressbar=False)
        rows.append({"model": name, "seconds": time.perf_counter() - began, **diagnose(idata)})
    show("Default fits with four chains", rows)


if __name__ == "__main__":
    quiet()
    fits() if sys.argv[1:] == ["fits"] else gradients()
