"""What all effects share: their options, their rows, and the table that answers them."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx._compat import Seed
from pymc_xbx.design import new_data
from pymc_xbx.design.posterior import check_draws, read_posterior
from pymc_xbx.design.rows import Rows
from pymc_xbx.effects import covariates
from pymc_xbx.effects.by_draws import Sampled
from pymc_xbx.effects.covariates import AverageBy, Conditional
from pymc_xbx.effects.delta import Linearised
from pymc_xbx.effects.effect import REAL, Effect, Outcome, Range, averaging
from pymc_xbx.families.objects import Model
from pymc_xbx.families.reader import read
from pymc_xbx.fitted.door import integer_seed, interval_probability, posterior_of
from pymc_xbx.fitted.estimate import AnyFit, Estimate
from pymc_xbx.numerics.bounds import UNIT
from pymc_xbx.stats.law import Law

RESULT_COLUMNS = ("term", "estimate_type", "value", "estimate", "lower", "upper")
_NORMAL_DRAWS = 4000
# Up to this many distinct rows, those draws cost little, and they follow a quantity's curvature.
_FEW_ROWS = 30
# For each target: the method of the law, and the option that holds its argument.
_TARGETS = {
    "mean": ("mean", None),
    "prob_above": ("sf", "threshold"),
    "quantile": ("ppf", "q"),
    "mass_lower": ("mass_lower", None),
    "mass_upper": ("mass_upper", None),
}


def check_choice(name: str, value: object, allowed: Any) -> None:
    if value not in list(allowed):
        raise ValueError(f"{name} must be one of {list(allowed)}, not {value!r}.")


def column_name(covariate: str) -> str:
    """A covariate's name in a result, where it must not clash with the result's own columns."""
    return f"{covariate}_" if covariate in RESULT_COLUMNS else covariate


@dataclass(frozen=True)
class Options:
    target: str = "mean"
    threshold: float | None = None
    q: float | None = None
    data: pd.DataFrame | None = None
    prob: float | None = None
    use_hdi: bool = True
    include_group_specific: bool = True
    draws: int | None = None
    random_seed: Seed = 0
    progressbar: bool = True

    def __post_init__(self) -> None:
        check_choice("target", self.target, _TARGETS)
        for name, owner in (("threshold", "prob_above"), ("q", "quantile")):
            value = getattr(self, name)
            if (value is None) == (owner == self.target):
                raise ValueError(f'target="{owner}" and {name}= go together. Pass both or neither.')
            if value is not None and np.isnan(float(value)):
                raise ValueError(f"{name} must be a number, not NaN.")

    def quantity(self, law: Law) -> NDArray:
        method, option = _TARGETS[self.target]
        return getattr(law, method)(*([float(getattr(self, option))] if option else []))


class Question:
    """A fit and the rows that are asked about, each checked once."""

    def __init__(
        self,
        model: Model,
        fit: AnyFit,
        conditional: Conditional,
        average_by: AverageBy,
        options: dict[str, Any],
    ) -> None:
        allowed = [field.name for field in fields(Options)]
        if unknown := [name for name in options if name not in allowed]:
            raise TypeError(f"There is no option {unknown}. The options are {allowed}.")
        self.options = own = Options(**options)
        self.design = design = read(model)
        self.fit, self.named = fit, covariates.as_names(conditional)
        self.seed, self.prob = integer_seed(own.random_seed), interval_probability(own.prob)
        self.draws = posterior_of(design, fit, own.draws, self.seed).draws

        frame, with_groups = None, own.include_group_specific
        if conditional is not None and own.data is not None:
            raise ValueError("conditional and data both choose the rows. Pass only one of them.")
        if conditional is not None:
            frame = covariates.grid(design, conditional)
        elif own.data is not None:
            frame = new_data.new_frame(design, own.data, with_groups)
            new_data.check_any_response(design, own.data)
        self.rows = new_data.rows_of(design, frame, with_groups)
        self.frame = (design.data if frame is None else frame).reset_index(drop=True)
        self.groups = self._groups(average_by)

    def _groups(self, average_by: AverageBy) -> tuple[pd.DataFrame, NDArray] | None:
        """The groups to average within, and the group of each row."""
        if average_by is None or average_by is False:
            return None
        if average_by is True or (isinstance(average_by, str) and average_by == "all"):
            return pd.DataFrame(index=[0]), np.zeros(len(self.frame), dtype=int)
        names = covariates.as_names(average_by)
        if absent := [name for name in names if name not in self.frame]:
            raise ValueError(f"average_by names {absent}, but the rows have {list(self.frame)}.")
        groups = self.frame.groupby(names, observed=True, dropna=False)
        return groups.size().index.to_frame(index=False), groups.ngroup().to_numpy()

    @property
    def range(self) -> Range:
        """The values that the target can take."""
        family = self.design.family
        if self.options.target in ("mean", "quantile") and family.name != "beta":
            return family.bounds or REAL
        return UNIT

    def at(self, name: str, value: object) -> tuple[Rows, pd.DataFrame]:
        """The rows with one predictor set to a value."""
        column = covariates.column_of(self.design, name, [value]).array.repeat(len(self.frame))
        rows = new_data.with_column(self.design, self.rows, self.frame, name, column)
        return new_data.check_terms(self.design, rows), self.frame.assign(**{name: column})

    def _sampled(self) -> Sampled:
        draws, own = self.draws, self.options
        if isinstance(self.fit, Estimate):  # the estimate, then draws from its approximation
            count = _NORMAL_DRAWS if own.draws is None else check_draws(own.draws)
            normal = read_posterior(self.design, self.fit._posterior(count, self.seed)).draws
            values = {name: np.vstack([x, normal.values[name]]) for name, x in draws.values.items()}
            draws = replace(draws, draw=np.arange(count + 1), values=values)
        is_estimate = isinstance(self.fit, Estimate)
        return Sampled(self.design, draws, is_estimate, self.prob, own.use_hdi, own.progressbar)

    def _numbers(self, whole: Effect) -> NDArray:
        effect, sets = whole.without_repeats()
        if self.groups is None:
            return self._sampled().of_rows(effect)[..., sets]
        weights = averaging(sets, self.groups[1])
        if isinstance(self.fit, Estimate) and effect.size > _FEW_ROWS:
            spread, progressbar = self.fit._spread(), self.options.progressbar
            linear = Linearised(self.design, self.draws, spread, self.prob, progressbar)
            return linear.of_averages(effect, weights)
        return self._sampled().of_averages(effect, weights)

    def answer(
        self,
        settings: list[Rows],
        outcomes: list[Outcome],
        hidden: str | None = None,
        extras: tuple[NDArray, ...] = (),
    ) -> pd.DataFrame:
        """A table with each outcome for every row or group, without the ``hidden`` covariate."""
        effect = Effect(self.options.quantity, self.options.target, settings, outcomes, extras)
        names = dict.fromkeys([*self.named, *self.design.predictors()])
        shown = self.frame[[name for name in names if name != hidden and name in self.frame]]
        keys = (shown if self.groups is None else self.groups[0]).rename(columns=column_name)
        tables = []
        for outcome, numbers in zip(outcomes, self._numbers(effect), strict=True):
            table = keys.assign(**dict(zip(RESULT_COLUMNS[3:], numbers, strict=True)))
            for k, (name, value) in enumerate(outcome.labels.items()):
                table.insert(k, name, value)
            tables.append(table)
        table = pd.concat(tables, ignore_index=True)
        table.attrs.update(prob=self.prob, quantity=self._describe())
        return table

    def _describe(self) -> str:
        name, own = self.design.response.title, self.options
        lower, upper = self.design.family.bounds or UNIT
        return {
            "mean": f"E({name})",
            "prob_above": f"P({name} > {own.threshold})",
            "quantile": f"{own.q} quantile of {name}",
            "mass_lower": f"P({name} = {lower:g})",
            "mass_upper": f"P({name} = {upper:g})",
        }[own.target]
