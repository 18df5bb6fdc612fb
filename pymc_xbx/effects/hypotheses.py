"""Linear combinations of the rows of a result."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_xbx.inputs.frames import aligned

_MOST_ROWS = 200  # for all pairs


def text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _row_names(keys: pd.DataFrame) -> list[str]:
    """What tells each row from the others."""
    varying = [name for name in keys if keys[name].nunique(dropna=False) > 1]
    names = [
        ", ".join(text(x) if name == "value" else f"{name}={text(x)}" for name, x in row.items())
        for row in keys[varying].to_dict("records")
    ]
    return names if len(set(names)) == len(keys) else [f"row {k}" for k in range(len(keys))]


def differences(pairs: Sequence[tuple[int, ...]], size: int) -> sparse.csr_array:
    """A row for each pair of places, which takes the first from the second."""
    places = np.repeat(np.arange(len(pairs)), 2), np.ravel(pairs)
    return sparse.csr_array((np.tile([-1.0, 1.0], len(pairs)), places), (len(pairs), size))


def _pairs(keys: pd.DataFrame) -> tuple[list[str], sparse.csr_array]:
    if not 2 <= len(keys) <= _MOST_ROWS:
        raise ValueError(
            f'hypothesis="pairwise" takes a result of 2 to {_MOST_ROWS} rows, but this has '
            f"{len(keys)}. Choose them with average_by or conditional."
        )
    names, pairs = _row_names(keys), list(itertools.combinations(range(len(keys)), 2))
    return [f"({names[j]}) - ({names[i]})" for i, j in pairs], differences(pairs, len(keys))


def _vector(weights: Any, size: int) -> np.ndarray:
    if isinstance(weights, pd.Series):
        weights = aligned(weights, pd.RangeIndex(size), "hypothesis", "the rows of the result")
    try:
        vector = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        vector = np.full((), np.nan)
    if vector.shape != (size,) or not np.isfinite(vector).all() or not vector.any():
        raise ValueError(
            f'hypothesis must be "pairwise", or a weight for each of the {size} row(s) that the '
            f"same call gives without it, not all zero, or a dict of such lists. Got {weights!r}."
        )
    return vector


def _written_out(vector: np.ndarray, names: list[str]) -> str:
    order = sorted(np.flatnonzero(vector), key=lambda k: vector[k] < 0)
    if len(order) > 4:
        return f"weighted sum of {len(order)} rows"
    parts = (
        f"{'-' if vector[k] < 0 else '+'} {f'{abs(vector[k]):g} ' * bool(abs(vector[k]) != 1)}"
        f"({names[k]})"
        for k in order
    )
    return " ".join(parts).removeprefix("+ ")


def combinations(hypothesis: Any, keys: pd.DataFrame) -> tuple[list[str], sparse.csr_array]:
    """The name of each combination, and its weights for the rows that have these keys."""
    if isinstance(hypothesis, str) and hypothesis == "pairwise":
        return _pairs(keys)
    if isinstance(hypothesis, Mapping) and hypothesis:
        vectors = [_vector(own, len(keys)) for own in hypothesis.values()]
        return list(hypothesis), sparse.csr_array(np.array(vectors))
    vector = _vector(hypothesis, len(keys))
    return [_written_out(vector, _row_names(keys))], sparse.csr_array(vector[None])
