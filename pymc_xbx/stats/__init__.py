"""The laws as SciPy-style objects on plain arrays."""

from pymc_xbx.stats.extended import XB, XBX

__all__ = ["XB", "XBX"]
