"""The families by name, for users and for Bambi."""

from collections.abc import Mapping, Sequence
from typing import Any

from bambi.defaults import get_builtin_family
from bambi.defaults.families import BUILTIN_FAMILIES

from pymc_xbx.adapter import dispatch, expected, old_pickles, pymc_draws
from pymc_xbx.adapter.family import BoundedFamily
from pymc_xbx.adapter.model import BoundedModel
from pymc_xbx.design.model import Spec
from pymc_xbx.families.catalogue import DEFINITIONS, define, definition_of, option_names
from pymc_xbx.inputs import correlations
from pymc_xbx.numerics.bounds import UNIT, Bounds, check_bounds
from pymc_xbx.stats.recording import recording_of

_WEIGHTS = ("frequency", "sampling")


def family(
    name: str = "xbx",
    *,
    bounds: Bounds = UNIT,
    step: float | None = None,
    classes: Mapping[Any, tuple[float, float]] | None = None,
    heaps: Sequence[float] | None = None,
    spike: float | None = None,
    exact: bool = False,
    correlated: bool | Sequence[str] | None = None,
    weights: str | None = None,
    **options: Any,
) -> BoundedFamily:
    """A Bambi family with options, to pass as `bmb.Model(..., family=...)`.

    Parameters
    ----------
    name : {"xbx", "xb", "tobit", "hurdle_beta", "ordered_beta"}
        The family. With no options, its name alone will do in `bmb.Model`.
    bounds : tuple of float
        The ends of the response's scale. They are never inferred from the data.
    step : float, optional
        The response is recorded as the nearest multiple of this, counted from the lower bound.
    classes : dict, optional
        The response is a code for a class. `{code: (a, b)}` means `a < Y <= b`. A class
        `(lower, lower)` or `(upper, upper)` is that bound alone, which otherwise belongs to the
        class next to it. Several codes may name one class.
    heaps : sequence of float, optional
        With `step`: coarser steps that some respondents round to. Each adds a parameter such as
        `heap_5`, its odds against the plain step.
    spike : float, optional
        With `step`: a value that some report whatever their response. It adds the odds `spike`.
    exact : bool
        State that the values are exact, although they look rounded or heaped. Otherwise a response
        that lies on a grid of at most 50 steps is given that `step`.
    correlated : bool or list of str, optional
        By default the effects before one bar, as in `(1 + t|id)`, are correlated, and others are
        independent. True joins all the effects of each grouping factor, from every term and
        formula. A list does that for the factors named, and False for none. A factor `id` adds the
        matrix `id_corr`, whose default prior is `bmb.Prior("LKJCorr", eta=2)`.
    weights : {"frequency", "sampling"}, optional
        What the weights of a `weighted()` response are. By default whole numbers are frequencies,
        and any others are sampling weights, whose scale does not matter.

    Other Parameters
    ----------------
    components : {1, 2, 3}
        For `"xbx"`: fit a mixture. The second component has `logit(mu) + gap2` in place of
        `logit(mu)`, the precision `phi2`, and the odds `odds2` against the first. A third adds
        `gap3` to the second, and has `phi3` and `odds3`. All share `nu`.
    inflated : {"lower", "upper", "both"}
        For `"xbx"`, `"xb"` and `"tobit"`: some rows are on that bound for a cause of their own. It
        adds `odds_lower` or `odds_upper`, their odds against the others, which may have formulas.
    exceedance : {"marginal", "latent"}
        For `"xbx"`: integrate the exceedance out (the default), or sample one `u` for each row.
    quadrature : int or None
        For `"xbx"`: use the Gauss-Laguerre rule of this order, as the paper does with 20.
        The default, None, is exact.
    """
    if not isinstance(name, str) or name not in DEFINITIONS:
        raise ValueError(
            f"The family's name must be one of {list(DEFINITIONS)}, not {name!r}. "
            "Bounds go in by keyword, as in family(bounds=(0, 100))."
        )
    particular = [x for x in option_names(name) if x != "recording"]
    allowed = list(
        dict.fromkeys(
            [*particular, "step", "classes", "heaps", "spike", "exact", "correlated", "weights"]
        )
    )
    if unknown := [option for option in options if option not in allowed]:
        raise TypeError(f"The '{name}' family has no option {unknown}. Its options are {allowed}.")
    recording = recording_of(check_bounds(bounds), step, classes, heaps, spike)
    if exact and recording is not None:
        raise ValueError("exact=True contradicts step and classes. Pass one or the other.")
    if weights is not None and not (isinstance(weights, str) and weights in _WEIGHTS):
        raise ValueError(
            'weights must be "frequency" or "sampling". The weights themselves go into the '
            'formula, as in "weighted(y, w) ~ x".'
        )
    common = {"bounds": bounds, "recording": recording, "exact": exact}
    return BoundedFamily(
        define(name, common | options), correlations.read_option(correlated), weights
    )


def without_rows(spec: Spec, description: str) -> BoundedModel:
    """The model that a saved file stands for."""
    own = spec.family
    if own.name not in DEFINITIONS:
        return BoundedModel.without_rows(spec, get_builtin_family(own.name), description)
    names = ("bounds", "recording", "quadrature", "components", "inflated")
    definition = definition_of(own.name, **{name: getattr(own, name) for name in names})
    return BoundedModel.without_rows(
        spec, BoundedFamily(definition, own.correlated, own.weights), description
    )


def register() -> None:
    """Teach Bambi the names that it does not have already."""
    dispatch.install()
    expected.install()
    pymc_draws.install()
    old_pickles.install()
    for name in DEFINITIONS:
        likelihood = family(name).likelihood
        entry = {
            "likelihood": {"name": likelihood.name, "params": likelihood.params, "parent": "mu"},
            "link": {},
            "family": lambda name, likelihood, link: family(name),
        }
        BUILTIN_FAMILIES.setdefault(name, entry)
