"""Opening pickles that hold a family or a Bambi model of version 0.7 or earlier."""

import importlib
import sys
from collections import ChainMap
from types import ModuleType
from typing import Any

import bambi as bmb
import pymc as pm
from formulae.environment import VarLookupDict

from pymc_xbx.adapter import objects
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
    """A part of an old model that is not needed to make it again."""


def _flattened(namespace: Any) -> dict[str, Any]:
    """One of formulae's is a list of dicts and of further such lists."""
    if isinstance(namespace, VarLookupDict):
        return dict(ChainMap(*map(_flattened, namespace._dicts)))
    return dict(namespace)


def _made_again(old: bmb.Model) -> bmb.Model:
    """From the formulas, rows, priors and aliases of a model that Bambi's constructor made."""
    parameters = objects.parameters(old)
    priors = {name: x.prior for name, x in parameters.items() if not objects.has_formula(x)}
    for formula in objects.formulas(old):  # these decide whether a term's inputs are scaled
        priors[formula.name] = {key: x.prior for key, x in formula.hsgp_terms.items()}
    options = ("dropna", "potentials", "auto_scale", "noncentered", "center_predictors")
    new = bmb.Model(
        old.formula,
        old.data,
        old.family,
        priors=priors,
        extra_namespace=_flattened(parameters["mu"].design.env.namespace),
        **{name: getattr(old, name) for name in options},
    )
    objects.response_term(new).alias = objects.label(objects.response_term(old))
    for name, parameter in objects.parameters(new).items():
        parameter.alias = parameters[name].alias
        for key, term in getattr(parameter, "terms", {}).items():
            if (before := parameters[name].terms.get(key)) is not None:
                vars(term).update({x: y for x, y in vars(before).items() if x.endswith("alias")})
                term.prior = before.prior
    return new


def _set_state(model: bmb.Model, state: dict) -> None:
    vars(model).update(state)
    if isinstance(state.get("family"), BoundedFamily) and "spec" not in state:
        new = _made_again(model)
        model.__class__, model.__dict__ = type(new), vars(new)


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
    unused = {
        "families.lowering": ("_noncentred_normal", "_with_hyperpriors"),
        "families.calls": ("_array",),
        "adapter.calls": ("_array",),
        "adapter.compact": ("CompactGroups", "_Indicators"),
        "design.expressions": ("Expression",),
    }
    for module, names in unused.items():
        _provide(module, dict.fromkeys(names, _Unused))
    _provide("inputs.response_calls", {"censored": _Unused, "weighted": _Unused}, is_gone=False)
    _provide("ml.newton", vars(likelihood))
