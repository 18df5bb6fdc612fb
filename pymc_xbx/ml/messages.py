"""What a search has found, in words."""

import numpy as np
import pandas as pd

from pymc_xbx.design.likelihood import Predictor
from pymc_xbx.design.model import Design
from pymc_xbx.ml.search import Maximum

NO_TEST_OF_COMPONENTS = (
    "The number of components has no chi-square test, since an absent component's parameters mean "
    "nothing. Compare the Bayesian fits with pymc_xbx.compare, or these by bic."
)


_UNSEEN = (
    "The lower cutpoint has no estimate of its own, as no value lies on the lower bound: only the "
    "curve of the upper one decides cut_lower. Do not interpret it, or fix it at -30."
)
CONVERGED = "The search converged."
VALID = "The other estimates are valid, and so are effects."
NO_MAXIMUM = (
    "The likelihood has no proper maximum, as when the precision runs to infinity in a small "
    "sample. So the estimates are those of the restricted likelihood, which keeps it finite, and "
    "llf is the log-likelihood there. Their errors, tests and effects are valid."
)


def _empty_ends(design: Design) -> list[bool]:
    y = design.observed.y[design.observed.counted]
    return [not np.any(y == end) for end in design.family.ends]


def _is_lower_cutpoint_unseen(design: Design) -> bool:
    cuts = (design.parameters[name] for name in design.family.traits.cutpoints or ())
    return _empty_ends(design)[0] and all(getattr(c, "fixed", None) is None for c in cuts)


def _upper_cutpoint(design: Design, maximum: Maximum, params: pd.Series) -> str:
    """It has an estimate, although the two parameters that it is the sum of have none."""
    names = [design.parameters[name].label for name in design.family.traits.cutpoints or ()]
    if not set(names) <= set(params.index):
        return ""
    places, slopes = params.index.get_indexer(names), np.array([1, params[names[1]]])
    error = np.linalg.norm(slopes @ maximum.root[places])
    return f" Their sum, the other cutpoint, is {params[names].sum():.4f} (se {error:.4f})."


def _cutpoints(design: Design, maximum: Maximum, params: pd.Series, moving: dict) -> list[str]:
    """By the estimates if they are at the boundary, and otherwise by the data."""
    if design.family.traits.cutpoints is None:
        return []
    cut, width = design.family.traits.cutpoints
    if maximum.status == "converged":
        return [_UNSEEN] if _is_lower_cutpoint_unseen(design) else []
    if maximum.status == "boundary":
        lower = cut in moving
        upper = not maximum.root[moving[width]].any() if width in moving else False
    else:
        lower, upper = _empty_ends(design)
    words = []
    if lower:
        words.append(
            "The lower cutpoint has no estimate, as the data need no mass at the lower bound: "
            "cut_lower runs to minus infinity, and the width grows with it."
        )
        if maximum.status == "boundary" and not upper:
            words[0] += _upper_cutpoint(design, maximum, params)
    if upper:
        words.append(
            "The upper cutpoint has no estimate, as the data need no mass at the upper bound: "
            "cut_width runs to infinity."
        )
    return words


def _boundary(design: Design, moving: dict) -> str:
    meanings = {
        design.parameters[name].label: words
        for name, words in design.family.traits.vanishing.items()
        if name in moving
    }
    if not meanings:
        return VALID
    words = " ".join(dict.fromkeys(meanings.values()))
    return f"{list(meanings)} runs to zero, the boundary of its range. {words} {VALID}"


def _way_out(design: Design, params: pd.Series, moving: dict) -> str:
    """Of separation. Inflated odds run to zero in any rows that the law explains by itself."""
    traits = design.family.traits
    if not design.family.inflated or not set(moving) <= {*traits.structural, traits.exceedance}:
        return (
            "Merge or drop the terms that predict a bound perfectly, simplify the model, or use "
            "the Bayesian fit."
        )
    words = (
        "In some of the rows, one cause alone explains a bound. Give the odds fewer terms, or use "
        "the Bayesian fit."
    )
    name = traits.exceedance or ""
    if name in moving and params.get(design.parameters[name].label, 1) < 1e-3:
        words += f" {traits.vanishing[name]}"
    return words


def message(
    design: Design, maximum: Maximum, params: pd.Series, predictors: list[Predictor]
) -> str:
    if maximum.is_flawed:
        return (
            f"The search found no ordinary maximum: {maximum.flaw}. Do not use these numbers. Fit "
            "fewer components, or use the Bayesian fit."
        )
    owners = np.repeat([p.name for p in predictors], [p.design.shape[1] for p in predictors])
    moving = {name: owners == name for name in owners[maximum.runaway]}
    runaway = list(params.index[maximum.runaway])
    words = _cutpoints(design, maximum, params, moving)
    words.append(
        {
            "converged": CONVERGED,
            "boundary": _boundary(design, moving),
            "separation": f"There is separation: the likelihood keeps rising as {runaway} run off "
            f"to infinity or zero, so they have no estimate. {_way_out(design, params, moving)}",
            "not converged": "The search did not converge, so these are not maximum likelihood "
            "estimates. Raise max_iter, simplify the model, or use the Bayesian fit.",
        }[maximum.status]
    )
    if maximum.status == "not converged" and design.family.inflated and design.groups:
        words.append(
            "A small group's values on a bound can be structural or due to its effect. That effect "
            "then has two modes, which the Bayesian fit allows for and this one does not."
        )
    for name, meaning in design.family.traits.diverging.items():
        label = design.parameters[name].label
        if maximum.status != "converged" and params.get(label, 0) > 20:
            words.append(f"Here {label} runs to infinity, {meaning}")
    if maximum.flaw:
        words.append(
            f"It passed over a log-likelihood of {maximum.flaw}. Check by the Bayesian fit."
        )
    if maximum.ties:
        words.append(f"Here {maximum.ties}.")
    return " ".join(words)
