"""The effective degrees of freedom of smooths, and the test that a smooth is zero."""

from dataclasses import astuple
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.model import Design
from pymc_xbx.design.roots import inverse_roots
from pymc_xbx.design.variables import Variable
from pymc_xbx.inference.laws import f_test
from pymc_xbx.latent.integrand import local_at
from pymc_xbx.latent.marginal import Marginal
from pymc_xbx.ml.restricted import absorbed


class _Curve(NamedTuple):
    """A smooth's weights and then its straight terms, given the smoothness and the law."""

    columns: NDArray  # times the roots of the rows' weights
    values: NDArray
    root: NDArray  # of their covariance
    freedoms: NDArray  # the eigenvalues of the map from their data to their fit


def _curves(
    design: Design, marginal: Marginal, variables: list[Variable], coefficients: NDArray
) -> dict[str, _Curve]:
    theta, layout = np.linalg.solve(marginal.to_coefficients, coefficients), marginal.layout
    found, integrand = marginal.integral(theta), marginal.integrand(theta, layout)
    assert found is not None
    etas, curves = integrand.moved(integrand.shifts(found.modes)), {}
    owners = np.array([variable.label for variable in variables for _ in variable.labels])
    for place, regression in enumerate(design.parameters.values()):
        if not (smooths := {term.name: term for term in getattr(regression, "smooths", ())}):
            continue
        weights = local_at(marginal, etas, np.array([place])).curvatures[place, 0]
        fitted, precision = absorbed(marginal, theta, place, weights)
        places, of_common = marginal.slices[place], inverse_roots(fitted.information)
        to_coefficients = marginal.to_coefficients[places, places]
        of_weights = np.hstack([precision.of_bases, -fitted.regression @ of_common])
        of_lines = np.hstack(
            [np.zeros((len(of_common), precision.of_bases.shape[1])), to_coefficients @ of_common]
        )
        scales = np.sqrt(np.maximum(weights, 0))[:, None]
        for structure, start, block in zip(
            layout.structures, layout.starts, layout.blocks, strict=False
        ):
            if (term := smooths.get(getattr(structure, "name", ""))) is None:
                continue
            own = slice(start, start + structure.size)
            labels = [x.label for x in regression.slopes if x.name in term.straight]  # type: ignore[union-attr]
            is_straight = np.isin(owners[places], labels)
            lines = marginal.predictors[place].design[:, is_straight]
            levels = np.eye(len(term.axes[0].labels))[
                term.levels(design.rows)[design.observed.counted]
            ]
            lines = lines * scales
            lines -= (levels * scales) @ np.linalg.lstsq(levels * scales, lines, rcond=None)[0]
            bent = integrand.loadings[list(layout.random).index(place)][:, block] * scales
            freedoms = 1 - np.linalg.eigvalsh(of_weights[own] @ of_weights[own].T)
            curves[term.name] = _Curve(
                np.hstack([bent, lines]),
                np.r_[found.modes[own], coefficients[places][is_straight]],
                np.vstack([of_weights[own], of_lines[is_straight]]),
                np.r_[freedoms.clip(0, 1), np.ones(is_straight.sum())],
            )
    return curves


def _test(curve: _Curve, df: float) -> tuple:
    """Wald's, in as many of the curve's directions as it has degrees of freedom (Wood 2013)."""
    triangle = np.linalg.qr(curve.columns, mode="r")
    axes, sizes, _ = np.linalg.svd(triangle @ curve.root, full_matrices=False)
    count = int(np.ceil(np.sum(curve.freedoms * (2 - curve.freedoms)) - 0.05))
    if not count:  # the penalty has taken the whole curve away
        return 0.0, 1, 1.0, df
    scores = (triangle @ curve.values) @ axes[:, :count] / sizes[:count]
    return astuple(f_test(scores @ scores, count, df))


def freedoms_and_tests(
    design: Design,
    marginal: Marginal,
    variables: list[Variable],
    estimate: NDArray,
    centre: NDArray,
    most: float,
) -> tuple[dict[str, float], dict[str, tuple]]:
    """The first are at the estimate and the second at the centre, with at most so many degrees."""
    at_centre = _curves(design, marginal, variables, centre)
    at_estimate = (
        at_centre if estimate is centre else _curves(design, marginal, variables, estimate)
    )
    df = max(most - sum(np.sum(x.freedoms[x.freedoms < 1]) for x in at_centre.values()), 1)
    tests = {name: _test(curve, df) for name, curve in at_centre.items()}
    return {name: float(curve.freedoms.sum()) for name, curve in at_estimate.items()}, tests
