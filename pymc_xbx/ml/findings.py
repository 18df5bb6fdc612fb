"""All that a maximum likelihood fit knows, as plain data that can be stored."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.family import Family
from pymc_xbx.design.likelihood import Predictor
from pymc_xbx.design.response import Observed
from pymc_xbx.ml.approximation import Approximation, Profile
from pymc_xbx.ml.mixed.effects import GroupFindings, variables_of
from pymc_xbx.ml.search import Status
from pymc_xbx.ml.variables import Variable

FORMAT = 1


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
        recording = family.recording
        return cls(
            family.name,
            family.title,
            family.support,
            family.bounds,
            family.quadrature,
            family.components,
            recording is not None,
            None if recording is None else recording.spike_index,
            family.traits.is_linear_model,
        )


@dataclass(frozen=True)
class Findings:
    family: FamilyFacts
    formulas: tuple[str, ...]
    stamp: dict[str, str]  # by which a model knows its own fit
    observed: Observed
    predictors: list[Predictor]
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
    groups: GroupFindings | None = None

    @property
    def common_variables(self) -> list[Variable]:
        """All but those of the groups' spread, which come last."""
        count = len(variables_of(self.groups.laws)) if self.groups else 0
        return self.variables[: len(self.variables) - count]

    @property
    def covariance(self) -> NDArray:
        """That of the reported coefficients."""
        covariance = self.approximation.covariance
        if self.groups is not None:
            slopes = self.groups.slopes(self.approximation.coefficients)
            covariance = slopes @ covariance @ slopes.T
        return np.where(self.runaway[:, None] | self.runaway, np.nan, covariance)

    def stored(self) -> dict[str, Any]:
        """Nothing but Python's own types and arrays."""
        return {"format": FORMAT} | asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Findings":
        if "format" not in state:
            return cls._from_attributes(state)
        fields = dict(state)
        if fields.pop("format") > FORMAT:
            raise ValueError(
                "This fit was saved by a newer pymc-xbx. Upgrade the package to use it."
            )
        profiles = tuple(Profile(**x) for x in fields["approximation"]["profiles"])
        fields["family"] = FamilyFacts(**fields["family"])
        fields["observed"] = Observed(**fields["observed"])
        fields["predictors"] = [Predictor(**x) for x in fields["predictors"]]
        fields["variables"] = [Variable(**x) for x in fields["variables"]]
        fields["approximation"] = Approximation(**fields["approximation"] | {"profiles": profiles})
        fields["groups"] = fields.get("groups") and GroupFindings.restored(fields["groups"])
        return cls(**fields)

    @classmethod
    def _from_attributes(cls, fit: dict[str, Any]) -> "Findings":
        """Before it had a format, cloudpickle stored a fit's attributes as they were."""
        maximum, robust = fit["_maximum"], fit["_robust"]
        return cls(
            FamilyFacts.of(fit["_family"]),
            fit["_formulas"],
            fit["_stamp"],
            fit["_response"].observed,
            fit["_predictors"],
            fit["_variables"],
            fit["_of_components"],
            Approximation(maximum.coefficients, maximum.covariance),
            maximum.runaway,
            np.array(maximum.coefficients),
            maximum.llf,
            maximum.status,
            fit["message"],
            *((robust.kind, robust.title, robust.count) if robust else ()),
        )
