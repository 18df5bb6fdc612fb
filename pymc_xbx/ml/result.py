"""The result of a maximum likelihood fit, and tests of hypotheses on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.variables import Variable, flags, named, natural  # noqa: F401 (old pickles name Variable here)
from pymc_xbx.inputs.frames import aligned
from pymc_xbx.ml.approximation import Profile
from pymc_xbx.ml.display import Report, number
from pymc_xbx.ml.findings import Findings
from pymc_xbx.ml.messages import NO_TEST_OF_COMPONENTS
from pymc_xbx.ml.point import PointEstimate

_SIDES = np.array([-1.0, 1.0])
_VAGUE = 1.0  # the standard error of a logarithm, so an estimate within one of zero
_WEAK = 0.5  # the same for a standard deviation


def _spread_interval(sd: float, se: float, groups: int, scores: NDArray) -> NDArray:
    """The variance of the groups' raw effects is about a scaled chi-square, also if ``sd`` is tiny.

    It is the sum of ``sd ** 2`` and of their sampling variance, which the standard error gives.
    """
    error = 2 * sd * se
    raw = max(error * np.sqrt(groups / 2), sd**2)
    return np.sqrt(np.maximum(sd**2 + raw * np.expm1(scores * error / raw), 0))


@dataclass(frozen=True)
class ChiSquareTest:
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float

    def __repr__(self) -> str:
        p = f"= {self.pvalue:.3g}" if self.pvalue else "< 1e-300"
        freedom = "1 degree" if self.df == 1 else f"{self.df} degrees"
        return f"Chi-square statistic {number(self.statistic)} on {freedom} of freedom, p {p}"


class MLFit(PointEstimate):
    """A model fitted by `fit_ml`.

    Attributes
    ----------
    params : pandas.Series
        Estimates, named as in a posterior. A parameter with no formula is on its own scale. One
        that runs to a boundary has its limit there, such as 0 or `-inf`, or NaN if it has terms.
    bse : pandas.Series
        Standard errors, NaN where an estimate is not finite.
    cov_type : {"nonrobust", "HC0", "cluster"}
        Their kind.
    llf, aic, bic : float
        The log-likelihood on the scale of the response, and the information criteria.
        For `bic`, a row counts as often as its weight says.
    nobs : int
        The number of rows, without those of weight zero.
    status : {"converged", "boundary", "separation", "not converged"}
        How the search ended. At "boundary" the model has become a simpler one: the exceedance, a
        gap, some odds or a standard deviation run to zero, a correlation to 1 or -1, or a cutpoint
        to infinity.
    converged : bool
        Whether the status is "converged".
    message : str
        The status in words, with the way out.
    model : bambi.Model or None
        The model. A pickle leaves it out, and `save` keeps it without its rows.
    """

    def __init__(self, model: Model, findings: Findings) -> None:
        self.model: Model | None = model
        self._take(findings)

    def _take(self, findings: Findings) -> None:
        self._findings = findings
        variables, self._covariance = findings.variables, findings.covariance
        self._logged, self._is_correlation = (
            flags(variables, x) for x in ("logged", "is_correlation")
        )
        self.params, self.cov_type = named(variables, findings.reported), findings.cov_type
        self.bse = pd.Series(np.sqrt(np.diag(self.cov_params())), self.params.index, name="se")
        self.llf, self.nobs = findings.llf, findings.nobs
        self.aic = 2 * len(self.params) - 2 * self.llf
        self.bic = float(np.log(findings.total_weight)) * len(self.params) - 2 * self.llf
        self.status, self.message = findings.status, findings.message
        self.converged = self.status == "converged"

    def __getstate__(self) -> dict[str, Any]:
        """Without the model and its rows."""
        return self._findings.stored()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.model = state.get("model")  # which only those of versions 0.3 and 0.4 have
        self._take(Findings.restored(state))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`, of the kind that `cov_type` names."""
        scale = np.where(self._logged & ~self._findings.runaway, self.params, 1.0)
        scale[self._is_correlation] = 1 - self.params[self._is_correlation] ** 2
        covariance = self._covariance * np.outer(scale, scale)
        return pd.DataFrame(covariance, self.params.index, self.params.index)

    def _vague(self) -> list[Profile]:
        """The profiles of the parameters for which a Wald interval is of no use."""
        errors = np.sqrt(np.diag(self._covariance))
        return [x for x in self._findings.approximation.profiles if not errors[x.place] <= _VAGUE]

    def _weak_spreads(self) -> dict[int, int]:
        """The places of the standard deviations near zero, each with its number of groups."""
        groups, counts = self._findings.groups, []
        for law in groups.groups if groups else ():
            counts += [len(law.groups)] * len(law.entries[0])
        is_weak = self._logged & (self.bse > _WEAK * self.params).to_numpy()
        return {k: n for k, n in enumerate(counts, len(is_weak) - len(counts)) if is_weak[k]}

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level `1 - alpha`, made on the log scale for a positive parameter.

        An exceedance or an odds within a standard error of zero gets a profile interval. A
        standard deviation of group effects near zero gets one that starts at zero.
        """
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha}.")
        approximation, scores = self._findings.approximation, stats.norm.isf(alpha / 2) * _SIDES
        ends = self._findings.reported + np.outer(scores, np.sqrt(np.diag(self._covariance)))
        for profile in self._vague():
            ends[:, profile.place] = approximation.profile_ends(profile, scores)
        ends = natural(self._findings.variables, ends)
        for place, count in self._weak_spreads().items():
            ends[:, place] = _spread_interval(
                self.params.iloc[place], self.bse.iloc[place], count, scores
            )
        return pd.DataFrame(ends.T, self.params.index, ["lower", "upper"])

    def _restrictions(self, given: ArrayLike | list[str] | str) -> tuple[NDArray, pd.Index]:
        """As a matrix, with the labels of its rows."""
        names, matrix = self.params.index, np.asarray(given)
        if matrix.size and all(isinstance(entry, str) for entry in matrix.flat):
            asked = pd.Index(matrix.ravel().tolist())
            table = pd.get_dummies(asked, dtype=float).set_axis(asked)
        elif isinstance(given, pd.Series):
            table = pd.DataFrame([matrix], columns=given.index)
        elif isinstance(given, pd.DataFrame):
            table = given
        else:
            table = pd.DataFrame(np.atleast_2d(matrix))
        if not table.columns.equals(pd.RangeIndex(table.shape[1])):  # which labels nothing
            if unknown := [name for name in table.columns if name not in names]:
                raise ValueError(f"The fit has no parameter {unknown}. It has {list(names)}.")
            table = table.reindex(columns=names, fill_value=0.0)
        return table.to_numpy(float), table.index

    def wald_test(self, R: ArrayLike | list[str] | str, b: ArrayLike = 0.0) -> ChiSquareTest:  # noqa: N803
        """Test `R @ params = b`. Names of parameters in place of `R` test each against `b`.

        A DataFrame or a Series as `R` is labelled by parameters, and those left out count as 0.
        A Series as `b` is labelled by those names, or by the rows of a DataFrame.
        """
        matrix, rows = self._restrictions(R)
        names = self.params.index
        if isinstance(b, pd.Series):
            b = aligned(b, rows, "b", "the restrictions").to_numpy()
        if matrix.shape[1] != len(names) or np.linalg.matrix_rank(matrix) < len(matrix):
            raise ValueError(
                f"R must have linearly independent rows and one column for each of {list(names)}, "
                f"but it has the shape {matrix.shape} and the rank {np.linalg.matrix_rank(matrix)}."
            )
        if np.shape(b) not in ((), (len(matrix),)):
            raise ValueError(
                f"b must be one number, or one for each of the {len(matrix)} rows of R."
            )
        used = matrix.any(axis=0)
        if self.bse[used].isna().any():
            raise ValueError(
                f"The test involves a parameter with no standard error. {self.message}"
            )
        self._check_testable(matrix, np.broadcast_to(b, len(matrix)))
        matrix, covariance = matrix[:, used], self.cov_params().to_numpy()[np.ix_(used, used)]
        gap = matrix @ self.params.to_numpy()[used] - np.asarray(b, dtype=float)
        statistic = float(gap @ np.linalg.solve(matrix @ covariance @ matrix.T, gap))
        return ChiSquareTest(statistic, len(gap), float(stats.chi2.sf(statistic, len(gap))))

    def wald_test_terms(self) -> pd.DataFrame:
        """For each term of each formula, the test that all its coefficients are zero.

        The columns are `statistic`, `pvalue` and `df_constraint`, as in statsmodels. As there, a
        part of an interaction is tested where the other parts are zero or at their first level.
        """
        tests, limit = {}, self._findings.clusters or np.inf
        for term in (v for v in self._findings.common_variables if not (v.logged or v.is_constant)):
            if self.bse[term.labels].isna().any() or len(term.labels) >= limit:
                tests[term.name] = np.nan, np.nan, len(term.labels)
            else:
                test = self.wald_test(term.labels)
                tests[term.name] = test.statistic, test.pvalue, test.df
        return pd.DataFrame.from_dict(
            tests, "index", columns=["statistic", "pvalue", "df_constraint"]
        )

    @property
    def group_effects(self) -> pd.DataFrame:
        """Each group's most probable effects: `factor`, `effect`, `group`, `estimate` and `se`.

        The errors include the uncertainty of the parameters.
        """
        if (groups := self._findings.groups) is None:
            return pd.DataFrame(columns=["factor", "effect", "group", "estimate", "se"])
        return groups.table(self._approximation(needs_spread=True).roots()[0].T)

    @property
    def _of_groups(self) -> pd.Index:
        """The names of the standard deviations and correlations."""
        groups = self._findings.groups
        return self.params.index[len(self.params) - (groups.count if groups else 0) :]

    def _lines_of_groups(self) -> list[str]:
        if (groups := self._findings.groups) is None:
            return []
        sizes = " and ".join(f"{len(law.groups)} groups of '{law.name}'" for law in groups.groups)
        apart = [law.name for law in groups.groups if len(law.effects) > 1 and not law.matrices]
        return [
            f"The effects of {sizes} are integrated out by {groups.method}.",
            *(f"Those of each '{name}' are taken as independent." for name in apart),
        ]

    def _check_testable(self, matrix: NDArray, b: NDArray) -> None:
        if (clusters := self._findings.clusters) is not None and len(matrix) >= clusters:
            raise ValueError(
                f"{clusters} clusters can test at most {clusters - 1} restrictions at once, not "
                f"{len(matrix)}. Test fewer."
            )
        for row in matrix[(b == 0) & (np.count_nonzero(matrix, axis=1) == 1)]:
            if (name := self.params.index[row != 0][0]) in self._findings.of_components:
                raise ValueError(f"'{name}' = 0 takes a component away. {NO_TEST_OF_COMPONENTS}")
            if name in self._of_groups and self._logged[row != 0][0]:
                raise ValueError(
                    f"'{name}' = 0 is on the boundary, where a Wald test fails. Use lr_test "
                    "against the model without that term."
                )

    def _report(self, alpha: float = 0.05) -> Report:
        z = (self.params / self.bse).where(~self._logged & ~self._is_correlation)
        table = pd.concat([self.params, self.bse, self.conf_int(alpha)], axis=1)
        table.insert(2, "z", z)
        table.insert(3, "p", 2 * stats.norm.sf(z.abs()))
        errors, findings = np.sqrt(np.diag(self._covariance)), self._findings
        vague = [self.params.index[profile.place] for profile in self._vague()]
        logs = [
            f"log({name}) = {findings.reported[k]:.3f}, se {errors[k]:.3f}"
            for k, name in enumerate(self.params.index)
            if self._logged[k] and np.isfinite(errors[k]) and name not in self._of_groups
        ]
        heading = [
            f"Maximum likelihood fit of the {findings.family.title} family to {self.nobs} rows",
            *findings.formulas,
            *findings.family.lines_of_scale,
        ]
        notes = [
            f"lower and upper bound a {100 * (1 - alpha):g}% interval.",
            *([f"That of {', '.join(vague)} is from the profile likelihood."] if vague else []),
            *([findings.cov_title] if findings.cov_title else []),
            *logs,
            *self._lines_of_groups(),
            f"Log-likelihood {self.llf:.3f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}",
            self.message,
        ]
        return Report(heading, table, notes)

    def summary(self, alpha: float = 0.05) -> str:
        """The estimates with their tests and intervals, and the measures of fit, as text."""
        return self._report(alpha).text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def __repr__(self) -> str:
        return str(self.summary())
