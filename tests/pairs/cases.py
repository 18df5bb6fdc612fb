"""The axes of the package's features, and few cases that hold every pair of their values."""

import itertools
from types import SimpleNamespace

import numpy as np

from tests.pairs.questions import QUESTIONS

# The first value of each axis is the quickest. A new feature adds its axis here.
AXES = {
    "family": ["tobit", "hurdle_beta", "ordered_beta", "xb", "xbx"],
    "components": [1, 2],
    "inflated": [None, "lower", "both"],
    "recording": [None, "step", "heaps", "classes", "text"],
    "weights": [False, True],
    "censoring": [None, "limits", "intervals"],
    "missing": [False, True],
    "groups": [None, "intercepts", "slopes", "trend", "crossed", "location_scale"],
    "term": [None, "curve", "series", "map"],
    "correlated": [False, True],
    "spread": ["constant", "formula"],
    "fit": ["draws", "ml", "laplace", "clustered"],
    "question": list(QUESTIONS),
}
ML = ["ml", "laplace", "clustered"]
CENSORED = ["limits", "intervals"]
# The pairs that are refused, each with words that the refusal must have. None is for one that makes
# no sense.
REFUSED = [
    ({"components": [2], "family": AXES["family"][:-1]}, "components"),
    ({"inflated": ["lower", "both"], "family": ["hurdle_beta", "ordered_beta"]}, "no option"),
    ({"family": ["hurdle_beta", "ordered_beta"], "question": ["causes"]}, None),
    ({"inflated": [None], "question": ["causes"]}, None),
    ({"censoring": CENSORED, "recording": AXES["recording"][1:]}, "contradicts step and classes"),
    ({"weights": [True], "recording": ["text"]}, "numeric codes"),
    ({"fit": ["clustered"], "groups": AXES["groups"][1:]}, "are not independent"),
    ({"fit": ["clustered"], "term": ["curve"]}, "All rows share"),
    ({"fit": ["clustered"], "term": ["series", "map"]}, "are not independent"),
    ({"groups": [None], "question": ["icc", "each_factor"]}, None),
    ({"fit": ["clustered"], "question": ["icc", "each_factor"]}, None),
    ({"groups": [None, "intercepts", "trend", "crossed"], "correlated": [True]}, None),
    ({"fit": ["clustered"], "correlated": [True]}, None),
    ({"fit": ML, "question": ["loo", "leave_out"]}, "LOO needs draws"),
    ({"fit": ["draws"], "question": ["estimates"]}, None),  # only fit_ml has them
    ({"fit": ["draws", "clustered"], "question": ["kfold"]}, None),  # it makes its own fits
    ({"censoring": CENSORED, "question": ["crps", "rootogram"]}, "are censored"),
]


class Case(SimpleNamespace):
    def __str__(self):
        return "-".join(
            f"{name}{x}" if type(x) is int else name if x is True else x
            for name, x in vars(self).items()
            if x and x != "constant" and (name, x) != ("components", 1)
        )


def refusals(values):
    return [
        words
        for pair, words in REFUSED
        if all(name in values and values[name] in allowed for name, allowed in pair.items())
    ]


def pairs_of(values):
    return {frozenset(pair) for pair in itertools.combinations(values.items(), 2)}


def all_pairs():
    return [
        {first: a, second: b}
        for first, second in itertools.combinations(AXES, 2)
        for a, b in itertools.product(AXES[first], AXES[second])
    ]


def _completed(values, choose, order):
    """With a value for each other axis, and no further refusal."""
    values, count = dict(values), len(refusals(values))
    implied = {"family": "xbx"} if values.get("components") == 2 else {}
    implied |= {"inflated": "lower"} if values.get("question") == "causes" else {}
    implied |= {"fit": "ml"} if values.get("question") in ("estimates", "kfold") else {}
    implied |= {"groups": "slopes"} if values.get("correlated") else {}
    implied |= (
        {"groups": "crossed"}
        if values.get("question") in ("icc", "each_factor") and not values.get("correlated")
        else {}
    )
    values = implied | values
    for name in (name for name in order if name not in values):
        allowed = [x for x in AXES[name] if len(refusals(values | {name: x})) == count]
        values[name] = choose(values, name, allowed)
    return {name: values[name] for name in AXES}


def _is_slow(values):
    """The random run has some of these triples, and no pair needs them."""
    is_coarse = values.get("recording") or values.get("censoring")
    has_effects = values.get("groups") or values.get("term")
    is_dear = has_effects and values.get("family") in ("xb", "xbx")
    has_two_effects = values.get("groups") in ("slopes", "location_scale")
    is_dear = is_dear or (has_two_effects and values.get("family") != "tobit")
    is_mixture = values.get("components") == 2
    has_two_modes = values.get("inflated") and values.get("groups") and values.get("weights")
    return values.get("fit") in ML and (
        has_two_modes
        or (is_coarse and is_dear)
        or (is_mixture and (is_coarse or is_dear))
        or (values.get("groups") and values.get("term"))
    )


def covering():
    """Each pair that works is in a case that works, where no refusal can hide it."""
    left, cases = [pair for pair in all_pairs() if not refusals(pair)], []
    left.sort(key=lambda pair: "question" not in pair)
    covered = set()

    def most_new(values, name, allowed):
        allowed = [x for x in allowed if not _is_slow(values | {name: x})] or allowed
        return max(allowed, key=lambda x: len(pairs_of(values | {name: x}) - covered))

    for pair in left:
        if not pairs_of(pair) <= covered:
            values = _completed(pair, most_new, reversed(AXES))
            covered |= pairs_of(values)
            cases.append(Case(**values, seed=len(cases)))
    return cases


def refused():
    """Each refused pair in an otherwise plain case, with the words."""
    return [
        (Case(**_completed(pair, lambda values, name, allowed: allowed[0], AXES), seed=0), words)
        for pair in all_pairs()
        for words in refusals(pair)
        if words
    ]


def at_random(seed):
    rng = np.random.default_rng(seed)
    while refusals(values := {name: x[rng.integers(len(x))] for name, x in AXES.items()}):
        pass
    if _is_slow(values) and rng.random() < 0.8:
        values |= {"components": 1, "family": "tobit" if values["inflated"] else "ordered_beta"}
    return Case(**values, seed=seed)
