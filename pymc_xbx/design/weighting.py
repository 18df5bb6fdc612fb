"""Giving a posterior the spread that sampling weights call for (Williams and Savitsky, 2021).

The weighted likelihood has the information ``H``, but its score has the variance ``J``. The draws
are mapped linearly to the covariance of the sandwich, in which the prior counts as further data.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pymc_xbx.design.draws import Draws
from pymc_xbx.design.likelihood import LINKS, Likelihood, Predictor
from pymc_xbx.design.model import Design
from pymc_xbx.design.parameters import Regression

_DIFFERENCE = 1e-4
_NOISE = 0.2  # a share of the posterior's precision that the draws cannot tell from no prior


def check(design: Design, is_posterior: bool = False) -> None:
    """Refuse sampling weights in a model for which they have no sound treatment."""
    causes = [f"the effects of '{term.name}'" for term in design.latent_terms]
    if is_posterior:
        causes += [f"the link of '{x.name}'" for x in design.regressions if x.link not in LINKS]
    if design.observed.are_sampled and causes:
        raise ValueError(
            f"Sampling weights do not go with {causes[0]}: the estimates would depend on the scale "
            "of the weights. Leave that out, and pass the sampled units to fit_ml with cov_type="
            '"survey". If the weights count rows, state so by pymc_xbx.family(weights="frequency").'
        )


def _moments(design: Design, predictors: list[Predictor], columns: list[NDArray]) -> list[NDArray]:
    """``H`` and ``J`` at the predictors' offsets, in variables that move each by its columns."""
    observed = design.observed.take(design.observed.counted)
    likelihood = Likelihood(design.family.recorded, predictors, observed, design.family.traits)

    def scores(place: int, step: float) -> NDArray:
        etas = [np.asarray(x.offset) + step * (k == place) for k, x in enumerate(predictors)]
        slopes = likelihood.by_row(etas)[1]
        pairs = zip(columns, slopes, strict=True)
        return np.sum([x * slope[:, None] for x, slope in pairs if x.any()], axis=0)

    information = np.zeros((columns[0].shape[1],) * 2)
    for k, own in enumerate(columns):
        if own.any():
            step = _DIFFERENCE * likelihood.units[k]
            information += own.T @ (scores(k, -step) - scores(k, step)) / (2 * step)
    at_centre = scores(0, 0.0) - scores(0, 0.0).mean(axis=0)
    return [(information + information.T) / 2, at_centre.T @ at_centre]


def adjusted(design: Design, draws: Draws) -> dict[str, NDArray]:
    """The coefficients and the constants, by draw."""
    keep, labels = design.observed.counted, list[str]()
    is_logged, designs, predictors = [], [], []
    for parameter in design.parameters.values():
        if isinstance(parameter, Regression):
            own = {x.label: x.matrix(design.rows) for x in parameter.coefficients}
            link, offset = parameter.link, parameter.offset(design.rows)
        else:
            own = {parameter.label: np.ones((len(keep), 1))} if parameter.fixed is None else {}
            link = "log" if parameter.is_positive else "identity"
            with np.errstate(divide="ignore"):
                offset = np.full(1, 0.0 if own else LINKS[link][1](parameter.fixed))
        labels += own
        is_logged += [link == "log" and not isinstance(parameter, Regression)] * len(own)
        designs.append(np.column_stack([np.empty((len(keep), 0)), *own.values()])[keep])
        predictors.append((parameter.name, link, np.broadcast_to(offset, keep.shape)[keep]))
    parts = [
        np.log(draws.values[x]) if k else draws.values[x]
        for x, k in zip(labels, is_logged, strict=True)
    ]
    values = np.hstack(parts)
    centre = values.mean(axis=0)
    if len(values) < 10 * len(centre):
        raise ValueError(
            f"Sampling weights need {10 * len(centre)} draws or more in all. Take more."
        )
    standard, root = np.linalg.qr((values - centre) / np.sqrt(len(values)))
    ends = np.cumsum([x.shape[1] for x in designs])[:-1]
    columns = [x @ own for x, own in zip(designs, np.split(root.T, ends), strict=True)]
    at_centre = [
        Predictor(name, link, x[:, :0], offset + x @ own)
        for (name, link, offset), x, own in zip(
            predictors, designs, np.split(centre, ends), strict=True
        )
    ]
    information, middle = _moments(design, at_centre, columns)
    shares, axes = np.linalg.eigh(np.eye(len(centre)) - information)
    prior = (axes * np.where(shares > _NOISE, shares, 0)) @ axes.T
    bread = np.linalg.inv(information + prior)
    triangle = linalg.cholesky(bread @ (middle + prior) @ bread)
    moved = centre + np.sqrt(len(values)) * standard @ triangle @ root
    parts = np.split(moved, np.cumsum([x.shape[1] for x in parts])[:-1], axis=1)
    return {x: np.exp(y) if k else y for x, y, k in zip(labels, parts, is_logged, strict=True)}
