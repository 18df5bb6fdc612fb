"""The default priors that the models had when Bambi's graphs gave their log-posteriors."""

import numpy as np

from pymc_xbx.design import smooths
from pymc_xbx.design.model import Design
from pymc_xbx.design.priors import JointPrior, Prior
from pymc_xbx.families import default_priors


def _independent_slopes(regression, rows, shares, levels, scales):
    terms, slopes = regression.slopes, scales.slopes
    widths = {term.name: term.product.width for term in terms}
    x = np.hstack([np.empty((rows.size, 0)), *(term.matrix(rows) for term in terms)])
    is_level = np.repeat([term is levels for term in terms], list(widths.values())).astype(bool)
    spread = default_priors._spread(x, shares)
    z = (x - x.mean(axis=0)) / spread
    inflation = np.diag(np.linalg.inv(z.T @ z / len(z) + 1e-10 * np.eye(z.shape[1])))
    k = np.clip(slopes.alone * np.sqrt(inflation / max(sum(~is_level), 1)), *slopes[::2])
    sd = np.where(is_level, scales.spread, k / spread)
    return JointPrior(widths, np.zeros(len(sd)), np.diag(sd))


def install(monkeypatch):
    def unweighted(function):
        return lambda x, rows, shares, scales: function(x, rows, 0 * shares + 1 / rows.size, scales)

    box, with_means = smooths._box, Design.with_means
    of_smooths = {
        "sigma": Prior("Exponential", {"lam": 1}),
        "ell": Prior("InverseGamma", {"alpha": 3, "beta": 2}),
    }
    for name in ("coefficient_priors", "group_prior"):
        monkeypatch.setattr(default_priors, name, unweighted(getattr(default_priors, name)))
    monkeypatch.setattr(default_priors, "_slope_prior", _independent_slopes)
    monkeypatch.setattr(default_priors, "smooth_priors", lambda term, scales: of_smooths)
    monkeypatch.setattr(smooths, "_box", lambda *arguments: box(*arguments).bambis)
    monkeypatch.setattr(Design, "with_means", lambda design, weights: with_means(design, None))
