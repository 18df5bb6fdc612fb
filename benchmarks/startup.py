"""The time from the first import to the first draw, with empty caches and with filled ones."""

import os
import tempfile

import numpy as np

from benchmarks.common import in_new_process, show
from tests import data

SCRIPT = """
import os, sys, time
began = time.perf_counter()
import bambi as bmb, pandas as pd
family, path, mean, precision = sys.argv[1:]
rows = pd.read_csv(path)
if family == "xbx":
    import pymc_xbx
else:
    rows["invest"] = (rows["invest"] * (len(rows) - 1) + 0.5) / len(rows)
    precision = precision.replace("phi", "kappa")

def stop(**_):
    print(time.perf_counter() - began, flush=True)
    os._exit(0)

model = bmb.Model(bmb.Formula(mean, precision), rows, family=family)
model.fit(chains=1, random_seed=1, progressbar=False, callback=stop)
"""


def first_draw(family: str, cache: str) -> float:
    env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    arguments = str(data.FOLDER / "loss_aversion.csv"), data.LOSS_MEAN, data.LOSS_PRECISION
    return float(in_new_process("-c", SCRIPT, family, *arguments, env=env))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = np.array(
            [
                [first_draw(family, f"{folder}/{family}") for family in ("xbx", "beta")]
                for _ in range(4)
            ]
        )
    rows = [
        {"run": name, "xbx, s": ours, "beta, s": theirs, "extra, s": ours - theirs}
        for name, (ours, theirs) in (("first", runs[0]), ("later", np.median(runs[1:], axis=0)))
    ]
    show("Import to first draw", rows)


if __name__ == "__main__":
    main()
