"""The wait from ``bmb.Model`` to the returned fit, less the sampling, against the imports.

Each seed has a process of its own. The machine has met each kind of model, but not its rows.
"""

import json
import sys
import time

SEEDS = (1, 2, 3)
# Two sets of formulas, and the step of the recording.
CASES = {
    "a precision formula": (["y ~ x", "phi ~ z"], ["y ~ x * c + z", "phi ~ c + x"], None),
    "group slopes": (["y ~ x + (x|g)"], ["y ~ z + c + (z|g) + (1|h)"], None),
    "a step with groups": (["y ~ x + (1|g)"], ["y ~ x * z + c + (1|h)"], 0.1),
}


def waits(name: str, seed: int) -> dict[str, float]:
    began = time.perf_counter()
    import bambi as bmb

    import pymc_xbx as xbx

    unit = time.perf_counter() - began
    import numpy as np
    import pandas as pd

    from benchmarks.common import quiet

    quiet()
    rng, (formulas, others, step) = np.random.default_rng(seed), CASES[name]

    def wait(formulas: list[str], size: int) -> float:
        rows = pd.DataFrame({"x": rng.normal(size=size), "z": rng.uniform(20, 70, size)})
        rows["c"] = rng.choice(list("abc"), size)
        rows["g"], rows["h"] = rng.integers(size // 20, size=size), rng.integers(12, size=size)
        eta = 0.5 * rows["x"] + rng.normal(0, 0.5, size)[rows["g"]]
        y = xbx.stats.XBX(1 / (1 + np.exp(-eta)), 8, 0.2).rvs(random_state=rng)
        rows["y"] = y if step is None else np.round(y, 1)
        began = time.perf_counter()
        model = bmb.Model(bmb.Formula(*formulas), rows, family=xbx.family(step=step))
        fit = model.fit(random_seed=seed, progressbar=False)
        return (time.perf_counter() - began - fit["posterior"].attrs["sampling_time"]) / unit

    if not seed:  # the machine meets this kind of model, and never the other terms
        return {"first": wait(formulas, 300)}
    return {
        "first in a process": wait(formulas, 400),
        "other rows": wait(formulas, 400 + 17 * seed),
        "other terms": wait(others, 400),
        "imports, s": unit,
    }


def main() -> None:
    import pandas as pd

    from benchmarks.common import in_new_process, show

    rows = []
    for name in CASES:
        runs = [
            json.loads(in_new_process("-m", __spec__.name, name, str(seed))) for seed in (0, *SEEDS)
        ]
        rows.append({"model": name, **pd.DataFrame(runs[1:]).median()})
    show("The wait, as the median over seeds", rows)


if __name__ == "__main__":
    print(json.dumps(waits(sys.argv[1], int(sys.argv[2])))) if sys.argv[1:] else main()
