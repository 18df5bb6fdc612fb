"""The result of a maximum likelihood fit, and tests of hypotheses on it."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.display import Table
from pymc_xbx.design.variables import Variable, flags, named, natural  # noqa: F401 (old pickles name Variable here)
from pymc_xbx.inference.laws import HypothesisTest, Student, f_test, first_true
from pymc_xbx.inputs.frames import aligned
from pymc_xbx.ml import profiles, terms
from pymc_xbx.ml.display import Report
from pymc_xbx.ml.findings import Findings
from pymc_xbx.ml.messages import NO_TEST_OF_COMPONENTS
from pymc_xbx.ml.mixed.effects import link_slopes, on_links
from pymc_xbx.ml.point import PointEstimate

_SIDES = np.array([-1.0, 1.0])
_SMALL_SAMPLE = "Errors and tests allow for the size of the sample."


class MLFit(PointEstimate):
    """A model fitted by `fit_ml`.

    Attributes
    ----------
    params : pandas.Series
        Estimates, named as in a posterior. A parameter with no formula is on its own scale. One
        that runs to a boundary has its limit there, such as 0 or `-inf`, or NaN if it has terms.
    bse : pandas.Series
        Standard errors, NaN where an estimate is not finite.
    cov_type : {"nonrobust", "HC0", "cluster", "survey"}
        Their kind.
    llf, aic, bic : float
        The log-likelihood on the scale of the response, and the information criteria.
        For `bic`, a row counts as often as its weight says.
    edf : pandas.Series
        The effective degrees of freedom of each smooth. A straight line has 1.
    nobs : int
        The number of rows, without those of weight zero.
    status : {"converged", "boundary", "separation", "not converged"}
        How the search ended. At "boundary" the model has become a simpler one: the exceedance, a
        gap, some odds or a standard deviation run to zero, a correlation to 1 or -1, or a cutpoint
        to infinity. It is also that of a small sample whose precision has no finite maximum.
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
        variables, inference = findings.variables, findings.inference
        self._logged, self._is_correlation = (
            flags(variables, x) for x in ("logged", "is_correlation")
        )
        self._is_share = flags(variables, "is_share")
        self._is_coefficient = ~(self._logged | self._is_correlation | self._is_share)
        # On the links: where the errors are measured, and each parameter's slopes there.
        self._centre = on_links(findings.structures, inference.centre)
        slopes = link_slopes(findings.structures, inference.centre) @ inference.root
        if np.any(findings.own_errors):
            is_own = np.not_equal(findings.own_errors, 0)
            self._centre = np.where(is_own, findings.reported, self._centre)
            slopes = np.hstack([slopes * ~is_own[:, None], np.diag(findings.own_errors)[:, is_own]])
        is_apart = self._is_coefficient & ~findings.runaway & (not inference.is_normal)
        with np.errstate(invalid="ignore"):
            distance = np.where(is_apart, findings.reported - self._centre, 0)
        self._slopes = np.column_stack([slopes, distance])
        self._df = inference.freedom(slopes)
        self.params, self.cov_type = named(variables, findings.reported), findings.cov_type
        self.bse = pd.Series(np.sqrt(np.diag(self.cov_params())), self.params.index, name="se")
        self.edf = pd.Series(findings.edf, name="edf", dtype=float)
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

    @property
    def _stretches(self) -> NDArray:
        """The derivative of each parameter in its link, where the errors are measured."""
        values = np.nan_to_num(natural(self._findings.variables, self._centre), posinf=1)
        stretches = np.where(self._logged & ~self._findings.runaway, values, 1.0)
        values = values.clip(-1, 1)
        others = [1 - values**2, values * (1 - values)]
        return np.select([self._is_correlation, self._is_share], others, stretches)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`, of the kind that `cov_type` names."""
        is_unknown = self._findings.runaway | ~self._slopes.any(axis=1)
        slopes = np.where(is_unknown[:, None], np.nan, self._slopes * self._stretches[:, None])
        return Table(slopes @ slopes.T, self.params.index, self.params.index)

    def _ends(self, place: int, distance: NDArray) -> NDArray:
        """On its link, a parameter's interval that reaches so many standard errors each way."""
        findings, inference = self._findings, self._findings.inference
        estimate, error = findings.reported[place], np.linalg.norm(self._slopes[place])
        if (kind := inference.profiled.get(place)) is not None:
            scores = distance  # a restricted likelihood needs no t law, but robust errors do
            if findings.cov_type == "nonrobust":
                tail = Student(self._df[place]).tail(distance)
                scores = Student(np.array(np.inf)).critical(1 - np.maximum(tail, 1e-15))
            ends = np.sort(profiles.to_link(kind, inference.profile_ends(place, scores * _SIDES)))
        elif findings.runaway[place] or not error:
            return np.full(2, np.nan)
        else:
            centre = estimate if self._is_coefficient[place] else self._centre[place]
            ends = centre + distance * error * _SIDES
        return np.array([np.fmin(ends[0], estimate), np.fmax(ends[1], estimate)])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of level `1 - alpha`, made on the log scale for a positive parameter.

        An exceedance, an odds, a standard deviation of effects or a cutpoint gets a profile
        interval if it is poorly determined. That can reach the limit of its range.
        """
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha}.")
        distances = Student(self._df).critical(1 - alpha)
        ends = np.array([self._ends(place, x) for place, x in enumerate(distances)])
        ends = natural(self._findings.variables, ends.T).T
        return Table(ends, self.params.index, ["lower", "upper"])

    def _test_by_interval(self, place: int, value: float) -> HypothesisTest:
        """It rejects just the values that the parameter's interval leaves out."""

        def holds(distance: NDArray) -> NDArray:
            links = np.tile(self._findings.reported, (2, 1))
            links[:, place] = self._ends(place, distance[0])
            low, high = natural(self._findings.variables, links)[:, place]
            return np.array([low <= value <= high])

        return f_test(float(first_true(holds, 1)[0]) ** 2, 1, float(self._df[place]))

    def _test(self, matrix: NDArray, values: ArrayLike) -> HypothesisTest:
        """One restriction is tested as its interval is made, and several at the centre."""
        findings, used = self._findings, matrix.any(axis=0)
        slopes = (matrix * self._stretches) @ self._slopes
        if len(matrix) > 1:
            gaps = matrix[:, used] @ natural(findings.variables, self._centre)[used] - values
            is_of_mean = not np.asarray(used)[len(findings.column_roots[0]) :].any()
            return findings.inference.test(gaps, slopes[:, :-1], is_of_mean)
        gap = (matrix[:, used] @ self.params.to_numpy()[used] - values).item()
        return f_test(gap**2 / np.sum(slopes**2), 1, findings.inference.freedom(slopes[:, :-1])[0])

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

    def wald_test(self, R: ArrayLike | list[str] | str, b: ArrayLike = 0.0) -> HypothesisTest:  # noqa: N803
        """Test `R @ params = b`. Names of parameters in place of `R` test each against `b`.

        A DataFrame or a Series as `R` is labelled by parameters, and those left out count as 0.
        A Series as `b` is labelled by those names, or by the rows of a DataFrame.

        The result has `statistic`, `df`, `df_denom` and `pvalue`. The statistic is F, or with
        `small_sample=False` chi-square.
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
        (place, *others), values = (
            np.flatnonzero(used),
            np.broadcast_to(np.asarray(b, float), len(matrix)),
        )
        if not others and (
            place in self._findings.inference.profiled or not self._is_coefficient[place]
        ):
            return self._test_by_interval(int(place), values[0] / matrix[0, place])
        return self._test(matrix, values)

    def wald_test_terms(self) -> pd.DataFrame:
        """The test of each term of each formula, given all terms that do not contain it (type II).

        The columns are `statistic`, `pvalue`, `df_constraint` and `df_denom`, as in statsmodels.
        The statistic is F, or with `small_sample=False` chi-square. A smooth has one line, for its
        straight and its curved part together.
        """
        findings, tests = self._findings, dict[str, Any]()
        for name, matrix in terms.hypotheses(
            findings.common_variables, findings.column_roots
        ).items():
            matrix = np.pad(matrix, ((0, 0), (0, len(self.params) - matrix.shape[1])))
            is_lacking = self.bse[matrix.any(axis=0)].isna().any()
            if is_lacking or len(matrix) >= (findings.clusters or np.inf):
                test = HypothesisTest(np.nan, len(matrix), np.nan, np.nan)
            else:
                test = self._test(matrix, 0.0)
            tests[name] = test
        tests |= {
            name: fields and HypothesisTest(*fields) for name, fields in findings.tests.items()
        }
        lines = {k: (x.statistic, x.pvalue, x.df, x.df_denom) for k, x in tests.items() if x}
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
        return Table(pd.DataFrame.from_dict(lines, "index", columns=columns))

    @property
    def group_effects(self) -> pd.DataFrame:
        """Each group's most probable effects: `factor`, `effect`, `group`, `estimate` and `se`.

        The errors include the uncertainty of the parameters.
        """
        if (groups := self._findings.groups) is None or groups.bases == len(groups.modes):
            return pd.DataFrame(columns=["factor", "effect", "group", "estimate", "se"])
        return Table(groups.table(self._inference.root))

    @property
    def _of_groups(self) -> pd.Index:
        """The names of the standard deviations and correlations."""
        groups = self._findings.groups
        return self.params.index[len(self.params) - (groups.count if groups else 0) :]

    def _lines_of_groups(self) -> list[str]:
        if (groups := self._findings.groups) is None:
            return []
        counts = {x.name: f"{len(x.groups)} groups of " for x in groups.groups}
        sizes = " and ".join(f"{counts.get(x.name, '')}'{x.name}'" for x in groups.structures)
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
        findings, is_small = self._findings, np.isfinite(self._findings.inference.freedom.most)
        is_tested = self._is_coefficient & ~flags(findings.variables, "is_constant")
        ratios = (self.params / self.bse).where(is_tested)
        tests = {"t": ratios, "df": ratios * 0 + self._df} if is_small else {"z": ratios}
        tests["p"] = Student(self._df).tail(ratios.abs())
        table = pd.concat(
            [self.params, self.bse, pd.DataFrame(tests), self.conf_int(alpha)], axis=1
        )
        errors = (self.bse / self._stretches).to_numpy()
        vague = [self.params.index[place] for place in findings.inference.profiled]
        logs = [
            f"log({name}) = {findings.reported[k]:.3f}, se {errors[k]:.3f}"
            for k, name in enumerate(self.params.index)
            if self._logged[k] and np.isfinite(errors[k]) and name not in self._of_groups
        ]
        method = "Maximum likelihood" if findings.method == "ml" else "Restricted likelihood"
        measure = "Restricted log-likelihood" if findings.method == "reml" else "Log-likelihood"
        heading = [
            f"{method} fit of the {findings.family.title} family to {self.nobs} rows",
            *findings.formulas,
            *findings.family.lines_of_scale,
        ]
        notes = [
            f"lower and upper bound a {100 * (1 - alpha):g}% interval.",
            *([f"That of {', '.join(vague)} is from the profile likelihood."] if vague else []),
            *filter(None, [findings.cov_title or (_SMALL_SAMPLE if is_small else None)]),
            *logs,
            *(
                f"{name} has {edf:.1f} effective degrees of freedom. {HypothesisTest(*test)!r}."
                for name, edf in self.edf.items()
                if (test := findings.tests[name])
            ),
            *self._lines_of_groups(),
            f"{measure} {self.llf:.3f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}",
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
