"""The fitted law of the response, for each posterior draw and each row."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx._compat import Seed
from pymc_xbx.adapter.door import open_fit
from pymc_xbx.adapter.objects import Model
from pymc_xbx.design import blocks
from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.model import Spec, row_blocks
from pymc_xbx.design.parameters import Constant
from pymc_xbx.design.rows import ROWS, Groups, distinct
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.fitted.fit import Fit, LawAtRows
from pymc_xbx.inputs import groups, new_data
from pymc_xbx.inputs.frames import aligned
from pymc_xbx.stats.law import check_probability

DIMS = (*SAMPLES, ROWS)
_PIECE = 2**16
_POINTS = 1024
_OF_RECORDS = ("pdf", "logpdf", "rvs", "crps", "mass_lower", "mass_upper", "prob_structural")


class Predictive:
    """A law for each chain, draw and row, made by `predictive`.

    The methods are those of `stats.XBX`, and give DataArrays on the scale of the response.
    An argument is one number, a vector with an element for each row, or a DataArray, which
    broadcasts by the names of its dimensions. A Series is aligned with the index of the rows.

    For a recorded response, `pdf` gives a record's probability. With classes, `pdf`, `crps` and
    `rvs` take or give codes, and the masses are those of the end classes. Tails, quantiles and
    moments are then those of the underlying response, as codes are only labels.
    """

    def __init__(self, fitted: LawAtRows, index: pd.Index, fit: Fit | None = None) -> None:
        self._fitted, self._index, self._fit, draws = fitted, index, fit, fitted.draws
        self._coords = {"chain": draws.chain, "draw": draws.draw, ROWS: np.arange(fitted.rows.size)}
        self._shape = tuple(len(self._coords[dim]) for dim in DIMS)

    @cached_property
    def params(self) -> xr.Dataset:
        """The parameters of the law, by their names in the family."""
        spec, draws, rows = self._fitted.spec, self._fitted.draws, self._fitted.rows
        if spec.averages(rows):
            raise ValueError(
                "A population's law is a mixture, and has no single parameters. With "
                "include_group_specific=False they are those of a typical group."
            )
        names = [regression.name for regression in spec.regressions]
        arrays = blocks.allocate(len(names), (draws.size, rows.size), blocks.THIN_OR_AVERAGE)
        for piece, block in row_blocks(draws, rows, "params", self._fitted.progressbar):
            for regression, array in zip(spec.regressions, arrays, strict=True):
                array[:, piece] = regression.value(draws, block)
        found: dict[str, Any] = {}
        for name, parameter in spec.parameters.items():
            if not isinstance(parameter, Constant):
                found[name] = DIMS, arrays[names.index(name)].reshape(self._shape)
            elif parameter.fixed is None:
                found[name] = SAMPLES, parameter.value(draws, rows).reshape(self._shape[:2]).copy()
            else:
                found[name] = parameter.fixed
        return xr.Dataset(found, self._coords)

    def _flatten(self, x: xr.DataArray) -> NDArray:
        """An array over samples, rows and any other dimensions, each of full size or of size 1."""
        x = x.expand_dims([dim for dim in DIMS if dim not in x.dims]).transpose(*DIMS, ...)
        values = x.to_numpy()
        if values.shape[:2] != (1, 1):
            values = np.broadcast_to(values, self._shape[:2] + values.shape[2:])
        return values.reshape(values.shape[0] * values.shape[1], values.shape[2], -1)

    def _in_order(self, argument: Any) -> Any:
        if isinstance(argument, pd.Series) and len(argument) > 1:
            return aligned(argument, self._index, "The argument", "the rows")
        return argument

    def _label(self, argument: Any) -> xr.DataArray:
        if isinstance(argument, xr.DataArray):
            for dim, size in zip(DIMS, self._shape, strict=True):
                if dim in argument.dims and (
                    argument.sizes[dim] != size
                    or (
                        dim in argument.coords and np.any(argument[dim].values != self._coords[dim])
                    )
                ):
                    raise ValueError(
                        f"The argument's '{dim}' does not match the fit's, of length {size}. "
                        "Give it the same coordinates, or another name."
                    )
            return argument
        values = np.asarray(self._in_order(argument), dtype=float)
        if values.shape in ((), (1,)):
            return xr.DataArray(values.reshape(()))
        if values.shape in (self._shape, self._shape[2:]):
            return xr.DataArray(values, dims=DIMS[-values.ndim :])
        raise ValueError(
            f"Expected one number or one for each of the {self._shape[2]} rows, but got the shape "
            f"{values.shape}. To evaluate every row at several points, name their dimension: "
            'xr.DataArray(values, dims="point").'
        )

    def _apply(self, method: str, *arguments: Any, **options: Any) -> xr.DataArray:
        labelled = [self._label(argument) for argument in arguments]
        extra = {d: n for x in labelled for d, n in x.sizes.items() if d not in DIMS}
        arrays = [self._flatten(x) for x in labelled]
        spec, draws, rows = self._spec(method), self._fitted.draws, self._fitted.rows
        shape = draws.size, rows.size, int(np.prod(list(extra.values())))
        (out,) = blocks.allocate(1, shape if extra else shape[:2], blocks.THIN_OR_AVERAGE)
        sets: NDArray | slice = slice(None)
        if method != "rvs" and all(x.shape[1] == 1 for x in arrays):  # then alike rows count once
            first, sets = distinct([rows])
            rows = rows.take(first)
        step = self._piece(method) // max(rows.size * shape[2], 1)
        for piece in blocks.pieces(draws.size, step, method, self._fitted.progressbar):
            law = spec.law(draws.take(piece), rows)
            own = [np.moveaxis(x if len(x) == 1 else x[piece], -1, 0) for x in arrays]
            values = getattr(law, method)(*own, **options)
            values = np.broadcast_to(values, (*values.shape[:-1], rows.size))
            np.moveaxis(out.reshape(shape), -1, 0)[:, piece] = values[..., sets]
        coords = {d: x[d] for x in labelled for d in extra if d in x.coords}
        values = out.reshape(*self._shape, *extra.values())
        return xr.DataArray(values, self._coords | coords, (*DIMS, *extra), name=method)

    def _spec(self, method: str) -> Spec:
        return self._fitted.spec.asked(True, is_amount=method not in _OF_RECORDS)

    def _values(self, y: Any) -> Any:
        """Responses as the data have them, with the codes of classes put onto the scale."""
        recording = self._fitted.spec.recording
        if recording is None or not (recording.has_codes or np.asarray(y).dtype == "f4"):
            return y
        values = recording.read("y", self._in_order(y))
        return y.copy(data=values) if isinstance(y, xr.DataArray) else values

    def _piece(self, method: str) -> int:
        """How many values to compute at once."""
        is_slow = method == "crps" or self._fitted.rows.is_averaged
        return _PIECE // 8 if is_slow else _PIECE

    def pooled(self) -> "Predictive":
        """The posterior predictive law: one for each row, mixed over the draws.

        It has the same methods, whose results have no `chain` or `draw`. Its `interval` is a
        prediction interval, and its `rvs` gives one response for each row, each from its own draw.
        After `fit_ml`, `interval` alone allows for the errors of the estimates.
        """
        is_estimate = self._fitted.draws.size == 1  # whose one effect for a new group says nothing
        fitted = self._fitted.row_by_row(_POINTS) if is_estimate else self._fitted
        return _Pooled(fitted, self._index, self._fit)

    def pdf(self, y: Any) -> xr.DataArray:
        """The density inside the interval, and the mass on a bound."""
        return self._apply("pdf", self._values(y))

    def logpdf(self, y: Any) -> xr.DataArray:
        """The log-density inside the interval, and the log-mass on a bound."""
        return self._apply("logpdf", self._values(y))

    def cdf(self, y: Any) -> xr.DataArray:
        """`P(Y <= y)`."""
        return self._apply("cdf", y)

    def logcdf(self, y: Any) -> xr.DataArray:
        """`log P(Y <= y)`."""
        return self._apply("logcdf", y)

    def sf(self, y: Any) -> xr.DataArray:
        """`P(Y > y)`."""
        return self._apply("sf", y)

    def logsf(self, y: Any) -> xr.DataArray:
        """`log P(Y > y)`."""
        return self._apply("logsf", y)

    def ppf(self, q: Any) -> xr.DataArray:
        """The quantile: exactly a bound where `q` falls within that bound's mass."""
        return self._apply("ppf", q)

    def median(self) -> xr.DataArray:
        """The quantile at one half."""
        return self._apply("median")

    def interval(self, confidence: Any) -> tuple[xr.DataArray, xr.DataArray]:
        """The equal-tailed interval that holds at least this probability."""
        confidence = self._label(confidence)
        check_probability("confidence", confidence)
        return self.ppf((1 - confidence) / 2), self.ppf((1 + confidence) / 2)

    def rvs(self, random_state: Seed = None) -> xr.DataArray:
        """One random response for each draw and row."""
        values = self._apply("rvs", random_state=np.random.default_rng(random_state))
        recording = self._fitted.spec.recording
        return values if recording is None else values.copy(data=recording.written(values.values))

    def mean(self) -> xr.DataArray:
        """The expected response."""
        return self._apply("mean")

    def var(self) -> xr.DataArray:
        """The variance of the response."""
        return self._apply("var")

    def std(self) -> xr.DataArray:
        """The standard deviation of the response."""
        return self._apply("std")

    def uncensored_mean(self) -> xr.DataArray:
        """The mean before censoring at the bounds."""
        return self._apply("uncensored_mean")

    def uncensored_var(self) -> xr.DataArray:
        """The variance before censoring at the bounds."""
        return self._apply("uncensored_var")

    def mass_lower(self) -> xr.DataArray:
        """The probability of the lower bound."""
        return self._apply("mass_lower")

    def mass_upper(self) -> xr.DataArray:
        """The probability of the upper bound."""
        return self._apply("mass_upper")

    def structural_lower(self) -> xr.DataArray:
        """The probability of a structural value at the lower bound."""
        self._fitted.spec.check_structural(0)
        return self._apply("structural_lower")

    def structural_upper(self) -> xr.DataArray:
        """The probability of a structural value at the upper bound."""
        self._fitted.spec.check_structural(1)
        return self._apply("structural_upper")

    def prob_structural(self, y: Any) -> xr.DataArray:
        """The probability that a row with this response is structural.

        For the fitted rows, take its mean over the draws. For new rows, ask the `pooled` law.
        """
        self._fitted.spec.check_structural(0, 1)
        return self._apply("prob_structural", self._values(y))

    def crps(self, y: Any) -> xr.DataArray:
        """The CRPS of each draw's law. `pymc_xbx.crps` scores their mixture, as a forecast."""
        return self._apply("crps", self._values(y))

    def __repr__(self) -> str:
        return "Predictive(chains={}, draws={}, rows={})".format(*self._shape)


