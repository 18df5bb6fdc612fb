"""The rescaling that lets plain beta regression take zeros and ones."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_xbx.inputs.responses import within_bounds
from pymc_xbx.numerics.bounds import UNIT, Bounds, check_bounds, to_unit


def squeeze(y: Any, u: float | None = None, *, bounds: Bounds = UNIT) -> Any:
    """Map responses into (0, 1) as `(y + u) / (1 + 2u)`, after Smithson and Verkuilen (2006).

    The default `u` is `1 / (2 (n - 1))` for `n` values that are not missing. Results can depend
    heavily on it, and the `"xbx"` family needs no squeeze. A Series keeps its index and name.
    """
    bounds = check_bounds(bounds)
    is_series = isinstance(y, pd.Series)
    values = y.to_numpy(dtype=float, na_value=np.nan) if is_series else y
    name = y.name if is_series and y.name is not None else "y"
    x = to_unit(within_bounds(str(name), values, bounds), bounds)
    if u is None:
        count = np.sum(~np.isnan(x))
        if count < 2:
            raise ValueError(f"The default squeeze needs at least two values, not {count}. Pass u.")
        u = 1 / (2 * (count - 1))
    if not 0 < u < np.inf:
        raise ValueError(f"u must be positive and finite, not {u}.")
    squeezed = (x + u) / (1 + 2 * u)
    return pd.Series(squeezed, y.index, name=y.name) if is_series else squeezed
