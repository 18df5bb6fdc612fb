"""What every family with masses at two bounds does for Bambi."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import bambi as bmb
import numpy as np
from numpy.typing import NDArray

from pymc_xbx.adapter import calls, objects
from pymc_xbx.adapter.priors import LOG_SLOPES, Scales
from pymc_xbx.design import response
from pymc_xbx.design.model import Design
from pymc_xbx.distributions.recorded import ODDS_CENTRE, ODDS_SPREAD, Underlying, as_numbers
from pymc_xbx.numerics.bounds import UNIT, Bounds, check_bounds
from pymc_xbx.stats.law import NONNEGATIVE, Law
from pymc_xbx.stats.recording import Recording


class BoundedFamily(bmb.Family, ABC):
    """A Bambi family for a response on a known interval. It holds no state of any one model."""

    NAME: ClassVar[str]
    LAW: ClassVar[type[Law]]
    # The first link of each parameter is its default, and the first parameter is the parent.
    SUPPORTED_LINKS: ClassVar[dict[str, list[str]]]
    # The parameters that leave no mass at the lower or the upper bound when they are zero.
    MASS_PARAMETERS: ClassVar[tuple[str, str] | None] = None
    components = 1

    def __init__(
        self, bounds: Bounds = UNIT, recording: Recording | None = None, exact: bool = False
    ) -> None:
        self.bounds, self.recording, self.exact = check_bounds(bounds), recording, exact
        self.odds = recording.odds if recording else ()
        others = self.added() | dict.fromkeys(self.odds, NONNEGATIVE)
        self.__dict__["SUPPORTED_LINKS"] = self.SUPPORTED_LINKS | {x: ["log"] for x in others}
        self.domains = self.LAW.domains | others
        params = list(self.SUPPORTED_LINKS)
        likelihood = bmb.Likelihood(self.LAW.__name__, params, params[0], self.distribution())
        super().__init__(self.NAME, likelihood, {})
        self.set_default_priors({name: s.constant() for name, s in self.all_scales().items()})

    def added(self) -> dict[str, str]:
        """The domains of any positive parameters that follow those of ``LAW``."""
        return {}

    @abstractmethod
    def distribution(self) -> Any:
        """What Bambi calls to make the observed variable. Its ``dist`` names the parameters."""

    @abstractmethod
    def scales(self) -> dict[str, Scales]:
        """The default prior of each parameter."""

    def all_scales(self) -> dict[str, Scales]:
        odds = Scales(ODDS_CENTRE, ODDS_SPREAD, slopes=LOG_SLOPES, group=1.0)
        return self.scales() | dict.fromkeys(self.odds, odds)

    @abstractmethod
    def underlying(self) -> Underlying:
        """What a recorded or censored variable is made of."""

    def law(self, *params: Any) -> Law:
        """The family's law on plain arrays."""
        return self.LAW(*params, bounds=self.bounds)

    @property
    def link(self) -> dict[str, bmb.Link]:
        return self._link

    @link.setter
    def link(self, value: Any) -> None:
        # Bambi would drop the link of every parameter that a dict does not mention.
        given = value if isinstance(value, dict) else {self.likelihood.parent: value}
        for name, link in given.items():
            if name not in self.SUPPORTED_LINKS or (
                isinstance(link, str) and link not in self.SUPPORTED_LINKS[name]
            ):
                raise ValueError(
                    f"Link {link!r} cannot be used for '{name}' with family '{self.name}'. "
                    f"The allowed links are {self.SUPPORTED_LINKS}."
                )
        defaults = {name: links[0] for name, links in self.SUPPORTED_LINKS.items()}
        bmb.Family.link.fset(self, defaults | given)

    @property
    def auxiliary_parameters(self) -> list[str]:
        # Bambi's set changes its order between processes, and with it the draws for a given seed.
        return list(self.likelihood.params[1:])

    def observed(self, term: Any) -> response.Observed:
        values = calls.labels_of(term.term.components[0]) if term.categorical else term.term.data
        kind = objects.kind_of(term)
        call = response.family_call(self.name, self.components)
        return response.read(term.name, values, kind, call, self.bounds, self.recording)

    def get_data(self, term: Any) -> NDArray:
        """The response as the graph should see it, with any weights in a second column."""
        found = self.observed(term)
        y = found.y if self.recording is None else as_numbers(self.recording, found.y)
        return y if found.weights is None else np.column_stack([y, found.weights])

    def reserved_names(self) -> set[str]:
        return set(self.likelihood.params)

    def check_options(self, design: Design) -> None:
        """Refuse a model that the family's own options do not suit."""

    def target_accept(self, design: Design, is_default_sampler: bool) -> float | None:
        """NUTS's acceptance target where the usual one is known to diverge. See docs/priors.md."""
        on_bounds = design.count_at_masses
        has_few_groups = any(term.factor.size < 8 for term in design.groups)
        if design.rows.size - design.count_on_bounds < 100:
            return 0.997 if is_default_sampler else 0.99
        if not is_default_sampler:
            return 0.99 if has_few_groups else 0.95 if design.groups or on_bounds < 20 else None
        if has_few_groups or on_bounds < 20 or any(r.smooths for r in design.regressions):
            return 0.95
        return 0.9 if design.groups else None
