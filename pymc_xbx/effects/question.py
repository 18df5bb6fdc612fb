"""What all effects share: the fit, the rows, and the groups that they are about."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx.adapter.door import open_fit
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design.rows import AVERAGE, Rows
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.effects import averages, covariates
from pymc_xbx.effects.covariates import AverageBy, Conditional
from pymc_xbx.effects.effect import REAL, Effect, Outcome, Range
from pymc_xbx.effects.options import Options
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.fitted.fit import integer_seed, interval_probability
from pymc_xbx.inputs import groups, new_data
from pymc_xbx.numerics.bounds import UNIT

RESULT_COLUMNS = ("term", "estimate_type", "value", "estimate", "lower", "upper")


def column_name(covariate: str) -> str:
    """A covariate's name in a result, where it must not clash with the result's own columns."""
    return f"{covariate}_" if covariate in RESULT_COLUMNS else covariate


class Question:
    """A fit and the rows that are asked about, each checked once."""

    def __init__(
        self,
        model: Model,
        idata: AnyFit,
        conditional: Conditional,
        average_by: AverageBy,
        options: dict[str, Any],
    ) -> None:
        self.options = own = Options.of(options)
        self.seed, self.prob = integer_seed(own.random_seed), interval_probability(own.prob)
        self.fit = open_fit(model, idata, own.draws, self.seed)
        spec = self.fit.spec.with_inflation(own.inflated)
        self.spec = spec = spec.asked(own.recorded, not own.target.startswith("mass"))
        if own.target.startswith("structural"):
            spec.check_structural(int(own.target.endswith("upper")))
        self.draws, self.estimate = self.fit.draws, self.fit.estimate
        self.named = covariates.as_names(conditional)

        frame, with_groups = None, groups.check_groups(spec, own.include_group_specific)
        self.is_grid, self._copies = conditional is not None and own.data is None, 1
        if self.is_grid:
            frame = covariates.grid(spec, conditional, with_groups)
            if spec.chosen(with_groups, AVERAGE):
                frame = frame[list(dict.fromkeys([*self.named, *spec.predictors(with_groups)]))]
        elif own.data is not None:
            data = new_data.as_pandas(own.data)
            frame = covariates.under_each_setting(spec, conditional, data, with_groups)
            new_data.check_any_response(spec, data)
            self._copies = len(frame) // len(data)
        self.rows = new_data.rows_of(spec, frame, with_groups)
        frame = spec.trained().data if frame is None else frame
        self.averages = averages.averages(frame, average_by, own.weights, self._copies)
        is_by_row = not self.is_grid and self.averages is None and own.hypothesis is None
        if own.keep_index and not is_by_row:
            raise ValueError(
                "keep_index=True is for a table with a row for each row of the data. A grid, an "
                "average or a hypothesis has none of their index, so leave it out."
            )
        self._index = frame.index if is_by_row else None
        self.frame = frame.reset_index(drop=True)
        # A number that also names groups is at its mean, which need not be any group's label.
        labels = self._unnamed_groups()
        for name in labels:
            labelled = self.frame.assign(**labels)
            self.rows = new_data.with_column(spec, self.rows, labelled, name, labels[name], True)

    @property
    def range(self) -> Range:
        """The values that the target can take."""
        family = self.spec.family
        if self.options.target in ("mean", "quantile", "response"):
            return family.limits or REAL
        return UNIT

    @property
    def takes_own_effects(self) -> bool:
        return bool(self.spec.chosen(self.rows.with_groups, True))

    @property
    def unread_labels(self) -> set[str]:
        return self.spec.label_columns - self.spec.naming_columns(self.rows.with_groups)

    def at(self, name: str, value: object) -> tuple[Rows, pd.DataFrame]:
        """The rows with one predictor set to a value."""
        column = covariates.column_of(self.spec, name, [value]).array.repeat(len(self.frame))
        rows = new_data.with_column(self.spec, self.rows, self.frame, name, column)
        return new_data.check_terms(self.spec, rows), self.frame.assign(**{name: column})

    def effect(
        self, settings: list[Rows], outcomes: list[Outcome], extras: tuple[NDArray, ...] = ()
    ) -> Effect:
        return Effect(self.options.quantity, self.options.target, settings, outcomes, extras)

    def _unnamed(self, names: Collection[str], hidden: str | None) -> dict[str, object]:
        shown = [name for name in self.spec.predictors() if name in names and name in self.frame]
        unnamed = [name for name in shown if name not in (*self.named, hidden)]
        return {column_name(name): self.frame[name].tolist()[0] for name in unnamed}

    def _unnamed_groups(self) -> dict[str, Any]:
        if not self.is_grid:
            return {}
        names = self.spec.naming_columns(self.rows.with_groups).difference(self.named)
        return {
            name: covariates.commonest(self.spec, name)
            for name in self.spec.predictors()
            if name in names
        }

    def _held_groups(self, hidden: str | None) -> dict[str, object]:
        return {
            column_name(name): x for name, x in self._unnamed_groups().items() if name != hidden
        }

    def _held_in_averages(self, hidden: str | None) -> dict[str, object]:
        if not self.is_grid or self.averages is None:
            return {}
        used = set(self.spec.predictors(self.rows.with_groups))
        return self._unnamed(used - self.spec.label_columns, hidden)

    def held(self, hidden: str | None) -> dict[str, object]:
        """The columns at a value which the user did not name, and might not expect."""
        return self._held_groups(hidden) | self._held_in_averages(hidden)

    def warn_of_held_columns(self, hidden: str | None) -> None:
        if held := self._held_groups(hidden):
            _compat.warn(
                f"This is the answer for one group alone: {_listed(held)}, the commonest. For the "
                'population of groups pass include_group_specific="average", or False for a '
                f"typical one. For a chosen group, put {list(held)} in conditional.",
                stacklevel=4,
            )
        if held := self._held_in_averages(hidden):
            _compat.warn(
                f"This average is over made-up rows that all have {_listed(held)}, and not over "
                "the rows of the data. To average over those under each setting, also pass "
                f"data=model.data. To keep these rows, put {list(held)} in conditional.",
                stacklevel=4,
            )

    def indexed(self, table: pd.DataFrame) -> pd.DataFrame:
        """With the index of the rows, if that was asked for."""
        if self._index is None:
            return table
        if self.options.keep_index:
            return table.set_axis(self._index.take(np.arange(len(table)) % len(self._index)))
        size = len(self._index) // self._copies
        if self.options.keep_index is None and not self._index[:size].equals(pd.RangeIndex(size)):
            _compat.warn(
                "This table is numbered from 0, and its rows of data have another index, so pandas "
                "would pair them wrongly. Pass keep_index=True for their index, or False for this.",
                stacklevel=4,
            )
        return table

    def keys(self, hidden: str | None) -> pd.DataFrame:
        """The columns that say what each row of a result is about."""
        if self.averages is not None:
            keys = self.averages.keys.rename(columns=column_name)
            held = {name: x for name, x in self.held(hidden).items() if name not in keys}
            return keys.assign(**held)
        names = dict.fromkeys([*self.named, *self.spec.predictors()])
        shown = [name for name in names if name != hidden and name in self.frame]
        return self.frame[shown].rename(columns=column_name)

    def _whose(self, hidden: str | None) -> str:
        spec, with_groups, parts = self.spec, self.rows.with_groups, []

        def factors(terms: list[GroupSpecific]) -> str:
            return ", ".join(dict.fromkeys(term.factor.name for term in terms))

        if averaged := spec.chosen(with_groups, AVERAGE):
            parts.append(f"averaged over the population of {factors(averaged)}")
        if typical := spec.chosen(with_groups, False):
            has_mean = any(x.prior.has_mean and x.label in self.draws.populations for x in typical)
            centre = "their prior's centre" if has_mean else "zero"
            parts.append(f"for a typical {factors(typical)} (effects at {centre})")
        single = {
            column_name(name): self.frame[name].tolist()[0]
            for name in spec.predictors()
            if name in spec.naming_columns(with_groups) and name != hidden
            if self.frame[name].nunique() == 1
        } | self._held_groups(hidden)
        return ", ".join([*parts, *[f"for {_listed(single)} alone"] * bool(single)])

    def attributes(self, hidden: str | None) -> dict[str, object]:
        bounds, response = self.spec.family.bounds or UNIT, self.spec.response.title
        ends, recording = [f"{end:g}" for end in bounds], self.spec.recording
        if recording is not None and recording.has_codes:
            ends = [f"class {name}" for name in recording.written(recording.values[[0, -1]])]
        elif recording is None and self.spec.family.recording is not None:
            response = f"underlying {response}"
        quantity = self.options.describe(response, *ends)
        return {"prob": self.prob, "quantity": quantity, "groups": self._whose(hidden)}


def _listed(levels: dict[str, object]) -> str:
    return ", ".join(f"{name} = {level}" for name, level in levels.items())
