"""The likelihood ratio test."""

import json
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, stats

from pymc_xbx import _compat
from pymc_xbx.design import checksums
from pymc_xbx.design.likelihood import Predictor
from pymc_xbx.fitted import record
from pymc_xbx.inference.laws import HypothesisTest, f_tail
from pymc_xbx.ml.messages import NO_MAXIMUM, NO_TEST_OF_COMPONENTS
from pymc_xbx.ml.result import MLFit


def _has_same_columns(wanted: NDArray, large: Predictor) -> bool:
    gaps = np.linalg.norm(
        wanted[:, :, None] - np.c_[large.design, 0 * wanted[:, 0]][:, None], axis=0
    )
    if np.any(gaps.min(axis=1) > 1e-8 * np.linalg.norm(wanted, axis=0)):
        raise ValueError(
            f"A saved fit holds no rows, and '{large.name}' has too many columns to tell without "
            "them whether the models are nested. Fit both again, and test those fits."
        )
    return True


def _is_within(small: Predictor, large: Predictor) -> bool:
    """Whether the larger predictor can take every value of the smaller."""
    if np.array_equal(small.offset, large.offset):
        gap = np.zeros(len(small.design))
    else:
        gap = np.broadcast_to(small.offset - large.offset, len(small.design))
    if small.link != large.link or not np.isfinite(gap).all():
        return False
    wanted = np.column_stack([small.design, gap])
    if large.design.shape[1] + 2 > len(wanted):  # so many columns would span a sketch of any other
        return _has_same_columns(wanted, large)
    basis = np.linalg.qr(large.design)[0]
    left = wanted - basis @ (basis.T @ wanted)
    return bool(np.all(np.linalg.norm(left, axis=0) <= 1e-8 * np.linalg.norm(wanted, axis=0)))


def _is_zero(predictor: Predictor) -> bool:
    return bool(np.all(np.isneginf(predictor.offset)))


def _record(fit: MLFit) -> dict:
    return json.loads(fit._findings.stamp[record.ATTRIBUTE])


def _predictors(fits: tuple[MLFit, MLFit]) -> list[list[Predictor]]:
    """Those of each fit: with their rows, or as sketches if either fit was saved."""
    findings = [fit._findings for fit in fits]
    if any(found.is_sketched for found in findings):
        findings = [found.sketched() for found in findings]
    return [found.predictors for found in findings]


def _effects(fit: MLFit) -> dict[str, tuple[list[float], set[str]]]:
    """By group-specific term: the checksum of its columns and groups, and whom it is joined to."""
    groups, sums = fit._findings.groups, _record(fit)["terms"] | _record(fit)["smooths"]
    found = {
        x.name: (sums[x.name], set[str]())
        for x in fit._findings.structures
        if not x.is_exchangeable
    }
    for law in groups.groups if groups else ():
        names = np.array([term.name for term in law.terms for _ in term.levels or [None]])
        for k, is_joined in enumerate(law.joined & ~np.eye(len(names), dtype=bool)):
            found[str(names[k])] = sums[names[k]], set(names[is_joined])
    return found


def _adds_variance(restricted_fit: MLFit, full_fit: MLFit) -> bool:
    """Refuse group effects that are not nested, or that are integrated out in different ways."""
    small, large = _effects(restricted_fit), _effects(full_fit)
    for name, (checksum, joined) in small.items():
        if (
            name not in large
            or checksums.differ(checksum, large[name][0])
            or joined - large[name][1]
        ):
            raise ValueError(
                f"The models are not nested: the second lacks the first one's '{name}', or its "
                "correlations. Compare them by AIC or LOO."
            )
    found = [fit._findings.groups for fit in (restricted_fit, full_fit)]
    is_rough = [groups.is_rough for groups in found if groups]
    if full_fit._findings.family.is_linear_model:  # then every rule is exact
        return len(large) > len(small)
    if len(set(is_rough)) > 1:
        methods = " and the second ".join(groups.method for groups in found if groups)
        raise ValueError(
            f"The first fit takes {methods}, and their errors differ. Leave nodes out of both "
            "fits, or else fit both with nodes=1."
        )
    if is_rough == [True]:
        _compat.warn(
            "This sets Laplace's approximation against an exact log-likelihood. With few rows in a "
            "group it is too low, and so is the statistic. Leave nodes out.",
            stacklevel=3,
        )
    return len(large) > len(small)


