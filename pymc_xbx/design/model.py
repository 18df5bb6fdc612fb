"""A model: a law, and for each of its parameters a constant or a regression."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.design import checksums
from pymc_xbx.design.blocks import BLOCK, pieces
from pymc_xbx.design.columns import Column
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.family import Family, Traits
from pymc_xbx.design.groupings import Correlation, Grouping, correlations_of, groupings_of
from pymc_xbx.design.parameters import Constant, Regression
from pymc_xbx.design.response import Observed, Response
from pymc_xbx.design.rows import AVERAGE, Choice, Groups, Rows, choice_of
from pymc_xbx.design.shifts import shifts_of
from pymc_xbx.design.terms import SCALAR, Axis, GroupSpecific, Term
from pymc_xbx.formula.expressions import Expression
from pymc_xbx.stats.averaged import Averaged, Shift
from pymc_xbx.stats.inflated import ENDS
from pymc_xbx.stats.law import POSITIVE, PROBABILITY, REAL, Law
from pymc_xbx.stats.recording import Recording
from pymc_xbx.stats.rivals import Gaussian

# The sampled exceedances have a dimension of their own: predicting replaces that of the rows.
LATENT, LATENT_ROWS = "u", "u_dim"
# Far in the population's tails, an inverse link rounds to the end of a parameter's range.
_LIMITS = {REAL: (-1e150, 1e150), PROBABILITY: (1e-100, 1 - 1e-16), POSITIVE: (1e-30, 1e30)}


@dataclass(frozen=True, kw_only=True)
class Spec:
    """What a model's formulas and rows have taught it, with none of those rows.

    It is all that is needed to turn draws and any rows into the law of the response.
    """

    family: Family
    formulas: tuple[str, ...]
    response: Response
    parameters: dict[str, Constant | Regression]  # in the order of the law's parameters
    # What the right sides read, in the order of the data.
    columns: dict[str, Column] = field(default_factory=dict)
    # For each grouping factor, those that it is nested in, but perhaps for a few rows.
    nesting: dict[str, list[str]] = field(default_factory=dict)
    # Of each term by its name, and of the response. They tell which fits are this model's.
    term_sums: dict[str, list[float]] = field(default_factory=dict)
    response_sums: dict[str, list[float]] = field(default_factory=dict)
    sample_size: float = 0.0  # the number of fitted rows, with each as often as its count says
    has_potentials: bool = False  # or anything else that the user has added to its density
    graph_variables: tuple[str, ...] = ()  # if it has been built: custom priors can add any
    is_recorded: bool = True  # if not, its law is that of the response before any recording
    is_inflated: bool = True  # if not, its law is that of the rows that are not structural

    def trained(self, way_out: str = "Pass rows as data=.") -> "Design":
        """The same with its training rows, for work that needs them."""
        if not isinstance(self, Design):
            raise ValueError(
                "This needs the rows that the model was fitted to, and a model from pymc_xbx.load "
                f"has none. {way_out}"
            )
        return self

    def asked(self, recorded: bool, is_amount: bool = False) -> Self:
        """The codes of classes are labels, so an amount such as a mean is the underlying one."""
        if not isinstance(recorded, bool | np.bool_):
            raise ValueError(f"recorded must be True or False, not {recorded!r}.")
        is_label = is_amount and self.family.has_codes
        return self if recorded and not is_label else replace(self, is_recorded=False)

    def with_inflation(self, inflated: bool) -> Self:
        if not isinstance(inflated, bool | np.bool_):
            raise ValueError(f"inflated must be True or False, not {inflated!r}.")
        return self if inflated else replace(self, is_inflated=False)

    def on_link(self) -> Self:
        """A model whose expected response is this one's linear predictor of the mean."""
        (name, parent), *others = self.parameters.items()
        assert isinstance(parent, Regression)
        linear = replace(parent, link="identity", inverse_link=np.asarray)
        family = replace(
            self.family,
            law=lambda eta, *_: Gaussian(eta, 1.0),
            bounds=None,
            domains=(REAL, *self.family.domains[1:]),
            recording=None,
            traits=Traits(),
        )
        return replace(self, family=family, parameters={name: linear, **dict(others)})

    def of_levels(self, kept: dict[str, NDArray]) -> Self:
        """For reading draws that hold only the groups at these places, of some factors."""

        def narrowed(term: GroupSpecific) -> GroupSpecific:
            (name, labels), columns = term.axes
            places = kept.get(term.factor.name, range(len(labels)))
            return replace(term, axes=(Axis(name, tuple(labels[k] for k in places)), columns))

        own = {r.name: replace(r, groups=tuple(map(narrowed, r.groups))) for r in self.regressions}
        return replace(self, parameters=self.parameters | own)

    def check_structural(self, *sides: int) -> None:
        """Refuse a question about structural values, if none of these bounds can have any."""
        ends = " or ".join(ENDS[side] for side in sides)
        if not self.is_inflated:
            raise ValueError("With inflated=False no value is structural. Leave that option out.")
        if not any(self.family.traits.structural[side] for side in sides):
            raise ValueError(
                f"This '{self.family.title}' model has no structural values at the {ends} bound. "
                f'Fit it with pymc_xbx.family(inflated="{ENDS[sides[0]]}"), or "both".'
            )

    @property
    def recording(self) -> Recording | None:
        return self.family.recording if self.is_recorded else None

    @property
    def law_of_parameters(self) -> Callable[..., Law]:
        law = self.family.recorded if self.is_recorded else self.family.underlying
        if self.is_inflated:
            return law
        is_odds = [name in self.family.traits.structural for name in self.parameters]
        return lambda *params: law(
            *(np.zeros_like(x) if k else x for x, k in zip(params, is_odds, strict=True))
        )

    @property
    def regressions(self) -> list[Regression]:
        return [c for c in self.parameters.values() if isinstance(c, Regression)]

    @property
    def groups(self) -> list[GroupSpecific]:
        return [term for regression in self.regressions for term in regression.groups]

    @property
    def variables(self) -> dict[str, tuple[Axis, ...]]:
        """The variables that a fit must have, with their dimensions."""
        axes: dict[str, tuple[Axis, ...]] = {}
        for parameter in self.parameters.values():
            if isinstance(parameter, Regression):
                axes |= {term.variable: term.axes for term in parameter.estimated}
            elif parameter.fixed is None:
                axes[parameter.label] = (SCALAR,)
        return axes

    @property
    def latent_terms(self) -> list[Term]:
        """Those whose effects have a law of their own."""
        return [*self.groups, *(term for own in self.regressions for term in own.smooths)]

    @property
    def places(self) -> dict[str, int]:
        """By the name of a term, the place of its parameter in the law."""
        return {
            term.name: place
            for place, parameter in enumerate(self.parameters.values())
            for term in getattr(parameter, "estimated", ())
        }

    def is_in_new_group(self, rows: Rows) -> NDArray:
        new = (grouping.factor.index(rows) < 0 for grouping in self.groupings)
        return sum(new, np.zeros(rows.size, bool))

    @cached_property
    def groupings(self) -> list[Grouping]:
        return groupings_of(self.groups)

    @cached_property
    def correlations(self) -> list[Correlation]:
        return [x for own in self.groupings for x in correlations_of(own, self.family.correlated)]

    def correlation_of(self, term: GroupSpecific) -> Correlation | None:
        return next((x for x in self.correlations if term.label in x.term_labels), None)

    def chosen(self, with_groups: Groups, choice: Choice) -> list[GroupSpecific]:
        """The terms whose effects are the rows' own, typical, or integrated out."""
        return [term for term in self.groups if choice_of(with_groups, term.factor.name) == choice]

    def terms(self, with_groups: Groups = True) -> list[Term]:
        absent = {term.name for term in self.chosen(with_groups, False) if not term.prior.has_mean}
        every = [term for r in self.regressions for term in (*r.estimated, *r.offsets)]
        return [term for term in every if term.name not in absent]

    def expressions(self, with_groups: Groups = True) -> list[Expression]:
        every = dict.fromkeys(e for term in self.terms(with_groups) for e in term.expressions)
        labels = {
            part for term in self.chosen(with_groups, True) for part in term.factor.expressions
        }
        return [e for e in every if e in labels or not e.is_grouping]

    def predictors(self, with_groups: Groups = True) -> list[str]:
        """The columns that the right sides of the formulas read, in the order of the data."""
        names = {name for e in self.expressions(with_groups) for name in e.columns}
        return [name for name in self.columns if name in names]

    @property
    def grouping_columns(self) -> set[str]:
        return self.naming_columns(True)

    def naming_columns(self, with_groups: Groups) -> set[str]:
        """Those that name the groups whose own effects are taken."""
        return {name for e in self.expressions(with_groups) if e.is_grouping for name in e.columns}

    @property
    def label_columns(self) -> set[str]:
        """Those that name groups, and do nothing else."""
        return self.grouping_columns.difference(self.predictors(AVERAGE))

    def parameter_values(self, draws: Draws, rows: Rows) -> dict[str, NDArray]:
        """Each parameter by draw and row, with a length of 1 along what it does not depend on."""
        return {name: parameter.value(draws, rows) for name, parameter in self.parameters.items()}

    def law_of(self, parameters: dict[str, NDArray], shape: tuple[int, ...]) -> Law:
        first, *others = parameters.values()
        return self.law_of_parameters(np.broadcast_to(first, shape), *others)

    def inverse_link(self, regression: Regression) -> Callable[[NDArray], NDArray] | None:
        """One that takes any number into the parameter's range, unless the link does not."""
        domain = dict(zip(self.parameters, self.family.domains, strict=True))[regression.name]
        low, high = _LIMITS.get(domain, _LIMITS[POSITIVE])
        with np.errstate(all="ignore"):
            far = regression.inverse_link(np.array([-30.0, 30.0]))
        if domain != REAL and not np.all((far >= 0) & (far <= (1 if high < 1 else np.inf))):
            return None

        def inverse(eta: NDArray) -> NDArray:
            with np.errstate(over="ignore"):
                return np.clip(regression.inverse_link(eta), low, high)

        return inverse

    def guarded(self) -> Self:
        """The same for draws that may take a parameter to the end of its range."""
        regressions = {
            r.name: replace(r, inverse_link=self.inverse_link(r) or r.inverse_link)
            for r in self.regressions
        }
        return replace(self, parameters=self.parameters | regressions)

    def law_from_predictors(self) -> Callable[..., Law]:
        """The law as a function of the parameters, those with group effects on the link's scale."""
        law = self.law_of_parameters
        links = {r.name: self.inverse_link(r) for r in self.regressions if r.groups}
        inverses = [links.get(name) or (lambda x: x) for name in self.parameters]
        return lambda *values: law(*(f(x) for f, x in zip(inverses, values, strict=True)))

    def averages(self, rows: Rows) -> bool:
        """Whether these rows are integrated over a population of groups."""
        return rows.is_averaged and bool(self.groups)

    def uncertain(self, draws: Draws, rows: Rows) -> list[GroupSpecific]:
        """The terms by which these rows have fitted effects, of which there are no draws."""
        own = self.chosen(rows.with_groups, True) if draws.uncertainty else []
        return [term for term in own if (term.factor.index(rows) >= 0).any()]

    def shifts(self, draws: Draws, rows: Rows) -> tuple[list[NDArray], list[Shift]]:
        """The arguments of that function, and what the effects that are integrated out add."""
        centres, placed = [], []
        for place, parameter in enumerate(self.parameters.values()):
            if isinstance(parameter, Regression) and parameter.groups:
                centres.append(parameter.linear_predictor(draws, rows))
                placed += [(place, term) for term in parameter.groups]
            else:
                centres.append(parameter.value(draws, rows))
        averaged = [x for x in placed if choice_of(rows.with_groups, x[1].factor.name) == AVERAGE]
        labels = [term.label for term in self.uncertain(draws, rows)]
        return centres, shifts_of(
            averaged, [x for x in placed if x[1].label in labels], draws, rows
        )

    def law(self, draws: Draws, rows: Rows) -> Law:
        """The law of the response, by draw and row."""
        if self.averages(rows) or self.uncertain(draws, rows):
            return Averaged(self.law_from_predictors(), *self.shifts(draws, rows))
        return self.law_of(self.parameter_values(draws, rows), (draws.size, rows.size))


