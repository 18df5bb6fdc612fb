"""The log-likelihood of whole groups, each with its own effects integrated out.

This is the marginal likelihood of Merkle, Furr and Rabe-Hesketh (2019).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx.design import blocks
from pymc_xbx.design.dependence import LevelLaw
from pymc_xbx.design.draws import Draws
from pymc_xbx.design.model import Design
from pymc_xbx.design.withheld import Withheld
from pymc_xbx.fitted.fit import Fit
from pymc_xbx.inputs import groups
from pymc_xbx.inputs.reading import is_within
from pymc_xbx.latent.held_out import HeldOut

_TOLERANCE, _DOUBTFUL = 2e-3, 0.03
_ROWS, _MOST_NODES = 200, 4000


def group_codes(design: Design, name: str) -> tuple[NDArray, NDArray]:
    """Each row's group, and the groups' labels."""
    if not isinstance(name, str):
        raise TypeError(f"leave_out must be the name of one column, not {name!r}.")
    codes, found = groups.codes_of(design.data, name, "leave_out")
    if len(found) < 2:
        raise ValueError(f"'{name}' has one group only, so leaving it out leaves no data.")
    return codes, found


@dataclass(frozen=True)
class LeftOut:
    """A design's rows by group, as if each group were new, and so were any groups within it."""

    held: HeldOut
    name: str
    labels: NDArray

    @classmethod
    def of(cls, fit: Fit, name: str) -> "LeftOut":
        design = fit.spec.trained()
        codes, found = group_codes(design, name)
        if design.family.law is None:
            raise ValueError(f"leave_out does not support the '{design.family.name}' family.")
        for slope in (term for r in design.regressions for term in r.slopes):
            for e in slope.expressions:
                if e.levels is not None and is_within(design.values[e], codes):
                    raise ValueError(
                        f"'{slope.name}' gives each '{name}' coefficients of its own, so the model "
                        f"says nothing of a new one. Make them group effects, as in (1|{name})."
                    )
        new: dict[str, LevelLaw] = {}
        for term in design.groups:  # a level with rows outside one group stays as fitted
            factor, index = term.factor, term.factor.index(design.rows)
            if is_within(factor.series(design.rows) if term.dependence else index, codes):
                new[factor.name] = term.level_law
            elif term.dependence and is_within(index, codes):
                new[factor.name] = Withheld.of(term.dependence, index, codes)
        terms = (term for term in design.groups if term.factor.name in new)
        groups.check_integrable(design, fit.draws, terms)
        return cls(HeldOut(design, design.rows, design.observed, codes, new), name, found)

    def log_likelihood(self, draws: Draws, size: int, progressbar: bool) -> Iterator[NDArray]:
        """Blocks of about ``size`` values, by draw and group."""
        batches, columns = list(self.held.batches(np.arange(self.held.count), _ROWS)), []
        doubtful = []
        for piece in blocks.pieces(len(batches), 1, "LOO", progressbar):
            units, held = batches[piece.start]
            tolerance, logs = np.full(held.count, _TOLERANCE), np.empty((draws.size, held.count))
            levels, errors = held.levels(draws, tolerance, _MOST_NODES, is_pooled=False)
            for level in np.unique(levels):
                own = np.flatnonzero(levels == level)
                logs[:, own] = held.of_units(own).log_likelihood(draws, level, _MOST_NODES)
            columns.append(logs)
            doubtful += list(self.labels[units[errors > _DOUBTFUL]])
            if sum(x.size for x in columns) >= size or piece.stop == len(batches):
                yield np.hstack(columns)
                columns = []
        if doubtful:
            _compat.warn(
                f"The integral over the effects of {len(doubtful)} group(s) of '{self.name}', such "
                f"as {doubtful[0]}, did not settle, so their scores may be off by over {_DOUBTFUL}."
            )
