"""Extended-support beta regression for PyMC, Bambi and ArviZ.

Importing the package registers the families "xbx", "xb", "tobit" and "hurdle_beta" with Bambi.
"""

from pymc_xbx import _compat, stats  # noqa: F401 (_compat checks Bambi's version first)
from pymc_xbx.distributions.extended import XB, XBX
from pymc_xbx.distributions.latent import LatentXBX
from pymc_xbx.families.registry import family, register

__version__ = "0.1.0"
__all__ = ["XB", "XBX", "LatentXBX", "family", "stats"]

register()
del register
