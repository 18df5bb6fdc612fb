"""The expected response and the other summaries, against the pointwise log-likelihood."""

import pymc_xbx as xbx
from benchmarks.common import interleave, quiet, show
from tests import data


def main() -> None:
    model = data.model("loss_aversion")
    idata = model.fit(chains=4, random_seed=1, progressbar=False)

    def law() -> xbx.Predictive:
        return xbx.predictive(model, idata, progressbar=False)

    calls = {
        "compute_log_likelihood": lambda: model.compute_log_likelihood(idata),
        "mean": lambda: law().mean(),
        "var": lambda: law().var(),
        "sf": lambda: law().sf(0.95),
        "median": lambda: law().median(),
    }
    t = interleave(calls, rounds=5)
    base = t["compute_log_likelihood"]
    rows = [{"call": name, "seconds": s, "ratio": s / base} for name, s in t.items()]
    show("4,000 draws of 570 rows", rows)


if __name__ == "__main__":
    quiet()
    main()
