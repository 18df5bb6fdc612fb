"""A default fit against that of Bambi's beta family, from the first import to the returned fit.

    python -m benchmarks.whole_fit [name ...]

Each is its model's first fit, with four chains, in a process of its own. The machine has the
kernels, and has fitted one other model: y ~ x, on simulated rows.
"""

import json
import os
import shutil
import sys
import tempfile
import time
from typing import Any

BEGAN = time.perf_counter()
NAMES = ["loss_aversion", "401k", "tobacco", "alcohol_use", "anz_pain"]
CONTENDERS = ["xbx", "beta", "beta, our sampler"]


def by_our_sampler(model: Any, accept: float, size: int) -> Any:
    """A fit of one of Bambi's own families, with the default sampler's settings and starts."""
    import numpy as np

    from pymc_xbx.sampling import gradient, modes, nuts, target, vector

    model.build()
    graph = model.backend.model
    kept = [
        x.name for x in graph.unobserved_RVs if x.name not in ("mu", "kappa") or x in graph.free_RVs
    ]
    free = vector.Vector(graph, kept)
    scales = {n: n.replace("_offset", "_sigma") for n in free.places if n.endswith("_offset")}
    common = [x.ravel() for n, x in free.places.items() if n not in {*scales, *scales.values()}]
    density = gradient.whole_density(free)
    search = modes.Search(density, np.concatenate(common), np.zeros(free.size, bool))
    jitter = np.where(np.isin(np.arange(free.size), search.places), 0.0, 1.0)
    starts = modes.Starts(search, search.modes([free.default]), [jitter])
    settings = nuts.Settings(size, size, 4, 2, accept, random_seed=1, progressbar=False)
    effects = [target.EffectNames([offset], [scale], {}) for offset, scale in scales.items()]
    idata = nuts.sample(target.Target(free, density, starts, effects), settings)
    return model.backend._clean_results(idata, True, False)


def fit(name: str, kind: str) -> dict:
    import bambi as bmb

    from benchmarks.common import diagnose, quiet, squeezed_beta
    from pymc_xbx.adapter.reader import read
    from tests import data, helpers

    quiet()
    if name == "simulated":
        ours, size = bmb.Model("y ~ x", helpers.simulate(), family="xbx"), 5
    else:
        ours, size = data.model(name), 1000
    model = ours if kind == "xbx" else squeezed_beta(ours)
    if kind == "beta, our sampler":
        accept = ours.family.definition.target_accept(read(ours), is_default_sampler=True)
        idata = by_our_sampler(model, accept or 0.8, size)
    else:
        idata = model.fit(size, size, chains=4, random_seed=1, progressbar=False)
    seconds, sampling = time.perf_counter() - BEGAN, idata["posterior"].attrs["sampling_time"]
    return {"seconds": seconds, "of which sampling": sampling} | (
        diagnose(idata) if size > 9 else {}
    )


def main(names: list[str], folder: str) -> None:
    from benchmarks.common import in_new_process, show

    def run(name: str, kind: str) -> dict:
        env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={folder}/cache"}
        return json.loads(in_new_process("-m", __spec__.name, "--one", name, kind, env=env))

    for kind in CONTENDERS:
        run("simulated", kind)
    shutil.copytree(f"{folder}/cache", f"{folder}/before")
    rows = []
    for name in names:
        runs = {}
        for kind in CONTENDERS:
            shutil.rmtree(f"{folder}/cache")
            shutil.copytree(f"{folder}/before", f"{folder}/cache")
            runs[kind] = run(name, kind)
            print(name, kind, runs[kind], file=sys.stderr, flush=True)
        for kind, x in runs.items():
            ratio = x["ESS"] / x["seconds"] / (runs["beta"]["ESS"] / runs["beta"]["seconds"])
            rows.append({"model": name, "fit": kind, **x, "ESS a second, against beta": ratio})
    show("A whole fit", rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(fit(sys.argv[2], sys.argv[3])))
    else:
        with tempfile.TemporaryDirectory() as temporary:
            main(sys.argv[1:] or NAMES, temporary)
