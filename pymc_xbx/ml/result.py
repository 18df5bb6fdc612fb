"""The result of a maximum likelihood fit, and tests of hypotheses on it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from pymc_xbx._compat import Seed
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.likelihood import Predictor
from pymc_xbx.design.model import Design
from pymc_xbx.fitted.estimate import Estimate
from pymc_xbx.inputs import record
from pymc_xbx.inputs.alignment import aligned
from pymc_xbx.ml.messages import NO_TEST_OF_COMPONENTS, message
from pymc_xbx.ml.robust import Robust
from pymc_xbx.ml.search import Maximum


@dataclass(frozen=True)
class ChiSquareTest:
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True)
class Variable:
    """A term or a constant parameter, named as in a posterior."""

    name: str
    label: str  # differs from the name where that has a slash, which a posterior cannot hold
    levels: list | None = None
    logged: bool = False  # a constant parameter is estimated as its logarithm

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}[{x}]" for x in self.levels]


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


class MLFit(Estimate):
    """A model fitted by `fit_ml`.

    Attributes
    ----------
    params : pandas.Series
        Estimates, named as in a posterior. A parameter with no formula is on its own scale.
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
        or the odds of a heap run to zero, or a cutpoint to infinity.
    converged : bool
        Whether the status is "converged".
    message : str
        The status in words, with the way out.
    """

    def __init__(
        self,
        model: Model,
        design: Design,
        variables: list[Variable],
        predictors: list[Predictor],
        maximum: Maximum,
        robust: Robust | None = None,
    ) -> None:
        self.model = model
        self._variables, self._predictors = variables, predictors
        self._maximum, self._stamp = maximum, record.stamp(design)
        self._family, self._formulas, self._response = (
            design.family,
            design.formulas,
            design.response,
        )
        self._robust, self.cov_type = robust, robust.kind if robust else "nonrobust"
        lost = maximum.runaway
        self._covariance = np.where(lost[:, None] | lost, np.nan, maximum.covariance)
        labels = [label for v in variables for label in v.labels]
        self._of_components = [
            design.parameters[name].label for name in design.family.traits.of_components
        ]
        self._logged = np.array([v.logged for v in variables for _ in v.labels])
        self.params = pd.Series(self._natural(maximum.coefficients), labels, name="estimate")
        self.bse = pd.Series(np.sqrt(np.diag(self.cov_params())), labels, name="se")
        self.llf, self.nobs = maximum.llf, len(predictors[0].design)
        self.aic = 2 * len(labels) - 2 * self.llf
        weights = design.response.observed.weights
        self.bic = (
            float(np.log(self.nobs if weights is None else weights.sum())) * len(labels)
            - 2 * self.llf
        )
        self.status = maximum.status
        self.converged = self.status == "converged"
        self.message = message(design, maximum, self.params, predictors)

    def _natural(self, coefficients: NDArray) -> NDArray:
        result = coefficients.copy()
        result[..., self._logged] = np.exp(result[..., self._logged])
        return result

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`, of the kind that `cov_type` names."""
        scale = np.where(self._logged, self.params, 1.0)
        covariance = self._covariance * np.outer(scale, scale)
        return pd.DataFrame(covariance, self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level `1 - alpha`, made on the log scale for a positive parameter."""
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha}.")
        half = stats.norm.isf(alpha / 2) * np.sqrt(np.diag(self._covariance))
        ends = self._natural(self._maximum.coefficients + np.outer([-1, 1], half))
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
        if self._robust is not None and len(matrix) >= self._robust.count:
            raise ValueError(
                f"{self._robust.count} clusters can test at most {self._robust.count - 1} "
                f"restrictions at once, not {len(matrix)}. Test fewer."
            )
        for row in matrix[(b == 0) & (np.count_nonzero(matrix, axis=1) == 1)]:
            if (name := self.params.index[row != 0][0]) in self._of_components:
                raise ValueError(f"'{name}' = 0 takes a component away. {NO_TEST_OF_COMPONENTS}")

    def summary(self, alpha: float = 0.05) -> str:
        """The estimates with their tests and intervals, and the measures of fit, as text."""
        z = (self.params / self.bse).where(~self._logged)
        table = pd.concat([self.params, self.bse, self.conf_int(alpha)], axis=1)
        table.insert(2, "z", z)
        table.insert(3, "p", 2 * stats.norm.sf(z.abs()))
        errors = np.sqrt(np.diag(self._covariance))
        logs = [
            f"log({name}) = {self._maximum.coefficients[k]:.3f}, se {errors[k]:.3f}"
            for k, name in enumerate(self.params.index)
            if self._logged[k] and np.isfinite(errors[k])
        ]

        def number(x: float) -> str:
            return f"{x:.3f}" if 0.01 <= abs(x) < 1e5 else f"{x:.2g}"

        lines = [
            f"Maximum likelihood fit of the {self._family.title} family to {self.nobs} rows",
            *self._formulas,
            "",
            table.to_string(float_format=number, na_rep="-"),
            "",
            f"lower and upper bound a {100 * (1 - alpha):g}% interval.",
            *([self._robust.title] if self._robust else []),
            *logs,
            f"Log-likelihood {self.llf:.3f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}",
            self.message,
        ]
        return _Text("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())

    def _by_variable(self, values: NDArray) -> list[tuple[Variable, NDArray]]:
        ends = np.cumsum([len(v.labels) for v in self._variables])[:-1]
        return list(zip(self._variables, np.split(values, ends, axis=-1), strict=True))

    def _correlation(self) -> tuple[NDArray, NDArray]:
        """The coefficients' correlations and scales. An exceedance at zero stays there."""
        if self.status in ("not converged", "separation"):
            raise ValueError(f"This fit cannot give that result. {self.message}")
        covariance = self._maximum.covariance
        scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
        return covariance / np.outer(scale, scale), scale

    def _spread(self) -> dict[str, NDArray]:
        correlation, scale = self._correlation()
        sizes, axes = np.linalg.eigh(correlation)
        root = (scale * np.diag(correlation))[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
        return {v.label: own.T for v, own in self._by_variable(root.T)}

    def _posterior(self, draws: int = 0, random_seed: Seed = None) -> xr.Dataset:
        if self.status == "not converged":
            raise ValueError(f"This fit cannot give that result. {self.message}")
        values = self._maximum.coefficients[None]
        if draws:
            correlation, scale = self._correlation()
            rng = np.random.default_rng(random_seed)
            values = values + scale * rng.multivariate_normal(0 * scale, correlation, draws)
        coords: dict = {"chain": [0], "draw": np.arange(len(values))}
        variables: dict = {}
        for v, own in self._by_variable(self._natural(values)[None]):
            if v.levels is None:
                variables[v.label] = ("chain", "draw"), own[..., 0]
            else:  # no term can have this dimension's name
                variables[v.label] = ("chain", "draw", f"`{v.label}`"), own
                coords[f"`{v.label}`"] = v.levels
        return xr.Dataset(variables, coords, self._stamp)
