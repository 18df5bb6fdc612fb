"""The Cholesky factor of a correlation matrix from its partial correlations, in compiled code.

They come row by row, from below the diagonal. `graph.correlations` has the same for PyMC.
"""

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray


@register_jitable
def root_of(partials: NDArray, size: int) -> NDArray:
    root, place = np.zeros((size, size)), 0
    for i in range(size):
        left = 1.0
        for j in range(i):
            root[i, j] = partials[place] * np.sqrt(left)
            left *= 1 - partials[place] ** 2
            place += 1
        root[i, i] = np.sqrt(left)
    return root


@register_jitable
def in_partials(partials: NDArray, root: NDArray, in_root: NDArray) -> NDArray:
    """Turn a gradient in the factor into that in the partial correlations."""
    slope, place = np.empty(len(partials)), 0
    for i in range(len(root)):
        left = 1.0
        for j in range(i):
            later, partial = 0.0, partials[place]
            for k in range(j + 1, i + 1):
                later += in_root[i, k] * root[i, k]
            slope[place] = in_root[i, j] * np.sqrt(left) - later * partial / (1 - partial**2)
            left *= 1 - partial**2
            place += 1
    return slope
