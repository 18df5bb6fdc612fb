"""Extended-support beta regression for PyMC, Bambi and ArviZ.

Importing the package registers the families "xbx", "xb", "tobit", "hurdle_beta" and "ordered_beta"
with Bambi.
"""

from pymc_xbx import _compat, stats  # noqa: F401 (_compat checks Bambi's version first)
from pymc_xbx.adapter.registry import family, register
from pymc_xbx.checks.calibration import crps, loo_pit, pit, quantile_residuals
from pymc_xbx.checks.comparison import compare, loo
from pymc_xbx.checks.components import component_probabilities
from pymc_xbx.checks.frequencies import bound_shares, ppc, rootogram
from pymc_xbx.checks.r2 import bayes_r2
from pymc_xbx.distributions.extended import XB, XBX
from pymc_xbx.distributions.hurdle import HurdleBeta, OrderedBeta
from pymc_xbx.distributions.latent import LatentXBX
from pymc_xbx.effects.icc import icc
from pymc_xbx.effects.predictive import Predictive, predictive
from pymc_xbx.effects.tables import comparisons, predictions, slopes
from pymc_xbx.inputs.responses import squeeze
from pymc_xbx.ml.fit import ConvergenceWarning, fit_ml
from pymc_xbx.ml.likelihood_ratio import lr_test
from pymc_xbx.ml.result import MLFit
from pymc_xbx.plots.calibration import plot_crps, plot_loo_pit, plot_pit, plot_qq
from pymc_xbx.plots.effects import plot_comparisons, plot_predictions, plot_slopes
from pymc_xbx.plots.frequencies import plot_bound_shares, plot_components, plot_ppc, plot_rootogram
from pymc_xbx.refits.kfold import kfold
from pymc_xbx.refits.simulate import simulate
from pymc_xbx.saving import load, save

__version__ = "0.9.0"
__all__ = [
    "XB",
    "XBX",
    "ConvergenceWarning",
    "HurdleBeta",
    "LatentXBX",
    "MLFit",
    "OrderedBeta",
    "Predictive",
    "bayes_r2",
    "bound_shares",
    "compare",
    "comparisons",
    "component_probabilities",
    "crps",
    "family",
    "fit_ml",
    "icc",
    "kfold",
    "load",
    "loo",
    "loo_pit",
    "lr_test",
    "pit",
    "plot_bound_shares",
    "plot_comparisons",
    "plot_components",
    "plot_crps",
    "plot_loo_pit",
    "plot_pit",
    "plot_ppc",
    "plot_predictions",
    "plot_qq",
    "plot_rootogram",
    "plot_slopes",
    "ppc",
    "predictions",
    "predictive",
    "quantile_residuals",
    "rootogram",
    "save",
    "simulate",
    "slopes",
    "squeeze",
    "stats",
]

register()
del register
