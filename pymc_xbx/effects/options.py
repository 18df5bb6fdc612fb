"""The options that all effects share."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_xbx._compat import Seed
from pymc_xbx.design.rows import Groups
from pymc_xbx.effects.effect import Quantity

# For each target: the method of the law, and the option that holds its argument.
_TARGETS = {
    "mean": ("mean", None),
    "prob_above": ("sf", "threshold"),
    "quantile": ("ppf", "q"),
    "mass_lower": ("mass_lower", None),
    "mass_upper": ("mass_upper", None),
    "structural_lower": ("structural_lower", None),
    "structural_upper": ("structural_upper", None),
    "response": ("mean", None),
    "link": ("mean", None),
}


def check_choice(name: str, value: object, allowed: Any) -> None:
    if value not in list(allowed):
        raise ValueError(f"{name} must be one of {list(allowed)}, not {value!r}.")


@dataclass(frozen=True)
class Options:
    target: str = "mean"
    threshold: float | None = None
    q: float | None = None
    data: pd.DataFrame | None = None
    weights: str | ArrayLike | None = None
    hypothesis: str | ArrayLike | Mapping[str, ArrayLike] | None = None
    simultaneous: bool = False
    return_draws: bool = False
    keep_index: bool | None = None
    prob: float | None = None
    use_hdi: bool | None = None
    include_group_specific: Groups | None = None
    recorded: bool = True
    inflated: bool = True
    draws: int | None = None
    random_seed: Seed = 0
    progressbar: bool = True

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        allowed = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in allowed]:
            raise TypeError(f"There is no option {unknown}. The options are {allowed}.")
        return cls(**given)

    def __post_init__(self) -> None:
        check_choice("target", self.target, _TARGETS)
        for name, owner in (("threshold", "prob_above"), ("q", "quantile")):
            value = getattr(self, name)
            if (value is None) == (owner == self.target):
                raise ValueError(f'target="{owner}" and {name}= go together. Pass both or neither.')
            if value is not None and np.isnan(float(value)):
                raise ValueError(f"{name} must be a number, not NaN.")
        if self.target == "response" and (self.is_joint or self.use_hdi):
            raise ValueError(
                'target="response" gives an equal-tailed prediction interval, and no draws, so it '
                "does not go with use_hdi, hypothesis, simultaneous or return_draws. Use "
                'target="mean", or draw responses with pymc_xbx.predictive(...).rvs().'
            )
        if not isinstance(self.simultaneous, bool | np.bool_):
            raise ValueError(f"simultaneous must be True or False, not {self.simultaneous!r}.")
        if self.simultaneous and self.use_hdi:
            raise ValueError("Simultaneous intervals are equal-tailed. Leave use_hdi out.")

    @property
    def is_joint(self) -> bool:
        """Whether the rows of the result are needed together."""
        return self.hypothesis is not None or self.return_draws or self.simultaneous

    @property
    def quantity(self) -> Quantity:
        method, option = _TARGETS[self.target]
        return Quantity(method, (float(getattr(self, option)),) if option else ())

    def describe(self, response: str, lower: str, upper: str) -> str:
        quantity = {
            "mean": f"E({response})",
            "prob_above": f"P({response} > {self.threshold})",
            "quantile": f"{self.q} quantile of {response}",
            "mass_lower": f"P({response} = {lower})",
            "mass_upper": f"P({response} = {upper})",
            "structural_lower": f"P({response} is a structural {lower})",
            "structural_upper": f"P({response} is a structural {upper})",
            "response": response,
            "link": f"linear predictor of {response}",
        }[self.target]
        return quantity if self.inflated else f"{quantity}, if not structural"
