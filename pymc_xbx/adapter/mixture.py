"""The family of a mixture of XBX regressions. docs/priors.md gives the reasons for its priors."""

from dataclasses import dataclass, replace
from typing import Any

import bambi as bmb

from pymc_xbx.adapter.extended import XBXFamily
from pymc_xbx.adapter.priors import LOG_SLOPES, Scales, Slopes
from pymc_xbx.design.model import Design
from pymc_xbx.distributions import transforms
from pymc_xbx.distributions.components import mixture
from pymc_xbx.distributions.extended import XBX
from pymc_xbx.distributions.recorded import Underlying
from pymc_xbx.numerics.bounds import Bounds
from pymc_xbx.stats.components import Components, added_names
from pymc_xbx.stats.law import POSITIVE, Law

# The likelihood grows without limit as a component closes in on tied values.
PRECISION_CEILING = 2000.0
_GAP = Scales(
    centre=0.2,
    spread=0.8,
    slopes=Slopes(0.3, 0.3, 0.75),
    group=0.3,
    alone=bmb.Prior("Gamma", dist=transforms.softplus_gamma, alpha=2.0, beta=1.0),
)
_ODDS = Scales(centre=0.0, spread=1.5, slopes=LOG_SLOPES, group=1.0)


@dataclass(frozen=True)
class _MixtureResponse:
    """Bambi never calls it: `lowering` makes the observed variable from its law."""

    bounds: Bounds
    quadrature: int | None
    names: tuple[str, ...]

    @property
    def law(self) -> Underlying:
        return mixture(XBX.underlying(self.bounds, self.quadrature), len(self.names) - 3)


class MixtureFamily(XBXFamily):
    """Ordered components that share ``nu`` and the terms of ``mu``."""

    def __init__(self, components: int, **options: Any) -> None:
        if options.get("exceedance") == "latent":
            raise ValueError('exceedance="latent" takes one component only. Leave that option out.')
        self.components = components
        super().__init__(**options)

    def added(self) -> dict[str, str]:
        return dict.fromkeys(added_names(self.components), POSITIVE)

    def distribution(self) -> _MixtureResponse:
        return _MixtureResponse(self.bounds, self.quadrature, (*self.LAW.domains, *self.added()))

    def underlying(self) -> Underlying:
        return self.distribution().law

    def law(self, *params: Any) -> Law:
        return Components(super().law(*params[:3]), *params[3:])

    def scales(self) -> dict[str, Scales]:
        own = super().scales()
        own["phi"] = replace(own["phi"], ceiling=PRECISION_CEILING)
        kinds = {"gap": _GAP, "phi": own["phi"], "odds": _ODDS}
        return own | {name: kinds[name[:-1]] for name in self.added()}

    def target_accept(self, design: Design, is_default_sampler: bool) -> float | None:
        return max(super().target_accept(design, is_default_sampler) or 0, 0.9)
