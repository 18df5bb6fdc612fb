"""The families ``tobit``, ``hurdle_beta`` and ``ordered_beta``, with the support of ``xbx``."""

import functools

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor import TensorVariable

from pymc_xbx import stats
from pymc_xbx.design.family import Traits
from pymc_xbx.design.model import Design
from pymc_xbx.design.priors import Prior
from pymc_xbx.distributions import cells, transforms
from pymc_xbx.distributions.hurdle import HurdleBeta, OrderedBeta
from pymc_xbx.distributions.recorded import Underlying
from pymc_xbx.families.default_priors import LOG_SLOPES, Scales, Slopes
from pymc_xbx.families.definition import Definition
from pymc_xbx.families.extended import BETA_LINKS, BETA_SCALES
from pymc_xbx.stats import rivals

_NO_MASS = "The data need no mass at the {0} bound. If it can have none, fix odds_{0} at 0."


class TobitDefinition(Definition):
    """The heteroscedastic two-limit tobit, with ``mu`` and ``sigma`` in the response's units."""

    NAME, LAW, TRAITS = "tobit", rivals.Tobit, Traits(deviation="sigma")
    LINKS = {"mu": ["identity"]} | {"sigma": ["log"]}

    def _censored(
        self, mu: TensorVariable, sigma: TensorVariable, **options: object
    ) -> TensorVariable:
        # The bounds take the precision in which PyMC holds the data, so that the two can be equal.
        limits = np.array(self.bounds, dtype=pytensor.config.floatX)
        return pm.Censored.dist(pm.Normal.dist(mu, sigma), *limits, **options)

    def variable(self, name: str, **arguments: object) -> TensorVariable:
        normal = pm.Normal.dist(arguments.pop("mu"), arguments.pop("sigma"))
        return pm.Censored(
            name, normal, *np.array(self.bounds, pytensor.config.floatX), **arguments
        )

    def underlying(self) -> Underlying:
        return Underlying(self._censored, functools.partial(cells.tobit, self.bounds), 2)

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


class HurdleBetaDefinition(Definition):
    """The three-part hurdle beta. The log links on its two odds make a multinomial logit."""

    NAME, LAW = "hurdle_beta", stats.HurdleBeta
    TRAITS = Traits(
        precision="phi",
        masses=("odds_lower", "odds_upper"),
        structural=("odds_lower", "odds_upper"),
        vanishing={f"odds_{end}": _NO_MASS.format(end) for end in ("lower", "upper")},
    )
    LINKS = BETA_LINKS | {"odds_lower": ["log"], "odds_upper": ["log"]}

    def variable(self, name: str, **arguments: object) -> TensorVariable:
        return HurdleBeta(name, bounds=self.bounds, **arguments)

    def underlying(self) -> Underlying:
        return HurdleBeta.underlying(self.bounds)

    def scales(self) -> dict[str, Scales]:
        odds = Scales(centre=-2.0, spread=2.5, slopes=LOG_SLOPES, group=1.0)
        return BETA_SCALES | {"odds_lower": odds, "odds_upper": odds}


class OrderedBetaDefinition(Definition):
    """Ordered beta regression. The log link on the cutpoints' distance keeps them in order."""

    NAME, LAW = "ordered_beta", stats.OrderedBeta
    TRAITS = Traits(precision="phi", cutpoints=("cut_lower", "cut_width"))
    LINKS = BETA_LINKS | {"cut_lower": ["identity"], "cut_width": ["log"]}

    def variable(self, name: str, **arguments: object) -> TensorVariable:
        return OrderedBeta(name, bounds=self.bounds, **arguments)

    def underlying(self) -> Underlying:
        return OrderedBeta.underlying(self.bounds)

    def scales(self) -> dict[str, Scales]:
        normal = Prior("Normal", {"mu": -4.0, "sigma": 3.0})
        gamma = Prior("Gamma", {"alpha": 2.0, "beta": 0.2}, transforms.softplus_gamma)
        return BETA_SCALES | {
            "cut_lower": Scales(-4.0, 3.0, LOG_SLOPES, group=1.0, alone=normal),
            "cut_width": Scales(2.0, 0.8, Slopes(0.3, 0.3, 0.75), group=0.3, alone=gamma),
        }

    def target_accept(self, design: Design, is_default_sampler: bool) -> float | None:
        # An empty bound leaves its cutpoint the prior's long tail, which ends in a wall.
        usual = super().target_accept(design, is_default_sampler)
        fewest = min(np.sum(design.observed.y == end) for end in design.family.ends)
        return max(usual or 0, 0.97) if fewest < 3 else usual
