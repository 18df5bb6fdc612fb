"""All that a maximum likelihood fit knows, as plain data that can be stored."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.checksums import sketch
from pymc_xbx.design.family import Family
from pymc_xbx.design.likelihood import Predictor
from pymc_xbx.design.variables import Variable
from pymc_xbx.ml.approximation import Approximation, Profile
from pymc_xbx.ml.mixed.effects import EffectFindings, link_slopes
from pymc_xbx.ml.search import Status
from pymc_xbx.storage import estimates


@dataclass(frozen=True)
class FamilyFacts:
    name: str
    title: str
    support: str
    bounds: tuple[float, float] | None
    quadrature: int | None
    components: int
    is_recorded: bool
    spike_index: int | None
    is_linear_model: bool = False

    @property
    def lines_of_scale(self) -> list[str]:
        if self.bounds is None:
            return []
        lower, upper = self.bounds
        exact = f"The response runs from {lower:.12g} to {upper:.12g}, and is taken as exact."
        return [f"The law has {self.support}." if self.is_recorded else exact]

    @classmethod
    def of(cls, family: Family) -> "FamilyFacts":
        return cls(**estimates.facts_of(family))


@dataclass(frozen=True)
class Findings:
    family: FamilyFacts
    formulas: tuple[str, ...]
    stamp: dict[str, str]  # by which a model knows its own fit
    total_weight: float
    nobs: int
    predictors: list[Predictor]  # with their columns in the rows, or else with a sketch of those
    variables: list[Variable]
    of_components: list[str]  # the parameters that take a component out of a mixture at zero
    approximation: Approximation
    runaway: NDArray  # whether a coefficient has no finite estimate
    reported: NDArray  # the variables on their links, and any on a boundary at its limit
    llf: float
    status: Status
    message: str
    cov_type: str = "nonrobust"
    cov_title: str | None = None
    clusters: int | None = None  # or rows, for a sandwich
    has_wild_draws: bool = False
    groups: EffectFindings | None = None
    is_sketched: bool = False

    @property
    def common_variables(self) -> list[Variable]:
        """All but those of the groups' spread, which come last."""
        count = len(self.groups.variables) if self.groups else 0
        return self.variables[: len(self.variables) - count]

    @property
    def covariance(self) -> NDArray:
        """That of the reported coefficients."""
        covariance = self.approximation.covariance
        if self.groups is not None:
            slopes = link_slopes(self.groups.structures, self.approximation.coefficients)
            covariance = slopes @ covariance @ slopes.T
        return np.where(self.runaway[:, None] | self.runaway, np.nan, covariance)

    def sketched(self) -> "Findings":
        """With no row in it, yet with enough of its columns to tell if two models are nested."""
        if self.is_sketched:
            return self

        def without_rows(predictor: Predictor) -> Predictor:
            offset = np.broadcast_to(predictor.offset, self.nobs)
            if not np.isfinite(offset).all():  # as for a parameter that is fixed at zero
                return replace(predictor, design=sketch(predictor.design), offset=float(offset[0]))
            sums = sketch(np.column_stack([predictor.design, offset]))
            return replace(predictor, design=sums[:, :-1], offset=sums[:, -1])

        return replace(self, predictors=list(map(without_rows, self.predictors)), is_sketched=True)

    def stored(self) -> dict[str, Any]:
        """Nothing but Python's own types and arrays."""
        return (
            {"format": estimates.FORMAT}
            | asdict(replace(self.sketched(), groups=None))
            | {"groups": self.groups and self.groups.stored()}
        )

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Findings":
        fields = estimates.current_fields(state)
        profiles = tuple(Profile(**x) for x in fields["approximation"]["profiles"])
        fields["family"] = FamilyFacts(**fields["family"])
        fields["predictors"] = [Predictor(**x) for x in fields["predictors"]]
        fields["variables"] = [Variable(**x) for x in fields["variables"]]
        fields["approximation"] = Approximation(**fields["approximation"] | {"profiles": profiles})
        fields["groups"] = fields.get("groups") and EffectFindings.restored(fields["groups"])
        return cls(**fields)
