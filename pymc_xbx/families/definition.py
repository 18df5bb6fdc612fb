"""What every family with masses at two bounds declares."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_xbx.design.family import Family, Traits
from pymc_xbx.design.model import Design
from pymc_xbx.distributions.recorded import ODDS_CENTRE, ODDS_SPREAD, Underlying
from pymc_xbx.families.default_priors import LOG_SLOPES, Scales
from pymc_xbx.numerics.bounds import UNIT, Bounds, check_bounds
from pymc_xbx.stats.law import NONNEGATIVE, Law
from pymc_xbx.stats.recording import Recording

_NO_SUCH_HABIT = (
    "No respondents need to have that habit: leave the heap or the spike out of the family."
)


class Definition(ABC):
    """A family with its options. It holds no state of any one model."""

    NAME: str
    LAW: type[Law]
    # The first link of each parameter is its default, and the first parameter is the parent.
    LINKS: dict[str, list[str]]
    TRAITS: ClassVar[Traits]
    components = 1
    quadrature: int | None = None
    inflated: str | None = None
    is_latent = False  # whether each row has a sampled variable of its own

    def __init__(
        self, bounds: Bounds = UNIT, recording: Recording | None = None, exact: bool = False
    ) -> None:
        self.bounds, self.recording, self.exact = check_bounds(bounds), recording, exact
        self.odds = recording.odds if recording else ()
        others = self.added() | dict.fromkeys(self.odds, NONNEGATIVE)
        self.links = self.LINKS | {name: ["log"] for name in others}
        self.domains = self.LAW.domains | others

    def added(self) -> dict[str, str]:
        """The domains of any positive parameters that follow those of ``LAW``."""
        return {}

    def traits(self) -> Traits:
        habits = dict.fromkeys(self.odds, _NO_SUCH_HABIT)
        return replace(self.TRAITS, vanishing={**self.TRAITS.vanishing, **habits})

    def law(self, *params: NDArray) -> Law:
        """The family's law on plain arrays."""
        return self.LAW(*params, bounds=self.bounds)

    def for_design(self) -> Family:
        support = "[{!r}, {!r}] with a mass at each end".format(*self.bounds)
        if self.recording is not None:
            support = f"a probability for each of {self.recording.support}"
        domains = tuple(self.domains.values())
        options = self.bounds, self.quadrature, domains, self.recording, self.components
        return Family(self.NAME, self.law, support, *options, self.traits(), inflated=self.inflated)

    @abstractmethod
    def variable(self, name: str, **arguments: object) -> TensorVariable:
        """The PyMC variable of an exact response, from the parameters by name."""

    @abstractmethod
    def underlying(self) -> Underlying:
        """What a weighted, recorded or censored variable is made of."""

    @abstractmethod
    def scales(self) -> dict[str, Scales]:
        """The default prior of each parameter of the law."""

    def all_scales(self) -> dict[str, Scales]:
        odds = Scales(ODDS_CENTRE, ODDS_SPREAD, slopes=LOG_SLOPES, group=1.0)
        return self.scales() | dict.fromkeys(self.odds, odds)

    def check_options(self, design: Design) -> None:  # noqa: B027 (most families take any model)
        """Refuse a model that the family's own options do not suit."""

    def min_depth(self, design: Design) -> int:
        """With no value on a bound, an exceedance has a shelf that short paths cross slowly."""
        exceedance = design.parameters.get(design.family.traits.exceedance or "")
        is_estimated = exceedance is not None and getattr(exceedance, "fixed", None) is None
        return 4 if is_estimated and not design.count_on_bounds else 0

    def target_accept(self, design: Design, is_default_sampler: bool) -> float | None:
        """NUTS's acceptance target where 0.8 diverges. See docs/reference/sampling.md."""
        on_bounds = design.count_at_masses
        has_few_groups = any(term.factor.size < 8 for term in design.groups)
        if design.rows.size - design.count_on_bounds < 100:
            return 0.997 if is_default_sampler else 0.99
        if design.rows_per_level < 2:  # a high precision then pins each effect to its row
            return 0.99
        if not is_default_sampler:
            return 0.99 if has_few_groups else 0.95 if design.groups or on_bounds < 20 else None
        is_structured = any(r.smooths for r in design.regressions) or any(
            x.dependence for x in design.groups
        )
        if has_few_groups or is_structured:
            return 0.95
        if sum(term.factor.size * term.product.width for term in design.groups) >= 500:
            return None  # so many effects keep the steps short by themselves
        return 0.95 if on_bounds < 20 else 0.9 if design.groups else None
