"""What all effects share: the fit, the rows, and the groups that they are about."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.adapter.door import open_fit
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design import blocks
from pymc_xbx.design.model import Spec
from pymc_xbx.design.rows import AVERAGE, Groups, Rows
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
_SET_AT_ONCE = 2**14  # rows


def column_name(covariate: str) -> str:
    """A covariate's name in a result, where it must not clash with the result's own columns."""
    return f"{covariate}_" if covariate in RESULT_COLUMNS else covariate


def _within_named_groups(spec: Spec, by: list[str], frame: pd.DataFrame) -> set[str]:
    """The factors in one of whose groups each average lies, if ``by`` names any group.

    To name the classes is then to name their schools too.
    """
    if not (labels := [name for name in by if name in spec.label_columns and name in frame]):
        return set()
    cells = (
        frame.reset_index(drop=True)
        .groupby(labels, observed=True, dropna=False)
        .ngroup()
        .to_numpy()
    )
    return {
        factor
        for factor, parts in groups.columns_by_factor(spec).items()
        if parts <= set(frame)
        and parts & spec.label_columns
        and (frame[list(parts)].groupby(cells).nunique() == 1).all(axis=None)
    }


class Question:
    """A fit and the rows that are asked about, each checked once.

    ``focus`` is the predictor of a contrast or a slope, in the form that the user gave.
    """

    def __init__(
        self,
        model: Model,
        idata: AnyFit,
        conditional: Conditional,
        average_by: AverageBy,
        options: dict[str, Any],
        focus: object = None,
    ) -> None:
        self.options = own = Options.of(options)
        self.seed = integer_seed(own.random_seed)
        self.fit = open_fit(model, idata, own.draws, self.seed)
        self.prob = interval_probability(own.prob, self.fit.estimate)
        spec = self.fit.spec.with_inflation(own.inflated)
        self.spec = spec = spec.asked(own.recorded, not own.target.startswith("mass"))
        if own.target == "link":
            self.spec = spec = spec.on_link()
        if own.target.startswith("structural"):
            spec.check_structural(int(own.target.endswith("upper")))
        self.draws, self.estimate = self.fit.draws, self.fit.estimate
        self.named, self._by = (
            covariates.as_names(conditional),
            covariates.averaging_names(average_by),
        )
        self._focus = set(covariates.as_names(focus) if isinstance(focus, str | dict) else ())
        if own.weights is not None and self._by is None:
            raise ValueError("weights are those of an average. Pass average_by too, or True.")

        self.is_grid = conditional is not None and own.data is None and self._by is None
        is_by_row = not self.is_grid and self._by is None and own.hypothesis is None
        if own.keep_index and not is_by_row:
            raise ValueError(
                "keep_index=True is for a table with a row for each row of the data. A grid, an "
                "average or a hypothesis has none of their index, so leave it out."
            )
        self.averages: averages.Averages | None = None
        frame = self._on_grid(conditional) if self.is_grid else self._on_rows(conditional)
        self._index = frame.index if is_by_row and own.keep_index is not False else None
        self.frame = frame.reset_index(drop=True)

    def _with_groups(self, data: pd.DataFrame | None) -> Groups:
        """By default, the population's answer for each factor that the question does not name."""
        spec, asked = self.spec, self.options.include_group_specific
        if asked is not None or (data is not None and self._by is None):
            return groups.for_each_row(spec, asked, [*self.named, *(() if data is None else data)])
        named = {*self.named, *(self._by or ())}
        naming = named | (self._focus & spec.label_columns)
        own = {
            factor
            for factor, columns in groups.columns_by_factor(spec).items()
            if columns <= named | self._focus and columns & naming
        }
        if data is not None:
            own |= _within_named_groups(
                spec, [x for x in self._by or () if x not in self.named], data
            )
        return groups.own_or_averaged(spec, own)

    def _on_rows(self, conditional: Conditional) -> pd.DataFrame:
        """The fitted rows or the user's, under each setting."""
        spec, own = self.spec, self.options
        frame = data = new_data.frame_of(spec, own.data)
        with_groups = self._with_groups(data)
        if own.data is None and conditional is None:
            self.rows = new_data.rows_of(spec, None, with_groups)
        else:
            needed = {*spec.columns, *(self._by or ())}
            if needed.difference(self.named) <= set(data):  # or else a refusal shows all columns
                frame = data[[name for name in data.columns.unique() if name in needed]]
            frame = covariates.under_each_setting(spec, conditional, frame, with_groups)
            new_data.check_any_response(spec, own.data)
            self.rows = new_data.rows_of(spec, frame, with_groups)
        if self._by is not None:
            if own.weights is None:
                weights = new_data.weights_of(spec, own.data)
            else:
                weights = averages.checked_weights(data, own.weights)
            weights = None if weights is None else np.tile(weights, len(frame) // len(data))
            self.averages = averages.averages(frame, self._by, weights, own.weights is None)
        return frame

    def _on_grid(self, conditional: Conditional) -> pd.DataFrame:
        """A factor that keeps its effects but is not named is averaged over its fitted groups."""
        spec, with_groups = self.spec, self._with_groups(None)
        self._grid = grid = covariates.grid(spec, conditional, with_groups)
        self.rows = new_data.rows_of(spec, grid, with_groups)
        given = {*self.named, *(self._focus & spec.label_columns)}
        unnamed = [x for x in spec.predictors() if x in spec.naming_columns(with_groups) - given]
        if not unnamed:
            return grid
        labels = covariates.fitted_labels(spec, unnamed)
        cells = np.repeat(np.arange(len(grid)), len(labels))
        frame, rows = grid.take(cells), self.rows.take(cells)
        # A number that also names groups stays at its mean, which need not be any group's label.
        places = np.tile(np.arange(len(labels)), len(grid))
        labelled = frame.assign(**{name: labels[name].array[places] for name in unnamed})
        for name in unnamed:
            rows = new_data.with_column(spec, rows, labelled, name, labelled[name].array, True)
        # Of the classes, a named school has only its own.
        new = [term.factor.index(rows) < 0 for term in spec.chosen(with_groups, True)]
        strangeness = pd.Series(np.sum(new, axis=0))
        kept = np.flatnonzero(strangeness == strangeness.groupby(cells).transform("min"))
        self.rows, cells = rows.take(kept), cells[kept]
        self._grid = grid.drop(columns=spec.label_columns.intersection(unnamed))
        self.averages = averages.Averages(self._grid, cells, 1 / np.bincount(cells)[cells])
        return frame.take(kept)

    @property
    def range(self) -> Range:
        """The values that the target can take."""
        family = self.spec.family
        if self.options.target in ("mean", "quantile", "response", "link"):
            return family.limits or REAL
        return UNIT

    @property
    def takes_own_effects(self) -> bool:
        return bool(self.spec.chosen(self.rows.with_groups, True))

    @property
    def is_integrated(self) -> bool:
        return self.rows.is_averaged or bool(self.spec.uncertain(self.draws, self.rows))

    @property
    def unread_labels(self) -> set[str]:
        return self.spec.label_columns - self.spec.naming_columns(self.rows.with_groups)

    def at_each(self, name: str, values: list) -> list[Rows]:
        """The rows with one predictor set to each of some values."""
        spec, size, settings = self.spec, self.rows.size, []
        covariates.check_size(size * len(values), f"The list of values of '{name}'")
        column = covariates.column_of(spec, name, values).array
        read = self.frame[[x for x in self.frame if x in spec.columns]]
        reading = [e for e in self.rows.values if name in e.columns]
        for piece in blocks.pieces(len(values), _SET_AT_ONCE // size, "", progressbar=False):
            tiled = np.tile(np.arange(size), count := piece.stop - piece.start)
            rows, frame = self.rows.take(tiled), read.take(tiled)
            rows = new_data.with_column(spec, rows, frame, name, column[piece].repeat(size))
            new_data.check_terms(spec, rows)
            for own in zip(*(np.split(rows.values[e], count) for e in reading), strict=True):
                changed = dict(zip(reading, own, strict=True))
                settings.append(Rows(size, self.rows.values | changed, self.rows.with_groups))
        return settings or [self.rows] * len(values)

    def effect(
        self, settings: list[Rows], outcomes: list[Outcome], extras: tuple[NDArray, ...] = ()
    ) -> Effect:
        return Effect(self.options.quantity, self.options.target, settings, outcomes, extras)

    def indexed(self, table: pd.DataFrame) -> pd.DataFrame:
        """With the index of the rows, if it has a line for each."""
        if self._index is None:
            return table
        return table.set_axis(self._index.take(np.arange(len(table)) % len(self._index)))

    def keys(self, hidden: str | None) -> pd.DataFrame:
        """The columns that say what each row of a result is about."""
        if self.averages is not None and not self.is_grid:
            return self.averages.keys.rename(columns=column_name)
        frame = self._grid if self.is_grid else self.frame
        names = dict.fromkeys([*self.named, *self.spec.predictors()])
        shown = [name for name in names if name != hidden and name in frame]
        return frame[shown].rename(columns=column_name)

    def _held(self, hidden: str | None) -> str:
        """The predictors that the question, or its grid, keeps at one value."""
        frame = self._grid if self.is_grid else self.frame[self.named]
        skipped = {hidden, *self.spec.label_columns}
        held = [name for name in frame if name not in skipped and frame[name].nunique() == 1]
        return _listed({name: frame[name].tolist()[0] for name in held})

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
        frame = self._grid if self.is_grid else self.frame
        labels = spec.naming_columns(with_groups)
        if self.is_grid and self.averages is not None:
            unnamed = [x for x in spec.predictors() if x in labels - {*self.named, hidden}]
            parts.append(f"averaged over the fitted groups of {', '.join(unnamed)}")
            labels = labels.difference(unnamed)
        single = [x for x in frame if x in labels and x != hidden and frame[x].nunique() == 1]
        if single:
            parts.append(f"for {_listed({x: frame[x].tolist()[0] for x in single})} alone")
        elif labels and not self.is_grid and self.averages is not None:
            parts.append(f"with the fitted effects of {factors(spec.chosen(with_groups, True))}")
        return ", ".join(parts)

    def attributes(self, hidden: str | None) -> dict[str, object]:
        bounds, response = self.spec.family.bounds or UNIT, self.spec.response.title
        ends, recording = [f"{end:g}" for end in bounds], self.spec.recording
        if recording is not None and recording.has_codes:
            ends = [f"class {name}" for name in recording.written(recording.values[[0, -1]])]
        elif recording is None and self.spec.family.recording is not None:
            response = f"underlying {response}"
        quantity = self.options.describe(response, *ends)
        return {
            "prob": self.prob,
            "simultaneous": self.options.simultaneous,
            "quantity": quantity,
            "groups": self._whose(hidden),
            "held": self._held(hidden),
        }


def _listed(levels: dict[str, object]) -> str:
    def shown(level: object) -> object:
        if not isinstance(level, float):
            return level
        return f"{level:.0f}" if 1e3 <= abs(level) < 1e15 else f"{level:.4g}"

    return ", ".join(f"{name} = {shown(level)}" for name, level in levels.items())
