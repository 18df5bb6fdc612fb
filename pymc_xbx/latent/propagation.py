"""The integral over all effects by expectation propagation (Minka, 2001).

Each row's likelihood is replaced by a normal *site* in what the effects add to its predictors. The
sites are moved until no row's true likelihood, put back alone, would change the mean or the
covariance of that shift. Unlike Laplace's approximation, this sees how a likelihood bends over the
whole spread of an effect. So it serves levels with few rows, whatever their structure.
"""

import numpy as np
from scipy import special

from pymc_xbx.latent.integrals import Conditional, Evaluation, Gradient, in_prior
from pymc_xbx.latent.integrand import Integrand, Peak
from pymc_xbx.latent.pairs import Pairs
from pymc_xbx.latent.precision import Precision
from pymc_xbx.numerics.quadrature.hermite import rule

_MOST_SWEEPS, _SETTLED = 60, 1e-6  # in standard deviations of a shift
_LEAST_DAMPING = 0.3
_LEAST_VARIANCE = 1e-6  # which leaves a row a site even if its effects have no spread
_LEAST_RATIO, _MOST_RATIO = 0.2, 2.0  # by which one site may change a variance in one sweep


def evaluate(integrand: Integrand, peak: Peak, order: int, pairs: Pairs) -> Evaluation | None:
    """From the sites of Laplace's approximation. None if they do not settle.

    At settled sites the value has no slope in them, so its gradient takes them as fixed.
    """
    layout, loadings = integrand.layout, integrand.loadings
    nodes, log_weights = rule(order, len(layout.random))
    log_weights = (log_weights - (nodes**2).sum(axis=1) / 2)[:, None]
    # A site is its logarithm's slope at the mean of the shift, and minus its curvature.
    slopes, curvatures = peak.local.scores[layout.random], peak.local.curvatures[layout.random]
    curvatures = (curvatures + curvatures.swapaxes(0, 1)) / 2
    means, precision, unit = peak.scores, peak.precision, np.eye(len(layout.random))
    damping, last_gaps = 1.0, None
    for _ in range(_MOST_SWEEPS):
        spread = layout.spread(precision, loadings)
        covariances = np.einsum("rnl,snl->nrs", spread, loadings)
        roots = np.linalg.cholesky(covariances + _LEAST_VARIANCE * np.diag(integrand.units**2))
        moves = np.einsum("nrs,ks->rkn", roots, nodes)
        values, scores = integrand.by_row(integrand.shifts(means)[:, None] + moves)
        of_sites = moves * (slopes[:, None] - np.einsum("rsn,skn->rkn", curvatures, moves) / 2)
        logs = values + log_weights - of_sites.sum(axis=0)
        totals = special.logsumexp(logs, axis=0)
        shares = np.exp(logs - totals)
        # The moments with the true likelihood, where those with the site are 0 and 1.
        centres = shares.T @ nodes
        ratios = np.einsum("kn,kr,ks->nrs", shares, nodes, nodes)
        ratios -= centres[:, :, None] * centres[:, None]
        gaps = np.append(centres, ratios - unit)
        if not (gap := np.abs(gaps).max()) >= _SETTLED:
            break
        if last_gaps is not None:  # by Aitken's rule, as sites that move together overshoot
            closed = last_gaps - gaps
            damping = np.clip(damping * (last_gaps @ closed) / (closed @ closed), _LEAST_DAMPING, 1)
        last_gaps = gaps
        sizes, axes = np.linalg.eigh(ratios)
        wanted = axes / sizes.clip(_LEAST_RATIO, _MOST_RATIO)[:, None] @ axes.mT
        whitening = np.linalg.inv(roots)
        change = whitening.mT @ (wanted - unit) @ whitening
        curvatures = curvatures + damping * np.moveaxis(change, 0, -1)
        slopes = slopes + damping * np.einsum("nsr,nst,nt->rn", whitening, wanted, centres)
        curvature = layout.curvature(loadings, curvatures, integrand.prior)
        precision = Precision(layout.sparsity, curvature)
        step = precision.solve(integrand.pulled(slopes) - layout.prior_pull(integrand.prior, means))
        means = means + step
        slopes = slopes - np.einsum("rsn,sn->rn", curvatures, integrand.shifts(step))
    if not gap < _SETTLED:
        return None
    in_loadings = slopes[..., None] * layout.of_rows(means)
    in_loadings -= np.einsum("rsn,snk->rnk", curvatures, spread)
    gradient = Gradient(
        np.sum(scores * shares, axis=1),
        [(layout, in_loadings)],
        in_prior(layout, precision, means, np.zeros(len(means))),
    )
    value = integrand.heights(means, totals).sum() + precision.log_volume

    def missed() -> float:
        indexed = spread[..., : layout.places.shape[1]].swapaxes(0, 1)
        return pairs.missed(precision, np.linalg.solve(roots, indexed).mT, nodes, shares)

    return Evaluation(value, gradient, peak.scores, lambda: Conditional(means, precision), missed)
