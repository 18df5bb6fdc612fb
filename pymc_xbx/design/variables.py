"""The names and scales of a fit's coefficients."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special


@dataclass(frozen=True)
class Variable:
    """A term or a constant parameter, named as in a posterior."""

    name: str
    label: str  # differs from the name where that has a slash, which a posterior cannot hold
    levels: list | None = None
    logged: bool = False  # a constant parameter is estimated as its logarithm
    is_correlation: bool = False  # whose interval is made on the scale of Fisher's z
    is_constant: bool = False
    parts: tuple[str, ...] = ()  # the names of the expressions that a term is the product of
    is_share: bool = False  # between 0 and 1, and so estimated as its logit

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}[{x}]" for x in self.levels]


def flags(variables: list[Variable], trait: str) -> NDArray:
    """Whether each coefficient's variable has it."""
    return np.array([getattr(v, trait) for v in variables for _ in v.labels], bool)


def natural(variables: list[Variable], coefficients: NDArray) -> NDArray:
    """With constant parameters on their own scale."""
    result = coefficients.copy()
    for trait, inverse in (
        ("logged", np.exp),
        ("is_correlation", np.tanh),
        ("is_share", special.expit),
    ):
        places = flags(variables, trait)
        with np.errstate(over="ignore"):
            result[..., places] = inverse(result[..., places])
    return result


def named(variables: list[Variable], coefficients: NDArray) -> pd.Series:
    labels = [label for v in variables for label in v.labels]
    return pd.Series(natural(variables, coefficients), labels, name="estimate")
