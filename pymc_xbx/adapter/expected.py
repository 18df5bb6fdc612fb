"""Giving Bambi's own summaries the expected response, where they would take ``mu`` for it."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
import xarray as xr
from bambi.interpret import effects
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData
from pymc_xbx.adapter.door import open_with_response
from pymc_xbx.adapter.family import BoundedFamily
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design import blocks
from pymc_xbx.design.draws import SAMPLES, Draws
from pymc_xbx.design.model import Spec, row_blocks
from pymc_xbx.design.rows import ROWS, Rows

# The variable that ``bmb.interpret`` reads in place of ``mu``, and the word that asks for it.
NAME = "expected_response"


class Parent(str):
    """The name ``mu`` where Bambi takes it for the mean, and not where the user asks for it."""


def is_asked_for(kind: str, data: Any) -> bool:
    return kind == NAME or NAME in getattr(data, "attrs", ())


def _through_targets() -> None:
    """Later versions of Bambi look up what to predict, and what to read, in one place."""
    resolve = inspect.unwrap(effects.resolve_target)

    @functools.wraps(resolve)
    def resolved(model: Model, target: str) -> Any:
        found = resolve(model, target)
        if target == "mean" and isinstance(model.family, BoundedFamily):
            return found._replace(var_name=NAME, predict_kind=NAME)
        return found

    effects.resolve_target = resolved


def _through_frames() -> None:
    """Bambi 0.17 has no such place. So its rows carry the request, and `Parent` the target."""

    def marking(make: Callable) -> Callable:
        @functools.wraps(make)
        def marked(conditional: Any, *arguments: Any, **options: Any) -> pd.DataFrame:
            frame = make(conditional, *arguments, **options)
            if isinstance(conditional.model.family, BoundedFamily):
                frame = frame.copy()
                frame.attrs[NAME] = True
            return frame

        return marked

    class ResponseInfo(effects.ResponseInfo):
        def __post_init__(self) -> None:
            self.target: str | None = NAME if isinstance(self.target, Parent) else self.target
            super().__post_init__()

    effects.ResponseInfo = ResponseInfo
    effects.create_predictions_data = marking(effects.create_predictions_data)
    effects.create_differences_data = marking(effects.create_differences_data)


def install() -> None:
    if hasattr(effects, "resolve_target"):
        _through_targets()
    else:
        _through_frames()


def means(spec: Spec, draws: Draws, rows: Rows) -> NDArray:
    """By draw and row. With classes, they are those of the underlying response."""
    (found,) = blocks.allocate(1, (draws.size, rows.size), blocks.THIN_OR_AVERAGE)
    for piece, block in row_blocks(draws, rows, "means"):
        found[:, piece] = spec.asked(True, is_amount=True).law(draws, block).mean()
    return found


def r2_score(model: Model, idata: InferenceData, summary: bool = True) -> Any:
    """Bambi's R-squared from the residuals, with the expected response as the prediction."""
    if model.spec.family.has_codes or model.spec.response.is_censored:
        raise ValueError(
            "Classes and censored values have no residuals. Use pymc_xbx.bayes_r2, which takes "
            "the model's variance."
        )
    fitted, observed = open_with_response(model, idata, None, None, 0)
    predicted, y = means(fitted.spec, fitted.draws, fitted.rows), observed.y
    if (weights := observed.weights) is not None:

        def unweighted(x: NDArray) -> NDArray:
            """Values whose plain variance is in a fixed ratio to the weighted one of these."""
            deviations = np.sqrt(weights) * (x - np.average(x, -1, weights, keepdims=True))
            return np.concatenate([deviations, -deviations], axis=-1)

        predicted, y = unweighted(predicted), unweighted(y)
    shaped = predicted.reshape(len(fitted.draws.chain), -1, len(y))
    coords = dict(zip((*SAMPLES, ROWS), map(np.arange, shaped.shape), strict=True))
    stand_in = _compat.make_fit(
        posterior=xr.DataArray(shaped, coords).to_dataset(name="mu"),
        observed_data=xr.DataArray(y, {ROWS: coords[ROWS]}).to_dataset(
            name=fitted.spec.response.name
        ),
    )
    return bmb.Model.r2_score(model, stand_in, summary)
