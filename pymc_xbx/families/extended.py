"""The families ``xbx`` and ``xb``."""

from dataclasses import replace

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_xbx import stats
from pymc_xbx.design.family import Traits
from pymc_xbx.design.model import LATENT, LATENT_ROWS, Design
from pymc_xbx.design.priors import Prior
from pymc_xbx.distributions import transforms
from pymc_xbx.distributions.extended import XB, XBX
from pymc_xbx.distributions.latent import LatentXBX
from pymc_xbx.distributions.recorded import Underlying
from pymc_xbx.families.default_priors import LOG_SLOPES, Scales, Slopes
from pymc_xbx.families.definition import Definition
from pymc_xbx.numerics.bounds import UNIT, Bounds
from pymc_xbx.numerics.kernels import check_order
from pymc_xbx.stats.law import Law
from pymc_xbx.stats.recording import Recording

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
    alone=Prior("Gamma", {"alpha": 0.3, "beta": 1.0}),
    if_few=Prior("Gamma", {"alpha": 0.3, "beta": 1.0}, transforms.soft_root_gamma),
)
_NO_EXCEEDANCE = "With no exceedance, the law is plain beta regression. To assume so, fix it at 0."
_TOBIT_LIMIT = "where XB becomes the censored normal law: use the tobit or the xbx family."


def _traits(exceedance: str) -> Traits:
    vanishing, masses = {exceedance: _NO_EXCEEDANCE}, (exceedance, exceedance)
    return Traits(precision="phi", exceedance=exceedance, masses=masses, vanishing=vanishing)


class XBXDefinition(Definition):
    """Extended-support beta mixture regression."""

    NAME, LAW, TRAITS = "xbx", stats.XBX, _traits("nu")
    LINKS = BETA_LINKS | {"nu": ["log"]}

    def __init__(
        self,
        bounds: Bounds = UNIT,
        exceedance: str = "marginal",
        quadrature: int | None = None,
        recording: Recording | None = None,
        exact: bool = False,
    ) -> None:
        if exceedance not in ("marginal", "latent"):
            raise ValueError(f'exceedance must be "marginal" or "latent", not {exceedance!r}.')
        if exceedance == "latent" and quadrature is not None:
            raise ValueError(
                'quadrature approximates an integral that exceedance="latent" samples. '
                "Pass only one of the two."
            )
        self.is_latent, self.quadrature = exceedance == "latent", check_order(quadrature)
        super().__init__(bounds, recording, exact)

    def variable(self, name: str, **arguments: object) -> TensorVariable:
        if not self.is_latent:
            return XBX(name, bounds=self.bounds, quadrature=self.quadrature, **arguments)
        pm.modelcontext(None).add_coord(LATENT_ROWS, np.arange(np.size(arguments["observed"])))  # type: ignore[arg-type]
        return LatentXBX(name, bounds=self.bounds, u_name=LATENT, u_dims=LATENT_ROWS, **arguments)

    def scales(self) -> dict[str, Scales]:
        return BETA_SCALES | {"nu": _EXCEEDANCE}

    def underlying(self) -> Underlying:
        return XBX.underlying(self.bounds, self.quadrature)

    def law(self, *params: NDArray) -> Law:
        return stats.XBX(*params, bounds=self.bounds, quadrature=self.quadrature)

    def check_options(self, design: Design) -> None:
        if self.is_latent and (self.recording or design.response.is_censored):
            raise ValueError(
                'exceedance="latent" takes exact responses only. For recorded or censored ones, '
                "leave that option out."
            )
        if self.is_latent and design.observed.weights is not None:
            raise ValueError(
                "A weight applies to the marginal likelihood, so weighted() needs "
                'exceedance="marginal".'
            )


class XBDefinition(Definition):
    """Extended-support beta regression, with one exceedance for all rows."""

    NAME, LAW, TRAITS = "xb", stats.XB, replace(_traits("u"), diverging={"u": _TOBIT_LIMIT})
    LINKS = BETA_LINKS | {"u": ["log"]}

    def variable(self, name: str, **arguments: object) -> TensorVariable:
        return XB(name, bounds=self.bounds, **arguments)

    def underlying(self) -> Underlying:
        return XB.underlying(self.bounds)

    def scales(self) -> dict[str, Scales]:
        return BETA_SCALES | {"u": _EXCEEDANCE}

    def target_accept(self, design: Design, is_default_sampler: bool) -> float | None:
        # The ridge towards the tobit never closes, however many rows there are.
        return max(super().target_accept(design, is_default_sampler) or 0, 0.95)
