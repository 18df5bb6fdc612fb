"""Checking what a model says of the correlations of its group effects."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from pymc_xbx.design.groupings import Correlated
from pymc_xbx.design.model import Design, Spec

_FAR = 10.0  # standard deviations


def read_option(value: object) -> Correlated:
    if value is None or isinstance(value, bool | np.bool_):
        return None if value is None else bool(value)
    names = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else tuple(value)
    if isinstance(value, dict) or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"correlated must be True, False or a list of grouping factors, not {value!r}."
        )
    return tuple(str(name).replace(" : ", ":") for name in names)


def check(spec: Spec) -> None:
    asked, known = spec.family.correlated, [x.factor.name for x in spec.groupings]
    if unknown := [name for name in asked if name not in known] if isinstance(asked, tuple) else []:
        raise ValueError(f"correlated names {unknown}, but the grouping factors are {known}.")
    for term in (term for x in spec.correlations for term in x.terms if term.bar is None):
        raise ValueError(
            f"The formula's '||' makes '{term.name}' independent, and correlated={asked} joins it "
            "to the other effects. Write one '|', or leave that option out."
        )


def check_priors(spec: Spec) -> None:
    for term in (term for term in spec.groups if term.dependence):
        own = term.prior
        if (
            own.name != "Normal"
            or set(own.variables) != {"sigma", "rho"}
            or own.has_mean
            or own.obstacle
        ):
            raise ValueError(
                f"The effects of '{term.name}' are normal, with a scale and a correlation. Give "
                'them bmb.Prior("Normal", mu=0, sigma=bmb.Prior(...), rho=bmb.Prior(...)).'
            )
    for term in (term for x in spec.correlations for term in x.terms):
        prior = term.prior
        is_normal = prior.name == "Normal" and {*prior.fixed, *prior.variables} <= {"mu", "sigma"}
        if not is_normal or "sigma" not in prior.variables or prior.is_custom:
            raise ValueError(
                f"Correlated effects are jointly normal, but '{term.name}' has another prior. "
                'Give it bmb.Prior("Normal", mu=0, sigma=bmb.Prior(...)). Or make the effects '
                "independent, with '||' in the formula or with correlated=False."
            )


def origin_notices(design: Design, centred: Collection[str]) -> Iterator[str]:
    """A prior that the user gave a group's intercept is about where the slope's predictor is 0."""
    for correlation in design.correlations:
        slopes = [term for term in correlation.terms if term.product.parts]
        for term in slopes if len(slopes) < len(correlation.terms) else ():
            x = term.matrix(design.rows)
            is_far = (np.abs(x.mean(axis=0)) > _FAR * x.std(axis=0)) & (np.ptp(x, axis=0) > 0)
            if is_far.any() and term.label not in centred:
                yield (
                    f"The predictor of '{term.name}' lies far from 0, where your priors of the "
                    "groups' intercepts apply. They may then rule out slopes that differ. Subtract "
                    "a value within its range, such as the first year, or use center()."
                )
