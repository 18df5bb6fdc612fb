"""The parameters of the law as PyMC variables: linear predictors, and their inverse links."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_xbx.design.parameters import Regression
from pymc_xbx.design.priors import Priors
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.distributions.vectorised import LOGISTIC, MANY_ROWS, Vectorised, exp, is_long
from pymc_xbx.graph import dependent, smooths, variables
from pymc_xbx.graph.coefficients import Coefficients
from pymc_xbx.sampling.uncached import uncached

InverseLink = Callable[[TensorVariable], TensorVariable]
_BANKS = 8
_EPSILON = np.finfo(np.float64).eps


def _inside(p: TensorVariable) -> TensorVariable:
    """Far out, rounding alone takes a probability to 0 or 1."""
    return pt.switch(pt.eq(p, 0), _EPSILON, pt.switch(pt.eq(p, 1), 1 - _EPSILON, p))


def _inverse_logit(eta: TensorVariable) -> TensorVariable:
    return Vectorised(LOGISTIC)(eta) if is_long(eta) else _inside(pt.sigmoid(eta))


INVERSE_LINKS: dict[str, InverseLink] = {
    "identity": lambda eta: eta,
    "log": exp,
    "logit": _inverse_logit,
    "probit": lambda eta: _inside(pt.erfc(-eta / np.sqrt(2)) / 2),
    "cloglog": lambda eta: _inside(-pt.expm1(-pt.exp(eta))),
}


def _group_effect(
    term: GroupSpecific, priors: Priors, rows: Rows, effects: TensorVariable | None
) -> TensorVariable:
    dims = variables.add_dims(term.axes)
    if effects is None:
        effects = variables.variable(priors.plain[term.label], term.label, dims, dims[1:])
    index, x, groups = term.factor.index(rows), term.matrix(rows), term.factor.size
    if rows.size >= max(MANY_ROWS, 4 * _BANKS * groups):
        # Neighbouring rows read different copies, so that their gradients are added side by side.
        effects = pt.concatenate([effects] * _BANKS)
        index = index + groups * (np.arange(rows.size) % _BANKS)
    by_row = effects[index]
    if len(dims) > 1:
        return (by_row * x).sum(axis=1)
    return by_row * x[:, 0] if term.product.parts else by_row


def linear_predictor(
    regression: Regression,
    priors: Priors,
    rows: Rows,
    unit: float,
    correlated: dict[str, TensorVariable],
    information: NDArray,
) -> TensorVariable:
    """It is a single number if it is the same in every row. Correlated effects come ready made.

    ``information`` is a guess at what each row says of it.
    """
    eta = Coefficients.of(regression, priors).effect(priors, rows, unit)
    for smooth in regression.smooths:
        eta += smooths.effect(smooth, priors.smooths[smooth.label], rows, information)
    for term in regression.groups:
        effects = correlated.get(term.label)
        if term.dependence is not None:
            of_levels = np.bincount(term.factor.index(rows), information, term.factor.size)
            effects = dependent.effects(term, priors.plain[term.label], of_levels)
        eta += _group_effect(term, priors, rows, effects)
    return uncached(eta)
