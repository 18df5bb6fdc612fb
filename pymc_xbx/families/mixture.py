"""The family of a mixture of XBX regressions. For its priors, see docs/reference/priors.md."""

from dataclasses import replace

from numpy.typing import NDArray

from pymc_xbx.design.family import Traits
from pymc_xbx.design.model import Design
from pymc_xbx.design.priors import Prior
from pymc_xbx.distributions import transforms
from pymc_xbx.distributions.components import mixture
from pymc_xbx.distributions.recorded import Underlying
from pymc_xbx.families.default_priors import LOG_SLOPES, Scales, Slopes
from pymc_xbx.families.extended import XBXDefinition
from pymc_xbx.numerics.bounds import UNIT, Bounds
from pymc_xbx.stats.components import Components, added_names
from pymc_xbx.stats.law import POSITIVE, Law
from pymc_xbx.stats.recording import Recording

# The likelihood grows without limit as a component closes in on tied values.
PRECISION_CEILING = 2000.0
_GAP = Scales(
    centre=0.2,
    spread=0.8,
    slopes=Slopes(0.3, 0.3, 0.75),
    group=0.3,
    alone=Prior("Gamma", {"alpha": 2.0, "beta": 1.0}, transforms.softplus_gamma),
)
_ODDS = Scales(centre=0.0, spread=1.5, slopes=LOG_SLOPES, group=1.0)
_NO_GAP = (
    "With no gap, two components differ in precision alone. Fewer components may do: compare the "
    "Bayesian fits by LOO."
)


class MixtureDefinition(XBXDefinition):
    """Ordered components that share ``nu`` and the terms of ``mu``."""

    def __init__(
        self,
        components: int,
        bounds: Bounds = UNIT,
        exceedance: str = "marginal",
        quadrature: int | None = None,
        recording: Recording | None = None,
        exact: bool = False,
    ) -> None:
        if exceedance == "latent":
            raise ValueError('exceedance="latent" takes one component only. Leave that option out.')
        self.components = components
        super().__init__(bounds, exceedance, quadrature, recording, exact)

    def added(self) -> dict[str, str]:
        return dict.fromkeys(added_names(self.components), POSITIVE)

    def traits(self) -> Traits:
        names, single = list(self.added()), super().traits()
        gaps, precisions, odds = names[::3], names[1::3], names[2::3]
        return replace(
            single,
            vanishing={**dict.fromkeys(gaps, _NO_GAP), **single.vanishing},
            collapsing=("phi", *precisions),
            of_components=(*gaps, *odds),
        )

    def underlying(self) -> Underlying:
        return mixture(super().underlying(), len(self.added()))

    def law(self, *params: NDArray) -> Law:
        return Components(super().law(*params[:3]), *params[3:])

    def scales(self) -> dict[str, Scales]:
        scales = super().scales()
        scales["phi"] = replace(scales["phi"], ceiling=PRECISION_CEILING)
        kinds = {"gap": _GAP, "phi": scales["phi"], "odds": _ODDS}
        return scales | {name: kinds[name[:-1]] for name in self.added()}

    def target_accept(self, design: Design, is_default_sampler: bool) -> float | None:
        return max(super().target_accept(design, is_default_sampler) or 0, 0.9)
