"""The table that answers a question."""

from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx.design import display
from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.effects import hypotheses
from pymc_xbx.effects.effect import Effect
from pymc_xbx.effects.numbers import has_new_groups, numbers_of
from pymc_xbx.effects.question import Question
from pymc_xbx.effects.summaries import Summary
from pymc_xbx.inference.laws import MOST_JOINT
from pymc_xbx.limits import GRID

Result: TypeAlias = pd.DataFrame | tuple[pd.DataFrame, xr.DataArray]


class Table(display.Table):
    """One that is shown with what it is about."""

    def _caption(self) -> str:
        if "estimand" not in self.attrs:
            return ""
        held, kind = self.attrs["held"], "intervals"
        if self.attrs.get("simultaneous"):
            kind = (
                "simultaneous intervals and adjusted p" if "p" in self else "simultaneous intervals"
            )
        quantity = f"{self.attrs['estimand']}, with {100 * self.attrs['prob']:g}% {kind}"
        return ", ".join(filter(None, [quantity, self.attrs["groups"], held and f"at {held}"]))


def _labelled(question: Question, keys: pd.DataFrame, values: NDArray) -> xr.DataArray:
    draws, coords = question.draws, {"row": np.arange(len(keys))}
    is_estimate = question.estimate is not None
    coords |= {
        "chain": draws.chain,
        "draw": np.arange(values.shape[1]) if is_estimate else draws.draw,
    }
    labels = {
        f"{name}_" if name in coords else name: ("row", keys[name].to_numpy()) for name in keys
    }
    shaped = values.T.reshape(len(draws.chain), -1, len(keys))
    return xr.DataArray(shaped, coords | labels, (*SAMPLES, "row"), name="estimate")


def answer(question: Question, effects: list[Effect], hidden: str | None = None) -> Result:
    """A table with each outcome for every row or average, without the ``hidden`` covariate."""
    own, keys = question.options, question.keys(hidden)
    labels = pd.DataFrame([outcome.labels for effect in effects for outcome in effect.outcomes])
    GRID.check("contrast", len(labels) * len(keys), "Average the rows with average_by.")
    of_labels, of_keys = np.divmod(np.arange(len(labels) * len(keys)), len(keys))
    parts = labels.take(of_labels), keys.take(of_keys)
    keys = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    kind, matrix = "ratio" if effects[0].is_ratio else "effect", None
    if not effects[0].outcomes[0].labels:  # a prediction has no null value
        kind = ""
    if own.hypothesis is not None:
        names, matrix = hypotheses.combinations(own.hypothesis, keys)
        kind, keys = "hypothesis", pd.DataFrame({"hypothesis": names})
    if own.simultaneous and len(keys) > MOST_JOINT:
        raise ValueError(
            f"simultaneous=True takes a table of up to {MOST_JOINT:,} rows, but this has "
            f"{len(keys):,}. Choose them with average_by or conditional."
        )
    is_estimate = question.estimate is not None
    summary = Summary(
        is_estimate,
        question.prob,
        use_hdi=not (is_estimate or own.simultaneous) and own.use_hdi in (None, True),
        kind=kind or None,
        takes_mean=has_new_groups(question, effects),
        is_simultaneous=own.simultaneous,
    )
    numbers, values = numbers_of(question, effects, matrix, summary)
    columns = [f"{name}_" if name in keys else name for name in summary.columns]
    table = Table(question.indexed(keys.assign(**dict(zip(columns, numbers, strict=True)))))
    table.attrs.update(question.attributes(hidden))
    first, quantity = effects[0].outcomes[0].labels, table.attrs["quantity"]
    of_effect = f"{first['estimate_type']} of {quantity} in {first['term']}" if first else ""
    table.attrs["estimand"] = of_effect or quantity
    if values is None or not own.return_draws:
        return table
    return table, _labelled(question, keys, summary.draws(values))
