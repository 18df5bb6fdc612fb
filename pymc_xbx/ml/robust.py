"""Sandwich covariances, by the conventions of statsmodels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx.design.model import Design
from pymc_xbx.design.parameters import Constant
from pymc_xbx.inputs import groups
from pymc_xbx.inputs.frames import aligned

_KINDS = ("nonrobust", "HC0", "cluster")
_FEW_CLUSTERS = 30  # see docs/evidence/studies.md
_LOST = 1e-4  # of the model's own variance


@dataclass(frozen=True)
class Robust:
    kind: str
    title: str
    sums: sparse.csr_array  # of the rows' scores, to independent terms with any correction
    labels: list[str]
    notices: list[str] = field(default_factory=list)

    @property
    def count(self) -> int:
        return int(self.sums.shape[0])

    def middle(self, scores: NDArray, spread: NDArray) -> NDArray:
        """As `search.Sandwich`. It adds a notice if some estimates leave no residual behind."""
        terms = self.sums @ scores
        sizes, axes = np.linalg.eigh(found := terms.T @ terms)
        lost = np.linalg.norm(spread @ axes[:, sizes < _LOST], axis=1) ** 2
        is_lost = lost > 0.1 * np.linalg.norm(spread, axis=1) ** 2
        if names := [name for name, own in zip(self.labels, is_lost, strict=True) if own]:
            unit = "cluster" if self.kind == "cluster" else "row"
            self.notices.append(
                f"The robust standard errors of {names[:6]}{' and others' * (len(names) > 6)} are "
                f"too small: too few {unit}s bear on them, as when a level lies within one {unit}. "
                "Do not report them, nor effects that depend on them."
            )
        return np.asarray(found)


def _codes(data: pd.DataFrame, given: Any) -> NDArray:
    if not isinstance(given, str):
        if np.ndim(given) != 1 or len(given) != len(data):
            raise ValueError(
                f"groups must be the name of one column, or a label for each of the {len(data)} "
                f"fitted rows, but it has the shape {np.shape(given)}. A name allows for rows that "
                "dropna took out. Clustering in two ways at once is not supported."
            )
        if isinstance(given, pd.Series):
            given = aligned(given, data.index, "groups", "the rows of model.data")
        data, given = pd.DataFrame({"groups": given}), "groups"
    return groups.codes_of(data, given, "groups")[0]


def _clustered(design: Design, given: Any, weights: NDArray, names: list[str]) -> Robust:
    codes = pd.factorize(_codes(design.data, given)[design.observed.counted])[0]
    count, sizes = codes.max() + 1, np.bincount(codes, weights)
    if count < 2:
        raise ValueError("All rows lie in one cluster. Clustered errors need many: check groups.")
    rows = weights.sum() if np.all(weights == np.round(weights)) else len(weights)
    # statsmodels counts every parameter but the scale of a linear model.
    traits = design.family.traits
    sigma = (
        design.parameters[traits.deviation] if traits.is_linear_model and traits.deviation else None
    )
    estimated = len(names) - (isinstance(sigma, Constant) and sigma.fixed is None)
    correction = count / (count - 1) * (rows - 1) / max(rows - estimated, 1)
    sums = sparse.csr_array((np.full(len(codes), correction**0.5), (codes, np.arange(len(codes)))))
    of = f" of '{given}'" if isinstance(given, str) else ""
    robust = Robust("cluster", f"Standard errors are robust to {count} clusters{of}.", sums, names)
    even = sizes.sum() ** 2 / (sizes @ sizes)
    if count < _FEW_CLUSTERS or even < _FEW_CLUSTERS / 2:
        uneven = f", so uneven that they count like {even:.0f}" if even < count / 2 else ""
        robust.notices.append(
            f"There are few clusters: {count}{of}{uneven}. With fewer than {_FEW_CLUSTERS}, "
            "clustered standard errors tend to be too small. Give the clusters group-specific "
            "effects instead, and use model.fit()."
        )
    return robust


def covariance_of(design: Design, kind: Any, given: Any, names: list[str]) -> Robust | None:
    """The user's ``cov_type`` and ``groups``, for coefficients of these names."""
    kinds = {own.lower(): own for own in _KINDS}
    if not isinstance(kind, str) or kind.lower() not in kinds:
        raise ValueError(f"cov_type must be one of {list(_KINDS)}, not {kind!r}.")
    kind, observed = kinds[kind.lower()], design.observed
    if (kind == "cluster") != (given is not None):
        raise ValueError('cov_type="cluster" and groups= go together. Pass both or neither.')
    if kind == "nonrobust":
        return None
    weights = np.ones(len(observed.y)) if observed.weights is None else observed.weights
    weights = weights[observed.counted]
    if kind == "cluster":
        return _clustered(design, given, weights, names)
    sums = sparse.diags_array(weights**-0.5, format="csr")
    robust = Robust(kind, "Standard errors are robust (HC0).", sums, names)
    if np.any(weights != np.round(weights)):
        robust.notices.append(
            "HC0 counts weights as frequencies, but these are not whole numbers. For sampling "
            'weights, pass cov_type="cluster" with each sampled unit as a cluster.'
        )
    return robust
