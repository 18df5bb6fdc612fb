"""LOO for every family on every public data set: python -m benchmarks.families [name ...]

A name is that of a data set or of a column. Each fit has the default priors, and two chains of
500 + 500 iterations.
"""

import re
import sys
import warnings

import bambi as bmb
import numpy as np
from numpy.typing import NDArray

import pymc_xbx as xbx
from benchmarks.common import diagnose, quiet, show
from tests import data

KINDS: dict[str, dict] = {
    "xbx": {},
    "xb": {"family": "xb"},
    "tobit": {"family": "tobit"},
    "hurdle_beta": {"family": "hurdle_beta"},
    "ordered_beta": {"family": "ordered_beta"},
    "2 components": {"components": 2},
    "inflated": {},
    "inflated, formulas": {},
}
EXACT = ["loss_aversion", "reading_skills", "jol", "401k", "alcohol_use", "barley_blotch"]
EXACT += ["anz_pain", "pbs_eq5d", "pew_therm", "anes_therm"]
CASES = {name: (name, {}) for name in EXACT}
CASES |= {
    f"{x}, recorded": (x, data.RECORDINGS[x]) for x in ("nerve_block", "bryce_cover", "nhs_vas")
}


def without_groups(formula: str) -> str:
    return re.sub(r" \+ \(1\|\w+\)", "", formula)


def model_of(case: str, kind: str) -> bmb.Model:
    name, recording = CASES[case]
    formulas = list(data.MODELS[name][0])
    if name in ("pbs_eq5d", "nhs_vas"):  # with two or three rows in a group, PSIS fails
        formulas[0] = without_groups(formulas[0])
    if kind == "tobit":
        formulas = [formula.replace("phi ~", "sigma ~") for formula in formulas]
    response, terms = formulas[0].split(" ~ ")
    y, ends = data.load(name)[response], {"lower": 0, "upper": data.MODELS[name][1]}
    sides = [side for side, end in ends.items() if np.isclose(y, end, 0, 1e-12).any()]
    if kind in ("hurdle_beta", "inflated, formulas"):  # each gets the terms of the mean
        formulas += [f"odds_{side} ~ {terms}" for side in sides]
    inflated = {"inflated": "both" if sides[1:] else sides[0]} if "inflated" in kind else {}
    model = data.model(name, formulas, **KINDS[kind], **recording, **inflated)
    if name == "anes_therm":  # all rows would take longer than the rest of the table
        return bmb.Model(model.formula, model.data[::5], family=model.family)
    return model


def score(case: str, kind: str) -> tuple[NDArray, dict]:
    model = model_of(case, kind)
    with warnings.catch_warnings(record=True) as caught:
        idata = model.fit(500, 500, chains=2, cores=2, random_seed=1, progressbar=False)
    with warnings.catch_warnings(action="ignore"):
        loo = xbx.loo(model, idata, progressbar=False)
    facts = diagnose(idata) | {"high k": int((loo.pareto_k > 0.7).sum())}
    facts["warnings"] = "; ".join(str(w.message).split(":")[0][:60] for w in caught)
    print(case, kind, facts, file=sys.stderr, flush=True)
    return np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i), facts


def main() -> None:
    differences, doubts = [], []
    try:
        kinds = ["xbx", *([x for x in sys.argv[1:] if x in KINDS] or list(KINDS)[1:])]
        for case in [x for x in sys.argv[1:] if x not in KINDS] or CASES:
            scores = {kind: score(case, kind) for kind in kinds}
            row = {"data": case, "rows": f"{len(scores['xbx'][0]):,}"}
            for kind, (pointwise, facts) in scores.items():
                if kind != "xbx":
                    gain = pointwise - scores["xbx"][0]
                    row[kind] = f"{gain.sum():+,.0f} ({np.sqrt(len(gain) * gain.var()):.0f})"
                    row[kind] += "†" * (facts["R-hat"] > 1.05)
                if (
                    facts["divergences"]
                    or facts["R-hat"] > 1.05
                    or facts["high k"]
                    or facts["warnings"]
                ):
                    doubts.append({"data": case, "family": kind} | facts)
            differences.append(row)
            print(row, file=sys.stderr, flush=True)
    finally:  # an interruption loses nothing
        show(
            "Gain in elpd over xbx, with its standard error. † has an R-hat above 1.05", differences
        )
        show("Fits with a doubt", doubts)


if __name__ == "__main__":
    quiet()
    main()
