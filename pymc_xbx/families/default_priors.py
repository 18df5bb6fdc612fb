"""Default priors, scaled to the predictors of every formula. See docs/reference/priors.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, sparse
from scipy.sparse import csgraph

from pymc_xbx.design.parameters import Regression
from pymc_xbx.design.priors import JointPrior, Prior
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import Common, GroupSpecific, Smooth, Spline
from pymc_xbx.distributions import transforms


class Slopes(NamedTuple):
    """Prior standard deviations for a change of one standard deviation in a predictor."""

    least: float
    alone: float  # when it is the only one
    most: float


LOG_SLOPES = Slopes(1.0, 1.0, 2.5)
CONCENTRATION = 2.0  # of the LKJ prior of correlated effects


@dataclass(frozen=True)
class Scales:
    """The default prior of one parameter, on the scale of its link."""

    centre: float
    spread: float
    slopes: Slopes
    group: float  # for the standard deviation between groups
    unit: float = 1.0  # the size of an ordinary value of the linear predictor
    alone: Prior | None = None  # with no formula, in place of the lognormal
    if_few: Prior | None = None  # the same on another scale, for few values on a bound
    ceiling: float | None = None  # of a parameter with the log link

    def constant(self, few_on_bounds: bool = False) -> Prior:
        """The prior of a parameter that has no formula."""
        if self.ceiling is not None:
            arguments = {"mu": self.centre, "sigma": self.spread, "upper": self.ceiling}
            return Prior("TruncatedLogNormal", arguments, transforms.truncated_lognormal)
        given = self.if_few if few_on_bounds and self.if_few else self.alone
        return given or Prior("LogNormal", {"mu": self.centre, "sigma": self.spread})


def _normal(mu: ArrayLike, sigma: ArrayLike) -> Prior:
    return Prior("Normal", {"mu": np.asarray(mu, float), "sigma": np.asarray(sigma, float)})


def _truncated(prior: Prior, top: float, is_level: bool) -> Prior:
    """A normal prior whose coefficient cannot take a parameter far beyond its ceiling."""
    mu, sigma = (np.asarray(prior.arguments[key]) for key in ("mu", "sigma"))
    lower, upper = (mu - 6 * sigma, top) if is_level else (-2.5 * sigma, 2.5 * sigma)
    return Prior("TruncatedNormal", {"mu": mu, "sigma": sigma, "lower": lower, "upper": upper})


def _spread(x: NDArray, shares: NDArray) -> NDArray:
    """Each column's standard deviation, or its size if it is constant, or else 1."""
    sd, size = np.sqrt(shares @ (x - shares @ x) ** 2), np.abs(x[shares > 0]).max(axis=0)
    return np.where(sd > 1e-12 * size, sd, np.where(size > 0, size, 1.0))


def _sets(terms: Sequence[Common]) -> list[list[Common]]:
    """Terms that read the same column belong together, as those of ``a*x + I(x**2)`` do."""
    reads = [{x for e in term.expressions for x in e.columns or [e.name]} for term in terms]
    names = sorted(set().union(*reads))
    incidence = sparse.csr_array([[name in own for name in names] for own in reads], dtype=float)
    count, labels = csgraph.connected_components(incidence @ incidence.T)
    return [
        [term for term, own in zip(terms, labels, strict=True) if own == k] for k in range(count)
    ]


def _whitening(x: NDArray) -> tuple[NDArray, NDArray]:
    """A square matrix that makes columns of at most unit length orthonormal, as far as one can.

    The mask marks its columns that do so. The others are combinations that are zero in every row.
    """
    _, values, directions = np.linalg.svd(np.linalg.qr(x, mode="r"))
    values = np.pad(values, (0, x.shape[1] - len(values)))
    is_seen = values > 1e-11
    return directions.T / np.where(is_seen, values, 1), is_seen


def _slope_root(columns: list[NDArray], spreads: list[NDArray], slopes: Slopes) -> NDArray:
    """A root of the prior covariance of the slopes, given each set's centred, weighted columns.

    Within a set this is Zellner's g-prior, which is the same however the set's columns are coded.
    Sets are independent. They share one variance for the linear predictor, and those that are
    collinear with others may have large coefficients that cancel.
    """
    standard = [x / spread for x, spread in zip(columns, spreads, strict=True)]
    whitenings = [_whitening(x) for x in standard]
    white = np.hstack([x @ w * seen for x, (w, seen) in zip(standard, whitenings, strict=True)])
    inflation = np.diag(np.linalg.inv(white.T @ white + 1e-10 * np.eye(white.shape[1])))
    ends, roots = np.cumsum([len(spread) for spread in spreads])[:-1], []
    for (w, is_seen), spread, own in zip(
        whitenings, spreads, np.split(inflation, ends), strict=True
    ):
        rank = max(is_seen.sum(), 1)
        share = own[is_seen].sum() / rank / len(columns)
        scale = max(slopes.least, min(slopes.alone * np.sqrt(share), slopes.most / np.sqrt(rank)))
        roots.append(w * np.where(is_seen, scale, slopes.most) / spread[:, None])
    return linalg.block_diag(*roots)


