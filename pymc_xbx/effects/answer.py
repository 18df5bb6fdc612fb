"""The table that answers a question."""

import copy
import html
from dataclasses import replace
from typing import SupportsIndex, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_xbx.design.terms import SAMPLES
from pymc_xbx.effects import hypotheses
from pymc_xbx.effects.effect import Effect
from pymc_xbx.effects.numbers import numbers_of
from pymc_xbx.effects.question import Question

Result: TypeAlias = pd.DataFrame | tuple[pd.DataFrame, xr.DataArray]


class Table(pd.DataFrame):
    """A data frame that is shown with what it is about. What is made from it is a plain one."""

    def _caption(self) -> str:
        held = self.attrs["held"]
        quantity = f"{self.attrs['estimand']}, with {100 * self.attrs['prob']:g}% intervals"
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
    names: list[str] = []
    matrix = None
    if own.hypothesis is not None:
        names, matrix = hypotheses.combinations(own.hypothesis, keys)

    found = []
    for effect in effects:
        more, summary = numbers_of(question, effect)
        found += more
    numbers = np.hstack([x.summary for x in found])
    values = np.vstack([x.values for x in found if x.values is not None] or [np.empty(0)])
    if matrix is not None:
        keys = pd.DataFrame({"hypothesis": names})
        summary = replace(summary, kind="hypothesis")
        numbers = summary(values := matrix @ values)
    columns = [f"{name}_" if name in keys else name for name in summary.columns]
    table = Table(question.indexed(keys.assign(**dict(zip(columns, numbers, strict=True)))))
    table.attrs.update(question.attributes(hidden))
    labels, quantity = effects[0].outcomes[0].labels, table.attrs["quantity"]
    of_effect = f"{labels['estimate_type']} of {quantity} in {labels['term']}" if labels else ""
    table.attrs["estimand"] = of_effect or quantity
    return (table, _labelled(question, keys, summary.draws(values))) if own.return_draws else table
