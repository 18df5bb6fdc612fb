"""Time and peak memory of a whole analysis of the ANES model, each family in its own process."""

import json
import sys
import time

import arviz as az

from benchmarks.common import contender, diagnose, in_new_process, peak_memory, quiet, show


def analyse(family: str) -> dict:
    model = contender("anes_therm", family)
    row: dict = {"family": family}
    began = time.perf_counter()

    def note(step: str) -> None:
        nonlocal began
        row[f"{step}, s"], began = time.perf_counter() - began, time.perf_counter()

    idata = model.fit(
        500,
        400,
        inference_method="nutpie",
        target_accept=0.8,
        chains=2,
        cores=2,
        random_seed=1,
        progressbar=False,
    )
    note("fit")
    row |= {key: value for key, value in diagnose(idata).items() if key != "divergences"}
    model.predict(idata, kind="response", random_seed=1)
    note("predict")
    model.compute_log_likelihood(idata)
    note("log-likelihood")
    az.loo(idata)
    note("LOO")
    return row | {"peak memory, GB": peak_memory()}


def main() -> None:
    ours, theirs = (json.loads(in_new_process("-m", __spec__.name, f)) for f in ("xbx", "beta"))
    ratio = {"family": "xbx / beta"} | {k: ours[k] / theirs[k] for k in ours if k != "family"}
    show("ANES: 30,826 rows, 1,000 draws", [ours, theirs, ratio])


if __name__ == "__main__":
    quiet()
    if sys.argv[1:]:
        print(json.dumps(analyse(sys.argv[1])))
    else:
        main()
