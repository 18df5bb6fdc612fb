"""Predictions, contrasts and slopes of the response itself, in the words of ``bmb.interpret``."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_xbx import _compat
from pymc_xbx.effects import covariates
from pymc_xbx.effects.covariates import Conditional
from pymc_xbx.families import reader as design
from pymc_xbx.families.reader import ROWS
from pymc_xbx.fitted.predictive import (
    SAMPLES,
    from_posterior,
    integer_seed,
    interval_probability,
    posterior_of,
)
from pymc_xbx.ml.result import MLFit

RESULT_COLUMNS = ("term", "estimate_type", "value", "estimate", "lower", "upper")
_NORMAL_DRAWS = 4000
# For each target: the method of the law, and the option that holds its argument.
_TARGETS = {
    "mean": ("mean", None),
    "prob_above": ("sf", "threshold"),
    "quantile": ("ppf", "q"),
    "mass_lower": ("mass_lower", None),
    "mass_upper": ("mass_upper", None),
}
_COMPARISONS = {"diff": lambda old, new: new - old, "ratio": lambda old, new: new / old}
_SLOPES = ("dydx", "eyex", "eydx", "dyex")


def _check_choice(name: str, value: Any, allowed: Any) -> None:
    if value not in list(allowed):
        raise ValueError(f"{name} must be one of {list(allowed)}, not {value!r}.")


def column_name(covariate: str) -> str:
    """A covariate's name in a result, where it must not clash with the result's own columns."""
    return f"{covariate}_" if covariate in RESULT_COLUMNS else covariate


@dataclass
class _Question:
    """The options that all effects share."""

    model: Any
    fit: Any
    conditional: Conditional
    average_by: Any
    target: str = "mean"
    threshold: float | None = None
    q: float | None = None
    data: pd.DataFrame | None = None
    prob: float | None = None
    use_hdi: bool = True
    include_group_specific: bool = True
    random_seed: int | None = 0
    progressbar: bool = True

    def __post_init__(self) -> None:
        _check_choice("target", self.target, _TARGETS)
        self.method, option = _TARGETS[self.target]
        for name, owner in (("threshold", "prob_above"), ("q", "quantile")):
            if (getattr(self, name) is None) == (name == option):
                raise ValueError(f'target="{owner}" and {name}= go together. Pass both or neither.')
        self.arguments = [float(getattr(self, option))] if option else []
        self.seed, self.level = integer_seed(self.random_seed), interval_probability(self.prob)
        self.posterior = posterior_of(self.model, self.fit)
        if isinstance(self.fit, MLFit):  # the estimate, then draws from its normal approximation
            draws = self.fit._posterior(_NORMAL_DRAWS, self.seed)
            both = xr.concat([self.posterior, draws], "draw")
            self.posterior = both.assign_coords(draw=np.arange(_NORMAL_DRAWS + 1))
        self.rows = covariates.rows_for(self.model, self.conditional, self.data)

    def quantity(self, rows: pd.DataFrame) -> xr.DataArray:
        law = from_posterior(
            self.model,
            self.posterior,
            rows[design.predictor_names(self.model)],
            self.progressbar,
            include_group_specific=self.include_group_specific,
            random_seed=self.seed,
        )
        return getattr(law, self.method)(*self.arguments)

    def _average(self, draws: xr.DataArray, hidden: list[str]) -> tuple[pd.DataFrame, xr.DataArray]:
        if self.average_by is None or self.average_by is False:
            names = [*covariates.as_names(self.conditional), *design.predictor_names(self.model)]
            return self.rows[[n for n in dict.fromkeys(names) if n not in hidden]], draws
        if self.average_by is True or self.average_by == "all":
            return pd.DataFrame(index=[0]), draws.mean(ROWS, keepdims=True, skipna=False)
        names = covariates.as_names(self.average_by)
        if absent := [name for name in names if name not in self.rows]:
            raise ValueError(f"average_by names {absent}, but the rows have {list(self.rows)}.")
        groups = self.rows.groupby(names, observed=True, dropna=False)
        index = groups.ngroup().to_numpy()
        means = [
            draws.isel({ROWS: index == g}).mean(ROWS, skipna=False) for g in range(groups.ngroups)
        ]
        return groups.size().index.to_frame(index=False), xr.concat(means, ROWS)

    def summarise(self, draws: xr.DataArray, hidden: list[str], **labels: Any) -> pd.DataFrame:
        if not np.isfinite(draws).all():
            raise ValueError(
                f"The {self.target} is zero in some rows or draws, so a ratio to it is undefined. "
                'Use comparison="diff" or slope="dydx".'
            )
        table, draws = self._average(draws, hidden)
        draws = draws.drop_vars(ROWS, errors="ignore").transpose(*SAMPLES, ROWS)
        estimate = draws.mean(SAMPLES)
        if isinstance(self.fit, MLFit):
            estimate, draws = draws.isel(chain=0, draw=0), draws.isel(draw=slice(1, None))
        if self.use_hdi:
            lower, upper = _compat.hdi(draws, self.level)
        else:
            lower, upper = draws.quantile([(1 - self.level) / 2, (1 + self.level) / 2], SAMPLES)
        table = table.rename(columns=column_name)
        for k, (name, value) in enumerate(labels.items()):
            table.insert(k, name, value)
        table = table.assign(estimate=estimate.values, lower=lower.values, upper=upper.values)
        table.attrs.update(prob=self.level, quantity=self.describe())
        return table

    def describe(self) -> str:
        name = design.response_label(self.model)
        lower, upper = getattr(self.model.family, "bounds", (0, 1))
        return {
            "mean": f"E({name})",
            "prob_above": f"P({name} > {self.threshold})",
            "quantile": f"{self.q} quantile of {name}",
            "mass_lower": f"P({name} = {lower:g})",
            "mass_upper": f"P({name} = {upper:g})",
        }[self.target]


def _ask(model: Any, fit: Any, conditional: Any, average_by: Any, options: dict) -> _Question:
    allowed = list(_Question.__dataclass_fields__)[4:]
    if unknown := [name for name in options if name not in allowed]:
        raise TypeError(f"There is no option {unknown}. The options are {allowed}.")
    return _Question(model, fit, conditional, average_by, **options)


def _focus(question: _Question, focus: Any, argument: str) -> tuple[str, list | None]:
    """The covariate of a contrast or a slope, and the values asked for."""
    if not isinstance(focus, str) and not (isinstance(focus, dict) and len(focus) == 1):
        raise ValueError(
            f"{argument} must be one predictor's name, or a dict of it and its values."
        )
    name = covariates.check_covariate(question.model, covariates.as_names(focus)[0])
    if isinstance(focus, str):
        return name, None
    if name in covariates.as_names(question.conditional):
        raise ValueError(f"'{name}' has values in both {argument} and conditional. Keep one.")
    return name, covariates.as_values(focus[name])


def predictions(
    model: Any,
    idata: Any,
    conditional: Conditional = None,
    average_by: str | list[str] | bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The expected response, or another `target`, with a credible interval.

    Parameters
    ----------
    model : bambi.Model
        The model.
    idata : InferenceData, DataTree or MLFit
        Its fit. For a result of `fit_ml`, intervals come from the estimates' normal approximation.
    conditional : str, list of str or dict, optional
        Covariates to vary, or a dict of covariates and their values. Others are held at their
        mean or commonest level. The default is the rows of the data.
    average_by : str, list of str or True, optional
        Average over the rows within each group of these columns, or over all rows if True.

    Other Parameters
    ----------------
    target : {"mean", "prob_above", "quantile", "mass_lower", "mass_upper"}
        What to report. `"prob_above"` needs `threshold`, and `"quantile"` needs `q`.
    threshold, q : float
        The `t` of `P(Y > t)`, and the probability of the quantile.
    data : pandas.DataFrame
        Rows to use in place of the model's data.
    prob : float
        The interval's probability. The default is ArviZ's `stats.ci_prob`.
    use_hdi : bool
        Give the highest density interval (the default), or else the equal-tailed one.
    include_group_specific, progressbar : bool
        As for `predictive`.
    random_seed : int
        The seed for new groups and for the normal approximation. The default is 0.

    Returns
    -------
    pandas.DataFrame
        The covariates, then `estimate` (the posterior mean), `lower` and `upper`.
    """
    question = _ask(model, idata, conditional, average_by, options)
    return question.summarise(question.quantity(question.rows), [])


