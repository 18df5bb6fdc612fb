"""The netCDF file of a saved model and its fit. See docs/reference/saved-fits.md."""

import contextlib
import hashlib
import json
import mmap
import os
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import xarray as xr

from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.model import LATENT_ROWS, Design, Spec
from pymc_xbx.design.rows import ROWS
from pymc_xbx.storage.codec import Decoder, Encoder
from pymc_xbx.storage.functions import FunctionError

FORMAT = 3  # formats 1 and 2 have no seal and older states of an estimate, 1 no kind of weights
# A file ends with this and the checksum of all before it. HDF5 reads no further than its own end.
_SEAL, _SEAL_SIZE = b"pymc_xbx_seal:", 78
_FORMAT_NAME, _CONTENTS, _DIGEST = "pymc_xbx_format", "pymc_xbx_contents", "pymc_xbx_sha256"
# The groups of a Bayesian fit that are about its parameters. The others are about its rows.
KEPT_GROUPS = (
    "posterior",
    "sample_stats",
    "prior",
    "log_prior",
    "warmup_posterior",
    "warmup_sample_stats",
)


@dataclass(frozen=True)
class Contents:
    spec: Spec
    description: str  # the model's printout, which has its priors
    groups: dict[str, xr.Dataset]  # as ArviZ sees them
    estimate: dict[str, Any] | None = None  # the state of a result of fit_ml


def without_rows(spec: Spec, dataset: xr.Dataset) -> xr.Dataset:
    """Without any variable by row. One that the user added may have a dimension of another name."""
    dims = [ROWS, LATENT_ROWS]
    if isinstance(spec, Design):
        own = (*spec.variables, *(grouping.label for grouping in spec.correlations))
        needed = {*SAMPLES, *(dim for name in own if name in dataset for dim in dataset[name].dims)}
        dims += [
            str(x) for x, n in dataset.sizes.items() if n == len(spec.data) and x not in needed
        ]
    return dataset.drop_dims(dims, errors="ignore")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def write(path: str | os.PathLike, contents: Contents) -> None:
    """A file that is there already is replaced only once the new one is whole."""
    for expression in contents.spec.expressions():
        if expression.tree is None:
            raise ValueError(
                f"'{expression.name}' depends on more than a row's own columns, so a saved model "
                "could not compute it for new rows. Use center() or scale(), or compute it as a "
                "column of the data."
            )
    encoder = Encoder()
    parts = {"spec": encoder.encode(contents.spec), "estimate": encoder.encode(contents.estimate)}
    parts |= {"description": contents.description, "expressions": encoder.expressions}
    text = json.dumps(parts, separators=(",", ":"))
    root = xr.Dataset(attrs={_FORMAT_NAME: FORMAT, _CONTENTS: text, _DIGEST: _digest(text)})
    groups = {name: group.drop_encoding() for name, group in contents.groups.items()}
    checked = {
        f"/{name}": {
            key: {"fletcher32": True} for key, x in group.items() if x.size and x.dtype.kind == "f"
        }
        for name, group in groups.items()
    }
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder '{target.parent}' to save '{path}' in.")
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        partial = Path(folder) / "partial.nc"
        tree = xr.DataTree.from_dict({"/": root} | groups)
        tree.to_netcdf(partial, engine="h5netcdf", encoding=checked)
        with partial.open("r+b") as file:
            file.write(_SEAL + hashlib.file_digest(file, "sha256").hexdigest().encode())
        partial.replace(target)


def _damaged(path: str | os.PathLike, cause: object) -> ValueError:
    return ValueError(
        f"'{path}' is damaged, cut short, or no file of pymc_xbx.save ({cause}). Copy it again, "
        "or save the fit anew."
    )


@contextlib.contextmanager
def refusing_damage(path: str | os.PathLike) -> Iterator[None]:
    """Reading a file fails in many ways, by where the damage lies."""
    try:
        yield
    except FunctionError:
        raise
    except Exception as error:
        raise _damaged(path, repr(error)) from error


def _check_seal(file: BinaryIO) -> None:
    """HDF5 can loop forever on a damaged file, so this comes before it reads any."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as whole, memoryview(whole) as view:
        seal, digest = whole[-_SEAL_SIZE:], hashlib.sha256(view[:-_SEAL_SIZE]).hexdigest()
    if seal.startswith(_SEAL) and seal != _SEAL + digest.encode():
        raise ValueError("its bytes do not match their checksum")


def read(path: str | os.PathLike, namespace: Mapping[str, Any]) -> Contents:
    """``namespace`` has the user's functions, of which the file holds only the names."""
    with Path(path).expanduser().open("rb") as file, refusing_damage(path):
        _check_seal(file)
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            attributes = dict(tree.attrs)
            groups = {str(name): x.to_dataset().load() for name, x in tree.children.items()}
    if _FORMAT_NAME not in attributes:
        raise ValueError(
            f"'{path}' was not written by pymc_xbx.save, and holds no model. If it is a fit from "
            "to_netcdf, open it with arviz.from_netcdf, and make its model from the data."
        )
    if str(attributes[_FORMAT_NAME]) not in map(str, range(1, FORMAT + 1)):
        raise ValueError(
            f"'{path}' has the format {attributes[_FORMAT_NAME]}, and so was saved by a newer "
            "pymc-xbx. Upgrade the package to load it."
        )
    text = str(attributes.get(_CONTENTS))
    if _digest(text) != attributes.get(_DIGEST):
        raise _damaged(path, "its model does not match its checksum")
    with refusing_damage(path):
        parts = json.loads(text)
        decoder = Decoder(parts["expressions"], namespace)
        spec, estimate = decoder.decode(parts["spec"]), decoder.decode(parts["estimate"])
        return Contents(spec, str(parts["description"]), groups, estimate)
