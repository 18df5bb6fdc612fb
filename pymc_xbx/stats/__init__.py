"""The laws as SciPy-style objects on plain arrays."""

from pymc_xbx.stats.extended import XB, XBX
from pymc_xbx.stats.hurdle import HurdleBeta, OrderedBeta

__all__ = ["XB", "XBX", "HurdleBeta", "OrderedBeta"]
