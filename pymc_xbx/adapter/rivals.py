"""The families ``tobit``, ``hurdle_beta`` and ``ordered_beta``, with the support of ``xbx``."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray

from pymc_xbx import stats
from pymc_xbx.adapter.base import BoundedFamily
from pymc_xbx.adapter.extended import BETA_LINKS, BETA_SCALES
from pymc_xbx.adapter.priors import LOG_SLOPES, Scales, Slopes
from pymc_xbx.design.model import Design
from pymc_xbx.distributions import cells, transforms
from pymc_xbx.distributions.hurdle import HurdleBeta, OrderedBeta
from pymc_xbx.distributions.recorded import Underlying
from pymc_xbx.numerics.bounds import Bounds
from pymc_xbx.stats import rivals


@dataclass(frozen=True)
class _TobitResponse:
    bounds: Bounds

    @property
    def limits(self) -> NDArray:
        """The bounds in the precision in which PyMC holds the data, so the two can be equal."""
        return np.array(self.bounds, dtype=pytensor.config.floatX)

    def dist(self, mu: Any, sigma: Any, **kwargs: Any) -> Any:
        return pm.Censored.dist(pm.Normal.dist(mu, sigma), *self.limits, **kwargs)

    def __call__(self, name: str, mu: Any, sigma: Any, **kwargs: Any) -> Any:
        return pm.Censored(name, pm.Normal.dist(mu, sigma), *self.limits, **kwargs)


class TobitFamily(BoundedFamily):
    """The heteroscedastic two-limit tobit, with ``mu`` and ``sigma`` in the response's units."""

    NAME, LAW = "tobit", rivals.Tobit
    SUPPORTED_LINKS: ClassVar = {"mu": ["identity"], "sigma": ["log"]}

    def distribution(self) -> Any:
        return _TobitResponse(self.bounds)

    def underlying(self) -> Underlying:
        return Underlying(self.distribution().dist, functools.partial(cells.tobit, self.bounds), 2)

    def scales(self) -> dict[str, Scales]:
        lower, upper = self.bounds
        width = upper - lower
        slopes = Slopes(width / 8, width / 2, 2 * width / 3)
        return {
            "mu": Scales(
                (lower + upper) / 2, width / 2, slopes=slopes, group=width / 4, unit=width
            ),
            "sigma": Scales(
                np.log(width / 5), spread=1.5, slopes=Slopes(0.5, 0.5, 1.25), group=0.5
            ),
        }


@dataclass(frozen=True)
class _HurdleResponse:
    bounds: Bounds

    def dist(self, mu: Any, phi: Any, odds_lower: Any, odds_upper: Any, **kwargs: Any) -> Any:
        return HurdleBeta.dist(mu, phi, odds_lower, odds_upper, bounds=self.bounds, **kwargs)

    def __call__(self, name: str, **kwargs: Any) -> Any:
        return HurdleBeta(name, bounds=self.bounds, **kwargs)


class HurdleBetaFamily(BoundedFamily):
    """The three-part hurdle beta. The log links on its two odds make a multinomial logit."""

    NAME, LAW, MASS_PARAMETERS = "hurdle_beta", stats.HurdleBeta, ("odds_lower", "odds_upper")
    SUPPORTED_LINKS: ClassVar = BETA_LINKS | {"odds_lower": ["log"], "odds_upper": ["log"]}

    def distribution(self) -> Any:
        return _HurdleResponse(self.bounds)

    def underlying(self) -> Underlying:
        return HurdleBeta.underlying(self.bounds)

    def scales(self) -> dict[str, Scales]:
        odds = Scales(centre=-2.0, spread=2.5, slopes=LOG_SLOPES, group=1.0)
        return BETA_SCALES | {"odds_lower": odds, "odds_upper": odds}


@dataclass(frozen=True)
class _OrderedResponse:
    bounds: Bounds

    def dist(self, mu: Any, phi: Any, cut_lower: Any, cut_width: Any, **kwargs: Any) -> Any:
        return OrderedBeta.dist(mu, phi, cut_lower, cut_width, bounds=self.bounds, **kwargs)

    def __call__(self, name: str, **kwargs: Any) -> Any:
        return OrderedBeta(name, bounds=self.bounds, **kwargs)


class OrderedBetaFamily(BoundedFamily):
    """Ordered beta regression. The log link on the cutpoints' distance keeps them in order."""

    NAME, LAW = "ordered_beta", stats.OrderedBeta
    SUPPORTED_LINKS: ClassVar = BETA_LINKS | {"cut_lower": ["identity"], "cut_width": ["log"]}

    def distribution(self) -> Any:
        return _OrderedResponse(self.bounds)

    def underlying(self) -> Underlying:
        return OrderedBeta.underlying(self.bounds)

    def scales(self) -> dict[str, Scales]:
        normal = bmb.Prior("Normal", mu=-4.0, sigma=3.0)
        gamma = bmb.Prior("Gamma", dist=transforms.softplus_gamma, alpha=2.0, beta=0.2)
        return BETA_SCALES | {
            "cut_lower": Scales(-4.0, 3.0, LOG_SLOPES, group=1.0, alone=normal),
            "cut_width": Scales(2.0, 0.8, Slopes(0.3, 0.3, 0.75), group=0.3, alone=gamma),
        }

    def target_accept(self, design: Design, is_default_sampler: bool) -> float | None:
        # An empty bound leaves its cutpoint the prior's long tail, which ends in a wall.
        usual = super().target_accept(design, is_default_sampler)
        fewest = min(np.sum(design.response.observed.y == end) for end in design.family.ends)
        return max(usual or 0, 0.97) if fewest < 3 else usual
