"""A default fit against that of Bambi's beta family, from the first import to the returned fit.

    python -m benchmarks.whole_fit [name ...]

Each fit has four chains and a process of its own, after a short one that fills the caches.
"""

import json
import sys
import time

BEGAN = time.perf_counter()
NAMES = ["loss_aversion", "401k", "tobacco", "alcohol_use", "anz_pain"]
CONTENDERS = ["xbx", "beta", "beta, our sampler"]


def fit(name: str, kind: str, size: int) -> dict:
    from benchmarks.common import contender, diagnose, quiet
    from pymc_xbx.adapter import fitting
    from pymc_xbx.adapter.reader import read
    from pymc_xbx.sampling import nuts

    quiet()
    model = contender(name, kind.split(",")[0])
    if kind == "beta, our sampler":
        ours = contender(name, "xbx")
        accept = ours.family.target_accept(read(ours), is_default_sampler=True) or 0.8
        model.build()
        settings = nuts.Settings(size, size, 4, 2, accept, random_seed=1, progressbar=False)
        idata = nuts.sample(fitting.target_of(model), settings)
        idata = model.backend._clean_results(idata, True, False)
    else:
        idata = model.fit(size, size, chains=4, random_seed=1, progressbar=False)
    seconds, sampling = time.perf_counter() - BEGAN, idata["posterior"].attrs["sampling_time"]
    return {"seconds": seconds, "of which sampling": sampling} | (
        diagnose(idata) if size > 9 else {}
    )


def main(names: list[str]) -> None:
    from benchmarks.common import in_new_process, show

    rows = []
    for name in names:
        runs = {}
        for kind in CONTENDERS:
            in_new_process("-m", __spec__.name, "--one", name, kind, "5")
            runs[kind] = json.loads(
                in_new_process("-m", __spec__.name, "--one", name, kind, "1000")
            )
            print(name, kind, runs[kind], file=sys.stderr, flush=True)
        for kind, run in runs.items():
            ratio = run["ESS"] / run["seconds"] / (runs["beta"]["ESS"] / runs["beta"]["seconds"])
            rows.append({"model": name, "fit": kind, **run, "ESS a second, against beta": ratio})
    show("A whole fit", rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(fit(sys.argv[2], sys.argv[3], int(sys.argv[4]))))
    else:
        main(sys.argv[1:] or NAMES)
