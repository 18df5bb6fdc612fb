"""Saving a model with its fit, and without its rows."""

import os
from typing import Any

import xarray as xr

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData
from pymc_xbx.adapter import registry
from pymc_xbx.adapter.door import open_fit
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.ml.findings import Findings
from pymc_xbx.ml.result import MLFit
from pymc_xbx.storage import files
from pymc_xbx.storage.migration import fit_of


def _of_estimate(model: Model, fit: MLFit) -> files.Contents:
    """Also of a search that did not converge. ArviZ sees a table of the estimates."""
    spec = fit_of(read(model), fit._as_posterior(fit._findings.inference.estimate)).spec
    table = xr.Dataset(
        {"estimate": ("parameter", fit.params.to_numpy()), "se": ("parameter", fit.bse.to_numpy())},
        {"parameter": list(fit.params.index)},
    )
    return files.Contents(spec, str(model), {"estimates": table}, fit._findings.stored())


def _of_draws(model: Model, idata: AnyFit) -> files.Contents:
    fit = open_fit(model, idata)
    groups = {name: _compat.group(idata, name) for name in files.KEPT_GROUPS}
    groups["posterior"] = fit.posterior
    kept = {name: files.without_rows(fit.spec, x) for name, x in groups.items() if x is not None}
    return files.Contents(fit.spec, str(model), kept)


def save(path: str | os.PathLike, model: Model, fit: AnyFit) -> None:
    """Write a model and its fit to one netCDF file, which holds no training row and no code.

    Parameters
    ----------
    path : str or path
        The file to write. One that is there already is replaced.
    model : bambi.Model
        A model of one of this package's families, or of Bambi's `"beta"` or `"gaussian"`.
    fit : InferenceData, DataTree or MLFit
        Its fit, which is left unchanged.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"save takes the path first, and then the model and its fit. Got {type(path)}."
        )
    files.write(path, _of_estimate(model, fit) if isinstance(fit, MLFit) else _of_draws(model, fit))


def load(
    path: str | os.PathLike, *, extra_namespace: dict[str, Any] | None = None
) -> tuple[Model, InferenceData | MLFit]:
    """Read the model and the fit that `save` wrote. None of the file's text is run as code.

    Parameters
    ----------
    path : str or path
        The file.
    extra_namespace : dict, optional
        Your own functions that the formulas call, and your own links, by their names.

    Returns
    -------
    model : bambi.Model
        It has no rows. So a question about rows needs `data=`, and it cannot be fitted again.
    fit : InferenceData, DataTree or MLFit
        The fit, without its variables by row.
    """
    contents = files.read(path, extra_namespace or {})
    with files.refusing_damage(path):
        model = registry.without_rows(contents.spec, contents.description)
        if contents.estimate is None:
            return model, _compat.make_fit(**contents.groups)
        return model, MLFit(model, Findings.restored(contents.estimate))
