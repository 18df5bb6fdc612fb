"""Sandwich covariances: for independent rows, for clusters, and for the units of a survey."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.design.likelihood import Likelihood
from pymc_xbx.design.model import Design
from pymc_xbx.design.parameters import Constant
from pymc_xbx.design.roots import inverse_roots
from pymc_xbx.inference.freedom import Freedom
from pymc_xbx.inference.inference import Inference
from pymc_xbx.inputs import groups
from pymc_xbx.inputs.frames import aligned
from pymc_xbx.inputs.reading import is_within
from pymc_xbx.ml.restricted import Working
from pymc_xbx.ml.search import Maximum

_KINDS = ("nonrobust", "HC0", "cluster", "survey")
_FEW_CLUSTERS = {
    False: 30,
    True: 6,
}  # without and with the correction: see docs/evidence/studies.md
_LOST = 1e-4  # of the model's own variance
_MOST_HELD = 2 * 10**7  # elements of the clusters' information matrices


@dataclass(frozen=True)
class Robust:
    kind: str
    title: str
    codes: NDArray  # the independent unit of each row that counts
    copies: NDArray  # of each unit, if a row stands for several
    factor: float = 1.0  # of the asymptotic covariance
    strata: NDArray | None = None  # of each unit of a survey, also of those with no row that counts
    notices: list[str] = field(default_factory=list)

    @property
    def rank(self) -> int:
        """The most that the covariance can have."""
        seen = np.unique(self.codes)
        strata = 1 if self.strata is None else len(np.unique(self.strata[seen]))
        return int(self.copies[seen].sum()) - strata

    def _corrected(
        self, totals: NDArray, likelihood: Likelihood, theta: NDArray
    ) -> tuple[NDArray, NDArray | None, NDArray]:
        """The totals without the shrinking that the fit of the mean causes (Bell and McCaffrey).

        With them come the changes of a `Freedom`, and their whitening.
        """
        working = Working(likelihood, theta)
        (weights, residuals, _, information), count = working.fitted(theta), self.copies.sum()
        root, size = inverse_roots(information), len(information)
        if len(totals) * size**2 > _MOST_HELD or not size:
            rows = likelihood.sample_size
            return totals * np.sqrt(count / (count - 1) * (rows - 1) / (rows - size)), None, root
        left, right = weights[:, None] * working.columns @ root, residuals @ root
        members = sparse.csr_array(
            (1 / self.copies[self.codes], (self.codes, np.arange(len(left))))
        )
        shares = np.stack([members @ (x[:, None] * right) for x in left.T], axis=1)
        leverages, axes = np.linalg.eigh((shares + shares.mT) / 2)
        stretches = np.where(leverages < 1 - 1e-6, np.maximum(1 - leverages, 1e-6) ** -0.5, 0)
        along = np.einsum("gp,gpk->gk", totals[:, :size] @ root, axes) * stretches
        of_mean = np.einsum("gk,gpk->gp", along, axes) @ np.linalg.inv(root)
        totals = np.hstack([of_mean, totals[:, size:] * np.sqrt(count / (count - 1))])
        changes = (axes * (leverages * stretches)[:, None]) @ axes.mT
        return totals, np.sqrt(2 * self.copies)[:, None, None] * changes, root

    def inference(
        self, likelihood: Likelihood, maximum: Maximum, labels: list[str], small_sample: bool
    ) -> Inference:
        """It adds a notice if some estimates leave no residual behind."""
        scores, size = likelihood.scores(maximum.theta), likelihood.bases[0].shape[1]
        places = self.codes, np.arange(len(scores))
        members = sparse.csr_array((np.ones(len(scores)), places), (len(self.copies), len(scores)))
        totals = likelihood.weight_unit * (members @ scores) / np.sqrt(self.copies)[:, None]
        self._check_residuals(totals @ maximum.theta_root, maximum.root, labels)
        freedom, changes = Freedom(), None
        if self.strata is not None:
            counts = np.bincount(self.strata)[self.strata, None]
            means = pd.DataFrame(totals).groupby(self.strata).transform("mean").to_numpy()
            totals = (totals - means) * np.sqrt(counts / (counts - 1))
            freedom = Freedom(max(self.rank + 1 - size, 1), size) if small_sample else freedom
        elif small_sample:
            totals, changes, whitening = self._corrected(totals, likelihood, maximum.theta)
            most = max(min(self.rank, likelihood.sample_size - size), 1)
            freedom = Freedom(most, size, is_sandwich=True)
        else:
            totals = totals * np.sqrt(self.factor)
        root = maximum.theta_root @ np.transpose(
            np.linalg.qr(totals @ maximum.theta_root, mode="r")
        )
        if changes is not None:
            freedom = Freedom.of(freedom.most, changes, root[:size], whitening, is_sandwich=True)
        root = maximum.root_of(likelihood.to_coefficients @ root)
        estimate = maximum.coefficients
        return Inference(estimate, estimate, root, freedom, likelihood.is_normal)

    def _check_residuals(self, totals: NDArray, root: NDArray, labels: list[str]) -> None:
        sizes, axes = np.linalg.eigh(totals.T @ totals)
        # With fewer units than parameters, chance alone leaves some combinations with no spread.
        is_empty = (sizes < _LOST) & (self.kind == "cluster" or self.rank >= len(sizes))
        lost = np.linalg.norm(root @ axes[:, is_empty], axis=1) ** 2
        least = 0.1 if self.rank >= len(sizes) else 0.999
        is_lost = lost > least * np.linalg.norm(root, axis=1) ** 2
        if names := [name for name, own in zip(labels, is_lost, strict=False) if own]:
            unit = {"cluster": "cluster", "HC0": "row", "survey": "unit"}[self.kind]
            self.notices.append(
                f"The robust standard errors of {names[:6]}{' and others' * (len(names) > 6)} are "
                f"too small: too few {unit}s bear on them, as when a level lies within one {unit}. "
                "Do not report them, nor effects that depend on them."
            )


def _codes(data: pd.DataFrame, given: Any, argument: str) -> tuple[NDArray, NDArray]:
    """Each row's code, and the labels."""
    if not isinstance(given, str):
        if np.ndim(given) != 1 or len(given) != len(data):
            raise ValueError(
                f"{argument} must be the name of one column, or a label for each of the "
                f"{len(data)} fitted rows, but it has the shape {np.shape(given)}. A name allows "
                "for rows that dropna took out. Clustering in two ways at once is not supported."
            )
        if isinstance(given, pd.Series):
            given = aligned(given, data.index, argument, "the rows of model.data")
        data, given = pd.DataFrame({argument: given}), argument
    return groups.codes_of(data, given, argument)


