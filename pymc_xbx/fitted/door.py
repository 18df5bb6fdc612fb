"""Where every question about a fit begins: the model, the fit and the rows, each checked once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_xbx import _compat
from pymc_xbx._compat import Seed
from pymc_xbx.design import new_data
from pymc_xbx.design.blocks import BLOCK, pieces
from pymc_xbx.design.model import Design, row_blocks
from pymc_xbx.design.posterior import Posterior, read_posterior
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import Rows
from pymc_xbx.design.terms import Draws
from pymc_xbx.families.objects import Model
from pymc_xbx.families.reader import read
from pymc_xbx.fitted.estimate import AnyFit, Estimate
from pymc_xbx.stats.law import Law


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
    with_groups: bool = True,
    progressbar: bool = True,
) -> Fitted:
    design = read(model)
    found = posterior_of(design, fit, draws, seed).draws
    frame = None if data is None else new_data.new_frame(design, data, with_groups)
    return Fitted(design, found, new_data.rows_of(design, frame, with_groups), progressbar)


def open_with_response(
    model: Model, fit: AnyFit, data: pd.DataFrame | None, draws: int | None, seed: Seed
) -> tuple[Fitted, Observed]:
    """What every check compares."""
    fitted = open_fit(model, fit, data, draws, seed)
    return fitted, new_data.observed(fitted.design, data)


def integer_seed(random_seed: Seed) -> int:
    if isinstance(random_seed, int | np.integer):
        return int(random_seed)
    return int(np.random.default_rng(random_seed).integers(2**63))


def interval_probability(prob: float | None) -> float:
    if prob is not None and not 0 < prob < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, not {prob}.")
    return _compat.default_probability() if prob is None else prob
