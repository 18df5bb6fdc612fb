"""A model with draws or an estimate that are known to be its own, and its law at any rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_xbx import _compat
from pymc_xbx._compat import Seed
from pymc_xbx.design.blocks import BLOCK, pieces
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Spec, row_blocks
from pymc_xbx.design.rows import Groups, Rows
from pymc_xbx.fitted import posterior as posteriors
from pymc_xbx.fitted import record
from pymc_xbx.fitted.estimate import Estimate
from pymc_xbx.inputs import groups, new_data
from pymc_xbx.stats.law import Law
from pymc_xbx.stats.pooled import Pooled

_GUIDE = 50  # draws
_MOST_NARROWED = 500  # effects that are drawn apart from the others, by their dense covariance


@dataclass(frozen=True)
class Fit:
    """What every answer starts from."""

    spec: Spec
    posterior: xr.Dataset  # with the dimensions chain and draw, and a record of today's format
    draws: Draws  # the same as arrays. An estimate is a single draw
    estimate: Estimate | None = None

    @classmethod
    def of(
        cls, spec: Spec, posterior: xr.Dataset, seed: Seed = 0, estimate: Estimate | None = None
    ) -> "Fit":
        """Refuse a posterior that is not this model's. The seed is that of any new groups."""
        stored = record.stored(posterior.attrs)
        assert stored is not None
        cause = record.difference(spec, stored)
        if cause := cause or record.other_variables(spec, posterior, is_strict=False):
            raise record.foreign(cause)
        draws = posteriors.read_draws(spec, posterior, stored, integer_seed(seed))
        if estimate and all(spec.inverse_link(r) for r in spec.regressions if r.groups):
            draws = replace(draws, uncertainty=estimate._uncertainty_of_effects)
        return cls(spec, posterior, draws, estimate)

    def points(self, dataset: xr.Dataset, seed: int = 0) -> Draws:
        """Other values of the same variables, such as draws of an estimate's uncertainty."""
        stored = record.stored(self.posterior.attrs)
        assert stored is not None
        return posteriors.read_draws(self.spec, dataset, stored, seed)

    def uncertainty(
        self, settings: list[Rows], count: int, seed: int, is_led: bool = False
    ) -> Draws:
        """Draws of an estimate's uncertainty, for these rows alone. See `Estimate._posterior`."""
        assert self.estimate is not None
        spec, kept, size = self.spec, {}, 0
        own = {term.factor.name for term in spec.chosen(settings[0].with_groups, True)}
        for grouping in spec.groupings:
            factor, levels = grouping.factor, np.arange(grouping.factor.size)
            if grouping.terms[0].dependence is None:  # a new time needs its neighbours
                found = (factor.index(rows) for rows in settings if factor.name in own)
                levels = kept[factor.name] = np.unique(np.concatenate([[0], *found]).clip(0))
            size += len(levels) * len(grouping.effects)
        fit = self
        if kept and size <= _MOST_NARROWED:
            fit = replace(self, spec=spec.of_levels(kept), estimate=self.estimate._of_levels(kept))
        assert fit.estimate is not None
        draws = fit.points(fit.estimate._posterior(count, seed, is_led, bool(own)), seed)
        return draws if fit is self else replace(draws, levels=kept)

    def law_at(
        self, data: pd.DataFrame | None, with_groups: Groups = True, progressbar: bool = True
    ) -> "LawAtRows":
        """At the rows of a user's frame, or at the fitted ones."""
        with_groups = groups.check_groups(self.spec, with_groups)
        frame = None if data is None else new_data.new_frame(self.spec, data, with_groups)
        rows = new_data.rows_of(self.spec, frame, with_groups)
        groups.check_population(self.spec, self.draws, [rows])
        return LawAtRows(self.spec, self.draws, rows, progressbar)


@dataclass(frozen=True)
class LawAtRows:
    """The law of the response at some rows. It gives its values a block at a time."""

    spec: Spec
    draws: Draws
    rows: Rows
    progressbar: bool = True

    def by_rows(self, description: str, size: int = BLOCK) -> Iterator[tuple[slice, Law]]:
        """Blocks of rows, with their laws for all draws."""
        for piece, rows in row_blocks(self.draws, self.rows, description, self.progressbar, size):
            yield piece, self.spec.law(self.draws, rows)

    def by_draws(self, description: str, size: int = 2**16) -> Iterator[tuple[slice, Law]]:
        """Blocks of draws, with their laws for all rows."""
        for piece in pieces(self.draws.size, size // self.rows.size, description, self.progressbar):
            yield piece, self.spec.law(self.draws.take(piece), self.rows)

    def pooled(self, members: sparse.csr_array | None = None) -> Pooled:
        """Each row's law mixed over the draws, and further over the rows with these weights."""
        own = sparse.eye_array(self.rows.size, format="csr") if members is None else members

        def mixture(draws: Draws, guide: Pooled | None) -> Pooled:
            return Pooled(lambda rows: self.spec.law(draws, self.rows.take(rows)), own, guide)

        step = self.draws.size // _GUIDE
        guide = mixture(self.draws.take(slice(None, None, step)), None) if step > 4 else None
        return mixture(self.draws, guide)

    def row_by_row(self, least: int) -> "LawAtRows":
        """For mixing each row's law over the draws: new groups then owe nothing to the seed."""
        if not groups.with_new_groups(self.spec, self.rows):
            return self
        return replace(self, draws=groups.stratified(self.spec, self.draws, least))


def integer_seed(random_seed: Seed) -> int:
    if isinstance(random_seed, int | np.integer):
        return int(random_seed)
    return int(np.random.default_rng(random_seed).integers(2**63))


def interval_probability(prob: float | None, estimate: Estimate | None) -> float:
    """By default 0.95 for an estimate, and ArviZ's for a posterior."""
    if prob is not None and not 0 < prob < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, not {prob}.")
    return prob or (0.95 if estimate else _compat.default_probability())
