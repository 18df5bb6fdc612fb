"""The door for new rows: a data frame in, checked rows of a design out."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.design.expressions import Expression, NotRowWiseError
from pymc_xbx.design.model import Design
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import Groups, Rows
from pymc_xbx.inputs import boxes, frames, labels, response_calls, responses


def checked_columns(design: Design, data: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A copy in which these predictors are complete, plain, and of the kind that was fitted."""
    frames.check_single(data, names)
    frames.check_complete(data, names, "Drop or fill those rows of the new data.")
    groups = design.label_columns  # a new group may have any label
    numeric = [n for n in names if not labels.has_labels(design.data[n]) and n not in groups]
    data = frames.converted(data, names, (), numeric)
    for name in names:
        if name not in numeric and not labels.is_time(design.data[name]):
            labels.check_new_labels(name, data[name], design.data[name])
    return data


def as_pandas(data: Any) -> pd.DataFrame:
    """Also of a frame of Polars or Arrow."""
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
    if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        try:
            data = data.to_pandas()
        except ImportError:  # Polars would use Arrow
            data = pd.DataFrame(data.to_dict(as_series=False))
    if not isinstance(data, pd.DataFrame):
        advice = " Pass data.collect()." * hasattr(data, "collect")
        raise TypeError(
            "data must be a data frame of pandas, Polars or Arrow, not "
            f"{kind.removeprefix('builtins.')}.{advice}"
        )
    if len(data) == 0:
        raise ValueError("The new data have no rows. Pass at least one, or data=None.")
    return data


def new_frame(design: Design, data: pd.DataFrame, with_groups: Groups = True) -> pd.DataFrame:
    """New data, with predictors that are checked like the old."""
    data = as_pandas(data)
    names = design.predictors(with_groups)
    if absent := [name for name in names if name not in data.columns]:
        advice = ""
        if set(absent).isdisjoint(design.predictors(with_groups=False)):
            advice = " Only group-specific effects use them."
        raise ValueError(
            f"The new data lack the column(s) {absent}, which the model uses. "
            f"{labels.absence(absent[0], data)}{advice}"
        )
    return checked_columns(design, data, names)


def check_terms(design: Design, rows: Rows) -> Rows:
    """Refuse rows in which a transformation such as ``log(x)`` fails."""
    for term in design.terms(rows.with_groups):
        if not np.isfinite(term.matrix(replace(rows, matrices={}))).all():
            name = term.expressions[0].name if "|" in term.name else term.name
            raise ValueError(
                f"The term '{name}' is infinite or undefined (inf or NaN) in some rows. "
                "Change the transformation, or drop those rows."
            )
    boxes.check(design, [rows])
    return rows


def _values(
    design: Design, frame: pd.DataFrame, expressions: Iterable[Expression]
) -> dict[Expression, NDArray]:
    return {e: e.at(frame, design.data) for e in expressions}


def rows_of(design: Design, frame: pd.DataFrame | None, with_groups: Groups = True) -> Rows:
    """The rows of a checked frame, or the fitted ones."""
    expressions = design.expressions(with_groups)
    if frame is None:
        return Rows(len(design.data), {e: e.fitted for e in expressions}, with_groups)
    return check_terms(design, Rows(len(frame), _values(design, frame, expressions), with_groups))


def with_column(
    design: Design,
    rows: Rows,
    frame: pd.DataFrame,
    name: str,
    values: ArrayLike,
    is_grouping: bool | None = None,
) -> Rows:
    """The same rows with one column replaced: everywhere, where it names groups, or elsewhere."""
    reading = [e for e in rows.values if name in e.columns and is_grouping in (None, e.is_grouping)]
    changed = _values(design, frame.assign(**{name: values}), reading)
    return Rows(rows.size, rows.values | changed, rows.with_groups)


def _response_frame(design: Design, data: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The response's columns, and which of their values are needed but missing."""
    names, end = list(design.response.expression.columns), design.response.upper_end
    frames.check_single(data, names)
    frame, lacks_end = response_calls.with_plain_end(data[names], end)
    optional = dict.fromkeys(end.columns if end else (), lacks_end)
    plain = () if design.family.has_codes else design.response.plain_columns
    frame = frames.converted(frame, [name for name in names if name not in optional], plain, ())
    return frame, frame.isna().assign(**optional)


def _observed(design: Design, frame: pd.DataFrame) -> Observed:
    response, family = design.response, design.family
    if family.has_codes:  # a code need not be among the fitted ones
        values = response.expression.raw(frame, design.data)
    else:
        values = response.expression.at(frame, design.data)
    call = responses.family_call(family.name, family.components, family.inflated)
    observed = responses.read(
        response.name, values, response.kind, call, family.bounds, family.recording
    )
    if np.isnan(observed.y).any() or (
        observed.weights is not None and np.any(observed.weights < 0)
    ):
        raise ValueError(f"'{response.name}' is undefined, or has a negative weight, in new rows.")
    return observed


def observed(design: Design, data: pd.DataFrame | None) -> Observed:
    """The checked response of new data, or of the fitted rows."""
    if data is None:
        return design.response.observed
    data = as_pandas(data)
    for name in design.response.expression.columns:
        if name not in data.columns:
            raise ValueError(
                f"The new data lack '{name}', which the response needs. "
                f"{labels.absence(name, data)}"
            )
    frame, is_missing = _response_frame(design, data)
    for name, count in is_missing.sum().items():
        if count:
            raise ValueError(
                f"'{name}' is missing in {count} of {len(frame)} rows. Drop those rows of the new "
                "data."
            )
    return _observed(design, frame)


def check_any_response(design: Design, data: pd.DataFrame | None) -> None:
    """Check whatever values of the response new data hold, though a prediction needs none."""
    data = None if data is None else as_pandas(data)
    if data is not None and all(n in data.columns for n in design.response.expression.columns):
        frame, is_missing = _response_frame(design, data)
        known = frame[~is_missing.any(axis=1).to_numpy()]
        with contextlib.suppress(NotRowWiseError):
            if not known.empty:
                _observed(design, known)
