"""All that a maximum likelihood fit knows, as plain data that can be stored."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.checksums import sketch
from pymc_xbx.design.family import Family
from pymc_xbx.design.likelihood import Predictor
from pymc_xbx.design.variables import Variable
from pymc_xbx.inference.inference import Inference
from pymc_xbx.latent.structures import OfTerms
from pymc_xbx.ml.mixed.effects import EffectFindings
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
    column_roots: list[NDArray]  # see `terms`
    variables: list[Variable]
    of_components: list[str]  # the parameters that take a component out of a mixture at zero
    inference: Inference
    runaway: NDArray  # whether a coefficient has no finite estimate
    reported: NDArray  # the variables on their links, and any on a boundary at its limit
    llf: float
    status: Status
    message: str
    # Whose maximum the estimates are: "ml", "reml", or "restricted" for want of the first.
    method: str = "ml"
    cov_type: str = "nonrobust"
    cov_title: str | None = None
    clusters: int | None = None  # for a sandwich, one more than the rank that it can have
    has_wild_draws: bool = False
    groups: EffectFindings | None = None
    # The asymptotic errors of any parameters that reach a limit under the restricted likelihood.
    own_errors: NDArray | float = 0.0
    # The fields of the tests that need the rows: of each smooth, and of each term of the mean if
    # some of its coefficients run off. A smooth's straight terms have None.
    tests: dict[str, tuple | None] = field(default_factory=dict)
    edf: dict[str, float] = field(default_factory=dict)
    is_sketched: bool = False

    @property
    def common_variables(self) -> list[Variable]:
        """All but the structures' parameters, which come last."""
        return self.variables[
            : len(self.variables) - len(self.groups.variables if self.groups else ())
        ]

    @property
    def structures(self) -> list[OfTerms]:
        return self.groups.structures if self.groups else []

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
        plain = asdict(replace(self.sketched(), groups=None, inference=None))  # type: ignore[arg-type]
        plain["inference"], plain["groups"] = (
            self.inference.stored(),
            self.groups and self.groups.stored(),
        )
        return {"format": estimates.FORMAT} | plain

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Findings":
        fields = estimates.current_fields(state)
        fields["family"] = FamilyFacts(**fields["family"])
        fields["predictors"] = [Predictor(**x) for x in fields["predictors"]]
        fields["variables"] = [Variable(**x) for x in fields["variables"]]
        fields["inference"] = Inference.restored(fields["inference"])
        fields["groups"] = fields.get("groups") and EffectFindings.restored(fields["groups"])
        return cls(**fields)