def _of(given: Any) -> str:
    return f" of '{given}'" if isinstance(given, str) else ""


def _clustered(design: Design, given: Any, parameters: int, small_sample: bool) -> Robust:
    observed = design.observed
    codes = pd.factorize(_codes(design.data, given, "groups")[0][observed.counted])[0]
    weights = observed.frequencies[observed.counted]
    count, sizes = codes.max() + 1, np.bincount(codes, weights)
    if count < 2:
        raise ValueError("All rows lie in one cluster. Clustered errors need many: check groups.")
    for factor in (grouping.factor for grouping in design.groupings):
        if not is_within(factor.index(design.rows)[observed.counted], codes):
            raise ValueError(
                f"The clusters{_of(given)} are not independent, as a group of '{factor.name}' has "
                "rows in several. Cluster by something that holds every group whole, or leave "
                "cov_type out."
            )
    # statsmodels counts every parameter but the scale of a linear model.
    traits, rows = design.family.traits, weights.sum()
    sigma = design.parameters[str(traits.deviation)] if traits.is_linear_model else None
    estimated = parameters - (isinstance(sigma, Constant) and sigma.fixed is None)
    factor_of_all = count / (count - 1) * (rows - 1) / max(rows - estimated, 1)
    title = f"Standard errors are robust to {count} clusters{_of(given)}."
    robust = Robust("cluster", title, codes, np.ones(count), factor_of_all)
    even, few = sizes.sum() ** 2 / (sizes @ sizes), _FEW_CLUSTERS[small_sample]
    if count < few or even < few / 2:
        uneven = f", so uneven that they count like {even:.0f}" if even < count / 2 else ""
        robust.notices.append(
            f"There are few clusters: {count}{_of(given)}{uneven}. With fewer than {few}, these "
            "standard errors are unreliable. Give the clusters group-specific effects instead."
        )
    return robust


