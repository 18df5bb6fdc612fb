"""All that a maximum likelihood fit knows, as plain data that can be stored."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.design.family import Family
from pymc_xbx.design.likelihood import Predictor
from pymc_xbx.design.response import Observed
from pymc_xbx.ml.approximation import Approximation, Profile
from pymc_xbx.ml.search import Status

FORMAT = 1


@dataclass(frozen=True)
class Variable:
    """A term or a constant parameter, named as in a posterior."""

    name: str
    label: str  # differs from the name where that has a slash, which a posterior cannot hold
    levels: list | None = None
    logged: bool = False  # a constant parameter is estimated as its logarithm

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}[{x}]" for x in self.levels]


def natural(variables: list[Variable], coefficients: NDArray) -> NDArray:
    """With constant parameters on their own scale."""
    logged, result = [v.logged for v in variables for _ in v.labels], coefficients.copy()
    with np.errstate(over="ignore"):
        result[..., logged] = np.exp(result[..., logged])
    return result


def named(variables: list[Variable], coefficients: NDArray) -> pd.Series:
    labels = [label for v in variables for label in v.labels]
    return pd.Series(natural(variables, coefficients), labels, name="estimate")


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
    reported: NDArray  # the coefficients, with those on a boundary at their limits
    llf: float
    status: Status
    message: str
    cov_type: str = "nonrobust"
    cov_title: str | None = None
    clusters: int | None = None  # or rows, for a sandwich
    has_wild_draws: bool = False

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
