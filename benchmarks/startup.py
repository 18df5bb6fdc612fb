"""The first fit and answer on a machine, against the time of the imports.

Each run is a new process with empty caches, on 1,000 rows.
"""

import os
import tempfile

from benchmarks.common import in_new_process, show

SCRIPT = """
import sys, time
began = time.perf_counter()
import bambi as bmb, pymc_xbx as xbx
imported = time.perf_counter()
import numpy as np, pandas as pd
rng = np.random.default_rng(0)
rows = pd.DataFrame({"x": rng.normal(size=1000)})
rows["y"] = np.clip(0.5 + 0.2 * rows["x"] + float(sys.argv[1]) * rng.normal(size=1000), 0, 1)
model = bmb.Model("y ~ x", rows, family="xbx")
fit = model.fit(progressbar=False) if sys.argv[2] == "fit" else xbx.fit_ml(model)
xbx.predictions(model, fit, "x")
print((time.perf_counter() - imported) / (imported - began))
"""


def waits(spread: float, method: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        return {
            run: float(in_new_process("-c", SCRIPT, str(spread), method, env=env))
            for run in ("first", "second")
        }


if __name__ == "__main__":
    table = [
        {"method": method, "on the bounds": share} | waits(spread, method)
        for method in ("fit", "fit_ml")
        for share, spread in {"8%": 0.2, "43%": 0.6}.items()
    ]
    show("Against the imports", table)
