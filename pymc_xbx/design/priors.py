"""Priors as plain data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class Prior:
    name: str
    arguments: Mapping[str, object]  # among which another prior is a hyperprior
    # What makes the PyMC variable, from its name and the arguments. Defaults may leave it out.
    maker: Callable | None = None
    is_noncentred: bool = False  # only a normal prior of group effects can be
    aliases: Mapping[str, str] = field(default_factory=dict)  # for the names of hyperpriors

    @property
    def hyperpriors(self) -> dict[str, "Prior"]:
        return {key: x for key, x in self.arguments.items() if isinstance(x, Prior)}

    def hyperprior_name(self, label: str, key: str) -> str:
        return f"{label}_{self.aliases.get(key, key)}"


@dataclass(frozen=True, eq=False)
class SmoothPrior:
    """That of a Gaussian process."""

    sigma: Prior | float
    ell: Prior | float


@dataclass(frozen=True)
class Priors:
    """Those of a whole model, by the label of each term or constant."""

    plain: dict[str, Prior]
    smooths: dict[str, SmoothPrior]
    potentials: tuple[tuple[tuple[str, ...], Callable], ...]  # each with the variables it takes
    concentrations: dict[str, float] = field(default_factory=dict)  # of each LKJ prior
