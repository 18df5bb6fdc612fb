"""The degrees of freedom of a standard error, by Satterthwaite's approximation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Freedom:
    """Quantities are given by their *slopes* in the normal variables of an `Inference`.

    The covariance of the mean's coefficients is itself an estimate. In coordinates in which it is
    the identity, its error is the sum of the ``changes``, each times a standard normal variable.
    """

    most: float = np.inf  # which means the normal and chi-square laws
    coefficients: int = 0  # those of the mean
    changes: NDArray | None = None
    axes: NDArray | None = None  # orthonormal rows of slopes, which span those coefficients
    to_mean: NDArray | None = None  # from those axes to the coordinates of the changes
    is_sandwich: bool = False  # then a joint test loses degrees of freedom, as Hotelling's does

    @classmethod
    def of(
        cls, most: float, changes: NDArray, root: NDArray, whitening: NDArray, **more: bool
    ) -> "Freedom":
        """``root`` is that of the mean's covariance, and ``whitening`` that of the changes."""
        left, sizes, axes = np.linalg.svd(root, full_matrices=False)
        kept = sizes > 1e-9 * sizes.max()
        to_mean = whitening.T @ (left[:, kept] / sizes[kept])
        if len(changes) > changes[0].size:  # fewer matrices give the same sums of squares
            changes = np.asarray(np.linalg.qr(changes.reshape(len(changes), -1), mode="r"))
        shape = -1, len(root), len(root)
        return cls(most, len(root), changes.reshape(shape), axes[kept], to_mean, **more)

    def _relative_changes(self, slopes: NDArray) -> tuple[NDArray, NDArray]:
        """By change, those of the mean's part in each variance; and the share of that part."""
        assert self.changes is not None and self.axes is not None and self.to_mean is not None
        along = slopes[:, : self.axes.shape[1]] @ self.axes.T
        directions = along @ self.to_mean.T
        sizes = [np.maximum(np.sum(x**2, axis=1), 1e-300) for x in (directions, along, slopes)]
        moved = [np.sum(directions @ change * directions, axis=1) for change in self.changes]
        return np.array(moved) / sizes[0], sizes[1] / sizes[2]

    def __call__(self, slopes: NDArray) -> NDArray:
        """For each row of slopes. Those may go on, into variables whose spread is known."""
        if self.changes is None:
            return np.full(len(slopes), self.most)
        moved, share = self._relative_changes(slopes)
        return np.clip(2 / np.maximum(np.sum((moved * share) ** 2, axis=0), 1e-300), 1, self.most)

    def _independent(self, slopes: NDArray) -> NDArray:
        """As many uncorrelated combinations, which owe nothing to how the quantities are coded."""
        slopes = np.linalg.qr(slopes.T)[0].T
        if self.changes is None or self.axes is None or self.to_mean is None:
            return slopes
        directions = slopes[:, : self.axes.shape[1]] @ self.axes.T @ self.to_mean.T
        moved = directions @ self.changes @ directions.T
        return np.linalg.eigh(np.sum(moved @ moved, axis=0))[1].T @ slopes

    def joint(self, slopes: NDArray) -> float:
        """For a test of some quantities together (Fai and Cornelius, 1996)."""
        each = self(self._independent(slopes))
        if each.min() == each.max() or each.min() <= 2:
            return float(each.min())
        expected = np.sum(each / (each - 2))
        return float(2 * expected / (expected - len(each)))

    def sharing(self, slopes: NDArray) -> float:
        """How many of the mean's coefficients have the same source of error as these quantities."""
        if self.changes is None:
            return self.coefficients
        moved, traces = (
            self._relative_changes(self._independent(slopes))[0],
            np.trace(self.changes, 0, 1, 2),
        )
        counts = traces @ moved / np.maximum(np.sum(moved**2, axis=0), 1e-300)
        return float(np.clip(counts.mean(), len(slopes), self.coefficients))