class _Pooled(Predictive):
    def interval(self, confidence: Any) -> tuple[xr.DataArray, xr.DataArray]:
        fitted, fit = self._fitted, self._fit
        if fit is None or fit.estimate is None or not fit.estimate._has_spread:
            return super().interval(confidence)
        draws = fit.uncertainty([fitted.rows], _POINTS // 2, seed=0)
        fitted = replace(fitted, spec=fitted.spec.guarded(), draws=draws).row_by_row(_POINTS)
        return _Pooled(fitted, self._index).interval(confidence)

    def _label(self, argument: Any) -> xr.DataArray:
        labelled = super()._label(argument)
        if found := [dim for dim in SAMPLES if dim in labelled.dims]:
            raise ValueError(f"A pooled law has no draws, but the argument has {found}.")
        return labelled

    def _apply(self, method: str, *arguments: Any, **options: Any) -> xr.DataArray:
        labelled = [self._label(argument) for argument in arguments]
        extra = {d: n for x in labelled for d, n in x.sizes.items() if d != ROWS}
        arrays, fitted = [self._flatten(x)[0].T for x in labelled], self._fitted
        out = np.empty((int(np.prod(list(extra.values()))), fitted.rows.size))
        step = 4 * self._piece(method) // max(fitted.draws.size * len(out), 1)
        for piece in blocks.pieces(fitted.rows.size, step, method, fitted.progressbar):
            law = replace(fitted, spec=self._spec(method), rows=fitted.rows.take(piece)).pooled()
            own = [x if x.shape[1] == 1 else x[:, piece] for x in arrays]
            out[:, piece] = getattr(law, method)(*own, **options)
        coords = {d: x[d] for x in labelled for d in extra if d in x.coords}
        values = out.T.reshape(-1, *extra.values())
        return xr.DataArray(
            values, {ROWS: self._coords[ROWS]} | coords, (ROWS, *extra), name=method
        )

    def __repr__(self) -> str:
        return f"Predictive(pooled, rows={self._shape[2]})"


def predictive(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    include_group_specific: Groups | None = None,
    sample_new_groups: bool = True,
    recorded: bool = True,
    inflated: bool = True,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Predictive:
    """The fitted law of the response, for each posterior draw and row.

    Parameters
    ----------
    model : bambi.Model
        A model of one of this package's families, or of Bambi's `"beta"` or `"gaussian"`.
    idata : InferenceData, DataTree or MLFit
        The model's fit, which is left unchanged. A result of `fit_ml` counts as a single draw.
    data : pandas.DataFrame, optional
        New rows. The default is the rows that the model was fitted to.
    include_group_specific : bool, "average" or dict
        True gives each row the effects of its group. False puts them at their prior's centre, by
        default zero, as for a typical group. `"average"` integrates them out, and gives the law in
        the population of groups. Only True needs the group columns. A dict has a choice for
        each grouping factor, as in `{"plot": "average", "year": True}`. By default a row has
        the effects of the groups that it has labels for, and any others are integrated out.
    sample_new_groups : bool
        Draw the effects of each new label from the population, afresh for each posterior draw.
        If False, a new group is an error.
    recorded : bool
        If False, give the law of the response before it was rounded, heaped or put into a class.
    inflated : bool
        If False, give the law of the rows that are not structural, as if the odds were zero.
    random_seed : int, optional
        The seed of the new groups' effects.
    progressbar : bool
        Show a progress bar for work that takes more than two seconds.
    """
    fit = open_fit(model, idata, seed=random_seed)
    frame = new_data.frame_of(fit.spec, data)
    with_groups = groups.for_each_row(fit.spec, include_group_specific, frame.columns)
    fitted = fit.law_at(data, with_groups, progressbar)
    new_data.check_any_response(fitted.spec, data)
    if not sample_new_groups:
        groups.check_known(fitted.spec, fitted.rows)
    spec = fitted.spec.with_inflation(inflated).asked(recorded)
    return Predictive(replace(fitted, spec=spec), frame.index, fit)
