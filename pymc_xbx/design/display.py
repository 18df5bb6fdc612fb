"""Tables in which a notebook shows users' text as text."""

import copy
import html
from typing import SupportsIndex

import pandas as pd


def without_mathematics(markup: str) -> str:
    """A notebook would typeset what stands between two dollar signs."""
    apart = markup.replace("$", "<span>$</span>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{apart}</div>'


class Table(pd.DataFrame):
    """A data frame whose labels stay text. What is made from it is a plain one."""

    def _caption(self) -> str:
        return ""

    def __repr__(self) -> str:
        return "\n".join(filter(None, [super().__repr__(), self._caption()]))

    def _repr_html_(self) -> str | None:
        if (markup := super()._repr_html_()) is None:
            return None
        caption = html.escape(self._caption())
        return without_mathematics(markup + (caption and f"<p>{caption}</p>"))

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple:
        """A pickle is of a plain data frame, which opens without this package."""
        return copy.copy, (self.copy(),)
