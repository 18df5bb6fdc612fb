"""What every family with masses at two bounds does for Bambi."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import bambi as bmb
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx.families import design, frames, response
from pymc_xbx.families.priors import Scales, default_priors
from pymc_xbx.numerics.bounds import UNIT, Bounds, check_bounds
from pymc_xbx.stats.law import Law, check_parameter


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

    def check_model(self, model: Any) -> None:
        """Refuse a model that cannot be fitted, or that Bambi would get wrong."""
        self.check_options(model)
        term = _compat.response_term(model)
        y, weights = response.observed(model)
        if weights is not None and not (np.isfinite(weights).all() and weights.any()):
            raise ValueError(f"The weights of '{term.name}' must be finite, and not all zero.")
        response.check_informative(term.name, y if weights is None else y[weights > 0], self.bounds)
        names = [term.name]
        for component in filter(design.has_formula, _compat.components(model).values()):
            names += [own.name for own in design.estimated_terms(component)]
            for own in [*component.common_terms.values(), *component.offset_terms.values()]:
                if not np.isfinite(design.columns(own)).all():
                    raise ValueError(
                        f"The term '{own.name}' is infinite or undefined (inf or NaN) in some "
                        "rows. Change the transformation, or drop those rows."
                    )
            if len(component.offset_terms) > 1:  # Bambi's predict would take the wrong columns
                raise ValueError(
                    f"The formula for '{component.name}' has several offsets. Add them up in one "
                    "column and use a single offset()."
                )
        for name in names:
            if name in self.reserved_names() or names.count(name) > 1:
                raise ValueError(
                    f"The column '{name}' has the name of another variable of this '{self.name}' "
                    f'model. Rename it: data.rename(columns={{"{name}": "{name}_value"}}).'
                )

    def check_fixed(self, model: Any) -> None:
        """Refuse a parameter that is fixed at a number which the law or the data rule out."""
        y = response.observed(model)[0]
        fixed = {name: design.fixed_value(c) for name, c in _compat.components(model).items()}
        for name, value in fixed.items():
            if value is not None:
                check_parameter(name, value, self.LAW.domains[name])
        for name, bound in zip(self.MASS_PARAMETERS or (), self.bounds, strict=False):
            if fixed[name] == 0 and (count := np.sum(y == bound)):
                raise ValueError(
                    f"'{name}' is fixed at 0, which leaves no mass at {bound:g}, but {count} "
                    f"values of '{_compat.response_term(model).name}' lie there. "
                    f"Estimate '{name}', or fix it at a positive number."
                )

    def set_term_priors(self, model: Any) -> None:
        """Give a default prior to every term that has none."""
        for name, component in _compat.components(model).items():
            if design.has_formula(component):
                priors = default_priors(component, self.scales()[name], model.center_predictors)
                for term_name, prior in priors.items():
                    if component.terms[term_name].prior is None:
                        component.terms[term_name].prior = prior

    def target_accept(self, model: Any) -> float | None:
        """NUTS's acceptance target where the usual one is known to diverge. See docs/priors.md."""
        y = response.observed(model)[0]
        formulas = filter(design.has_formula, _compat.components(model).values())
        if len(y) < 100:
            return 0.99
        if np.isin(y, self.bounds).sum() < 20 or any(c.group_specific_terms for c in formulas):
            return 0.95
        return None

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
