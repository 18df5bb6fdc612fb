"""A matrix of features as independent columns, which is what the likelihood takes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

_PLAINLY_INDEPENDENT, _DEPENDENT = 1e-8, 1e-10
_MOST_DECIMALS, _COARSEST = 9, 0.05  # the second is a rounding error in the column's own SDs
_PROBED = 1000  # rows, in which rounding is looked for


@dataclass(frozen=True)
class Columns:
    design: NDArray  # ones, and then uncorrelated combinations of the features
    centre: NDArray
    to_slopes: NDArray  # of the features, from those of the combinations

    def coefficients(self, estimates: NDArray) -> tuple[float, NDArray]:
        """The intercept, and a slope for each feature."""
        slopes = self.to_slopes @ estimates[1:]
        return float(estimates[0] - self.centre @ slopes), slopes

    @property
    def squares(self) -> NDArray:
        """The sum of the squared slopes, as a quadratic form in the estimates."""
        return linalg.block_diag(0.0, self.to_slopes.T @ self.to_slopes)


def merged(features: NDArray, y: NDArray, weights: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Identical rows as one, with their total weight, and in an order of their own."""
    table = np.ascontiguousarray(np.column_stack([features, y]))
    as_bytes = table.view(np.dtype((np.void, table[0].nbytes))).ravel()
    _, first, sets = np.unique(as_bytes, return_index=True, return_inverse=True)
    return features[first], y[first], np.bincount(sets, weights)


def _axes(x: NDArray, gram: NDArray) -> tuple[NDArray, NDArray]:
    """The singular values of standardised columns that are not zero, and their directions."""
    squares, axes = np.linalg.eigh(gram)
    if np.all(squares > _PLAINLY_INDEPENDENT):
        return np.sqrt(squares), axes
    _, sizes, directions = np.linalg.svd(np.linalg.qr(x, mode="r"), full_matrices=False)
    return sizes[sizes > _DEPENDENT], directions[sizes > _DEPENDENT].T


def _rounding_errors(features: NDArray) -> NDArray:
    """For each column, the SD of the error from single precision, or from few decimals.

    Whole numbers are taken as exact.
    """
    x = features[:: 1 + len(features) // _PROBED]
    is_single = np.all(x == np.clip(x, -1e38, 1e38).astype(np.float32), axis=0)
    steps = is_single * np.finfo(np.float32).eps * np.sqrt(np.mean(x**2, axis=0))
    slack = 2 * np.finfo(float).eps * np.abs(x) + steps
    for decimals in range(_MOST_DECIMALS, 0, -1):
        is_rounded = np.all(np.abs(x - x.round(decimals)) <= slack, axis=0)
        steps = np.where(is_rounded, np.maximum(steps, 10.0**-decimals), steps)
    return np.where(np.all(x == x.round(), axis=0), 0, steps / np.sqrt(12))


def independent(features: NDArray, weights: NDArray, is_penalised: bool) -> Columns:
    """Where features are collinear, many slopes give one fit, and the smallest are taken.

    That is in the features' own units under a penalty, which asks for it, and else in their SDs.
    Features that are collinear but for their rounding, as shares that add up to 1, count as such.
    """
    shares = weights / weights.sum()
    centre, is_varying = shares @ features, np.ptp(features, axis=0) > 0
    x = (features if is_varying.all() else features[:, is_varying]) - centre[is_varying]
    weighted = x * np.sqrt(shares)[:, None]
    scales = np.sqrt(np.einsum("rk,rk->k", weighted, weighted))
    weighted /= scales
    sizes, axes = _axes(weighted, weighted.T @ weighted)
    del weighted
    errors = _rounding_errors(features)[is_varying] / scales
    errors[errors > _COARSEST] = 0  # then the values are a few codes, and not rounded ones
    is_real = sizes > 2 * np.sqrt(errors**2 @ axes**2)
    sizes, axes = sizes[is_real], axes[:, is_real]
    mapping = axes / sizes / scales[:, None]
    design = np.ones((len(x), 1 + len(sizes)))
    np.matmul(x, mapping, out=design[:, 1:])
    if is_penalised and len(sizes) < len(scales):
        seen = np.linalg.qr(axes * scales[:, None])[0]  # the directions in which the rows differ
        mapping = seen @ (seen.T @ mapping)
    to_slopes = np.zeros((len(centre), len(sizes)))
    to_slopes[is_varying] = mapping
    return Columns(design, centre, to_slopes)
