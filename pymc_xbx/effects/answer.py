"""The table that answers a question."""

import copy
import html
from typing import SupportsIndex, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx.design.terms import SAMPLES
from pymc_xbx.effects import hypotheses
from pymc_xbx.effects.effect import Effect
from pymc_xbx.effects.numbers import has_new_groups, numbers_of
from pymc_xbx.effects.question import Question
from pymc_xbx.effects.summaries import Summary
from pymc_xbx.inference.laws import MOST_JOINT

Result: TypeAlias = pd.DataFrame | tuple[pd.DataFrame, xr.DataArray]


class Table(pd.DataFrame):
    """A data frame that is shown with what it is about. What is made from it is a plain one."""

    def _caption(self) -> str:
        held, kind = self.attrs["held"], "intervals"
        if self.attrs.get("simultaneous"):
            kind = (
                "simultaneous intervals and adjusted p" if "p" in self else "simultaneous intervals"
            )
        quantity = f"{self.attrs['estimand']}, with {100 * self.attrs['prob']:g}% {kind}"
        return ", ".join(filter(None, [quantity, self.attrs["groups"], held and f"at {held}"]))

    def __repr__(self) -> str:
        text = super().__repr__()
        return f"{text}\n{self._caption()}" if "estimand" in self.attrs else text

    def _repr_html_(self) -> str | None:
        if (markup := super()._repr_html_()) is None or "estimand" not in self.attrs:
            return markup
        return f"{markup}<p>{html.escape(self._caption()).replace('$', '<span>$</span>')}</p>"

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple:
        """A pickle is of a plain data frame, which opens without this package."""
        return copy.copy, (self.copy(),)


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
    own, parts = question.options, []
    for outcome in (outcome for effect in effects for outcome in effect.outcomes):
        parts.append(part := question.keys(hidden))
        for k, (name, value) in enumerate(outcome.labels.items()):
            part.insert(k, name, value)
    keys = pd.concat(parts, ignore_index=True)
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
    labels, quantity = effects[0].outcomes[0].labels, table.attrs["quantity"]
    of_effect = f"{labels['estimate_type']} of {quantity} in {labels['term']}" if labels else ""
    table.attrs["estimand"] = of_effect or quantity
    if values is None or not own.return_draws:
        return table
    return table, _labelled(question, keys, summary.draws(values))