@dataclass(frozen=True, repr=False)
class RatioTest(HypothesisTest):
    def __repr__(self) -> str:
        p = f"= {self.pvalue:.3g}" if self.pvalue else "< 1e-300"
        freedom = "1 degree" if self.df == 1 else f"{self.df} degrees"
        how = f" (by the F law, with {self.df_denom:.4g} in the denominator)" * bool(
            np.isfinite(self.df_denom)
        )
        return (
            f"Likelihood ratio statistic {self.statistic:.4g} on {freedom} of freedom, p {p}{how}"
        )


def _restrictions(small: Predictor, large: Predictor) -> tuple[NDArray, NDArray]:
    """Orthonormal rows of the larger one's scaled coefficients, and its coefficients at zero."""
    gap = np.broadcast_to(small.offset - large.offset, len(small.design))
    sizes, wanted = np.linalg.norm(large.design, axis=0), np.column_stack([small.design, gap])
    if large.design.shape[1] + 2 > len(wanted):  # as in `_has_same_columns`
        distances = np.linalg.norm(wanted[:, None] - large.design[..., None], axis=0)
        spanned = (distances <= 1e-8 * sizes[:, None]) * sizes[:, None]
    else:
        spanned = np.linalg.lstsq(large.design / sizes, wanted, rcond=None)[0]
    return linalg.null_space(spanned[:, :-1].T, 1e-15).T * sizes, spanned[:, -1] / sizes


def _of_mean(
    fits: tuple[MLFit, MLFit], small: Predictor, large: Predictor, statistic: float
) -> RatioTest:
    """In a balanced normal design the statistic is ``m log(1 + q F / df)``, which is solved for F.

    Here ``m`` adds to ``df`` the coefficients that were fitted from the same scatter. Where a
    likelihood has no maximum, the F is Wald's.
    """
    inference, (matrix, origin) = fits[1]._findings.inference, _restrictions(small, large)
    size, count = len(origin), len(matrix)
    slopes = matrix @ inference.root[:size]
    if any(fit._findings.method == "restricted" for fit in fits) and fits[1].status != "separation":
        wald = inference.test(matrix @ (inference.centre[:size] - origin), slopes, is_of_mean=True)
        return RatioTest(statistic, count, wald.pvalue, wald.df_denom)
    df = inference.freedom.joint(slopes)
    exponent = statistic / (df + inference.freedom.sharing(slopes))
    return RatioTest(
        statistic, count, float(f_tail(df * np.expm1(min(exponent, 700)), count, df)), df
    )


