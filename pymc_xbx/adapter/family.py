"""A family of this package, in the form that Bambi takes."""

import copy
from dataclasses import replace

import bambi as bmb
from numpy.typing import NDArray

from pymc_xbx.design.family import Family
from pymc_xbx.design.groupings import Correlated
from pymc_xbx.design.priors import Prior
from pymc_xbx.families.catalogue import definition_of
from pymc_xbx.families.definition import Definition
from pymc_xbx.stats.law import Law
from pymc_xbx.stats.recording import recording_of


def bambi_prior(prior: Prior) -> bmb.Prior:
    nested = {key: bambi_prior(x) for key, x in prior.hyperpriors.items()}
    return bmb.Prior(prior.name, dist=prior.maker, **copy.deepcopy(dict(prior.arguments)) | nested)


class BoundedFamily(bmb.Family):
    """A Bambi family for a response on a known interval. It holds no state of any one model."""

    correlated: Correlated = None  # older pickles lack these
    inflated: str | None = None
    weights: str | None = None

    def __init__(
        self, definition: Definition, correlated: Correlated = None, weights: str | None = None
    ) -> None:
        self.correlated, self.weights, self.inflated = correlated, weights, definition.inflated
        self.definition, self.SUPPORTED_LINKS = definition, definition.links
        # The options that it was made with, for users to read.
        self.bounds, self.recording, self.odds = (
            definition.bounds,
            definition.recording,
            definition.odds,
        )
        self.components, self.quadrature, self.exact = (
            definition.components,
            definition.quadrature,
            definition.exact,
        )
        self.exceedance = "latent" if definition.is_latent else "marginal"
        params = list(definition.links)
        likelihood = bmb.Likelihood(definition.LAW.__name__, params, params[0], definition.variable)
        super().__init__(definition.NAME, likelihood, {})
        scales = definition.all_scales()
        self.set_default_priors({name: bambi_prior(x.constant()) for name, x in scales.items()})

    def for_design(self) -> Family:
        return replace(
            self.definition.for_design(), correlated=self.correlated, weights=self.weights
        )

    def with_step(self, step: float) -> "BoundedFamily":
        """A copy for a rounded response, with the same links and default priors."""
        names = ("bounds", "quadrature", "components", "inflated")
        options = {name: getattr(self, name) for name in names}
        recording = recording_of(self.bounds, step, None, None, None)
        new = BoundedFamily(
            definition_of(self.name, recording=recording, **options), self.correlated, self.weights
        )
        new._link, new.default_priors = self._link, self.default_priors
        return new

    def law(self, *params: NDArray) -> Law:
        """The family's law on plain arrays."""
        return self.definition.law(*params)

    @property
    def link(self) -> dict[str, bmb.Link]:
        return self._link

    @link.setter
    def link(self, value: str | bmb.Link | dict[str, str | bmb.Link]) -> None:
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
