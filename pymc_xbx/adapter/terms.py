"""A design's terms and parameters as Bambi's own objects, which hold their priors and aliases."""

from types import SimpleNamespace

import numpy as np
from bambi.model_components import ConstantComponent, DistributionalComponent
from bambi.terms import CommonTerm, GroupSpecificTerm, HSGPTerm, OffsetTerm, ResponseTerm
from numpy.typing import NDArray

from pymc_xbx.adapter.objects import Model, Parameter
from pymc_xbx.design.model import Design
from pymc_xbx.design.parameters import Regression
from pymc_xbx.design.response import Response
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import Term, without_slash


class _Named:
    """Bambi's terms read everything from one of formulae's. These read it from ours."""

    def __init__(self, term: Term | Response, design: Design) -> None:
        self._term, self._design = term, design
        self._hyperprior_alias: dict[str, str] = {}
        if "/" in term.name:
            self.alias = without_slash(term.name)

    @property
    def name(self) -> str:
        return self._term.name


class _Shown(_Named):
    _term: Term

    @property
    def data(self) -> NDArray:
        return np.squeeze(self._term.matrix(Rows(len(self._design.data), self._design.values)))

    @property
    def categorical(self) -> bool:
        return any(e.levels is not None and not e.is_grouping for e in self._term.expressions)

    @property
    def kind(self) -> str:
        parts = [e for e in self._term.expressions if not e.is_grouping]
        if len(parts) == 1:
            return "categoric" if self.categorical else "numeric"
        return "interaction" if parts else "intercept"

    @property
    def levels(self) -> list | None:
        return list(self._term.axes[-1].labels) if self.categorical else None

    @property
    def coords(self) -> dict[str, list]:
        return {axis.name: list(axis.labels) for axis in self._term.axes if axis.name}


class _Common(_Shown, CommonTerm):
    pass


class _Offset(_Shown, OffsetTerm):
    kind = "offset"


class _Groups(_Shown, GroupSpecificTerm):
    @property
    def groups(self) -> list[str]:
        return list(self._term.axes[0].labels)


class _Smooth(_Shown, HSGPTerm):
    @property
    def cov(self) -> str:
        return getattr(self.term, "covariance", "none, as it is a penalised spline")


class _Response(_Named, ResponseTerm):
    categorical = False

    @property
    def data(self) -> NDArray:
        """The response, with numbers for the codes of any classes."""
        observed, recording = self._design.observed, self._design.family.recording
        return (
            observed.y
            if recording is None or observed.is_absent
            else recording.as_numbers(observed.y)
        )


def response_of(design: Design) -> SimpleNamespace:
    term = _Response(design.response, design)
    return SimpleNamespace(term=term, response=term)


def _formula(model: Model, design: Design, regression: Regression) -> DistributionalComponent:
    is_main = regression.name == next(iter(design.parameters))
    empty = SimpleNamespace(common=None, group=None)
    formula = DistributionalComponent(regression.name, empty, {}, model, is_main)
    for kind, terms in (
        (_Common, regression.coefficients),
        (_Offset, regression.offsets),
        (_Smooth, regression.smooths),
        (_Groups, regression.groups),
    ):
        for term in terms:
            key = term.name if is_main else term.name.removeprefix(f"{regression.name}_")
            formula.terms[key] = kind(term, design)
    # bmb.interpret finds the predictors by the names of the components of formulae's terms.
    predictors = SimpleNamespace(components=[SimpleNamespace(name=x) for x in design.columns])
    formula.design.common = SimpleNamespace(terms={"predictors": predictors})
    return formula


def parameters_of(model: Model, design: Design) -> dict[str, Parameter]:
    """Those with a formula come first, as they do in Bambi."""
    found = {r.name: _formula(model, design, r) for r in design.regressions}
    dimensions: dict[str | None, tuple] = {}
    for term in (
        term for formula in found.values() for term in formula.group_specific_terms.values()
    ):
        # Terms share a dimension by its name, but (c|g) and (0 + c|h) differ in its levels.
        if any(dimensions.setdefault(dim, labels) != labels for dim, labels in term.term.axes):
            term.alias = without_slash(term.name)
    constants = (name for name in design.parameters if name not in found)
    return found | {name: ConstantComponent(name, None, model) for name in constants}
