"""Whether a model says clearly which of its group effects are correlated."""

from collections.abc import Iterable, Iterator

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


def notices(spec: Spec) -> Iterator[str]:
    several = {x.factor.name: x.effects for x in spec.groupings if len(x.effects) > 1}
    if several and spec.family.correlated is None:
        listed = "; ".join(f"{effects[:8]} of '{name}'" for name, effects in several.items())
        yield (
            f"These group effects are taken as independent, as in Bambi: {listed}. lme4, glmmTMB "
            "and brms would correlate those of one term, and answers for the population can "
            "differ. Say which you mean: pymc_xbx.family(..., correlated=True), or False."
        )


def origin_notices(design: Design) -> Iterator[str]:
    """A group's intercept and its prior are about where the slope's predictor is 0."""
    for term in (term for x in design.correlations for term in x.terms if term.product.parts):
        x = term.matrix(design.rows)
        if np.any((np.abs(x.mean(axis=0)) > _FAR * x.std(axis=0)) & (np.ptp(x, axis=0) > 0)):
            yield (
                f"The predictor of '{term.name}' lies far from 0, where the groups' intercepts "
                "are. The default priors then all but rule out slopes that differ. Subtract a "
                "value within its range, such as the first year, or use center()."
            )
