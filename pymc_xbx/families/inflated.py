"""Any family with inflated bounds. docs/reference/priors.md gives the reasons for its priors."""

from dataclasses import replace

from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_xbx.design.family import Traits
from pymc_xbx.design.model import Design
from pymc_xbx.design.priors import Prior
from pymc_xbx.distributions import transforms
from pymc_xbx.distributions.inflated import ODDS_PRIOR, inflate
from pymc_xbx.distributions.recorded import Underlying
from pymc_xbx.families.default_priors import LOG_SLOPES, Scales
from pymc_xbx.families.definition import Definition
from pymc_xbx.stats.inflated import ENDS, Inflated, by_side, odds_names, sides_of
from pymc_xbx.stats.law import NONNEGATIVE, Law

_ODDS = Scales(
    centre=-2.0,
    spread=1.5,
    slopes=LOG_SLOPES,
    group=1.0,
    alone=Prior("Gamma", ODDS_PRIOR, transforms.soft_root_gamma),
)
_NOT_INFLATED = "No row needs to be structural at the {} bound, so there the law is the plain '{}'."
_HURDLE = "With no exceedance every value on a bound is structural, so the law is the hurdle beta."


class InflatedDefinition(Definition):
    """The odds follow the parameters of the family within."""

    def __init__(self, inner: Definition, bounds: str) -> None:
        if inner.is_latent:
            raise ValueError(
                'exceedance="latent" does not go with inflated. Leave that option out.'
            )
        self.inner, self.inflated, self._sides = inner, bounds, sides_of(bounds)
        self.NAME, self.LAW, self.LINKS = inner.NAME, inner.LAW, inner.LINKS
        self.components, self.quadrature = inner.components, inner.quadrature
        super().__init__(inner.bounds, inner.recording, inner.exact)

    def added(self) -> dict[str, str]:
        return self.inner.added() | dict.fromkeys(odds_names(self._sides), NONNEGATIVE)

    def traits(self) -> Traits:
        inner, names = self.inner.traits(), odds_names(self._sides)
        vanishing = dict(inner.vanishing)
        if inner.exceedance and self.components == 1:
            vanishing[inner.exceedance] = _HURDLE
        for side, name in zip(self._sides, names, strict=True):
            vanishing[name] = _NOT_INFLATED.format(ENDS[side], self.NAME)
        lower, upper = (name or None for name in by_side(self._sides, names))
        return replace(inner, vanishing=vanishing, structural=(lower, upper))

    def law(self, *params: NDArray) -> Law:
        count = len(params) - len(self._sides)
        return Inflated(self.inner.law(*params[:count]), self._sides, *params[count:])

    def variable(self, name: str, **arguments: object) -> TensorVariable:
        raise NotImplementedError("An inflated variable is made from `underlying`.")

    def underlying(self) -> Underlying:
        return inflate(self.inner.underlying(), self.bounds, self._sides)

    def scales(self) -> dict[str, Scales]:
        # The odds can explain any number of rows on a bound, and leave the exceedance none.
        inner = {
            name: replace(x, alone=x.if_few or x.alone) for name, x in self.inner.scales().items()
        }
        return inner | dict.fromkeys(odds_names(self._sides), _ODDS)

    def check_options(self, design: Design) -> None:
        self.inner.check_options(design)

    def target_accept(self, design: Design, is_default_sampler: bool) -> float | None:
        return max(self.inner.target_accept(design, is_default_sampler) or 0, 0.95)
