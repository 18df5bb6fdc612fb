"""What every family with masses at two bounds does for Bambi."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import bambi as bmb
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx.design import frames, response
from pymc_xbx.families import reader as design
from pymc_xbx.families.priors import Scales
from pymc_xbx.numerics.bounds import UNIT, Bounds, check_bounds
from pymc_xbx.stats.law import Law


class BoundedFamily(bmb.Family, ABC):
    """A Bambi family for a response on a known interval. It holds no state of any one model."""

    NAME: ClassVar[str]
    LAW: ClassVar[type[Law]]
    # The first link of each parameter is its default, and the first parameter is the parent.
    SUPPORTED_LINKS: ClassVar[dict[str, list[str]]]
    # The parameters that leave no mass at the lower or the upper bound when they are zero.
    MASS_PARAMETERS: ClassVar[tuple[str, str] | None] = None

    def __init__(self, bounds: Bounds = UNIT) -> None:
        self.bounds = check_bounds(bounds)
        params = list(self.SUPPORTED_LINKS)
        likelihood = bmb.Likelihood(self.LAW.__name__, params, params[0], self.distribution())
        super().__init__(self.NAME, likelihood, {})
        self.set_default_priors({name: s.constant() for name, s in self.scales().items()})

    @abstractmethod
    def distribution(self) -> Any:
        """What Bambi calls to make the observed variable. Its ``dist`` names the parameters."""

    @abstractmethod
    def scales(self) -> dict[str, Scales]:
        """The default prior of each parameter."""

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

    def get_data(self, term: Any) -> NDArray:
        """The response as Bambi should see it, with any weights in a second column."""
        for kind in ("censored", "truncated", "constrained"):
            if getattr(term, f"is_{kind}"):
                raise ValueError(
                    f"The '{self.name}' family does not take a {kind}() response. Values on its "
                    "bounds need no marking: use the plain column, and give the ends as bounds."
                )
        data = np.array(term.term.data, dtype=float)
        if term.categorical or (data.size != len(data) and not term.is_weighted):
            raise TypeError(f"The response '{term.name}' must be one numeric column.")
        table = data.reshape(len(data), -1)
        table[:, 0] = response.within_bounds(term.name, table[:, 0], self.bounds, self.name)
        return table if term.is_weighted else table[:, 0]

    def reserved_names(self) -> set[str]:
        return set(self.likelihood.params)

    def check_options(self, model: Any) -> None:
        """Refuse a model that the family's own options do not suit."""

    def target_accept(self, model: Any) -> float | None:
        """NUTS's acceptance target where the usual one is known to diverge. See docs/priors.md."""
        terms = design.group_terms(model)
        on_bounds = response.count_on_bounds(model)
        interior = len(response.observed(model)[0]) - on_bounds
        if interior < 100 or any(len(t.groups) < 8 for t in terms):
            return 0.99
        return 0.95 if terms or on_bounds < 20 else None

    def _fitted_law(self, model: Any, posterior: Any) -> tuple[Law, dict]:
        dims = ("chain", "draw", design.ROWS)
        params: list[Any] = [
            p if np.isscalar(p) else p.transpose(*dims, missing_dims="ignore").to_numpy()
            for p in design.parameters(model, posterior).values()
        ]
        law = self.law(*(p[..., None] if np.ndim(p) == 2 else p for p in params))
        return law, {dim: posterior[dim].to_numpy() for dim in dims}

    def posterior_predictive(
        self, model: Any, posterior: Any, random_seed: Any = None, **kwargs: Any
    ) -> xr.DataArray:
        law, coords = self._fitted_law(model, posterior)
        return xr.DataArray(law.rvs(random_state=random_seed), coords=coords)

    def log_likelihood(self, model: Any, posterior: Any, data: Any, **kwargs: Any) -> xr.DataArray:
        law, coords = self._fitted_law(model, posterior)
        y, weights = response.observed(
            model, None if data is None else frames.new_frame(model, data)
        )
        values = law.logpdf(y)
        if weights is not None:
            values *= weights
        return xr.DataArray(values, coords=coords)
