"""The families by name, for users and for Bambi."""

import inspect
from typing import Any

from bambi.defaults.families import BUILTIN_FAMILIES

from pymc_xbx.families import hooks
from pymc_xbx.families.base import BoundedFamily
from pymc_xbx.families.extended import XBFamily, XBXFamily
from pymc_xbx.families.rivals import HurdleBetaFamily, TobitFamily
from pymc_xbx.numerics.bounds import UNIT, Bounds

_FAMILIES: dict[str, Any] = {
    kind.NAME: kind for kind in (XBXFamily, XBFamily, TobitFamily, HurdleBetaFamily)
}


def family(name: str = "xbx", *, bounds: Bounds = UNIT, **options: Any) -> BoundedFamily:
    """A Bambi family with options, to pass as `bmb.Model(..., family=...)`.

    Parameters
    ----------
    name : {"xbx", "xb", "tobit", "hurdle_beta"}
        The family. With no options, its name alone will do in `bmb.Model`.
    bounds : tuple of float
        The ends of the response's scale. They are never inferred from the data.

    Other Parameters
    ----------------
    exceedance : {"marginal", "latent"}
        For `"xbx"`: integrate the exceedance out (the default), or sample one `u` for each row.
    quadrature : int or None
        For `"xbx"`: use the Gauss-Laguerre rule of this order, as the paper does with 20.
        The default, None, is exact.
    """
    if not isinstance(name, str) or name not in _FAMILIES:
        raise ValueError(
            f"The family's name must be one of {list(_FAMILIES)}, not {name!r}. "
            "Bounds go in by keyword, as in family(bounds=(0, 100))."
        )
    allowed = list(inspect.signature(_FAMILIES[name]).parameters)
    if unknown := [option for option in options if option not in allowed]:
        raise TypeError(f"The '{name}' family has no option {unknown}. Its options are {allowed}.")
    return _FAMILIES[name](bounds=bounds, **options)


def register() -> None:
    """Teach Bambi the names that it does not have already."""
    hooks.install()
    for name, kind in _FAMILIES.items():
        likelihood = kind().likelihood
        entry = {
            "likelihood": {"name": likelihood.name, "params": likelihood.params, "parent": "mu"},
            "link": {},
            "family": lambda name, likelihood, link: family(name),
        }
        BUILTIN_FAMILIES.setdefault(name, entry)