def comparisons(
    model: Any,
    idata: Any,
    contrast: str | dict[str, Any],
    conditional: Conditional = None,
    average_by: str | list[str] | bool | None = None,
    *,
    comparison: str = "diff",
    **options: Any,
) -> pd.DataFrame:
    """How the expected response, or another `target`, differs between values of a predictor.

    `contrast` is a predictor, or a dict of it and the values to compare in pairs. By default
    these are all its levels or, for a number, half a unit below and above each row's value.
    `comparison` is `"diff"` or `"ratio"`, of the later value to the earlier, taken for each row
    before any averaging. The other arguments are those of `predictions`.
    """
    _check_choice("comparison", comparison, _COMPARISONS)
    question = _ask(model, idata, conditional, average_by, options)
    name, values = _focus(question, contrast, "contrast")
    rows, hidden = question.rows, [name]
    if values is None and covariates.is_categorical(model, name):
        values = covariates.levels(model, name)
    if values is None:
        settings, hidden = [("-0.5", rows[name] - 0.5), ("+0.5", rows[name] + 0.5)], []
    else:
        settings = [(value, value) for value in values]
    if len(settings) < 2:
        raise ValueError(f"A contrast needs at least two values of '{name}', but got {values}.")

    def at(value: Any) -> xr.DataArray:
        return question.quantity(covariates.with_values(model, rows, name, value))

    results = [(label, at(value)) for label, value in settings]
    tables = [
        question.summarise(
            _COMPARISONS[comparison](old, new),
            hidden,
            term=name,
            estimate_type=comparison,
            value=f"{second} vs {first}",
        )
        for (first, old), (second, new) in itertools.combinations(results, 2)
    ]
    return pd.concat(tables, ignore_index=True)


