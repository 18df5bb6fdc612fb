"""The fitted law of the response, for each posterior draw and each row."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx.design import frames, response
from pymc_xbx.design import record as identity
from pymc_xbx.design.blocks import pieces
from pymc_xbx.families import reader as design
from pymc_xbx.families.laws import law_of
from pymc_xbx.ml.result import MLFit
from pymc_xbx.stats.law import Law, check_probability

SAMPLES = ("chain", "draw")
DIMS = (*SAMPLES, design.ROWS)
_PIECE = 2**16


class Predictive:
    """A law for each chain, draw and row, made by `predictive`.

    The methods are those of `stats.XBX`, and give DataArrays on the scale of the response.
    An argument is one number, a vector with an element for each row, or a DataArray, which
    broadcasts by the names of its dimensions.

    Attributes
    ----------
    params : xarray.Dataset
        The parameters of the law, by their names in the family.
    """

    def __init__(
        self, law: Callable[..., Law], params: dict[str, Any], coords: dict, progressbar: bool
    ) -> None:
        self._law, self._coords, self._progressbar = law, coords, progressbar
        self._shape = tuple(len(coords[dim]) for dim in DIMS)
        self._samples = self._shape[0] * self._shape[1]
        self.params = xr.Dataset(params).assign_coords(coords)
        self._params = [self._flatten(self.params[name])[..., 0] for name in params]

    def _flatten(self, x: xr.DataArray) -> NDArray:
        """An array over samples, rows and any other dimensions, each of full size or of size 1."""
        x = x.expand_dims([dim for dim in DIMS if dim not in x.dims]).transpose(*DIMS, ...)
        values = x.to_numpy()
        if values.shape[:2] != (1, 1):
            values = np.broadcast_to(values, self._shape[:2] + values.shape[2:])
        return values.reshape(values.shape[0] * values.shape[1], values.shape[2], -1)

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
        values = np.asarray(argument, dtype=float)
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
        arrays = [p[..., None] for p in self._params] + [self._flatten(x) for x in labelled]
        rest = int(np.prod(list(extra.values())))
        out = np.empty((self._samples, self._shape[2], rest))
        step = (_PIECE // 8 if method == "crps" else _PIECE) // out[0].size
        for piece in pieces(self._samples, step, method, self._progressbar):
            own = [x if len(x) == 1 else x[piece] for x in arrays]
            law = self._law(*own[: len(self._params)])
            out[piece] = getattr(law, method)(*own[len(self._params) :], **options)
        coords = {d: x[d] for x in labelled for d in extra if d in x.coords}
        values = out.reshape(*self._shape, *extra.values())
        return xr.DataArray(values, self._coords | coords, (*DIMS, *extra), name=method)

    def _of_rows(self, rows: slice) -> Law:
        """The laws of some rows, as plain arrays over row and sample."""
        shape = self._samples, self._shape[2]
        return self._law(*(np.broadcast_to(p, shape)[:, rows].T for p in self._params))

    def pdf(self, y: Any) -> xr.DataArray:
        """The density inside the interval, and the mass on a bound."""
        return self._apply("pdf", y)

    def logpdf(self, y: Any) -> xr.DataArray:
        """The log-density inside the interval, and the log-mass on a bound."""
        return self._apply("logpdf", y)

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

    def rvs(self, random_state: Any = None) -> xr.DataArray:
        """One random response for each draw and row."""
        return self._apply("rvs", random_state=np.random.default_rng(random_state))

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

    def crps(self, y: Any) -> xr.DataArray:
        """The CRPS of each draw's law. `pymc_xbx.crps` scores their mixture, as a forecast."""
        return self._apply("crps", y)

    def __repr__(self) -> str:
        return "Predictive(chains={}, draws={}, rows={})".format(*self._shape)


def posterior_of(model: Any, fit: Any, draws: int | None = None) -> xr.Dataset:
    """A posterior, evenly thinned to about ``draws``, or a maximum likelihood estimate."""
    law_of(model)
    if isinstance(fit, MLFit):
        posterior = fit._posterior()
        posterior.attrs[identity.ATTRIBUTE] = json.dumps(fit._description)
        fit = _compat.make_fit(posterior=posterior)
    posterior = design.uncentred(model, identity.checked_posterior(model, fit))
    if draws is None:
        return posterior
    if draws < 1:
        raise ValueError(f"draws must be a positive number, or None for all of them, not {draws}.")
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    return posterior.isel(draw=slice(None, None, max(1, total // draws)))


def from_posterior(
    model: Any,
    posterior: xr.Dataset,
    data: pd.DataFrame | None = None,
    progressbar: bool = True,
    sample_new_groups: bool = True,
    **options: Any,
) -> Predictive:
    """The fitted law, given a posterior that is known to be the model's."""
    if data is not None:
        data = frames.new_frame(model, data)
    # Bambi's new groups come out misaligned unless chains and draws are numbered from zero.
    plain = posterior.assign_coords({dim: np.arange(posterior.sizes[dim]) for dim in SAMPLES})
    rows = _compat.predict_parameters(
        model, plain, data=data, sample_new_groups=sample_new_groups, **options
    )
    coords = {dim: (posterior if dim in SAMPLES else rows)[dim].to_numpy() for dim in DIMS}
    return Predictive(law_of(model), design.parameters(model, rows), coords, progressbar)


def predictive(
    model: Any,
    idata: Any,
    data: pd.DataFrame | None = None,
    *,
    include_group_specific: bool = True,
    sample_new_groups: bool = True,
    random_seed: int | None = None,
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
    include_group_specific : bool
        If False, set all group-specific effects to zero.
    sample_new_groups : bool
        Give a new group the effects of a known group, chosen afresh for each draw, as Bambi does.
        If False, a new group is an error.
    random_seed : int, optional
        The seed for that choice.
    progressbar : bool
        Show a progress bar for work that takes more than two seconds.
    """
    return from_posterior(
        model,
        posterior_of(model, idata),
        data,
        progressbar,
        sample_new_groups,
        include_group_specific=include_group_specific,
        random_seed=integer_seed(random_seed),
    )


def law_and_response(
    model: Any, fit: Any, data: pd.DataFrame | None, draws: int | None, random_seed: Any
) -> tuple[Predictive, NDArray]:
    """What every check compares."""
    posterior = posterior_of(model, fit, draws)
    y = response.observed(model, None if data is None else frames.new_frame(model, data))[0]
    return from_posterior(model, posterior, data, random_seed=integer_seed(random_seed)), y


def integer_seed(random_seed: Any) -> int:
    """A seed that can be used again, so that all formulas pick the same group for a new one."""
    if isinstance(random_seed, int | np.integer):
        return int(random_seed)
    return int(np.random.default_rng(random_seed).integers(2**63))


def interval_probability(prob: float | None) -> float:
    if prob is not None and not 0 < prob < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, not {prob}.")
    return _compat.default_probability() if prob is None else prob


def bayes_r2(model: Any, idata: Any, data: pd.DataFrame | None = None) -> xr.DataArray:
    """The share of the response's variance that the model explains, for each posterior draw.

    It is the variance of the expected responses over the rows, divided by that plus the mean of
    their variances (Gelman, Goodrich, Gabry and Vehtari, 2019).
    """
    law = predictive(model, idata, data, random_seed=0)
    explained = law.mean().var(design.ROWS)
    return (explained / (explained + law.var().mean(design.ROWS))).rename("r2")
