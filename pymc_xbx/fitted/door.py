"""Where every question about a fit begins: the model, the fit and the rows, each checked once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_xbx import _compat
from pymc_xbx._compat import Seed
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.design.blocks import BLOCK, pieces
from pymc_xbx.design.model import Design, row_blocks
from pymc_xbx.design.rows import Groups, Rows
from pymc_xbx.design.terms import Draws
from pymc_xbx.fitted.estimate import AnyFit, Estimate
from pymc_xbx.inputs import groups, new_data
from pymc_xbx.inputs.posterior import Posterior, read_posterior
from pymc_xbx.stats.law import Law
from pymc_xbx.stats.pooled import Pooled

_GUIDE = 50  # draws


@dataclass(frozen=True)
class Fitted:
    """The law of the response at some rows. It gives its values a block at a time."""

    design: Design
    draws: Draws
    rows: Rows
    progressbar: bool = True

    def by_rows(self, description: str, size: int = BLOCK) -> Iterator[tuple[slice, Law]]:
        """Blocks of rows, with their laws for all draws."""
        for piece, rows in row_blocks(self.draws, self.rows, description, self.progressbar, size):
            yield piece, self.design.law(self.draws, rows)

    def by_draws(self, description: str, size: int = 2**16) -> Iterator[tuple[slice, Law]]:
        """Blocks of draws, with their laws for all rows."""
        for piece in pieces(self.draws.size, size // self.rows.size, description, self.progressbar):
            yield piece, self.design.law(self.draws.take(piece), self.rows)

    def pooled(self, members: sparse.csr_array | None = None) -> Pooled:
        """Each row's law mixed over the draws, and further over the rows with these weights."""
        own = sparse.eye_array(self.rows.size, format="csr") if members is None else members

        def mixture(draws: Draws, guide: Pooled | None) -> Pooled:
            return Pooled(lambda rows: self.design.law(draws, self.rows.take(rows)), own, guide)

        step = self.draws.size // _GUIDE
        guide = mixture(self.draws.take(slice(None, None, step)), None) if step > 4 else None
        return mixture(self.draws, guide)

    def row_by_row(self, least: int) -> "Fitted":
        """For mixing each row's law over the draws: new groups then owe nothing to the seed."""
        if not groups.with_new_groups(self.design, self.rows):
            return self
        return replace(self, draws=groups.stratified(self.design, self.draws, least))


def posterior_of(
    design: Design, fit: AnyFit, draws: int | None = None, seed: Seed = 0
) -> Posterior:
    """A posterior, evenly thinned to about ``draws``, or an estimate as a single draw."""
    return read_posterior(
        design, fit._posterior() if isinstance(fit, Estimate) else fit, draws, integer_seed(seed)
    )


def open_fit(
    model: Model,
    fit: AnyFit,
    data: pd.DataFrame | None,
    draws: int | None = None,
    seed: Seed = 0,
    with_groups: Groups = True,
    progressbar: bool = True,
) -> Fitted:
    design = read(model)
    with_groups = groups.check_groups(design, with_groups)
    found = posterior_of(design, fit, draws, seed).draws
    frame = None if data is None else new_data.new_frame(design, data, with_groups)
    rows = new_data.rows_of(design, frame, with_groups)
    groups.check_population(design, found, [rows])
    return Fitted(design, found, rows, progressbar)


def open_with_response(
    model: Model, fit: AnyFit, data: pd.DataFrame | None, draws: int | None, seed: Seed
) -> tuple[Fitted, NDArray]:
    """For a check that needs the value of every response."""
    fitted = open_fit(model, fit, data, draws, seed)
    observed = new_data.observed(fitted.design, data)
    if count := observed.is_censored.sum():
        raise ValueError(
            f"{count} of the rows are censored, and this check needs their values. Use pit, "
            "loo_pit or quantile_residuals, which take each row's interval."
        )
    return fitted, observed.y


def integer_seed(random_seed: Seed) -> int:
    if isinstance(random_seed, int | np.integer):
        return int(random_seed)
    return int(np.random.default_rng(random_seed).integers(2**63))


def interval_probability(prob: float | None) -> float:
    if prob is not None and not 0 < prob < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, not {prob}.")
    return _compat.default_probability() if prob is None else prob
