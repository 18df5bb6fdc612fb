"""The result of cross-validation, as one of ArviZ's pointwise results."""

import copy
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx import _compat
from pymc_xbx.design.display import Table
from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.model import Design
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import ROWS

FORMAT = 2  # format 1 has the same fields, but always has the index


@dataclass(frozen=True)
class Scored:
    """What a score is the score of. Two can be compared only if these agree."""

    support: str
    is_recorded: bool
    observed: Observed
    groups: str | None  # the column whose groups are scored whole
    units: NDArray  # for each row, the place of its score

    @property
    def counts(self) -> NDArray | None:
        """Of the people whose scores add up to each row's, if they are scored one by one."""
        return None if self.groups else self.observed.counts

    @classmethod
    def of(cls, design: Design, groups: str | None, units: NDArray) -> "Scored":
        family = design.family
        return cls(family.support, bool(family.recording), design.observed, groups, units)


@dataclass(frozen=True)
class Scores:
    """All that a result holds, as plain data."""

    scored: Scored
    method: str
    elpd: NDArray
    labels: list  # of the groups or rows
    index: list | None  # of the rows in the data. A pickle leaves it out, as it may name people
    rows: dict[str, NDArray]  # by column, and with each fold by its place
    folds: dict[str, list]
    draws: int


class KFold(_compat.KFoldScore):
    """The result of `kfold`, whose docstring lists the attributes."""

    _metadata: ClassVar = ["_scores"]  # for ArviZ 0, in which this is a Series

    def __init__(self, scores: Scores) -> None:
        name = scores.scored.groups or ROWS
        dim = f"{name}_" if name in SAMPLES else name
        super().__init__(
            **_compat.kfold_fields(
                xr.DataArray(scores.elpd, {dim: scores.labels}, name="elpd_i"),
                scores.scored.counts,
                scores.draws,
                len(scores.folds["fold"]),
                warning=not all(scores.folds["converged"]),
            )
        )
        self._scores = scores

    @property
    def folds(self) -> pd.DataFrame:
        return Table(pd.DataFrame(self._scores.folds).set_index("fold"))

    @property
    def rows(self) -> pd.DataFrame:
        index = self._scores.index
        table = pd.DataFrame(self._scores.rows, None if index is None else pd.Index(index))
        return Table(table.assign(fold=self.folds.index[table["fold"]].to_numpy()))

    @property
    def trouble(self) -> str | None:
        """In words, which folds did not converge."""
        folds = self.folds
        if (failed := folds[~folds["converged"]]).empty:
            return None
        listed = "; ".join(f"{fold!r}: {status}" for fold, status in failed["status"][:5].items())
        effect = (
            "Those with no estimates have scores of NaN, and so has the total."
            if np.isnan(self.elpd)
            else "Their scores are in the total, which is therefore in doubt."
        )
        way_out = "Simplify the model, or " + (
            'pass method="sample".' if self._scores.method == "ml" else "raise tune and draws."
        )
        return (
            f"{len(failed)} of {len(folds)} folds did not converge ({listed}"
            f"{'; ...' * (len(failed) > 5)}). {effect} {way_out}"
        )

    def __str__(self) -> str:
        scores, crps = self._scores, self._scores.rows["crps"]
        count, weights = self.n_data_points, scores.scored.observed.frequencies
        what = f"groups of '{scores.scored.groups}'" if scores.scored.groups else "rows"
        how = "maximum likelihood" if scores.method == "ml" else "sampling"
        lines = [
            f"{len(self.folds)}-fold cross-validation of {count} {what}, fitted by {how}",
            "",
            f"elpd       {self.elpd:.2f} (se {self.se:.2f})",
        ]
        if np.isfinite(crps).all():
            lines.append(f"mean CRPS  {np.average(crps, weights=weights):.4g}")
        return "\n".join(lines + (["", self.trouble] if self.trouble else []))

    def __deepcopy__(self, memo: dict | None = None) -> "KFold":
        return KFold(copy.deepcopy(self._scores, memo))

    def __reduce__(self) -> tuple:
        return restored, ({"format": FORMAT} | asdict(replace(self._scores, index=None)),)


def restored(state: dict[str, Any]) -> KFold:
    """Pickles name this function."""
    fields = dict(state)
    if fields.pop("format") > FORMAT:
        raise ValueError(
            "This result was saved by a newer pymc-xbx. Upgrade the package to use it."
        )
    scored = fields["scored"] | {"observed": Observed(**fields["scored"]["observed"])}
    fields["scored"] = Scored(**scored)
    return KFold(Scores(**fields))
