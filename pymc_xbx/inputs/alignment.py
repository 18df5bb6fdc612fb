"""Putting a labelled argument into the order of what it labels."""

import pandas as pd


def aligned(values: pd.Series, index: pd.Index, argument: str, owner: str) -> pd.Series:
    """The values in the order of the index, which must have the same labels."""
    if values.index.equals(index):
        return values
    is_reordered = len(values) == len(index) and index.is_unique and values.index.is_unique
    if not (is_reordered and index.isin(values.index).all()):
        raise ValueError(
            f"{argument} has the labels {_some(values.index)}, but {owner} have {_some(index)}. "
            "Give it the same labels, or pass an array in their order, as .to_numpy() makes."
        )
    return values.reindex(index)


def _some(index: pd.Index) -> str:
    return f"{index[:5].tolist()}{' and more' * (len(index) > 5)}"
