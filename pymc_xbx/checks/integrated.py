"""The log-likelihood of whole groups, each with its own effects integrated out.

This is the marginal likelihood of Merkle, Furr and Rabe-Hesketh (2019). The rule is laid over the
peak of each draw's integrand, which with many rows is far narrower than the effect's posterior.
A mixture's integrand has a peak for each way to assign the rows, so its rule covers the population.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx.design import blocks
from pymc_xbx.design.model import Design
from pymc_xbx.design.parameters import Regression
from pymc_xbx.design.terms import Draws, GroupSpecific
from pymc_xbx.fitted.fit import Fit
from pymc_xbx.inputs import groups
from pymc_xbx.inputs.reading import is_within
from pymc_xbx.numerics.quadrature import hermite, normal
from pymc_xbx.stats.law import Law

_MOST_EFFECTS, _MOST_EFFECTS_IN_MIXTURES = 4, 2
_DOUBTFUL = 0.03


def group_codes(design: Design, name: str) -> tuple[NDArray, NDArray]:
    """Each row's group, and the groups' labels."""
    if not isinstance(name, str):
        raise TypeError(f"leave_out must be the name of one column, not {name!r}.")
    codes, found = groups.codes_of(design.data, name, "leave_out")
    if len(found) < 2:
        raise ValueError(f"'{name}' has one group only, so leaving it out leaves no data.")
    return codes, found


def _members(codes: NDArray) -> list[NDArray]:
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _first_step(law: Callable[[NDArray, NDArray], Law], size: int, axis: NDArray) -> float:
    """A step along one effect that moves no component by more than two standard deviations."""
    index = np.linspace(0, size - 1, 20).astype(int)
    z = np.broadcast_to(np.arange(-2.0, 3.0)[:, None] * axis, (len(index), 5, len(axis)))
    speed = 1e-9
    for _, part in law(z, index)._parts():
        mean, sd = part.uncensored_mean(), np.sqrt(part.uncensored_var())
        moves = np.abs(np.diff(mean, axis=1)) / np.minimum(sd[:, 1:], sd[:, :-1])
        speed = max(speed, float(np.quantile(moves.max(axis=(1, 2)), 0.9)))
    return 2 / speed


@dataclass(frozen=True)
class LeftOut:
    """A design with its rows in groups, and the terms whose effects belong to one group each."""

    design: Design
    name: str
    codes: NDArray
    labels: NDArray
    terms: list[GroupSpecific]

    @classmethod
    def of(cls, fit: Fit, name: str) -> "LeftOut":
        design, draws = fit.spec.trained(), fit.draws
        codes, found = group_codes(design, name)
        if design.family.law is None:
            raise ValueError(f"leave_out does not support the '{design.family.name}' family.")
        indices = [term.factor.index(design.rows) for term in design.groups]
        own = [(t, x) for t, x in zip(design.groups, indices, strict=True) if is_within(x, codes)]
        terms = [term for term, _ in own]
        refit = f"Refit by pymc_xbx.kfold(model, groups={name!r})."
        for term, index in own[1:]:
            if not (is_within(index, own[0][1]) and is_within(own[0][1], index)):
                raise ValueError(
                    f"Leaving out a '{name}' leaves out effects of both '{terms[0].factor.name}' "
                    f"and '{term.factor.name}', and only one factor's can be integrated out. "
                    f"Leave out the innermost factor instead, or: {refit}"
                )
        most = _MOST_EFFECTS if design.family.components == 1 else _MOST_EFFECTS_IN_MIXTURES
        if (count := sum(term.product.width for term in terms)) > most:
            raise ValueError(
                f"Each '{name}' has {count} effects, and at most {most} can be integrated "
                f"out. {refit}"
            )
        for slope in (term for r in design.regressions for term in r.slopes):
            for e in slope.expressions:
                if e.levels is not None and is_within(design.values[e], codes):
                    raise ValueError(
                        f"'{slope.name}' gives each '{name}' coefficients of its own, so the model "
                        f"says nothing of a new one. Make them group effects, as in (1|{name})."
                    )
        groups.check_integrable(design, draws, terms)
        return cls(design, name, codes, found, terms)

    def _predictors(self, draws: Draws, members: NDArray) -> list[NDArray]:
        """The arguments of `Design.law_from_predictors`, less the effects that are integrated."""
        rows, found = self.design.rows.take(members), []
        for parameter in self.design.parameters.values():
            if isinstance(parameter, Regression) and parameter.groups:
                rest = tuple(t for t in parameter.groups if not any(t is x for x in self.terms))
                found.append(replace(parameter, groups=rest).linear_predictor(draws, rows))
            else:
                found.append(parameter.value(draws, rows))
        return [np.broadcast_to(x, (draws.size, x.shape[1])) for x in found]

    def _columns(self, label: str) -> NDArray:
        """A term's places among all the effects that are integrated out."""
        owners = [term.label for term in self.terms for _ in range(term.product.width)]
        return np.flatnonzero(np.array(owners) == label)

    def _sources(self, draws: Draws, term: GroupSpecific) -> NDArray:
        """The places of the normal scores that its effects are made of."""
        labels = [label for label, _ in draws.populations[term.label].sources] or [term.label]
        return np.concatenate([self._columns(label) for label in labels])

    def _integral(self, draws: Draws, members: NDArray) -> tuple[NDArray, float]:
        """For rows that share their effects: the log-likelihood by draw, and its error."""
        design, rows = self.design, self.design.rows.take(members)
        make, observed = design.law_from_predictors(), design.observed
        places = {
            term.label: k
            for k, parameter in enumerate(design.parameters.values())
            for term in getattr(parameter, "groups", ())
        }
        count = sum(term.product.width for term in self.terms)

        def law(z: NDArray, index: NDArray) -> Law:
            own = [x[index, None] for x in centres]
            for term in self.terms:
                population = draws.populations[term.label].take(index)
                sources = self._sources(draws, term)
                shift = population.at(z[..., sources]) @ term.matrix(rows).T
                own[places[term.label]] = own[places[term.label]] + shift
            return make(*own)

        def function(z: NDArray, index: NDArray) -> NDArray:
            total, step = np.empty(z.shape[:2]), blocks.BLOCK // (z.shape[1] * len(members))
            for piece in blocks.pieces(len(index), step, "", progressbar=False):
                own = law(z[piece], index[piece])
                total[piece] = observed.log_likelihood(own, members).sum(axis=-1)
            return total

        centres = self._predictors(draws, members)
        if design.family.components > 1:
            steps = [_first_step(law, draws.size, axis) for axis in np.eye(count)]
            return normal.log_integrals(function, draws.size, steps), 0.0
        start = [
            draws.populations[t.label].scores(draws.values[t.label][:, t.factor.index(rows)[0]])
            for t in self.terms
        ]
        roots = np.tile(np.eye(count), (draws.size, 1, 1))
        for term in self.terms:
            if (mixing := draws.populations[term.label].mixing) is not None:
                roots[:, self._columns(term.label)[:, None], self._sources(draws, term)] = mixing
        scores = np.linalg.solve(roots, np.hstack(start)[..., None])[..., 0]
        return hermite.log_integrals(function, scores.clip(-8, 8))

    def _plain(self, draws: Draws, members: NDArray) -> NDArray:
        design, total = self.design, np.zeros(draws.size)
        for piece in blocks.pieces(len(members), blocks.BLOCK // draws.size, "", progressbar=False):
            law = design.law(draws, design.rows.take(members[piece]))
            total += design.observed.log_likelihood(law, members[piece]).sum(axis=1)
        return total

    def log_likelihood(self, draws: Draws, size: int, progressbar: bool) -> Iterator[NDArray]:
        """Blocks of about ``size`` values, by draw and group."""
        members, columns, doubtful = _members(self.codes), [], []
        inner = self.terms[0].factor.index(self.design.rows) if self.terms else self.codes
        for piece in blocks.pieces(len(members), 1, "LOO", progressbar):
            own = members[piece.start]
            if self.terms:
                values, errors = zip(
                    *(self._integral(draws, own[x]) for x in _members(inner[own])), strict=True
                )
                columns.append(np.sum(values, axis=0))
                doubtful += [] if max(errors) < _DOUBTFUL else [self.labels[piece.start]]
            else:
                columns.append(self._plain(draws, own))
            if len(columns) * draws.size >= size or piece.stop == len(members):
                yield np.column_stack(columns)
                columns = []
        if doubtful:
            _compat.warn(
                f"The integral over the effects of {len(doubtful)} group(s) of '{self.name}', such "
                f"as {doubtful[0]}, did not settle, so their scores may be off by over {_DOUBTFUL}."
            )
