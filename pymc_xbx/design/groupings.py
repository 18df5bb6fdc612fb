"""All the effects of one grouping factor, from every formula."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pymc_xbx.design.terms import Axis, Factor, GroupSpecific

# Whose effects are correlated: all factors', none, or those named. None if the user has not said.
Correlated: TypeAlias = bool | tuple[str, ...] | None


@dataclass(frozen=True)
class Grouping:
    terms: tuple[GroupSpecific, ...]
    is_correlated: bool  # never for a single effect

    @property
    def factor(self) -> Factor:
        return self.terms[0].factor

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

    @property
    def label(self) -> str:
        """That of the correlation matrix in a fit."""
        return f"{self.factor.name.replace('/', ' over ')}_corr"

    @property
    def axes(self) -> tuple[Axis, Axis]:
        effects = tuple(self.effects)
        return Axis(f"{self.label}_row", effects), Axis(f"{self.label}_column", effects)


def groupings_of(terms: list[GroupSpecific], correlated: Correlated) -> list[Grouping]:
    groupings = []
    for name in dict.fromkeys(term.factor.name for term in terms):
        members = tuple(term for term in terms if term.factor.name == name)
        is_asked = name in correlated if isinstance(correlated, tuple) else bool(correlated)
        has_several = sum(term.product.width for term in members) > 1
        groupings.append(Grouping(members, is_asked and has_several))
    return groupings
