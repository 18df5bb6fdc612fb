"""The door for new rows: a data frame in, checked rows of a design out."""

import contextlib
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_xbx.design import blocks
from pymc_xbx.design.model import Spec
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import Groups, Rows
from pymc_xbx.design.terms import GroupSpecific
from pymc_xbx.formula.expressions import Expression, NotRowWiseError
from pymc_xbx.inputs import boxes, frames, labels, response_calls, responses

_CHECKED_ROWS = 2**13  # at a time


def checked_columns(spec: Spec, data: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A copy in which these predictors are complete, plain, and of the kind that was fitted."""
    frames.check_single(data, names)
    frames.check_complete(data, names, "Drop or fill those rows of the new data.")
    groups = spec.label_columns  # a new group may have any label
    numeric = [x for x in names if spec.columns[x].kind in ("number", "logical")]
    numeric = [name for name in numeric if name not in groups]
    data = frames.converted(data, names, (), numeric)
    for name in names:
        if name not in numeric and spec.columns[name].kind != "time":
            labels.check_new_labels(name, data[name], spec.columns[name].values or ())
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


def new_frame(spec: Spec, data: pd.DataFrame, with_groups: Groups = True) -> pd.DataFrame:
    """New data, with predictors that are checked like the old."""
    data = as_pandas(data)
    names = spec.predictors(with_groups)
    if absent := [name for name in names if name not in data.columns]:
        advice = ""
        if set(absent).isdisjoint(spec.predictors(with_groups=False)):
            advice = " Only group-specific effects use them."
        raise ValueError(
            f"The new data lack the column(s) {absent}, which the model uses. "
            f"{labels.absence(absent[0], data)}{advice}"
        )
    return checked_columns(spec, data, names)


def check_terms(spec: Spec, rows: Rows) -> Rows:
    """Refuse rows in which a transformation such as ``log(x)`` fails."""
    for term in spec.terms(rows.with_groups):
        own = Rows(rows.size, {e: rows.values[e] for e in term.expressions if e in rows.values})
        if all(e.levels is not None for e in own.values):
            continue
        pieces = blocks.pieces(rows.size, _CHECKED_ROWS, "", progressbar=False)
        if not all(np.isfinite(term.matrix(own.take(piece))).all() for piece in pieces):
            name = term.product.name if isinstance(term, GroupSpecific) else term.name
            raise ValueError(
                f"The term '{name}' is infinite or undefined (inf or NaN) in some rows. "
                "Change the transformation, or drop those rows."
            )
    boxes.check(spec, [rows])
    return rows


def _values(
    spec: Spec, frame: pd.DataFrame, expressions: Collection[Expression]
) -> dict[Expression, NDArray]:
    names = {name for e in expressions for name in e.columns}
    columns = {name: spec.columns[name].like_fitted(frame[name]).array for name in names}
    plain = pd.DataFrame(columns, pd.RangeIndex(len(frame)))
    values = {e: e.at(plain) for e in expressions}
    boxes.warn_beyond_knots(plain, expressions)
    return values


def rows_of(spec: Spec, frame: pd.DataFrame | None, with_groups: Groups = True) -> Rows:
    """The rows of a checked frame, or the fitted ones."""
    expressions = spec.expressions(with_groups)
    if frame is None:
        fitted = spec.trained().rows
        return Rows(fitted.size, {e: fitted.values[e] for e in expressions}, with_groups)
    return check_terms(spec, Rows(len(frame), _values(spec, frame, expressions), with_groups))


def frame_of(spec: Spec, data: pd.DataFrame | None) -> pd.DataFrame:
    """The frame that a question is about, with all its columns."""
    return spec.trained().data if data is None else as_pandas(data)


def with_column(
    spec: Spec,
    rows: Rows,
    frame: pd.DataFrame,
    name: str,
    values: ArrayLike,
    is_grouping: bool | None = None,
) -> Rows:
    """The same rows with one column replaced: everywhere, where it names groups, or elsewhere."""
    reading = [e for e in rows.values if name in e.columns and is_grouping in (None, e.is_grouping)]
    changed = _values(spec, frame.assign(**{name: values}), reading)
    return Rows(rows.size, rows.values | changed, rows.with_groups)


def _response_frame(spec: Spec, data: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The response's columns, and which of their values are needed but missing."""
    response, names = spec.response, spec.response.columns
    frames.check_single(data, names)
    by_role = {role: part.columns for role, part in response.parts.items()}
    end = response_calls.UpperEnd.of(by_role, response.column("status"), spec.columns)
    frame, lacks_end = response_calls.with_plain_end(data[names], end)
    optional = dict.fromkeys(end.columns if end else (), lacks_end)
    roles = ("weights",) if spec.family.has_codes else ("value", "weights", "upper")
    numeric = [name for role in roles if (name := response.column(role))]
    frame = frames.converted(frame, [name for name in names if name not in optional], numeric, ())
    return frame, frame.isna().assign(**optional)


def _observed(spec: Spec, frame: pd.DataFrame) -> Observed:
    name, parts = spec.response.name, spec.response.parts
    observed = responses.observed_of(name, {k: x.raw(frame) for k, x in parts.items()}, spec.family)
    if np.isnan(observed.y).any() or (
        observed.weights is not None and np.isnan(observed.weights).any()
    ):
        raise ValueError(f"'{name}' is undefined in some of the new rows. Drop those rows.")
    return observed


def observed(spec: Spec, data: pd.DataFrame | None) -> Observed:
    """The checked response of new data, or of the fitted rows."""
    if data is None:
        return spec.trained().observed
    data = as_pandas(data)
    for name in spec.response.columns:
        if name not in data.columns:
            raise ValueError(
                f"The new data lack '{name}', which the response needs. "
                f"{labels.absence(name, data)}"
            )
    frame, is_missing = _response_frame(spec, data)
    for name, count in is_missing.sum().items():
        if count:
            raise ValueError(
                f"'{name}' is missing in {count} of {len(frame)} rows. Drop those rows of the new "
                "data."
            )
    return _observed(spec, frame)


def weights_of(spec: Spec, data: pd.DataFrame | None) -> NDArray | None:
    """Those of a ``weighted()`` response, if the rows have them."""
    if data is None:
        return spec.trained().observed.weights
    part, data = spec.response.parts.get("weights"), as_pandas(data)
    if part is None or part.tree is None or not set(part.columns) <= set(data):
        return None
    names = list(part.columns)
    frames.check_complete(data, names, "Give every row a weight, or drop that column.")
    given = part.raw(frames.converted(data[names], names, (), names))
    return responses.checked_weights(spec.response.name, given)


def check_any_response(spec: Spec, data: pd.DataFrame | None) -> None:
    """Check whatever values of the response new data hold, though a prediction needs none."""
    data = None if data is None else as_pandas(data)
    if data is not None and all(n in data.columns for n in spec.response.columns):
        frame, is_missing = _response_frame(spec, data)
        known = frame[~is_missing.any(axis=1).to_numpy()]
        with contextlib.suppress(NotRowWiseError):
            if not known.empty:
                _observed(spec, known)
