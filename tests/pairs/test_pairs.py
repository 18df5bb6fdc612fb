"""Every pair of features is refused clearly, or obeys laws that need no reference value."""

import pytest

from tests.pairs import cases, laws

COVERING = cases.covering()


def test_every_pair_is_covered():
    covered = set().union(*(cases.pairs_of(vars(case)) for case in COVERING))
    assert not any(cases.refusals(vars(case)) for case in COVERING)
    for pair in cases.all_pairs():
        assert cases.refusals(pair) or cases.pairs_of(pair) <= covered


def marked(case):
    is_slow = case.fit in cases.ML and (case.family == "xb" or case.components > 1)
    is_slow = is_slow or (case.fit in cases.ML and case.groups and case.term)
    return pytest.param(case, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize("case", [marked(case) for case in COVERING], ids=str)
def test_the_laws_hold(case):
    laws.check(case)


@pytest.mark.parametrize(("case", "words"), cases.refused(), ids=str)
def test_a_refusal_names_its_cause(case, words):
    with pytest.raises((ValueError, TypeError), match=words):
        laws.check(case)
