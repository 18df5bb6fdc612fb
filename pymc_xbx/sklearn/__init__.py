"""A scikit-learn estimator, and scorers for its laws. They need the extra ``sklearn``."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError(
        "pymc_xbx.sklearn needs scikit-learn. Install pymc-xbx with its extra, as in "
        'pip install ".[sklearn]".'
    )

from pymc_xbx.sklearn.regressor import XBXRegressor
from pymc_xbx.sklearn.scorers import log_score, neg_crps

__all__ = ["XBXRegressor", "log_score", "neg_crps"]
