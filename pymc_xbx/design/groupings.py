"""All the effects of one grouping factor, from every formula."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.dependence import LevelLaw
from pymc_xbx.design.factors import Factor
from pymc_xbx.design.terms import Axis, GroupSpecific

# Whose effects are all correlated: every factor's, none, or those named. With None, the bars say.
Correlated: TypeAlias = bool | tuple[str, ...] | None


@dataclass(frozen=True)
class Grouping:
    terms: tuple[GroupSpecific, ...]

    @property
    def factor(self) -> Factor:
        return self.terms[0].factor

    @property
    def level_law(self) -> LevelLaw:
        return self.terms[0].level_law

    def owners(self, places: dict[str, int]) -> NDArray:
        """For each effect, the place of its parameter in the law, given that of each term."""
        return np.array([places[term.name] for term in self.terms for _ in term.axes[1].labels])

    @property
    def effects(self) -> list[str]:
        """A name for each column of each term."""
        return [
            f"{term.label}[{level}]" if term.axes[1].name else term.label
            for term in self.terms
            for level in term.axes[1].labels
        ]

    @property
    def slices(self) -> list[slice]:
        """Each term's places among the effects."""
        ends = np.cumsum([0, *(term.product.width for term in self.terms)]).tolist()
        return [slice(*ends[k : k + 2]) for k in range(len(self.terms))]

    def places(self, labels: Collection[str]) -> list[int]:
        """Those of some of its terms among the effects."""
        owners = [term.label for term in self.terms for _ in term.axes[1].labels]
        return [place for place, owner in enumerate(owners) if owner in labels]


@dataclass(frozen=True)
class Correlation(Grouping):
    """Two or more effects of one factor that are jointly normal."""

    number: int  # among the factor's, from 1

    @property
    def label(self) -> str:
        """That of the correlation matrix in a fit."""
        ending = self.number if self.number > 1 else ""
        return f"{self.factor.name.replace('/', ' over ')}_corr{ending}"

    @property
    def term_labels(self) -> list[str]:
        return [term.label for term in self.terms]

    @property
    def axes(self) -> tuple[Axis, Axis]:
        effects = tuple(self.effects)
        return Axis(f"{self.label}_row", effects), Axis(f"{self.label}_column", effects)


def groupings_of(terms: list[GroupSpecific]) -> list[Grouping]:
    names = dict.fromkeys(term.factor.name for term in terms)
    return [Grouping(tuple(term for term in terms if term.factor.name == name)) for name in names]


def correlations_of(grouping: Grouping, correlated: Correlated) -> list[Correlation]:
    if correlated is None:
        bars = dict.fromkeys(term.bar for term in grouping.terms if term.bar)
        sets = [tuple(term for term in grouping.terms if term.bar == bar) for bar in bars]
    elif correlated is True or grouping.factor.name in (correlated or ()):
        sets = [grouping.terms]
    else:
        return []
    several = (terms for terms in sets if sum(term.product.width for term in terms) > 1)
    return [Correlation(terms, number) for number, terms in enumerate(several, 1)]