def slopes(
    model: Any,
    idata: Any,
    wrt: str | dict[str, Any],
    conditional: Conditional = None,
    average_by: str | list[str] | bool | None = None,
    *,
    slope: str = "dydx",
    **options: Any,
) -> pd.DataFrame:
    """The derivative of the expected response, or another `target`, in a numeric predictor.

    `wrt` is the predictor, or a dict of it and the values at which to differentiate.
    `slope` is `"dydx"`, or `"eyex"`, `"eydx"` or `"dyex"`, in which an `e` stands for a relative
    change. The other arguments are those of `predictions`.
    """
    _check_choice("slope", slope, _SLOPES)
    question = _ask(model, idata, conditional, average_by, options)
    name, values = _focus(question, wrt, "wrt")
    if covariates.is_categorical(model, name):
        raise ValueError(f"'{name}' is categorical, so it has no slope. Use comparisons.")

    def derivative(rows: pd.DataFrame) -> xr.DataArray:
        x = rows[name].to_numpy(dtype=float)
        step = np.full(len(x), 1e-4 * model.data[name].std())
        if model.data[name].min() > 0:  # stay within the domain of a log(x)
            step = np.where(x > 0, np.minimum(step, 1e-3 * x), step)
        below, above = (question.quantity(rows.assign(**{name: x + h})) for h in (-step, step))
        result = (above - below) / (2 * step)
        if slope.startswith("ey"):
            result /= (above + below) / 2
        return result * x if slope.endswith("ex") else result

    if values is None:
        return question.summarise(derivative(question.rows), [], term=name, estimate_type=slope)
    tables = [
        question.summarise(
            derivative(question.rows.assign(**{name: value})),
            [name],
            term=name,
            estimate_type=slope,
            value=value,
        )
        for value in values
    ]
    return pd.concat(tables, ignore_index=True)