@dataclass(frozen=True, kw_only=True)
class Design(Spec):
    """A `Spec` with its training rows, which is what a fit is made from."""

    data: pd.DataFrame
    values: dict[Expression, NDArray]  # of each expression in those rows
    observed: Observed
    # If the step of the response was taken from its values, the family and the response without it.
    as_exact: tuple[Family, Observed] | None = None
    misreading: str | None = None  # how Bambi's own family departs from the formula, if it does

    @cached_property
    def rows(self) -> Rows:
        return Rows(len(self.data), {e: self.values[e] for e in self.expressions()})

    @property
    def count_on_bounds(self) -> int:
        return int(np.sum(np.isin(self.observed.y, self.family.ends) & ~self.observed.is_censored))

    @property
    def count_at_masses(self) -> int:
        """The rows that only a mass explains. A cell next to a bound needs none."""
        if not self.family.needs_masses:
            return 0
        on_bounds = np.isin(self.observed.y, self.family.bounds or ())
        return int(np.sum(on_bounds & ~self.observed.is_censored))

    @property
    def rows_per_level(self) -> float:
        """Of its largest series or map. It is infinite if it has none."""
        sizes = (term.factor.size for term in self.groups if term.dependence)
        return min((len(self.data) / size for size in sizes), default=np.inf)

    def with_means(self, weights: NDArray | None) -> "Design":
        centred = {r.name: r.with_means(self.rows, weights) for r in self.regressions}
        return replace(self, parameters=self.parameters | centred)

    def with_checksums(self) -> "Design":
        """With those of its present terms and response."""
        term_sums = {term.name: checksums.of_term(term, self.rows) for term in self.terms()}
        response_sums = checksums.of_response(self.observed)
        return replace(self, term_sums=term_sums, response_sums=response_sums)


def row_blocks(
    draws: Draws, rows: Rows, description: str, progressbar: bool = True, size: int = BLOCK
) -> Iterator[tuple[slice, Rows]]:
    """The rows in blocks that have about ``size`` elements over all the draws."""
    for piece in pieces(rows.size, size // max(draws.size, 8), description, progressbar):
        yield piece, rows.take(piece)
