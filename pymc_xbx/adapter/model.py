"""The subclass of ``bmb.Model`` that a model of one of this package's families belongs to."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import FunctionType, MappingProxyType
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData
from pymc_xbx.adapter import expected, given_priors, graph_methods, refusals, terms
from pymc_xbx.adapter.aliases import assign_aliases
from pymc_xbx.adapter.backend import Backend
from pymc_xbx.adapter.fit_options import Unasked
from pymc_xbx.adapter.formulas import blank_parameters, parsed_formulas
from pymc_xbx.adapter.predict import compute_log_likelihood, predict
from pymc_xbx.adapter.priors import concentrations_of, joint_priors, set_defaults
from pymc_xbx.adapter.reader import design_of
from pymc_xbx.design.model import Design, Spec
from pymc_xbx.design.priors import JointPrior, Prior
from pymc_xbx.formula.calls import Namespace
from pymc_xbx.inputs import coarseness, correlations, reading, responses, training

# Later versions of Bambi keep a model's parts under private names.
_PRIVATE = "_" if isinstance(getattr(bmb.Model, "components", None), property) else ""
_WITHOUT_ROWS = "To fit or change it, make it again by bmb.Model(formula, data=...)."


def _with_marked_defaults(method: FunctionType) -> FunctionType:
    """A copy whose default words can be told from the same words passed by the user."""
    defaults = tuple(Unasked(x) if isinstance(x, str) else x for x in method.__defaults__ or ())
    return FunctionType(method.__code__, method.__globals__, method.__name__, defaults)


def _warn(notices: Iterable[str | None], stacklevel: int) -> None:
    for notice in filter(None, notices):
        _compat.warn(notice, stacklevel + 1)


def _terms_with_priors(given: Mapping[str, Any], names: Iterable[str]) -> dict[str, list[str]]:
    """By parameter. Those of the first one's terms need not be nested under its name."""
    main, *others = names
    return {main: [*given, *given.get(main, ())]} | {x: list(given.get(x, ())) for x in others}


