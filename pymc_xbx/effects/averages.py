"""Which rows an average is over, and their weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pymc_xbx.inputs import labels
from pymc_xbx.inputs.frames import aligned


@dataclass(frozen=True)
class Averages:
    keys: pd.DataFrame  # a row for each average
    index: NDArray  # the average that each row of the data is in
    shares: NDArray  # and its weight there

    def weights(self, sets: NDArray) -> sparse.csr_array:
        """The weight of each set of identical rows in each average."""
        return sparse.csr_array((self.shares, (sets, self.index)))


def checked_weights(frame: pd.DataFrame, weights: str | ArrayLike) -> NDArray:
    name = f"The weights '{weights}'" if isinstance(weights, str) else "The weights"
    if isinstance(weights, str):
        if weights not in frame:
            raise ValueError(
                f"{name} are not a column of the rows. {labels.absence(weights, frame)}"
            )
        weights = frame[weights]
    elif isinstance(weights, pd.Series):
        weights = aligned(weights, frame.index, "weights", "the rows")
    if np.shape(weights) != (len(frame),):
        raise ValueError(
            f"{name} have the shape {np.shape(weights)}. Give one for each of {len(frame)} rows."
        )
    try:
        values = pd.Series(weights).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numbers. Convert them with pd.to_numeric.") from None
    if (wrong := ~np.isfinite(values) | (values < 0)).any():
        raise ValueError(
            f"{name} must be finite and not negative, but {wrong.sum()} of them are not, such as "
            f"{values[wrong][0]:g}. Correct them, or drop those rows."
        )
    return values


def averages(
    frame: pd.DataFrame, names: list[str], weights: NDArray | None, are_counts: bool
) -> Averages:
    """One for each combination of the named columns. Rows whose count is zero are not there."""
    if absent := [name for name in names if name not in frame]:
        raise ValueError(f"average_by names {absent}, but the rows have {list(frame)}.")
    keys, index = pd.DataFrame(index=[0]), np.zeros(len(frame), dtype=int)
    if names:
        groups = frame.reset_index(drop=True).groupby(names, observed=True, dropna=False)
        keys, index = groups.size().index.to_frame(index=False), groups.ngroup().to_numpy()
    own = np.ones(len(frame)) if weights is None else weights
    totals = np.bincount(index, own)
    if not (totals.any() if are_counts else totals.all()):
        which = keys.iloc[np.argmin(totals)].to_dict() or "the rows"
        raise ValueError(f"The weights are all zero for {which}. An average needs a positive one.")
    is_kept = totals > 0
    index = np.maximum(np.cumsum(is_kept) - 1, 0)[index]
    return Averages(keys[is_kept].reset_index(drop=True), index, own / totals[is_kept][index])