def _slope_prior(
    regression: Regression, rows: Rows, shares: NDArray, levels: Common | None, scales: Scales
) -> JointPrior:
    """With a mean of zero. The coefficients of any ``levels`` come first."""
    others = [term for term in regression.slopes if term is not levels]
    sets = _sets(others) if others else []
    base = np.ones((rows.size, 1)) if levels is None else levels.matrix(rows)
    averaging = (base * shares[:, None] / np.maximum(shares @ base, 1e-300)).T
    columns = [np.hstack([term.matrix(rows) for term in terms]) for terms in sets]
    means, root = [averaging @ x for x in columns], np.zeros((0, 0))
    if sets:
        centred = [
            np.sqrt(shares)[:, None] * (x - base @ m) for x, m in zip(columns, means, strict=True)
        ]
        root = _slope_root(centred, [_spread(x, shares) for x in columns], scales.slopes)
    terms = [term for terms in sets for term in terms]
    if levels is not None:  # each has the intercept's prior, at its own means of the predictors
        shifts = np.hstack([np.empty((len(averaging), 0)), *means]) @ root
        root = linalg.block_diag(scales.spread * np.eye(len(averaging)), root)
        root[: len(averaging), len(averaging) :] = -shifts
        terms.insert(0, levels)
    return JointPrior({term.name: term.product.width for term in terms}, np.zeros(len(root)), root)


def _levels(regression: Regression, rows: Rows) -> Common | None:
    """The term that takes the intercept's place, as ``g`` does in ``0 + g``."""
    for term in regression.slopes if regression.intercept is None else ():
        x = term.matrix(rows)
        if x.min() >= 0 and np.allclose(x.sum(axis=1), 1):
            return term
    return None


def coefficient_priors(
    regression: Regression, rows: Rows, shares: NDArray, scales: Scales
) -> tuple[dict[str, Prior], JointPrior]:
    """The prior of each common term by its name, and the joint one of all but the intercept.

    ``shares`` are the rows' weights, and add up to 1.
    """
    centre = scales.centre - shares @ np.broadcast_to(regression.offset(rows), rows.size)
    levels, priors, variance = _levels(regression, rows), {}, scales.spread**2
    joint = _slope_prior(regression, rows, shares, levels, scales)
    if levels is not None:
        joint.mean[joint.places[levels.name]] = centre
    for name, places in joint.places.items():
        priors[name] = _normal(joint.mean[places], np.linalg.norm(joint.root[places], axis=1))
    if regression.slopes and not regression.is_centred:
        means = {term.name: shares @ term.matrix(rows) for term in regression.slopes}
        variance += np.sum((np.concatenate([means[x] for x in joint.widths]) @ joint.root) ** 2)
    if regression.intercept is not None:
        priors[regression.intercept.name] = _normal(centre, np.sqrt(variance))
    if scales.ceiling is not None:
        top = np.log(scales.ceiling) + centre - scales.centre
        for name, prior in priors.items():
            is_intercept = name not in joint.widths
            is_level = levels is not None and name == levels.name
            # With slopes, an intercept that is not centred is no row's precision.
            if regression.is_centred or not is_intercept or not regression.slopes:
                priors[name] = _truncated(prior, top, is_intercept or is_level)
    return priors, joint


def offset_prior(scales: Scales) -> Prior:
    """That of the offsets of a joint prior."""
    standard = _normal(0, 1)
    return standard if scales.ceiling is None else _truncated(standard, 0, is_level=False)


def group_prior(term: GroupSpecific, rows: Rows, shares: NDArray, scales: Scales) -> Prior:
    sigma = Prior("HalfNormal", {"sigma": scales.group / _spread(term.matrix(rows), shares)})
    if term.dependence is None:
        return Prior("Normal", {"mu": 0, "sigma": sigma})
    sigma = Prior("HalfNormal", {"sigma": 1.5 * scales.group})
    rho = Prior("Uniform", {"lower": -1.0 * term.dependence.is_signed, "upper": 1.0})
    return Prior("Normal", {"mu": 0, "sigma": sigma, "rho": rho})


def smooth_priors(term: Smooth | Spline, scales: Scales) -> dict[str, Prior]:
    """The length has its median at a quarter of the inputs' range, and 98% from 0.06 to 2.7."""
    if isinstance(term, Spline):  # a long tail, as a quick wiggle needs a large scale
        return {"sigma": Prior("HalfStudentT", {"nu": 3, "sigma": 2 * scales.group})}
    box = term.box
    extent = np.asarray(box.diameter)
    if not term.is_isotropic and box.reach.shape[1] > 1:
        by_input = (box.centre + box.reach).max(axis=0) - (box.centre - box.reach).min(axis=0)
        is_by_level = not term.is_shared and term.by is not None
        extent = np.tile(by_input, (len(box.reach), 1)).T if is_by_level else by_input
    return {
        "sigma": Prior("Exponential", {"lam": 1 / scales.group}),
        "ell": Prior("InverseGamma", {"alpha": 2, "beta": 0.4 * extent / box.unit}),
    }