class BoundedModel(bmb.Model):
    """A Bambi model whose formulas, graph and predictions are this package's own."""

    backend: Any
    family: Any
    spec: Spec  # as the formulas were read. `reader.read` adds the aliases and the priors
    variables: dict[str, Any]  # what the formulas took from the user's program
    concentrations: dict[str, float]  # the user's priors of correlation matrices, by their labels
    # By parameter: the default prior of all its slopes, and what that gives each term by itself.
    joint_defaults: Mapping[str, tuple[JointPrior, dict[str, Prior]]] = MappingProxyType({})
    description: str | None = None  # the printout of a model that was loaded without its rows

    def set_up(self, arguments: dict[str, Any], caller: Any) -> None:
        """Given the arguments of ``bmb.Model``, and the variables of the code that called it."""
        for name in ("formula", "dropna", "potentials", "auto_scale", "noncentered"):
            setattr(self, name, arguments[name])
        self.center_predictors, self.backend, self.built = (
            arguments["center_predictors"],
            None,
            False,
        )
        self.concentrations, self._added_priors = {}, dict[str, Any]()
        family, link = arguments["family"], arguments["link"]
        self._set_family(family if link is None else copy.copy(family), link)  # it sets the link
        self.family.likelihood.parent = expected.Parent(self.family.likelihood.parent)
        refusals.check_arguments(self, arguments)
        given = arguments["priors"] or {}
        given_priors.check_shapes(self, given)

        namespace = Namespace(caller, arguments["extra_namespace"] or {})
        design, notices = self._read(arguments["data"], arguments["categorical"], namespace, given)
        refusals.check_model(self.family.definition, design)
        design, notice = self._with_its_step(design)
        self.spec, self.data, self.variables = design, design.data, namespace.used
        setattr(self, f"{_PRIVATE}components", terms.parameters_of(self, design))
        setattr(self, f"{_PRIVATE}response_component", terms.response_of(design))
        given_priors.assign(self, given)

        design = design_of(self)
        self.family.definition.check_options(design)
        _warn([*notices, notice], 3)
        self._build_priors()

    def _read(
        self, data: pd.DataFrame, categorical: Any, namespace: Namespace, given: Mapping[str, Any]
    ) -> tuple[Design, list]:
        """The design, and what the user should be warned of in the frame."""
        family = self.family.for_design()
        formulas = parsed_formulas(self, data)
        roles = training.Roles.of(formulas.values(), data)
        refusals.check_recording(family.recording, roles.is_censored, roles.is_weighted)
        declared = [] if categorical is None else np.ravel(categorical).tolist()
        frame, notices = training.training_frame(
            data, roles, declared, self.dropna, family.has_codes
        )
        variable = next(iter(formulas.values())).response
        assert variable is not None
        response = reading.read_response(variable, frame, namespace, family)
        parameters, with_priors = (
            blank_parameters(self, family),
            _terms_with_priors(given, formulas),
        )
        design = reading.read_design(
            family, parameters, formulas, response, frame, namespace, with_priors
        )
        return design, notices

    def _with_its_step(self, design: Design) -> tuple[Design, str | None]:
        """Take the step of a coarse response, and tell of anything else that its values show."""
        family, observed, name = self.family, design.observed, design.response.name
        y = observed.y[observed.counted & ~observed.is_censored]
        if family.recording is not None or family.exact or np.isnan(y).all():
            return design, None
        if squeezed := responses.squeeze_notice(name, y, family.bounds):
            return design, squeezed
        may_step = not (design.response.is_censored or family.definition.is_latent)
        call, title = responses.family_call(design.family), design.response.title
        step, notice = coarseness.examine(title, observed, family.bounds, call, may_step)
        if step is None:
            return design, notice
        self.family = family.with_step(step)
        recorded = self.family.for_design()
        # A row of weight zero need not lie on the grid.
        y = self.family.recording.read(
            name, np.where(observed.counted, observed.y, family.bounds[0])
        )
        stepped = replace(design, family=recorded, observed=replace(observed, y=y))
        return replace(stepped.with_checksums(), as_exact=(design.family, observed)), notice

    @classmethod
    def without_rows(cls, spec: Spec, family: bmb.Family, description: str) -> "BoundedModel":
        """A model that answers questions about new rows, and can do nothing else."""
        model = object.__new__(cls)
        model.spec, model.family, model.description = spec, family, description
        model.formula, model.backend, model.built = bmb.Formula(*spec.formulas), None, False
        return model

    def __getattr__(self, name: str) -> Any:
        advice = f" It was loaded without its rows. {_WITHOUT_ROWS}" if self.description else ""
        raise AttributeError(f"This model has no attribute '{name}'.{advice}")

    def _build_priors(self) -> None:
        if self.auto_scale:
            set_defaults(self, design_of(self))
        super()._build_priors()
        refusals.check_priors(self)
        refusals.check_fixed(design := design_of(self))
        if self.family.correlated is not None:  # or else a stored fit may have independent effects
            correlations.check_priors(design)

    def _check_changeable(self) -> None:
        self.spec.trained(_WITHOUT_ROWS)
        if self.built and not self.backend.graph.is_as_built:
            raise ValueError(
                "model.backend.model was changed by hand, and a new prior or alias would build it "
                "anew without that change. Call model.build() to drop the change, set the priors "
                "and aliases, and then build and change it again."
            )

    def set_priors(
        self,
        priors: dict | None = None,
        common: bmb.Prior | None = None,
        group_specific: bmb.Prior | None = None,
    ) -> None:
        self._check_changeable()
        given_priors.check_names(self, priors or {})
        self.built = False
        self._set_priors(common=common, group_specific=group_specific)
        given_priors.assign(self, priors or {})
        self._build_priors()

    def set_alias(self, aliases: dict) -> None:
        self._check_changeable()
        self.built = False
        assign_aliases(self, aliases)

    def build(self) -> None:
        self.spec.trained(_WITHOUT_ROWS)
        self.built = False
        self.backend, self.built = Backend(self), True

    fit = _with_marked_defaults(bmb.Model.fit)
    predict = predict
    r2_score = expected.r2_score
    compute_log_likelihood = compute_log_likelihood
    compute_log_prior = graph_methods.compute_log_prior
    prior_predictive = graph_methods.prior_predictive
    _re_center_intercept = graph_methods.for_arviz

    def _compute_likelihood_params(self, idata: InferenceData, **options: Any) -> InferenceData:
        self.predict(idata, **options)
        return idata

    def __str__(self) -> str:
        """Bambi's text, with the response's scale and the priors that it does not know of."""
        if self.description is not None:
            return self.description
        facts = {"Family": self.spec.family.title} | self.spec.family.scale
        if self.spec.as_exact is not None:  # type: ignore[attr-defined]
            facts["Recording"] += ", as the values show (exact=True takes them as exact)"
        stated = "\n".join(f"{name:>14}: {text}" for name, text in facts.items())
        text = super().__str__().replace(f"{'Family':>14}: {self.family.name}", stated, 1)
        head, rule, foot = text.partition("\n------")
        if joints := joint_priors(self):
            head += f"\n{'':4}\n{'':8}Jointly normal, so that no reference level or origin matters"
            head += "".join(f"\n{'':12}{', '.join(joint.widths)}" for joint in joints.values())
        if concentrations := concentrations_of(self):
            head += f"\n{'':4}\n{'':8}Correlations of group-level effects"
            head += "".join(
                f"\n{'':12}{x} ~ LKJCorr(eta: {eta:g})" for x, eta in concentrations.items()
            )
        return head + rule + foot
