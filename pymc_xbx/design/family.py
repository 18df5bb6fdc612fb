"""A family as plain data: its law on arrays, and the traits that generic code asks for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from numpy.typing import NDArray

from pymc_xbx.design.groupings import Correlated
from pymc_xbx.numerics.bounds import Bounds
from pymc_xbx.stats.law import Law
from pymc_xbx.stats.recorded import Recorded
from pymc_xbx.stats.recording import Recording


@dataclass(frozen=True, eq=False)
class Traits:
    """What a family's parameters do. Each is given by its name."""

    precision: str | None = None  # of a beta variable
    deviation: str | None = None  # of a normal variable, in the response's units
    exceedance: str | None = None  # the likelihood can peak twice in it
    cutpoints: tuple[str, str] | None = None  # the lower one, and the distance to the upper one
    masses: tuple[str, ...] = ()  # at zero, they leave no mass at the lower and the upper bound
    structural: tuple[str | None, str | None] = (None, None)  # the odds of each bound's own cause
    # Those that may run to zero, and those that may run to infinity, with what that means.
    vanishing: Mapping[str, str] = field(default_factory=dict)
    diverging: Mapping[str, str] = field(default_factory=dict)
    collapsing: tuple[str, ...] = ()  # precisions of components, which can close in on tied values
    of_components: tuple[str, ...] = ()  # at zero, they take a component out of a mixture
    interior: Bounds | None = None  # the open interval of a law with no masses
    is_linear_model: bool = False  # whose response has no bounds
    has_expected_information: bool = False


@dataclass(frozen=True)
class Family:
    name: str
    law: Callable[..., Law] | None  # before any recording, from its parameters in their order
    support: str  # in words, and equal for families whose log-likelihoods can be compared
    bounds: Bounds | None = None  # if it has masses there
    quadrature: int | None = None
    domains: tuple[str, ...] = ()  # of the law's parameters
    recording: Recording | None = None  # its odds are the last parameters
    components: int = 1
    traits: Traits = Traits()
    correlated: Correlated = None
    inflated: str | None = None
    weights: str | None = None  # "frequency" or "sampling", unless the weights themselves say

    @property
    def title(self) -> str:
        law = self.name if self.components == 1 else f"{self.components}-component {self.name}"
        return f"{law} (inflated: {self.inflated})" if self.inflated else law

    @property
    def scale(self) -> dict[str, str]:
        """What a report must say of the response."""
        if self.bounds is None:
            return {}
        recording = self.recording.title if self.recording else "none (values are taken as exact)"
        return {"Bounds": "{:.12g} to {:.12g}".format(*self.bounds), "Recording": recording}

    @property
    def ends(self) -> tuple[float, ...]:
        """The lowest and the highest response, if they have masses."""
        return self.recording.ends if self.recording else self.bounds or ()

    @property
    def limits(self) -> Bounds | None:
        """The ends of the response's scale, with masses or without."""
        return self.bounds or self.traits.interior

    @property
    def has_codes(self) -> bool:
        return self.recording is not None and self.recording.has_codes

    @property
    def needs_masses(self) -> bool:
        """Whether only a mass explains a response on a bound."""
        return self.recording is None or self.recording.needs_masses

    def underlying(self, *params: NDArray) -> Law:
        assert self.law is not None
        return self.law(*params[: len(params) - len(self.recording.odds if self.recording else ())])

    def recorded(self, *params: NDArray) -> Law:
        law = self.underlying(*params)
        if self.recording is None:
            return law
        return Recorded(law, self.recording, *params[len(params) - len(self.recording.odds) :])
