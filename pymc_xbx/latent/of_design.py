"""The effects of a design, in the rows that count."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_xbx.design.groupings import Grouping, correlations_of
from pymc_xbx.design.model import Design
from pymc_xbx.design.terms import GroupSpecific, Smooth, Spline
from pymc_xbx.latent.effect import Effect
from pymc_xbx.latent.structures import Curves, Dependent, Groups, TermNames, Waves


def _check_normal(grouping: Grouping) -> None:
    for term in grouping.terms:
        prior = term.prior
        if (
            prior.obstacle
            or prior.name != "Normal"
            or prior.has_mean
            or [*prior.variables] != ["sigma"]
        ):
            raise ValueError(
                f"fit_ml takes group effects as normal around zero, but '{term.name}' has another "
                "prior. Leave that prior out, or use model.fit()."
            )


def _basis(law: Groups, columns: NDArray, owners: NDArray, units: list[float]) -> NDArray:
    basis = np.zeros((len(owners), len(owners)))
    for is_member in np.unique(law.joined & (owners == owners[:, None]), axis=0):
        places = np.flatnonzero(is_member)
        x = columns[:, places] / np.sqrt(len(columns))
        sizes, triangle = np.linalg.norm(x, axis=0), np.linalg.qr(x, mode="r")
        if len(triangle) < len(sizes) or np.any(np.abs(np.diag(triangle)) <= 1e-10 * sizes):
            raise ValueError(
                f"One of the effects {law.effects} has a column of zeros, or is a combination "
                "of the others, so its variance has no unique estimate. Drop a term."
            )
        basis[np.ix_(places, places)] = units[owners[places[0]]] * np.linalg.inv(triangle)
    return basis


def _of_grouping(design: Design, grouping: Grouping, keep: NDArray, units: list[float]) -> Effect:
    _check_normal(grouping)
    terms, index = grouping.terms, grouping.factor.index(design.rows)[keep]
    if np.ptp(index) == 0:
        raise ValueError(
            f"'{grouping.factor.name}' has one group only, so it has no variance. Drop it."
        )
    columns = np.hstack([term.matrix(design.rows) for term in terms])[keep]
    owners = grouping.owners(design.places)
    names = [
        TermNames(
            term.name,
            term.label,
            term.prior.variables["sigma"],
            [axis.name for axis in term.axes if axis.name],
            list(term.axes[1].labels) if term.axes[1].name else None,
        )
        for term in terms
    ]
    joined = correlations_of(grouping, design.family.correlated)
    groups = Groups(
        grouping.factor.name,
        [str(label) for label in terms[0].axes[0].labels],
        names,
        grouping.effects,
        {x.label: grouping.places(x.term_labels) for x in joined},
        np.empty(0),
    )
    return Effect(
        replace(groups, basis=_basis(groups, columns, owners, units)), index, columns, owners
    )


def _of_smooth(design: Design, term: Smooth | Spline, keep: NDArray, units: list[float]) -> Effect:
    columns, owner = term.matrix(design.rows)[keep], design.places[term.name]
    levels, functions = term.axes
    curves = Curves(
        term.name,
        term.label,
        (len(levels.labels), len(functions.labels)),
        units[owner],
        [axis.name for axis in term.axes if axis.name],
        list(levels.labels) if levels.name and not term.is_shared else None,
    )
    if isinstance(term, Smooth):
        count = term.waves.shape[1]
        inputs = list(range(count)) if count > 1 and not term.is_isotropic else None
        curves = Waves(*vars(curves).values(), term.covariance, term.frequencies, inputs)  # type: ignore[call-arg]
    return Effect(curves, np.zeros(len(columns), int), columns, np.full(curves.size, owner))


def _of_dependent(design: Design, term: GroupSpecific, keep: NDArray, units: list[float]) -> Effect:
    assert term.dependence is not None
    owner, (dim, labels) = design.places[term.name], term.axes[0]
    names = [term.prior.variables.get(key, f"{term.label}_{key}") for key in ("sigma", "rho")]
    parts = term.name, term.label, list(labels), term.dependence, units[owner], [str(dim)], names
    index = term.factor.index(design.rows)[keep]
    return Effect(Dependent(*parts), index, np.ones((len(index), 1)), np.array([owner]))


def effects_in(design: Design, keep: NDArray, units: list[float]) -> list[Effect]:
    """Given the rows that count, and an ordinary size of each linear predictor."""
    plain = [x for x in design.groupings if x.terms[0].dependence is None]
    effects = [_of_grouping(design, grouping, keep, units) for grouping in plain]
    # The first gets the quadrature, which small groups need most.
    effects.sort(key=lambda effect: -effect.structure.size)
    effects += [_of_dependent(design, x, keep, units) for x in design.groups if x.dependence]
    smooths = (term for regression in design.regressions for term in regression.smooths)
    return effects + [_of_smooth(design, term, keep, units) for term in smooths]
