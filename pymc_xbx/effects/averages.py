"""Which rows an average is over, and their weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pymc_xbx.effects import covariates
from pymc_xbx.effects.covariates import AverageBy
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


def checked_weights(frame: pd.DataFrame, weights: str | ArrayLike, copies: int = 1) -> NDArray:
    """The frame holds some copies of the rows, and an array has the weights of one."""
    if copies > 1 and not isinstance(weights, str):
        return np.tile(checked_weights(frame[: len(frame) // copies], weights, 1), copies)
    name = f"The weights '{weights}'" if isinstance(weights, str) else "The weights"
    if isinstance(weights, str):
        if weights not in frame:
            raise ValueError(
                f"{name} are not a column of the rows. {labels.absence(weights, frame)} To weight "
                "chosen values of the predictors, pass them with their weights as data=."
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
    frame: pd.DataFrame, average_by: AverageBy, weights: str | ArrayLike | None, copies: int
) -> Averages | None:
    if average_by is None or average_by is False:
        if weights is not None:
            raise ValueError("weights are those of an average. Pass average_by too, or True.")
        return None
    if average_by is True or (isinstance(average_by, str) and average_by == "all"):
        keys, index = pd.DataFrame(index=[0]), np.zeros(len(frame), dtype=int)
    else:
        names = covariates.as_names(average_by)
        if absent := [name for name in names if name not in frame]:
            raise ValueError(f"average_by names {absent}, but the rows have {list(frame)}.")
        groups = frame.reset_index(drop=True).groupby(names, observed=True, dropna=False)
        keys, index = groups.size().index.to_frame(index=False), groups.ngroup().to_numpy()
    own = np.ones(len(frame)) if weights is None else checked_weights(frame, weights, copies)
    totals = np.bincount(index, own)
    if not totals.all():
        which = keys.iloc[np.argmin(totals)].to_dict() or "the rows"
        raise ValueError(f"The weights are all zero for {which}. An average needs a positive one.")
    return Averages(keys, index, own / totals[index])