def lr_test(restricted_fit: MLFit, full_fit: MLFit) -> HypothesisTest:
    """The likelihood ratio test of a model against a larger one that contains it.

    The statistic is twice the gain in the log-likelihood. Unless the larger fit has
    `small_sample=False`, a test of terms of the mean takes its p-value from an F law.

    If the restricted model fixes a constant exceedance at 0, the edge of its range, or lacks a
    heap, a spike, an inflated bound or a group-specific term, the p-value comes from an equal
    mixture of chi-square laws with `df - 1` and `df` degrees of freedom. With several such
    parameters, that is an upper limit. The hurdle counts as an inflated law with no exceedance.

    It refuses to test a mixture's number of components, and fits with robust standard errors. It
    also refuses to set Laplace's approximation against quadrature, and warns if against no groups.
    """
    fits = restricted_fit, full_fit
    for fit in fits:
        if not isinstance(fit, MLFit):
            raise TypeError(f"lr_test takes two results of fit_ml, not {type(fit).__name__}.")
    families = [fit._findings.family for fit in fits]
    if (counts := [family.components for family in families])[0] != counts[1]:
        raise ValueError(
            f"The fits have {counts[0]} and {counts[1]} components. {NO_TEST_OF_COMPONENTS}"
        )
    for fit in fits:
        if fit.status == "not converged":
            raise ValueError(f"lr_test needs both maxima. {fit.message}")
        if fit.cov_type != "nonrobust":
            raise ValueError(
                f'A fit has cov_type="{fit.cov_type}", but the likelihood ratio test holds only if '
                "the model is true, and the rows are independent and have no sampling weights. Use "
                "the larger fit's wald_test or wald_test_terms, which are robust."
            )
    supports = [family.support for family in families]
    if supports[0] != supports[1] and any(family.is_recorded for family in families):
        raise ValueError(
            f"The two fits cannot be compared: the first has {supports[0]}, and the second "
            f"{supports[1]}. A probability is not a density. Give both the same step or classes."
        )
    if part := record.other_response(*map(_record, fits)):
        raise ValueError(
            f"The two fits cannot be compared: they have {restricted_fit.nobs} and {full_fit.nobs} "
            f"rows, which differ in the {part}. Fit both to the same rows."
        )
    kinds = [(family.name, family.bounds, family.quadrature) for family in families]
    larger = {p.name for p in full_fit._findings.predictors}
    # The hurdle is an inflated law whose exceedance is zero.
    is_hurdle = kinds[0][0] == "hurdle_beta" and bool(larger & {"nu", "u"})
    if kinds[0] != kinds[1] and not (is_hurdle and kinds[0][1] == kinds[1][1]):
        raise ValueError(
            f"The models are not nested: their family, bounds and quadrature are {kinds[0]} and "
            f"{kinds[1]}. Compare models of the same support by AIC or LOO."
        )
    df = len(full_fit.params) - len(restricted_fit.params)
    if df <= 0:
        raise ValueError(
            f"The first fit has {len(restricted_fit.params)} parameters and the second "
            f"{len(full_fit.params)}. Pass the smaller of two nested models first."
        )
    on_edge = _adds_variance(restricted_fit, full_fit)
    of_smaller, of_larger = _predictors(fits)
    smaller, effects = {p.name: p for p in of_smaller}, _effects(full_fit)
    with_groups = {x for x in larger if any(term.startswith(f"{x}_") for term in effects)}
    spikes = [family.spike_index for family in families]
    lacking = [name for name, p in smaller.items() if name not in larger and not _is_zero(p)]
    if lacking or spikes[0] not in (None, spikes[1]):
        raise ValueError(
            "The models are not nested: the first has a heap, a spike or an inflated bound that "
            f"the second lacks ({', '.join(lacking or ['spike'])}). Compare them by AIC or LOO."
        )
    for large in of_larger:  # a heap that is absent has the odds zero
        small = smaller.get(large.name, Predictor(large.name, "log", large.design[:, :0], -np.inf))
        if _is_zero(small) and _is_zero(large):
            continue
        if _is_zero(small) and large.design.shape[1] == 1 and large.name not in with_groups:
            on_edge = True
        elif _is_zero(small) and large.design.shape[1]:
            raise ValueError(
                f"The models are not nested in a way that has a chi-square test: the first has "
                f"'{large.name}' at zero, where the terms of its formula mean nothing. Test it as "
                "a constant, and then test that against the formula."
            )
        elif not _is_within(small, large):
            raise ValueError(
                f"The models are not nested: the second one's '{large.name}' does not contain the "
                "first one's as a special case. Compare them by AIC or LOO."
            )
    statistic = 2 * (full_fit.llf - restricted_fit.llf)
    groups, freedom = full_fit._findings.groups, full_fit._findings.inference.freedom
    methods = {fit._findings.method for fit in fits}
    added = of_larger[0].design.shape[1] - of_smaller[0].design.shape[1]
    if "reml" in methods and (added or len(methods) > 1):
        raise ValueError(
            "Restricted likelihoods can be compared only with each other, and only if the mean has "
            "the same terms in both. Fit both without reml=True."
        )
    if "restricted" in methods and added < df:
        raise ValueError(
            f"lr_test needs both maxima for this test. Fit both with reml=True. {NO_MAXIMUM}"
        )
    if methods == {"ml"} and statistic < (-0.05 if groups and not groups.is_rough else -1e-4):
        raise ValueError(
            "The larger model has the lower likelihood, so its search stopped at a local maximum. "
            "Compare the Bayesian fits by LOO."
        )
    statistic = max(statistic, 0.0)
    scaled = statistic
    if np.isfinite(freedom.most) and added == df:
        return _of_mean(fits, of_smaller[0], of_larger[0], statistic)
    if np.isfinite(freedom.most) and methods == {"ml"} and (added or not on_edge):
        scaled *= freedom.most / (freedom.most + freedom.coefficients)  # the scatter is too small
    pvalue = stats.chi2.sf(scaled, df)
    if on_edge:
        fewer = stats.chi2.sf(scaled, df - 1) if df > 1 else float(scaled < 1e-6)
        pvalue = (pvalue + fewer) / 2
    return RatioTest(statistic, df, float(pvalue))
