"""Results as text, and as HTML for a notebook."""

import html
from dataclasses import dataclass

import pandas as pd

from pymc_xbx.design.display import without_mathematics


def number(x: float) -> str:
    return f"{x:.3f}" if 0.01 <= abs(x) < 1e5 else f"{x:.2g}"


def _paragraph(lines: list[str]) -> str:
    return f"<p>{'<br>'.join(map(html.escape, lines))}</p>"


class Text(str):
    """A string that a prompt or a notebook shows without its quotes."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True)
class Report:
    heading: list[str]
    table: pd.DataFrame
    notes: list[str]

    def text(self) -> Text:
        table = self.table.to_string(float_format=number, na_rep="-")
        return Text("\n".join([*self.heading, "", table, "", *self.notes]))

    def html(self) -> str:
        table = self.table.to_html(float_format=number, na_rep="-", border=0)
        return without_mathematics(_paragraph(self.heading) + table + _paragraph(self.notes))
