"""The log-likelihood of units of rows for each draw, with the effects of new groups integrated out.

Each draw has a copy of the rows, with groups of its own. So one integrand serves many draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx.design import blocks
from pymc_xbx.design.dependence import LevelLaw
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.factors import Factor
from pymc_xbx.design.groupings import Grouping
from pymc_xbx.design.model import Spec, row_blocks
from pymc_xbx.design.parameters import Constant, Regression
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import Rows
from pymc_xbx.latent import cubature
from pymc_xbx.latent.cubature import ORDERS, ByValues
from pymc_xbx.latent.effect import Effect, Structure
from pymc_xbx.latent.layout import Layout
from pymc_xbx.latent.quadrature import Effort
from pymc_xbx.latent.two_levels import Nesting
from pymc_xbx.stats import shapes

PILOT = 16  # draws
_COPIED_ROWS, _MOST_TIMES = 2**15, 200


@dataclass(frozen=True)
class _Standard(Structure):
    """Independent standard variables. Their loadings differ between the draws."""

    is_exchangeable = True
    levels: int
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.levels, self.width

    def start(self, spread: float) -> NDArray:
        return np.empty(0)

    def root(self, free: NDArray) -> NDArray:
        return np.eye(self.width)


class _New(NamedTuple):
    """The new groups of a factor. The new times of one series in one unit count as a group."""

    grouping: Grouping
    levels: LevelLaw
    codes: NDArray  # of each row. The rows of a unit that have known groups share one
    ranks: NDArray | None  # of each row's time in its group

    @property
    def width(self) -> int:
        return len(self.grouping.effects) if self.ranks is None else int(self.ranks.max()) + 1


@dataclass(frozen=True)
class HeldOut:
    """Rows in units, each of which gets one score. Two units share no new group."""

    spec: Spec
    rows: Rows
    observed: Observed
    units: NDArray  # of each row, counted from 0
    # The factors whose fitted levels also count as new, with the law that they then have.
    left_out: dict[str, LevelLaw] = field(default_factory=dict)

    def index(self, factor: Factor) -> NDArray:
        """Each row's group, or -1 for a new one."""
        index = factor.index(self.rows)
        return np.full_like(index, -1) if factor.name in self.left_out else index

    @property
    def count(self) -> int:
        return int(self.units.max()) + 1

    def of_units(self, chosen: NDArray) -> "HeldOut":
        """Given their numbers, in order."""
        index = np.flatnonzero(np.isin(self.units, chosen))
        units = np.searchsorted(chosen, self.units[index])
        return replace(
            self, rows=self.rows.take(index), observed=self.observed.take(index), units=units
        )

    def batches(self, chosen: NDArray, rows: int) -> Iterator[tuple[NDArray, "HeldOut"]]:
        """Those units, in sets of about so many rows."""
        batch = np.cumsum(np.bincount(self.units)[chosen]) // max(rows, 1)
        for units in np.split(chosen, np.flatnonzero(np.diff(batch)) + 1) if len(chosen) else ():
            yield units, self.of_units(units)

    @cached_property
    def asked(self) -> Rows:
        """The rows, in which a series that is left out has no fitted times."""
        return replace(self.rows, renewed=frozenset(self.left_out))

    @cached_property
    def new_groups(self) -> list["_New"]:
        """The factor with the most is first."""
        found = []
        for grouping in self.spec.groupings:
            factor = grouping.factor
            if not (is_new := self.index(factor) < 0).any():
                continue
            levels = self.left_out.get(factor.name, grouping.level_law)
            keys, places = levels.members(factor, self.asked)
            keys = np.where(is_new, 1 + pd.factorize(keys)[0], 0)
            codes, ranks = pd.factorize(self.units * (1 + len(keys)) + keys)[0], None
            if places is not None:
                by_group = pd.Series(places * is_new).groupby(codes)
                ranks = by_group.rank(method="dense").to_numpy(int) - 1
            found.append(_New(grouping, levels, codes, ranks))
            if found[-1].width > _MOST_TIMES:
                raise ValueError(
                    f"A group that is left out has {found[-1].width:,} levels of '{factor.name}', "
                    f"and the limit is {_MOST_TIMES}. Score the rows one by one, or take shorter "
                    "groups."
                )
        return sorted(found, key=lambda new: -new.codes.max())

    def _plain(self, draws: Draws) -> NDArray:
        sums = np.zeros((self.count, draws.size))
        for piece, rows in row_blocks(draws, self.rows, "", progressbar=False):
            values = self.observed.log_likelihood(self.spec.law(draws, rows), piece)
            np.add.at(sums, self.units[piece], values.T)
        return sums.T

    def log_likelihood(self, draws: Draws, level: int, most_nodes: int) -> NDArray:
        """By draw and unit. A higher ``level`` takes more points."""
        if not self.new_groups:
            return self._plain(draws)
        effort = Effort(ORDERS[level], most_nodes, self.spec.family.components > 1)
        found, copies = [], None
        load = self.rows.size * (1 + sum(new.width for new in self.new_groups) ** 2 // 32)
        for piece in blocks.pieces(draws.size, _COPIED_ROWS // load, "", False):
            some = draws.take(piece)
            if copies is None or copies.count != some.size:
                copies = _Copies(self, some.size)
            found.append(copies.log_likelihood(some, effort))
        return np.vstack(found)

    def levels(
        self, draws: Draws, tolerance: NDArray, most_nodes: int, is_pooled: bool
    ) -> tuple[NDArray, NDArray]:
        """For each unit, the first level that agrees with the next on some draws, and by how much.

        If the result ``is_pooled`` over the draws, errors that differ between them cancel.
        """
        pilot = draws.take(np.arange(PILOT) * draws.size // PILOT)
        levels, errors, left = (
            np.zeros(self.count, int),
            np.zeros(self.count),
            np.arange(self.count),
        )
        rough = self.log_likelihood(pilot, 0, most_nodes)
        for level in range(1, len(ORDERS) if self.new_groups else 0):
            finer = self.of_units(left).log_likelihood(pilot, level, most_nodes)
            with np.errstate(invalid="ignore"):
                gaps = np.nan_to_num(finer - rough, posinf=1, neginf=1)
            pooled = np.abs(gaps.mean(axis=0)) + gaps.std(axis=0) / np.sqrt(PILOT)
            errors[left] = pooled if is_pooled else np.abs(gaps).max(axis=0)
            is_rough = errors[left] > tolerance[left]
            levels[left] = level if draws.size <= PILOT else level - 1 + is_rough
            left, rough = left[is_rough], finer[:, is_rough]
            if not len(left):
                break
        return levels, errors


class _Copies:
    """The layout of so many copies of the rows. Draws start from the mean of the last peaks."""

    def __init__(self, held: HeldOut, count: int) -> None:
        def copied(codes: NDArray) -> NDArray:
            return (codes + (codes.max() + 1) * np.arange(count)[:, None]).ravel()

        effects, self.held, self.count, self.places = [], held, count, held.spec.places
        for new in held.new_groups:
            index = copied(new.codes)
            owners = np.resize(new.grouping.owners(self.places), new.width)
            columns = np.ones((len(index), new.width))
            effects.append(Effect(_Standard(index.max() + 1, new.width), index, columns, owners))
        self.units = copied(held.units)
        self.nesting = Nesting(effects, self.units) if len(effects) > 1 else None
        self.layout = Layout(effects, self.units if self.nesting else None)
        self.start = np.zeros(self.layout.size)

    def log_likelihood(self, draws: Draws, effort: Effort) -> NDArray:
        integrand = _Integrand(self, draws)
        with np.errstate(all="ignore"):
            peak = integrand.peak(self.start)
            assert peak is not None
            peak = peak._replace(scores=peak.scores + peak.step)
            logs = cubature.log_integrals(integrand, peak, self.nesting, effort)
        by_copy = (
            x.reshape(self.count, -1) for x in np.split(peak.scores, self.layout.starts[1:-1])
        )
        self.start = np.concatenate([np.tile(x.mean(axis=0), self.count) for x in by_copy])
        if self.nesting is None:  # then those are by group
            units = np.empty(len(logs), int)
            units[self.layout.unit_of_row] = self.units
            logs = np.bincount(units, logs)
        return logs.reshape(self.count, -1)


class _Integrand(ByValues):
    def __init__(self, copies: _Copies, draws: Draws) -> None:
        self.held = held = copies.held
        self.layout, self.prior, self.draws = copies.layout, np.ones(copies.layout.size), draws
        means = {}
        self.make, self.shapes, loadings = held.spec.law_from_predictors(), [], []
        is_in_units = held.spec.family.traits.deviation is not None
        unit = float(held.observed.y.std() or 1) if is_in_units else 1.0
        self.units = np.where(self.layout.random == 0, unit, 1.0)
        for (grouping, levels, codes, ranks), start, structure in zip(
            held.new_groups, self.layout.starts, self.layout.structures, strict=False
        ):
            own = np.zeros(
                (len(self.layout.random), draws.size, held.rows.size, structure.shape[1])
            )
            is_new = held.index(grouping.factor) < 0
            effects = start + np.arange(structure.size).reshape(draws.size, -1, structure.shape[1])
            for term, columns in zip(grouping.terms, grouping.slices, strict=True):
                population, x = draws.populations[term.label], term.matrix(held.rows)
                scaled = x * is_new[:, None] * population.scale[:, None]
                target = own[list(self.layout.random).index(copies.places[term.name])]
                means[term.label], roots = levels.law(term, draws, held.asked, codes, ranks)
                if roots is not None:
                    target += scaled * roots
                elif population.mixing is None:
                    target[..., columns] += scaled
                else:
                    sources = grouping.places([label for label, _ in population.sources])
                    target[..., sources] += scaled @ population.mixing
                if population.shape != "Normal":
                    self.shapes.append((effects[..., columns], population))
            loadings.append(own.reshape(len(own), -1, structure.shape[1]))
        self.loadings = np.concatenate(loadings, axis=-1)
        self.etas = [self._centre(x, means) for x in held.spec.parameters.values()]

    def _centre(self, parameter: Constant | Regression, means: dict[str, NDArray]) -> NDArray:
        """An argument of `Spec.law_from_predictors`, with new levels at each term's ``means``."""
        draws, rows = self.draws, self.held.rows
        if not (isinstance(parameter, Regression) and parameter.groups):
            return parameter.value(draws, rows)
        eta = replace(parameter, groups=()).linear_predictor(draws, rows)
        for term in parameter.groups:
            index = self.held.index(term.factor)
            effects = draws.values[term.label][:, np.maximum(index, 0)]
            if term.label in means:
                effects = np.where(index[:, None] < 0, means[term.label], effects)
            eta = eta + np.einsum("srk,rk->sr", effects, term.matrix(rows))
        return eta

    def shaped(self, scores: NDArray) -> NDArray:
        scores = scores.copy() if self.shapes else scores
        for places, own in self.shapes:
            scores[..., places] = shapes.value(own.shape, scores[..., places], own.degrees[:, None])
        return scores

    def by_row(self, shifts: NDArray) -> tuple[NDArray, NDArray]:
        shape = shifts.shape[1], self.draws.size, self.held.rows.size
        first, *others = self.moved(shifts.reshape(len(shifts), *shape))
        law = self.make(np.broadcast_to(first, shape), *others)
        on_curves = law.recording is not None  # a draw has too few rows here to share densities
        values = self.held.observed.log_likelihood(law, slice(None), on_curves)
        return values.reshape(shape[0], -1), np.empty(0)
