"""The result of a maximum likelihood fit, and tests of hypotheses on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from pymc_xbx._compat import Seed
from pymc_xbx.adapter.objects import Model
from pymc_xbx.fitted.estimate import Curve, Estimate, Spread
from pymc_xbx.inputs.alignment import aligned
from pymc_xbx.ml.approximation import Approximation, Profile
from pymc_xbx.ml.findings import Findings, Variable, named, natural
from pymc_xbx.ml.messages import NO_TEST_OF_COMPONENTS

_SIDES = np.array([-1.0, 1.0])
_VAGUE = 1.0  # the standard error of a logarithm, so an estimate within one of zero


@dataclass(frozen=True)
class ChiSquareTest:
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


class MLFit(Estimate):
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
        How the search ended. At "boundary" the law has become a simpler one: the exceedance, a gap
        or some odds run to zero, or a cutpoint to infinity.
    converged : bool
        Whether the status is "converged".
    message : str
        The status in words, with the way out.
    model : bambi.Model or None
        The model. A pickle leaves it out, so make it again from the same data.
    """

    def __init__(self, model: Model | None, findings: Findings) -> None:
        self.model, self._findings = model, findings
        variables, lost = findings.variables, findings.runaway
        covariance = findings.approximation.covariance
        self._covariance = np.where(lost[:, None] | lost, np.nan, covariance)
        self._logged = np.array([v.logged for v in variables for _ in v.labels])
        self.params, self.cov_type = named(variables, findings.reported), findings.cov_type
        self.bse = pd.Series(np.sqrt(np.diag(self.cov_params())), self.params.index, name="se")
        self.llf, self.nobs = findings.llf, len(findings.predictors[0].design)
        count, weights = len(self.params), findings.observed.weights
        self.aic = 2 * count - 2 * self.llf
        self.bic = (
            float(np.log(self.nobs if weights is None else weights.sum())) * count - 2 * self.llf
        )
        self.status, self.message = findings.status, findings.message
        self.converged = self.status == "converged"

    def __getstate__(self) -> dict[str, Any]:
        """Without the model, which holds all the variables of the program that made it."""
        return self._findings.stored()

    def __setstate__(self, state: dict[str, Any]) -> None:
        MLFit.__init__(self, state.get("model"), Findings.restored(state))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`, of the kind that `cov_type` names."""
        scale = np.where(self._logged & ~self._findings.runaway, self.params, 1.0)
        covariance = self._covariance * np.outer(scale, scale)
        return pd.DataFrame(covariance, self.params.index, self.params.index)

    def _vague(self) -> list[Profile]:
        """The profiles of the parameters for which a Wald interval is of no use."""
        errors = np.sqrt(np.diag(self._covariance))
        return [x for x in self._findings.approximation.profiles if not errors[x.place] <= _VAGUE]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level `1 - alpha`, made on the log scale for a positive parameter.

        An exceedance or an odds within a standard error of zero gets a profile interval.
        """
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha}.")
        approximation, scores = self._findings.approximation, stats.norm.isf(alpha / 2) * _SIDES
        ends = approximation.coefficients + np.outer(scores, np.sqrt(np.diag(self._covariance)))
        for profile in self._vague():
            ends[:, profile.place] = approximation.profile_ends(profile, scores)
        ends = natural(self._findings.variables, ends)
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

    def _check_testable(self, matrix: NDArray, b: NDArray) -> None:
        if (clusters := self._findings.clusters) is not None and len(matrix) >= clusters:
            raise ValueError(
                f"{clusters} clusters can test at most {clusters - 1} restrictions at once, not "
                f"{len(matrix)}. Test fewer."
            )
        for row in matrix[(b == 0) & (np.count_nonzero(matrix, axis=1) == 1)]:
            if (name := self.params.index[row != 0][0]) in self._findings.of_components:
                raise ValueError(f"'{name}' = 0 takes a component away. {NO_TEST_OF_COMPONENTS}")

    def summary(self, alpha: float = 0.05) -> str:
        """The estimates with their tests and intervals, and the measures of fit, as text."""
        z = (self.params / self.bse).where(~self._logged)
        table = pd.concat([self.params, self.bse, self.conf_int(alpha)], axis=1)
        table.insert(2, "z", z)
        table.insert(3, "p", 2 * stats.norm.sf(z.abs()))
        errors, findings = np.sqrt(np.diag(self._covariance)), self._findings
        vague = [self.params.index[profile.place] for profile in self._vague()]
        logs = [
            f"log({name}) = {findings.reported[k]:.3f}, se {errors[k]:.3f}"
            for k, name in enumerate(self.params.index)
            if self._logged[k] and np.isfinite(errors[k])
        ]

        def number(x: float) -> str:
            return f"{x:.3f}" if 0.01 <= abs(x) < 1e5 else f"{x:.2g}"

        lines = [
            f"Maximum likelihood fit of the {findings.family.title} family to {self.nobs} rows",
            *findings.formulas,
            "",
            table.to_string(float_format=number, na_rep="-"),
            "",
            f"lower and upper bound a {100 * (1 - alpha):g}% interval.",
            *([f"That of {', '.join(vague)} is from the profile likelihood."] if vague else []),
            *([findings.cov_title] if findings.cov_title else []),
            *logs,
            f"Log-likelihood {self.llf:.3f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}",
            self.message,
        ]
        return _Text("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())

    def _by_variable(self, values: NDArray) -> list[tuple[Variable, NDArray]]:
        variables = self._findings.variables
        ends = np.cumsum([len(v.labels) for v in variables])[:-1]
        return list(zip(variables, np.split(values, ends, axis=-1), strict=True))

    def _as_posterior(self, coefficients: NDArray) -> xr.Dataset:
        values = natural(self._findings.variables, np.atleast_2d(coefficients))
        coords: dict = {"chain": [0], "draw": np.arange(len(values))}
        variables: dict = {}
        for v, own in self._by_variable(values[None]):
            if v.levels is None:
                variables[v.label] = ("chain", "draw"), own[..., 0]
            else:  # no term can have this dimension's name
                variables[v.label] = ("chain", "draw", f"`{v.label}`"), own
                coords[f"`{v.label}`"] = v.levels
        return xr.Dataset(variables, coords, self._findings.stamp)

    def _approximation(self, needs_spread: bool) -> Approximation:
        if self.status == "not converged" or (needs_spread and self.status == "separation"):
            raise ValueError(f"This fit cannot give that result. {self.message}")
        return self._findings.approximation

    @property
    def _has_curves(self) -> bool:
        return bool(self._findings.approximation.profiles)

    @property
    def _has_wild_draws(self) -> bool:
        return self._findings.has_wild_draws

    def _spread(self) -> Spread:
        approximation = self._approximation(needs_spread=True)
        roots, loadings = approximation.roots()
        return Spread(
            self._as_posterior(approximation.centre()),
            {v.label: columns.T for v, columns in self._by_variable(roots)},
            [
                Curve(column, profile.scores, self._as_posterior(profile.points))
                for column, profile in zip(loadings.T, approximation.profiles, strict=True)
            ],
        )

    def _posterior(self, draws: int = 0, random_seed: Seed = None) -> xr.Dataset:
        approximation = self._approximation(needs_spread=draws > 0)
        if not draws:
            return self._as_posterior(approximation.coefficients)
        return self._as_posterior(approximation.draws(draws, np.random.default_rng(random_seed)))
