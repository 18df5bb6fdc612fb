"""Inflated bounds: default fits of the reference sets, the cost, and the loss when needless.

python -m benchmarks.inflated [fits | gradient | needless]
"""

import functools
import sys
import warnings

import bambi as bmb
import numpy as np

import pymc_xbx as xbx
from benchmarks.common import diagnose, interleave, quiet, show
from pymc_xbx.adapter import samplers
from pymc_xbx.adapter.backend import graph_of
from tests.inflated import cases

SAMPLER = {"chains": 4, "progressbar": False}


def fits() -> None:
    rows = []
    for name in cases.MAXIMA:
        for odds in ("constant", "formulas"):
            model = cases.reference_model(name, odds == "formulas")
            with warnings.catch_warnings(record=True) as caught:
                found = [diagnose(model.fit(random_seed=seed, **SAMPLER)) for seed in (1, 2)]
            rows.append(
                {
                    "data": name,
                    "odds": odds,
                    "divergences": sum(x["divergences"] for x in found),
                    "R-hat": f"{max(x['R-hat'] for x in found):.3f}",
                    "ESS": min(x["ESS"] for x in found),
                    "says the split is vague": any("two causes" in str(w.message) for w in caught),
                }
            )
            print(rows[-1], file=sys.stderr, flush=True)
    show("Default fits with four chains: the worst of two seeds", rows)


def gradient() -> None:
    rows = []
    for name in cases.MAXIMA:
        constant, formulas = (cases.reference_model(name, x) for x in (False, True))
        plain = bmb.Model(constant.formula, constant.data, family=xbx.family(exact=True))
        calls = {}
        for kind, model in {"plain": plain, "constant": constant, "formulas": formulas}.items():
            target = samplers.target_of(graph_of(model))
            calls[kind] = functools.partial(target.density, target.starts.modes[0].place)
        t = interleave(calls, rounds=9, seconds=0.05)
        ratios = {kind: t[kind] / t["plain"] for kind in ("constant", "formulas")}
        rows.append({"data": name, "XBX, µs": 1e6 * t["plain"], **ratios})
    show("One gradient against plain XBX's, each at its own mode", rows)


def needless() -> None:
    rows = []
    for seed, size in enumerate([200] * 4 + [2000] * 4):
        frame, scores, slopes = cases.simulate(size, seed, is_inflated=False), [], []
        for inflated in (None, "both"):
            model = cases.make(frame, inflated=inflated)
            with warnings.catch_warnings(action="ignore"):
                idata = model.fit(random_seed=seed, chains=2, progressbar=False)
                loo = xbx.loo(model, idata)
            scores.append(float(np.sum(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)))
            effect = xbx.slopes(model, idata, "x", average_by=True, return_draws=True, draws=500)[1]
            slopes.append([idata["posterior"]["x"].to_numpy(), effect.to_numpy()])
        shifts = [(new.mean() - old.mean()) / old.std() for old, new in zip(*slopes, strict=True)]
        moves = dict(zip(("coefficient's shift", "average slope's shift"), shifts, strict=True))
        rows.append({"rows": size, "gain in elpd": scores[1] - scores[0], **moves})
    show("Both bounds inflated, on data from plain XBX. Shifts are in posterior SDs", rows)


if __name__ == "__main__":
    quiet()
    for study in (fits, gradient, needless):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
