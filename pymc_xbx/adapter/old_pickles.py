"""The names under which pickles of format 3 and earlier look for classes and functions."""

import importlib
import sys
from types import ModuleType

import bambi as bmb
import pymc as pm
from bambi.backend import PyMCModel

from pymc_xbx.adapter import calls
from pymc_xbx.adapter.family import BoundedFamily
from pymc_xbx.design import likelihood
from pymc_xbx.distributions import transforms
from pymc_xbx.families.catalogue import define


class _OldFamily(BoundedFamily):
    """It was a class for each family, with the options as its attributes."""

    def __setstate__(self, state: dict) -> None:
        options = {
            key: state[key] for key in ("exceedance", "quadrature", "components") if key in state
        }
        options |= {key: state[key] for key in ("bounds", "recording", "exact") if key in state}
        self.__class__ = BoundedFamily  # type: ignore[assignment]
        BoundedFamily.__init__(self, define(state["name"], options))
        self._link, self.default_priors = state["_link"], state["default_priors"]


class _Unused:
    """What made a variable of a graph that Bambi built, and is not called again."""


def _set_state(model: bmb.Model, state: dict) -> None:
    """A model of this package's with a graph of Bambi's making has yet to be built."""
    vars(model).update(state)
    if isinstance(state.get("family"), BoundedFamily) and isinstance(model.backend, PyMCModel):
        model.backend, model.built = None, False


def _provide(name: str, contents: dict[str, object], is_gone: bool = True) -> None:
    name = f"pymc_xbx.{name}"
    module = (
        sys.modules.setdefault(name, ModuleType(name)) if is_gone else importlib.import_module(name)
    )
    vars(module).update({key: x for key, x in contents.items() if key not in vars(module)})


def install() -> None:
    bmb.Model.__setstate__ = _set_state
    classes = {
        "extended": ("XBX", "XB"),
        "mixture": ("Mixture",),
        "rivals": ("Tobit", "HurdleBeta", "OrderedBeta"),
    }
    for module, names in classes.items():
        families = {f"{name}Family": _OldFamily for name in names}
        makers = {f"_{name.removesuffix('Beta')}Response": _Unused for name in names}
        _provide(f"families.{module}", {**families, **makers}, is_gone=False)
    renamed = {"_Standardised": transforms.Standardised, "standardised_normal": pm.Normal}
    _provide("families.transforms", vars(transforms) | renamed)
    _provide("families.lowering", {"_noncentred_normal": _Unused, "_with_hyperpriors": _Unused})
    _provide("families.calls", vars(calls))
    _provide("ml.newton", vars(likelihood))
