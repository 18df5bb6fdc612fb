"""Refusing group terms whose variances the design cannot tell apart.

Each variance or covariance adds a known pattern to the covariance of the rows' linear predictors,
and the scatter of the response adds the identity. If one pattern is a combination of the others,
only the shape of the law could tell them apart, and that does not suffice in practice.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.formula.coding import is_independent
from pymc_xbx.latent.effect import Effect
from pymc_xbx.latent.structures import Groups


class _Pattern(NamedTuple):
    """Two rows of one group have the covariance ``first * second + second * first``."""

    effect: str  # the later of its two
    groups: NDArray | None  # each row's group, or None if each response is alone
    first: NDArray
    second: NDArray


def _inner_product(a: _Pattern, b: _Pattern, counts: NDArray) -> float:
    if a.groups is None or b.groups is None:
        return float(2 * counts @ (a.first * a.second * b.first * b.second))
    cells = pd.factorize(a.groups * (b.groups.max() + 1) + b.groups)[0]
    sums = [np.bincount(cells, counts * x * y) for x in a[2:] for y in b[2:]]
    return float(sums[0] @ sums[3] + sums[1] @ sums[2])


def _patterns(law: Groups, factor: Effect, owner: int) -> list[_Pattern]:
    columns = factor.columns @ law.basis
    return [
        _Pattern(law.effects[i], factor.index, columns[:, i], columns[:, j])
        for i, j in zip(*law.entries, strict=True)
        if factor.owners[i] == factor.owners[j] == owner
    ]


def _check_sizes(law: Groups, factor: Effect, counts: NDArray) -> None:
    """Correlated effects that are as many as a group's rows can fit every row exactly."""
    most = np.bincount(factor.index, counts).max()
    for is_joined in law.joined & (factor.owners == 0):
        if len(places := np.flatnonzero(is_joined)) >= most:
            raise ValueError(
                f"No group of '{law.name}' has more than {most:g} row(s), so the data cannot tell "
                f"the effects {[law.effects[k] for k in places]} from the scatter within a group. "
                f"Drop the term '{law.effects[places[-1]]}', or use model.fit()."
            )


def check(effects: list[Effect], counts: NDArray, has_scatter: bool) -> None:
    """``has_scatter`` says if the spread of a response around its mean is estimated."""
    factors = [(x.structure, x) for x in effects if isinstance(x.structure, Groups)]
    for pair in factors if has_scatter else ():
        _check_sizes(*pair, counts)
    scatter = _Pattern("", None, *np.ones((2, len(counts))))
    for owner in {int(owner) for _, factor in factors for owner in factor.owners}:
        patterns = [scatter] if has_scatter and owner == 0 else []
        patterns += [x for pair in factors for x in _patterns(*pair, owner)]
        gram = np.empty((len(patterns), len(patterns)))
        for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(patterns), 2):
            gram[i, j] = gram[j, i] = _inner_product(a, b, counts)
        for pattern in itertools.compress(patterns, ~is_independent(gram)):
            raise ValueError(
                f"The design cannot tell the variance of '{pattern.effect}', or a correlation of "
                "it, from the other variances and the scatter of the response. Drop that term, or "
                "use model.fit()."
            )
