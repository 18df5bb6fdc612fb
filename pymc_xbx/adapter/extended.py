"""The families ``xbx`` and ``xb``."""

from dataclasses import dataclass
from typing import Any, ClassVar

import bambi as bmb
import numpy as np
import pymc as pm

from pymc_xbx import stats
from pymc_xbx.adapter.base import BoundedFamily
from pymc_xbx.adapter.priors import LOG_SLOPES, Scales, Slopes
from pymc_xbx.design.model import LATENT, LATENT_ROWS, Design
from pymc_xbx.distributions import transforms
from pymc_xbx.distributions.extended import XB, XBX
from pymc_xbx.distributions.latent import LatentXBX
from pymc_xbx.distributions.recorded import Underlying
from pymc_xbx.numerics.bounds import UNIT, Bounds
from pymc_xbx.numerics.kernels import check_order
from pymc_xbx.stats.law import Law

BETA_LINKS = {"mu": ["logit", "probit", "cloglog"], "phi": ["log"]}
BETA_SCALES = {
    "mu": Scales(centre=0.0, spread=1.7, slopes=Slopes(0.5, 1.5, 2.5), group=1.0),
    "phi": Scales(centre=2.5, spread=2.0, slopes=LOG_SLOPES, group=1.0),
}
_EXCEEDANCE = Scales(
    centre=-2.0,
    spread=1.5,
    slopes=LOG_SLOPES,
    group=0.5,
    alone=bmb.Prior("Gamma", alpha=0.3, beta=1.0),
    if_few=bmb.Prior("Gamma", dist=transforms.soft_root_gamma, alpha=0.3, beta=1.0),
)


@dataclass(frozen=True)
class _XBXResponse:
    bounds: Bounds
    quadrature: int | None
    latent: bool

    def dist(self, mu: Any, phi: Any, nu: Any, **kwargs: Any) -> Any:
        return XBX.dist(mu, phi, nu, bounds=self.bounds, quadrature=self.quadrature, **kwargs)

    def __call__(self, name: str, **kwargs: Any) -> Any:
        if not self.latent:
            return XBX(name, bounds=self.bounds, quadrature=self.quadrature, **kwargs)
        pm.modelcontext(None).add_coord(LATENT_ROWS, np.arange(len(kwargs["observed"])))
        return LatentXBX(name, bounds=self.bounds, u_name=LATENT, u_dims=LATENT_ROWS, **kwargs)


class XBXFamily(BoundedFamily):
    """Extended-support beta mixture regression."""

    NAME, LAW, MASS_PARAMETERS = "xbx", stats.XBX, ("nu", "nu")
    SUPPORTED_LINKS: ClassVar = BETA_LINKS | {"nu": ["log"]}

    def __init__(
        self,
        bounds: Bounds = UNIT,
        exceedance: str = "marginal",
        quadrature: int | None = None,
        **common: Any,
    ) -> None:
        if exceedance not in ("marginal", "latent"):
            raise ValueError(f'exceedance must be "marginal" or "latent", not {exceedance!r}.')
        if exceedance == "latent" and quadrature is not None:
            raise ValueError(
                'quadrature approximates an integral that exceedance="latent" samples. '
                "Pass only one of the two."
            )
        self.exceedance, self.quadrature = exceedance, check_order(quadrature)
        super().__init__(bounds, **common)

    def distribution(self) -> Any:
        return _XBXResponse(self.bounds, self.quadrature, self.exceedance == "latent")

    def scales(self) -> dict[str, Scales]:
        return BETA_SCALES | {"nu": _EXCEEDANCE}

    def underlying(self) -> Underlying:
        return XBX.underlying(self.bounds, self.quadrature)

    def law(self, *params: Any) -> Law:
        return stats.XBX(*params, bounds=self.bounds, quadrature=self.quadrature)

    def reserved_names(self) -> set[str]:
        return super().reserved_names() | ({LATENT} if self.exceedance == "latent" else set())

    def check_options(self, design: Design) -> None:
        if self.exceedance == "latent" and (self.recording or design.response.kind == "censored"):
            raise ValueError(
                'exceedance="latent" takes exact responses only. For recorded or censored ones, '
                "leave that option out."
            )
        if self.exceedance == "latent" and design.response.observed.weights is not None:
            raise ValueError(
                "A weight applies to the marginal likelihood, so weighted() needs "
                'exceedance="marginal".'
            )


@dataclass(frozen=True)
class _XBResponse:
    bounds: Bounds

    def dist(self, mu: Any, phi: Any, u: Any, **kwargs: Any) -> Any:
        return XB.dist(mu, phi, u, bounds=self.bounds, **kwargs)

    def __call__(self, name: str, **kwargs: Any) -> Any:
        return XB(name, bounds=self.bounds, **kwargs)


class XBFamily(BoundedFamily):
    """Extended-support beta regression, with one exceedance for all rows."""

    NAME, LAW, MASS_PARAMETERS = "xb", stats.XB, ("u", "u")
    SUPPORTED_LINKS: ClassVar = BETA_LINKS | {"u": ["log"]}

    def distribution(self) -> Any:
        return _XBResponse(self.bounds)

    def underlying(self) -> Underlying:
        return XB.underlying(self.bounds)

    def scales(self) -> dict[str, Scales]:
        return BETA_SCALES | {"u": _EXCEEDANCE}

    def target_accept(self, design: Design, is_default_sampler: bool) -> float | None:
        # The ridge towards the tobit never closes, however many rows there are.
        return max(super().target_accept(design, is_default_sampler) or 0, 0.95)