def _of_survey(design: Design, units: Any, strata: Any) -> Robust:
    """A unit's label need only tell it from the others of its stratum."""
    size = len(design.data)
    of_rows, labels = (
        (np.zeros(size, int), [""]) if strata is None else _codes(design.data, strata, "strata")
    )
    within = np.arange(size) if units is None else _codes(design.data, units, "groups")[0]
    keys, codes = np.unique(of_rows * size + within, return_inverse=True)
    if len(lonely := np.flatnonzero(np.bincount(keys // size) < 2)):
        if strata is None:
            raise ValueError(
                "All rows lie in one unit. Design-based errors need many: check groups."
            )
        raise ValueError(
            f"The strata {np.array(labels)[lonely[:6]].tolist()}{_of(strata)} have one unit each, "
            "so they show no variance. Merge each with a similar stratum. For a subpopulation, "
            "keep all rows and give the others the weight zero."
        )
    title = f"Standard errors are design-based, for {len(keys)} units{_of(units)}"
    title += "." if strata is None else f" in {len(labels)} strata{_of(strata)}."
    return Robust(
        "survey", title, codes[design.observed.counted], np.ones(len(keys)), 1, keys // size
    )


def kind_of(design: Design, given: Any) -> str:
    """The user's ``cov_type``, or the one that the weights call for."""
    if given is None:
        return "survey" if design.observed.are_sampled else "nonrobust"
    kinds = {own.lower(): own for own in _KINDS}
    if not isinstance(given, str) or given.lower() not in kinds:
        raise ValueError(f"cov_type must be one of {list(_KINDS)}, not {given!r}.")
    if given.lower() == "nonrobust" and design.observed.are_sampled:
        raise ValueError(
            'These are sampling weights, for which cov_type="nonrobust" is wrong. Leave it out, '
            'or state that they are frequencies, by pymc_xbx.family(weights="frequency").'
        )
    return kinds[given.lower()]


def covariance_of(
    design: Design, kind: str, units: Any, strata: Any, parameters: int, small_sample: bool
) -> Robust | None:
    """Given the user's ``groups`` and ``strata``."""
    if kind != "survey" and ((kind == "cluster") != (units is not None) or strata is not None):
        raise ValueError(
            'cov_type="cluster" and groups= go together, and "survey" takes groups= and strata=.'
        )
    if kind == "nonrobust":
        return None
    if others := [term.name for term in design.latent_terms if term not in design.groups]:
        raise ValueError(
            f"All rows share the effects of {others}, so no part of them is independent, and there "
            "are no robust or design-based errors. Use unpenalised terms, such as bs()."
        )
    if kind == "survey":
        if design.groups:
            raise ValueError(
                'cov_type="survey" does not go with group effects. Leave those out, and pass the '
                'sampled units as groups=. Or use cov_type="cluster".'
            )
        return _of_survey(design, units, strata)
    if kind == "cluster":
        return _clustered(design, units, parameters, small_sample)
    if design.groups:  # the independent parts are then the largest groups
        factor = min((grouping.factor for grouping in design.groupings), key=lambda x: x.size)
        robust = _clustered(design, factor.index(design.rows), parameters, small_sample)
        title = f"Standard errors are robust to the {factor.size} groups of '{factor.name}'."
        return replace(robust, kind=kind, title=title)
    observed = design.observed.take(design.observed.counted)
    is_counted = observed.weights is not None and not observed.are_sampled
    copies = observed.weights if is_counted else np.ones(len(observed.y))
    assert copies is not None
    title = "Standard errors are robust, with " + (
        "the correction of HC2." if small_sample else "no correction (HC0)."
    )
    return Robust(kind, title, np.arange(len(copies)), copies)
